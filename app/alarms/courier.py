"""Takes records to one receiver, in order within each partition, and keeps count of what has arrived."""

import logging
import random
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from app.alarms.commit_metadata import MAX_HOLDUPS, CommitMetadata
from app.alarms.condition_ledger import ConditionLedger, IsLive
from app.alarms.console import printable
from app.alarms.ledger import Ledger, Notice
from app.alarms.receiver import DeliveryError, Receiver
from app.plant.alarm_rules import AlarmSettings
from topics.samples import BadRecord

FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 30.0
REVIVE_EVERY_S = 1.0

log = logging.getLogger("brsl.alarms")


def wall_clock_ms() -> int:
    return time.time_ns() // 1_000_000


@dataclass(frozen=True)
class Parcel:
    notice: Notice
    offset: int
    published_ms: int


@dataclass
class PartitionQueue:
    """One partition."""

    bookmark: CommitMetadata
    ledger: Ledger
    read_to: int
    """Every record before this offset was delivered, needs no delivery, or is waiting."""
    recalling: bool
    waiting: deque[Parcel] = field(default_factory=deque)
    last_offset: int = -1
    at_end: bool = False
    amended: bool = False
    """The bookmark is to be committed, even if the offset stands still."""

    @property
    def delivered_to(self) -> int:
        return self.waiting[0].offset if self.waiting else self.read_to

    def rewind(self, offset: int) -> None:
        """The partition was cut short or made anew: offsets from here on name other records."""
        self.read_to = offset
        self.waiting = deque(replace(each, offset=min(each.offset, offset)) for each in self.waiting)


class Courier:
    def __init__(
        self,
        receiver: Receiver,
        settings: AlarmSettings,
        clock_ms: Callable[[], int] = wall_clock_ms,
        timer: Callable[[], float] = time.monotonic,
        *,
        is_live: IsLive | None = None,
    ) -> None:
        """With `is_live` it carries conditions, and without it support changes."""
        self.is_live = is_live
        self.revive_at = 0.0
        self.receiver = receiver
        self.settings = settings
        self.clock_ms = clock_ms
        self.timer = timer
        self.lanes: dict[int, PartitionQueue] = {}
        self.retry_at = 0.0
        self.pause_s = 0.0

    def open(self, partition: int, bookmark: CommitMetadata, delivered_to: int, *, recalling: bool) -> None:
        """With `recalling`, records from before `delivered_to` come first, and are only remembered."""
        ledger = (
            ConditionLedger(self.settings, bookmark.since_ms, bookmark.revived, self.is_live)
            if self.is_live
            else Ledger(self.settings, bookmark.since_ms)
        )
        self.lanes[partition] = PartitionQueue(bookmark, ledger, delivered_to, recalling)

    def close(self, partition: int) -> PartitionQueue:
        self.receiver.forget(partition)
        return self.lanes.pop(partition)

    def take(self, partition: int, offset: int, value: bytes | None, timestamp_ms: int) -> None:
        lane, now_ms = self.lanes[partition], self.clock_ms()
        published_ms = timestamp_ms if 0 < timestamp_ms < now_ms else now_ms
        if offset <= lane.last_offset:
            self.warn(f"partition {partition} went back to offset {offset}; reading on from there")
            lane.rewind(offset)
        lane.last_offset, lane.at_end = offset, False
        is_new = offset >= lane.read_to
        lane.read_to = max(lane.read_to, offset + 1)
        lane.recalling = offset + 1 < lane.read_to
        try:
            notice = lane.ledger.admit(value, published_ms)
        except BadRecord as problem:
            if is_new:
                place = f"partition {partition}, offset {offset}"
                self.warn(f"skipped {place}, which is not {lane.ledger.subject}: {problem.detail}")
            return
        if notice is None or not self.receiver.wants(notice):
            return
        if is_new:
            lane.waiting.append(Parcel(notice, offset, published_ms))
        else:
            self.receiver.recall(notice, partition, lane.bookmark.delivered_ms(offset, published_ms))

    def reach_end(self, partition: int) -> None:
        self.lanes[partition].recalling, self.lanes[partition].at_end = False, True

    def revive(self) -> None:
        self.revive_at = self.timer() + REVIVE_EVERY_S
        for lane in self.lanes.values():
            if lane.at_end:
                lane.waiting += [Parcel(each, lane.read_to, self.clock_ms()) for each in lane.ledger.revive()]

    @property
    def ready(self) -> bool:
        """Whether `work` would deliver something now."""
        return self.timer() >= self.retry_at and any(lane.waiting for lane in self.lanes.values())

    def work(self) -> None:
        """At most one delivery, so that the caller commits it, and stays in its consumer group."""
        if self.timer() < self.retry_at:
            return
        if self.timer() >= self.revive_at:
            self.revive()
        partition = next((number for number, lane in self.lanes.items() if lane.waiting), None)
        subject = "resend its alerts"
        try:
            if partition is not None:
                subject = f"deliver {self.lanes[partition].waiting[0].notice.event.id}"
                self.deliver(partition)
                subject = "resend its alerts"
            recalled = [number for number, lane in self.lanes.items() if not lane.recalling]
            self.receiver.refresh(recalled, self.clock_ms())
        except DeliveryError as error:
            self.pause_s = min(max(2 * self.pause_s, FIRST_RETRY_S), LONGEST_RETRY_S)
            wait_s = max(self.pause_s * random.uniform(0.8, 1), error.retry_after_s)
            self.retry_at = self.timer() + wait_s
            self.warn(f"could not {subject}: {error}. Trying again in {wait_s:.1f} s")
        else:
            if self.pause_s:
                log.info("%s: working again", self.receiver.name)
            self.pause_s = 0.0

    def deliver(self, partition: int) -> None:
        # Partitions take turns, so that an event that is refused holds up only its own.
        lane = self.lanes[partition] = self.lanes.pop(partition)
        parcel, now_ms = lane.waiting[0], self.clock_ms()
        self.receiver.deliver(parcel.notice, partition, now_ms)
        lane.waiting.popleft()
        if parcel.notice.revived:
            lane.bookmark.note_revival(parcel.notice.alarm_id)
            lane.amended = True
        # The hold-ups that the bookmark keeps then span twice an alert's life.
        tolerance_ms = 2 * self.settings.resolve_after_ms // MAX_HOLDUPS
        lane.bookmark.note_delivery(parcel.offset, parcel.published_ms, now_ms, tolerance_ms)

    def warn(self, message: str) -> None:
        log.warning("%s: %s", self.receiver.name, printable(message))
