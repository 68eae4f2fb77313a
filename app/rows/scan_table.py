"""One model's units that are in step: each channel brings one sample for each row, stamped on the grid.

Nothing about such rows needs deciding, so a table stands in for the units' queues and their graces, and
takes all units at once. At anything else the unit leaves its seat, and its queues and its grace are then as
if they had seen every sample themselves.
"""

import math
from array import array
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.rows.aligner import Grid
from app.rows.grace import Grace
from brsl_engine.numerics.compiling import Flags, Floats, Ints, pinned

DEPTH = 64
# Rows between a seat's turns to hand its used samples to the queues. The rest of the ring is for waiting.
TURN_ROWS = DEPTH // 2
NO_SEAT = -1
IDLE, CLOSED, OVERDUE = range(3)


class Seats(NamedTuple):
    """Times are steps."""

    values: Floats  # [DEPTH, seats, channels]: a ring by step
    offsets: Ints
    reached: Ints  # [seats, channels]
    since: Floats  # as in `ChannelWait`, with NaN for None
    awaited: Ints
    closed: Ints  # [seats]
    handed: Ints  # the queues have the samples up to here
    taking: Flags


class Samples(NamedTuple):
    """Of one channel, one to a record."""

    ts: Ints
    values: Floats
    offsets: Ints

    def among(self, chosen: slice | Ints) -> "Samples":
        return Samples(self.ts[chosen], self.values[chosen], self.offsets[chosen])


class Scans(NamedTuple):
    """A row of each of some seats."""

    seats: list[int]
    steps: Ints
    values: Floats
    overdue: list[int]
    """Other seats, at which a channel's grace has run out."""


def new_seats(seats: int, channels: int) -> Seats:
    ring, each = (DEPTH, seats, channels), (seats, channels)
    steps = (np.zeros(shape, np.int64) for shape in (ring, each, each, seats, seats))
    offsets, reached, awaited, closed, handed = steps
    taking = np.zeros(seats, np.bool_)
    return Seats(np.zeros(ring), offsets, reached, np.zeros(each), awaited, closed, handed, taking)


