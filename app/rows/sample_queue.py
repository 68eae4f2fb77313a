"""One channel's samples for one model and unit: those that wait for a row, and the last ones used."""

import math
from array import array
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from app.rows.segments import ParkedSegment, Segment, SpillFile

NEVER = -(2**62)
IN_STATE = 2**62  # in place of the offset of a waiting sample that the state holds
EVERY_OFFSET = 2**63
REMEMBERED_SAMPLES = 200
SEGMENT_SAMPLES = 32_768

# Why a sample was not queued. The first three are dead letters; the others are counted.
LATE, CONFLICT, DAMAGED_STATE = "late", "conflict", "damaged-state"
REPEATED, TOO_OLD, ALREADY_IN_STATE = "repeated", "too-old", "already-in-state"


def same_value(first: float, second: float) -> bool:
    """Compared in single precision, as the state stores them."""
    if first == second or (math.isnan(first) and math.isnan(second)):
        return True
    single = array("f", (first, second))
    return single[0] == single[1]


class SampleQueue:
    """Times inside are moved on by `shift_ms`, to when a delayed channel's value is known."""

    __slots__ = (
        "_older",
        "_open_after",
        "_tail",
        "closed_ts",
        "forgotten_ts",
        "kept_ts",
        "last_offset",
        "latest_ts",
        "leap_from",
        "leap_ms",
        "leap_to",
        "reached_ts",
        "restored_offset",
        "saved_ts",
        "shift_ms",
        "used_ts",
        "used_values",
        "void_offset",
    )

    def __init__(self, shift_ms: int, leap_ms: int) -> None:
        self.shift_ms = shift_ms
        self.leap_ms = leap_ms
        self.leap_from = self.leap_to = NEVER  # the last two arrivals that were more than `leap_ms` apart
        self.latest_ts = NEVER
        self.reached_ts = NEVER  # of the last new sample, so that one wrong stamp does not stick
        self.kept_ts = NEVER  # the last waiting sample that the state holds
        self.closed_ts = NEVER  # rows up to here take no more samples
        self.used_ts, self.used_values = array("q"), array("d")
        self.forgotten_ts = NEVER  # up to here, a new sample cannot be told from a repeat
        self.saved_ts = NEVER  # the stored state has the used samples up to here
        self.last_offset = -1
        self.restored_offset = -1  # records up to here were seen before the state was saved
        self.void_offset = -1  # records up to here were seen before the unit's time was wound back
        self._open_after = NEVER  # the later of latest_ts and closed_ts: one comparison for `add`
        self._older: list[Segment | ParkedSegment] = []
        self._tail = Segment()

    def add(self, ts: int, value: float, offset: int) -> str | None:
        """Queue a sample, or say why not."""
        if self.shift_ms:
            ts += self.shift_ms
        self.last_offset = offset
        if offset <= self.void_offset:
            return self._void_reason()
        if ts > self._open_after:
            if ts - self.reached_ts > self.leap_ms:
                self.leap_from, self.leap_to = self.reached_ts, ts
            tail = self._tail
            tail.ts.append(ts)
            tail.values.append(value)
            tail.offsets.append(offset)
            self.latest_ts = self.reached_ts = self._open_after = ts
            return None
        if ts > self.closed_ts:
            return self._insert(ts, value, offset)
        if offset > self.restored_offset:
            return self._judge_closed(ts, value)
        self.reached_ts = ts  # as when it first came
        return ALREADY_IN_STATE

    def add_block(self, ts: NDArray[np.int64], values: NDArray[np.float64], offset: int) -> Counter[str]:
        """Queue samples, and count those that were not queued by the reason."""
        refused: Counter[str] = Counter()
        self.last_offset = offset
        if offset <= self.void_offset:
            return +Counter({self._void_reason(): len(ts)})
        shifted = ts + self.shift_ms
        if (shifted[1:] <= shifted[:-1]).any():
            in_order_from = len(ts)
        else:
            in_order_from = int(shifted.searchsorted(self._open_after, "right"))
        if in_order_from:
            replayed = offset <= self.restored_offset
            gone = shifted[:in_order_from] <= (self.closed_ts if replayed else self.forgotten_ts)
            gone[-1] = False  # `add` may have a use for the last one
            refused[ALREADY_IN_STATE if replayed else TOO_OLD] = int(gone.sum())
            rest = np.flatnonzero(~gone)
            rest = rest[ts[rest].argsort(kind="stable")]
            for one_ts, value in zip(ts[rest].tolist(), values[rest].tolist(), strict=True):
                if reason := self.add(one_ts, value, offset):
                    refused[reason] += 1
        if in_order_from < len(ts):
            self._append(
                shifted[in_order_from:], values[in_order_from:], np.full(len(ts) - in_order_from, offset)
            )
        return +refused

    def add_run(self, ts: NDArray[np.int64], values: NDArray[np.float64], offsets: NDArray[np.int64]) -> bool:
        """Queue the samples of several records, if all are new and in order. Otherwise change nothing."""
        shifted = ts + self.shift_ms
        is_new = shifted.item(0) > self._open_after and offsets.item(0) > self.void_offset
        if not (is_new and (shifted[1:] > shifted[:-1]).all()):
            return False
        self._append(shifted, values, offsets)
        self.last_offset = offsets.item(-1)
        return True

    def _append(self, ts: NDArray[np.int64], values: NDArray[np.float64], offsets: NDArray[np.int64]) -> None:
        if len(leaps := (ts[1:] - ts[:-1] > self.leap_ms).nonzero()[0]):
            self.leap_from, self.leap_to = ts[leaps[-1] :][:2].tolist()
        elif ts.item(0) - self.reached_ts > self.leap_ms:
            self.leap_from, self.leap_to = self.reached_ts, ts.item(0)
        self._tail.ts.frombytes(ts.tobytes())
        self._tail.values.frombytes(values.tobytes())
        self._tail.offsets.frombytes(offsets.tobytes())
        self.latest_ts = self.reached_ts = self._open_after = self._tail.last_ts

    def _void_reason(self) -> str:
        return DAMAGED_STATE if self.void_offset == EVERY_OFFSET else ALREADY_IN_STATE

    def _insert(self, ts: int, value: float, offset: int) -> str | None:
        index = bisect_left(self._older, ts, key=attrgetter("last_ts"))
        segment = self._load(index)
        place = bisect_left(segment.ts, ts)
        if place < segment.count and segment.ts[place] == ts:
            return REPEATED if same_value(segment.values[place], value) else CONFLICT
        segment.ts.insert(place, ts)
        segment.values.insert(place, value)
        segment.offsets.insert(place, offset)
        if ts - self.reached_ts > self.leap_ms:
            self.leap_from, self.leap_to = self.reached_ts, ts
        self.reached_ts = ts
        return None

    def _judge_closed(self, ts: int, value: float) -> str:
        if ts <= self.forgotten_ts:
            if ts > self.latest_ts:  # a channel new to the model: a held input stands on its last old sample
                self.used_ts, self.used_values, self.latest_ts = array("q", [ts]), array("d", [value]), ts
                self.saved_ts = NEVER
            return TOO_OLD
        place = bisect_left(self.used_ts, ts)
        if place < len(self.used_ts) and self.used_ts[place] == ts:
            return REPEATED if same_value(self.used_values[place], value) else CONFLICT
        # Too late for its own row, but a held input stands on it from the next row on.
        self.used_ts.insert(place, ts)
        self.used_values.insert(place, value)
        self.latest_ts, self.reached_ts, self.saved_ts = max(self.latest_ts, ts), ts, NEVER
        if len(self.used_ts) > 2 * REMEMBERED_SAMPLES:
            self.forget_oldest()
        return LATE

    def _load(self, index: int) -> Segment:
        if index == len(self._older):
            return self._tail
        segment = self._older[index] = self._older[index].load()
        return segment

    def upcoming(self) -> "array[int]":
        """The times of the first samples that wait: at least one, if any wait at all."""
        return self._load(0).ts if self._older else self._tail.ts

    def sound_ts(self, proof_ms: int) -> int:
        """How far the channel has come, not counting a leap that it has gone on from for under `proof_ms`."""
        return self.leap_from if 0 <= self.reached_ts - self.leap_to < proof_ms else self.reached_ts

    def times_after(self, ts: int) -> Iterator[int]:
        """Of the samples that wait."""
        for index in range(bisect_right(self._older, ts, key=attrgetter("last_ts")), len(self._older) + 1):
            times = self._load(index).ts
            yield from times[bisect_right(times, ts) :]

    def take(self, through_ts: int, into_ts: "array[int]", into_values: "array[float]") -> int:
        """Move the samples up to a time to the end of the two arrays, and say how many they are."""
        before = len(into_ts)
        while True:
            segment = self._load(0) if self._older else self._tail
            count = bisect_right(segment.ts, through_ts)
            ts, values = segment.ts[:count], segment.values[:count]
            del segment.ts[:count], segment.values[:count], segment.offsets[:count]
            into_ts += ts
            into_values += values
            self.used_ts += ts
            self.used_values += values
            if segment.ts or not self._older:
                break
            del self._older[0]
        if len(self.used_ts) > 2 * REMEMBERED_SAMPLES:
            self.forget_oldest()
        return len(into_ts) - before

    def take_last(self, through_ts: int) -> float | None:
        """As `take`, for a single row: the last one's value, if there were any."""
        tail = self._tail
        if len(tail.ts) == 1 and tail.ts[0] <= through_ts and not self._older:
            self.used_ts.append(tail.ts.pop())
            self.used_values.append(value := tail.values.pop())
            tail.offsets.pop()
            if len(self.used_ts) > 2 * REMEMBERED_SAMPLES:
                self.forget_oldest()
            return value
        if (tail.ts or self._older) and self.take(through_ts, array("q"), array("d")):
            return self.used_values[-1]
        return None

    def is_in_step(self, period_ms: int, most_waiting: int) -> bool:
        """Whether it had a sample for the last row, and has one for each next row that it has reached."""
        closed_ts, waiting = self.closed_ts, self._tail.ts
        if self._older or len(waiting) > most_waiting or self.void_offset >= 0 or not self.used_ts:
            return False
        return (
            closed_ts - period_ms < self.used_ts[-1]
            and max(self.leap_to, self.kept_ts) <= self.used_ts[-1]
            and self.leap_to < self.reached_ts == self.latest_ts
            and all((ts - closed_ts - 1) // period_ms == row for row, ts in enumerate(waiting))
        )

    def give_up_waiting(self) -> Segment:
        """To a scan table, which takes the next samples too."""
        waiting, self._tail = self._tail, Segment()
        return waiting

    def note_passed(self, used_ts: bytes, used_values: bytes, reached_ts: int, last_offset: int) -> None:
        """What has become of the channel in a scan table."""
        self.used_ts.frombytes(used_ts)
        self.used_values.frombytes(used_values)
        self.latest_ts = self.reached_ts = reached_ts
        self._open_after, self.last_offset = max(reached_ts, self.closed_ts), last_offset
        if len(self.used_ts) > 2 * REMEMBERED_SAMPLES:
            self.forget_oldest()

    def take_back(self, ts: int, value: float, offset: int) -> None:
        """A sample that waited in a scan table."""
        self._tail.ts.append(ts)
        self._tail.values.append(value)
        self._tail.offsets.append(offset)

    def close_through(self, ts: int) -> None:
        if ts > self.closed_ts:
            self.closed_ts = ts
            if ts > self._open_after:
                self._open_after = ts

    def rewind(self, standing_ts: int | None) -> None:
        """Forget every sample but the last one used, which counts as no later than `standing_ts`."""
        while self._older:
            self._older.pop().load()  # gives its room in the scratch file back
        self._tail = Segment()
        earlier = -1 if self.void_offset == EVERY_OFFSET else self.void_offset
        self.void_offset, self.restored_offset = max(earlier, self.last_offset), -1
        self.latest_ts = self.reached_ts = self.kept_ts = self.closed_ts = self.forgotten_ts = NEVER
        self.leap_from = self.leap_to = self._open_after = NEVER
        del self.used_ts[:-1], self.used_values[:-1]
        if standing_ts is None:
            del self.used_ts[:], self.used_values[:]
        elif self.used_ts:
            self.used_ts[0] = min(self.used_ts[0], standing_ts)

    def forget_oldest(self) -> None:
        surplus = len(self.used_ts) - REMEMBERED_SAMPLES
        if surplus > 0:
            self.forgotten_ts = self.used_ts[surplus - 1]
            del self.used_ts[:surplus], self.used_values[:surplus]

    @property
    def waiting(self) -> int:
        return len(self._tail.ts) + (sum(segment.count for segment in self._older) if self._older else 0)

    @property
    def in_memory(self) -> int:
        return sum(segment.count for segment in (*self._older, self._tail) if isinstance(segment, Segment))

    def first_waiting_offset(self) -> int | None:
        """Of the waiting samples that only Kafka holds."""
        first = min((s.first_offset for s in (*self._older, self._tail) if s.count), default=IN_STATE)
        return None if first == IN_STATE else first

    def keep_waiting(self, most: int) -> tuple[list[int], list[float]]:
        """The waiting samples that the state must hold: all, if they are few, or else those that it had."""
        keep_all = self.waiting <= most
        if keep_all:
            self.kept_ts = self.latest_ts
        kept_ts, kept_values = [], []
        for index in range(bisect_left(self._older, self.kept_ts, key=attrgetter("last_ts")) + 1):
            segment = self._load(index)
            if keep_all:
                segment.offsets = array("q", [IN_STATE]) * segment.count
            kept = np.array(segment.offsets) == IN_STATE
            kept_ts += np.array(segment.ts)[kept].tolist()
            kept_values += np.array(segment.values)[kept].tolist()
        return kept_ts, kept_values

    def park(self, scratch: SpillFile) -> None:
        while self._tail.count:
            self._older.append(self._tail.split_off(SEGMENT_SAMPLES))
        self._older = [ParkedSegment(s, scratch) if isinstance(s, Segment) else s for s in self._older]


_tail_times, _older_segments = attrgetter("_tail.ts"), attrgetter("_older")


def count_waiting(queues: Sequence[SampleQueue]) -> int:
    if any(map(_older_segments, queues)):
        return sum(queue.waiting for queue in queues)
    return sum(map(len, map(_tail_times, queues)))
