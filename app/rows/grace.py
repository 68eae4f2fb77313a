"""Decide how far one unit's rows may close while some of its channels say nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter

from app.rows.aligner import Aligner
from app.rows.closing import quiet_row
from app.rows.leaps import doubts, has_just_leapt
from app.rows.sample_queue import NEVER, SampleQueue

# Samples of one moment reach Kafka a little apart, so even a silent channel gets this long.
SETTLE_S = 0.25
# A channel whose clock is further behind than this cannot hold up the others by speaking.
MAX_BEHIND_MS = 3_600_000
# A topic that has not been read to its end for this long has a backlog.
BEHIND_AFTER_S = 1.0
# The clock may catch up with a stamp that is doubted.
CLOCK_CHECK_S = 1.0
# A unit with more rows at hand is working off a backlog, for which blocks are quicker than a scan table.
LIVE_ROWS = 8

latest_ts_of, reached_ts_of = attrgetter("latest_ts"), attrgetter("reached_ts")


@dataclass(slots=True)
class ChannelWait:
    queue: SampleQueue
    topic: str
    grace_s: float
    heard_ts: int = NEVER
    silent: bool = False
    excused_ts: int = NEVER
    """Rows that end by this time do not wait for this channel."""
    since: float | None = None
    """When the wait for this channel began."""
    awaited_ts: int = NEVER
    """The end of the furthest row that was due at that moment."""

    def take_up(self, since: float | None, awaited_ts: int) -> None:
        """Go on from a scan table, in which the channel has missed no row."""
        self.heard_ts, self.silent, self.excused_ts = self.queue.reached_ts, False, NEVER
        self.since, self.awaited_ts = since, awaited_ts


class Grace:
    def __init__(self, aligner: Aligner) -> None:
        self.aligner = aligner
        self.grid = grid = aligner.grid
        channels, usual_ms = grid.blueprint.plant.channels, grid.blueprint.spec.grace_ms
        self.watches = [
            ChannelWait(queue, column.topic, (channels[column.channel].grace_ms or usual_ms) / 1000)
            for queue, column in zip(aligner.queues, grid.columns, strict=True)
        ]
        self.heard_at: float | None = None
        self.wake_at = math.inf
        """When to ask again even if no sample has come."""

    @property
    def is_in_step(self) -> bool:
        """Whether a scan table could go on from here."""
        return not self.grid.delayed and all(
            watch.excused_ts == NEVER and watch.queue.is_in_step(self.grid.period_ms, LIVE_ROWS)
            for watch in self.watches
        )

    def closable_ts(self, now: float, clock_ms: int, caught_up_at: Mapping[str, float]) -> int:
        """The last row that every channel has reached, or is excused from."""
        grid, tolerance_ms = self.grid, self.grid.tolerance_ms
        self._listen(now)
        assert self.heard_at is not None
        makers = self.aligner.makers
        closed_ts = self.aligner.last_row_ts + tolerance_ms
        self.wake_at = math.inf
        furthest_ts = max(map(latest_ts_of, makers))
        if furthest_ts - closed_ts > grid.leap_ms:
            furthest_ts = min(furthest_ts, self._last_believed_ts(now, clock_ms, caught_up_at))
        due_ts = grid.row_reached(min(furthest_ts, max(map(reached_ts_of, makers))))
        due_ts += tolerance_ms
        if due_ts < furthest_ts and closed_ts < furthest_ts:
            # No channel has reached the last row's end.
            end_ts, quiet_s = quiet_row(furthest_ts, grid.period_ms, tolerance_ms)
            quiet_at = self.heard_at + quiet_s
            if now >= quiet_at:
                due_ts = end_ts
            else:
                self.wake_at = min(self.wake_at, quiet_at)

        reached_ts = due_ts
        for watch in self.watches:
            if watch.queue.reached_ts < due_ts and closed_ts < due_ts:
                self._wait(watch, due_ts, now, clock_ms, caught_up_at)
                reached_ts = min(reached_ts, max(watch.queue.reached_ts, watch.excused_ts))
            else:
                watch.since = None
            if (
                has_just_leapt(watch.queue)
                and caught_up_at.get(watch.topic, -math.inf) < now - BEHIND_AFTER_S
            ):
                # The records that have yet to be read may go back to where the channel was.
                reached_ts = min(reached_ts, watch.queue.leap_from)
                self.wake_at = min(self.wake_at, now + SETTLE_S)
        return grid.row_reached(reached_ts)

    def _last_believed_ts(self, now: float, clock_ms: int, caught_up_at: Mapping[str, float]) -> int:
        assert self.heard_at is not None
        closed_ts = self.aligner.last_row_ts + self.grid.tolerance_ms
        for last_sound_ts, quiet_s in doubts(self.aligner.makers, closed_ts, clock_ms):
            believed_at = self.heard_at + quiet_s
            if any(caught_up_at.get(watch.topic, -math.inf) < believed_at for watch in self.watches):
                self.wake_at = min(believed_at, now + CLOCK_CHECK_S)
                return last_sound_ts
        return -NEVER

    def _listen(self, now: float) -> None:
        oldest_ts = self.aligner.last_row_ts - MAX_BEHIND_MS
        if self.heard_at is None:
            self.heard_at = now
        for watch in self.watches:
            ts = watch.queue.reached_ts
            if ts != watch.heard_ts:
                watch.heard_ts = ts
                if ts >= oldest_ts:
                    self.heard_at = now
                    watch.silent, watch.since, watch.excused_ts = False, None, NEVER

    def _wait(
        self, watch: ChannelWait, due_ts: int, now: float, clock_ms: int, caught_up_at: Mapping[str, float]
    ) -> None:
        if watch.since is not None and caught_up_at.get(watch.topic, -math.inf) >= self._deadline(watch):
            # A channel that was in the row's scan has only been waited for in case it had more to say.
            watch.silent = watch.queue.reached_ts < watch.awaited_ts - 2 * self.grid.tolerance_ms
            watch.since = None
            watch.excused_ts = min(watch.awaited_ts, self._believable_ts(clock_ms))
        if watch.excused_ts < due_ts:
            if watch.since is None:
                watch.since, watch.awaited_ts = now, due_ts
            self.wake_at = min(self.wake_at, self._deadline(watch))

    def _deadline(self, watch: ChannelWait) -> float:
        assert watch.since is not None
        return watch.since + (min(SETTLE_S, watch.grace_s) if watch.silent else watch.grace_s)

    def _believable_ts(self, clock_ms: int) -> int:
        """One sender with a fast clock must not close rows that the others have yet to live through."""
        reached = sorted(queue.latest_ts for queue in self.aligner.makers)
        return max(clock_ms, self.grid.row_of(reached[-min(2, len(reached))]) + self.grid.tolerance_ms)

    def restart(self) -> None:
        self.heard_at = None
        for watch in self.watches:
            # Senders come back from an outage one by one, so even a silent channel gets its grace again.
            watch.since, watch.silent = None, False

    def awaited_topics(self) -> list[str]:
        return [watch.topic for watch in self.watches if watch.since is not None]