class ScanTable:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._width = grid, len(grid.columns)
        self._seats = new_seats(0, self._width)
        self._graces: list[Grace] = []
        self.waiting_samples = 0

    def seat(self, grace: Grace, seat: int) -> None:
        """For an aligner that `is_in_step`. The seat is one that has been left, or the next new one."""
        if seat == len(self._graces):
            self._graces.append(grace)
        if seat == len(self._seats.closed):
            self._grow()
        seats, self._graces[seat] = self._seats, grace
        step = grace.aligner.last_row_ts // self._grid.period_ms
        seats.reached[seat] = seats.closed[seat] = seats.handed[seat] = step
        seats.since[seat], seats.taking[seat] = math.nan, True

    def take(self, column: int, seats: Ints, samples: Samples) -> Ints:
        """Returns which it refused: those of no seat, and a seat's from its first that is out of step.

        Such a seat must then be left.
        """
        refused = np.empty(len(seats), np.int64)
        count = _take(self._seats, column, seats, *samples, self._grid.period_ms, refused)
        self.waiting_samples += len(seats) - count
        return refused[:count]

    def close_rows(self, now: float, caught_up_at: Mapping[str, float]) -> Scans:
        """At most one for each seat."""
        grid, count = self._grid, len(self._graces)
        read_at = [caught_up_at.get(watch.topic, -math.inf) for watch in self._graces[0].watches]
        graces_s = [watch.grace_s for watch in self._graces[0].watches]
        verdicts, fresh = np.empty(count, np.int8), np.empty((count, self._width))
        _close(self._seats, float(now), np.array([read_at, graces_s]), verdicts, fresh)
        seats, overdue = (verdicts == CLOSED).nonzero()[0], (verdicts == OVERDUE).nonzero()[0].tolist()
        if not len(seats):
            return Scans([], seats, fresh[:0], overdue)
        self.waiting_samples -= len(seats) * self._width
        steps, values, listed = (
            self._seats.closed[seats],
            grid.inputs_then_outputs(fresh[seats]),
            seats.tolist(),
        )
        grid.blank_out_of_range(values)
        if grid.blueprint.rate_outputs:
            self._differentiate(listed, values[:, grid.input_count :])
        for seat in seats[(steps + seats) % TURN_ROWS == 0].tolist():
            self.hand_over(seat)
        return Scans(listed, steps, values, overdue)

    def first_waiting_offsets(self) -> dict[str, int]:
        """By topic."""
        seats, first = self._seats, {}
        offsets = seats.offsets[(seats.closed + 1) % DEPTH, np.arange(len(seats.closed))]
        for index, column in enumerate(self._grid.columns):
            if len(waiting := offsets[seats.reached[:, index] > seats.closed, index]):
                first[column.topic] = int(waiting.min())
        return first

    def hand_over(self, seat: int) -> None:
        """Bring the aligner up to the last closed row."""
        seats, period_ms, aligner = self._seats, self._grid.period_ms, self._graces[seat].aligner
        first, last = seats.handed.item(seat) + 1, seats.closed.item(seat)
        if first > last:
            return
        ts = array("q", range(first * period_ms, (last + 1) * period_ms, period_ms))
        used = seats.values[np.arange(first, last + 1) % DEPTH, seat].T.tobytes()
        size, offsets = 8 * len(ts), seats.offsets[last % DEPTH, seat].tolist()
        for column, queue in enumerate(aligner.queues):
            queue.note_used(ts, used[column * size : (column + 1) * size], offsets[column])
        aligner.last_row_ts, seats.handed[seat] = ts[-1], last

    def leave(self, seat: int) -> None:
        self.hand_over(seat)
        seats, period_ms, grace = self._seats, self._grid.period_ms, self._graces[seat]
        closed = seats.closed.item(seat)
        waits = (each[seat].tolist() for each in (seats.reached, seats.since, seats.awaited))
        for column, (watch, reached, since, awaited) in enumerate(zip(grace.watches, *waits, strict=True)):
            for step in range(closed + 1, reached + 1):
                at = step % DEPTH, seat, column
                watch.queue.add(step * period_ms, seats.values.item(at), seats.offsets.item(at))
            watch.take_up(None if math.isnan(since) else since, awaited * period_ms)
            self.waiting_samples -= reached - closed
        seats.reached[seat], seats.taking[seat] = closed, False

    def _differentiate(self, seats: list[int], outputs: Floats) -> None:
        aligners, rates = [self._graces[seat].aligner for seat in seats], self._grid.blueprint.rate_outputs
        levels = outputs[:, rates]
        outputs[:, rates] = self._grid.rates(np.array([each.last_levels for each in aligners]), levels)
        for aligner, own in zip(aligners, levels.tolist(), strict=True):
            aligner.last_levels = own

    def _grow(self) -> None:
        old, count = self._seats, len(self._seats.closed)
        self._seats = new_seats(count + count // 4 + 1, self._width)
        for was, now in zip(old, self._seats, strict=True):
            (now[:, :count] if now.ndim == 3 else now[:count])[:] = was


@pinned
def _take(
    table: Seats,
    column: int,
    seats: Ints,
    ts: Ints,
    values: Floats,
    offsets: Ints,
    period: int,
    refused: Ints,
) -> int:
    count = 0
    for index, seat in enumerate(seats):
        if seat != NO_SEAT:
            step = table.reached[seat, column] + 1
            table.taking[seat] &= ts[index] == step * period and step <= table.handed[seat] + DEPTH
            if table.taking[seat]:
                table.values[step % DEPTH, seat, column] = values[index]
                table.offsets[step % DEPTH, seat, column] = offsets[index]
                table.reached[seat, column], table.since[seat, column] = step, math.nan
                continue
        refused[count], count = index, count + 1
    return count


@pinned
def _close(seats: Seats, now: float, channels: Floats, verdicts: NDArray[np.int8], fresh: Floats) -> None:
    """`channels` has when each one's topic was last read to its end, and then its grace."""
    for seat in range(len(verdicts)):
        reached, since, verdicts[seat] = seats.reached[seat], seats.since[seat], IDLE
        slowest = furthest = reached[0]
        for step in reached:
            slowest, furthest = min(slowest, step), max(furthest, step)
        for column in range(len(reached)):
            if reached[column] < furthest:
                if math.isnan(since[column]):
                    since[column], seats.awaited[seat, column] = now, furthest
                elif channels[0, column] >= since[column] + channels[1, column]:
                    verdicts[seat] = OVERDUE
        if slowest > seats.closed[seat]:
            seats.closed[seat] += 1
            verdicts[seat] = CLOSED
            for column in range(len(reached)):
                fresh[seat, column] = seats.values[seats.closed[seat] % DEPTH, seat, column]
