"""What the changelog holds: each partition's last checkpoint, and the states in it."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from app.pipeline import state
from app.rows.sample_queue import NEVER
from app.upkeep.topic_access import PartitionReader
from app.worker.checkpoint import parts
from app.worker.checkpoint.bookmark import BOOKMARK_KEY, Bookmark
from app.worker.deployment import NO_TOPIC_ID
from brsl_engine import Condition, Monitor
from brsl_engine.monitoring.snapshot import from_data
from brsl_engine.stored.container import NewerFormatError
from topics.errors import UserError
from topics.records import names_of


def whose(key: bytes) -> str:
    return "model {!r} of unit {!r}".format(*names_of(key))


class OpenState:
    """Raises ValueError if it is damaged."""

    def __init__(self, key: bytes, stored: bytes) -> None:
        self.key, self.stored = key, stored
        try:
            self.header, self.arrays, self.model = state.open_state(stored)
            self.monitor = state.stored_monitor(self.arrays)
        except NewerFormatError as error:
            raise UserError(f"the state of {whose(key)} is from a newer release: {error}.") from None
        self.last_row_ts: int = self.header["last_row_ts"]

    @property
    def is_blank(self) -> bool:
        """It knows no more than where its unit's samples are to be read from."""
        return self.last_row_ts == NEVER and not self.model.rows and not self.standing

    @cached_property
    def standing(self) -> list[Condition]:
        return [*from_data(self.header["orphans"]), *(self.monitor.standing if self.monitor else ())]


def baseline_rows(monitor: Monitor | None) -> int:
    return monitor._baseline.seen if monitor else 0


def open_if_sound(key: bytes, stored: bytes) -> OpenState | None:
    try:
        return OpenState(key, stored)
    except ValueError:
        return None


class Draft:
    """A state whose header is to be edited. The model's own bytes stay as they are."""

    def __init__(self, stored: bytes) -> None:
        self.header, self._arrays = state.unpack(stored)
        self.channels: dict[str, dict[str, Any]] = dict(self.header["channels"])

    @property
    def monitor(self) -> Monitor | None:
        return state.stored_monitor(self._arrays)

    def to_bytes(self) -> bytes:
        return state.repack(self.header, self._arrays)


@dataclass
class StoredPartition:
    number: int
    records: dict[bytes, bytes] = field(default_factory=dict)
    bookmark: Bookmark | None = None

    @property
    def offsets(self) -> dict[str, int]:
        return self.bookmark.offsets if self.bookmark else {}

    def load(self, key: bytes) -> bytes | None:
        return parts.join(key, self.records.get)

    def states(self) -> Iterator[tuple[bytes, bytes]]:
        for key in sorted(filter(parts.is_state_key, self.records)):
            yield key, self.load(key) or b""

    def apply(self, changes: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        for key, value in changes:
            if key and value is None:
                self.records.pop(key, None)
            elif key and value is not None:
                self.records[key] = value

    def offsets_on(self, topic_ids: Mapping[str, str]) -> dict[str, int]:
        """Those that still hold: a topic that was made anew is read from its beginning."""
        then = self.bookmark.topic_ids if self.bookmark else {}
        anew = {
            topic
            for topic in then.keys() & topic_ids.keys()
            if then[topic] not in (topic_ids[topic], NO_TOPIC_ID)
        }
        return {topic: offset for topic, offset in self.offsets.items() if topic not in anew}


def read_partition(reader: PartitionReader, topic: str, number: int) -> StoredPartition:
    """A checkpoint is one transaction, so this is consistent whatever its worker is doing."""
    partition = StoredPartition(number)
    partition.apply((record.key(), record.value()) for record in reader.records(topic, number))
    if stored := partition.records.get(BOOKMARK_KEY):
        partition.bookmark = Bookmark.decode(stored, topic)
    return partition


def read_partitions(reader: PartitionReader, topic: str) -> Iterator[StoredPartition]:
    for number in reader.partitions(topic):
        yield read_partition(reader, topic, number)


@contextmanager
def as_a_trial() -> Iterator[None]:
    """The pipeline logs what it does to a state as a fact. Here, it works on a copy."""
    logger = logging.getLogger("brsl")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
