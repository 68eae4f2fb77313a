"""One model's units that are in step: each channel brings one sample for each row.

Nothing about such rows needs deciding, so a table stands in for the units' queues and their graces, and
takes all units at once. At anything else the unit leaves its seat, and its queues and its grace are then as
if they had seen every sample themselves.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from app.rows.aligner import Grid
from app.rows.closing import CLOSED, DEPTH, OVERDUE, Seats, close_rows, take_samples
from app.rows.grace import Grace
from brsl_engine.numerics.compiling import Floats, Ints

# Rows between a seat's turns to hand its used samples to the queues. The rest of the ring is for waiting.
TURN_ROWS = DEPTH // 2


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
    return Seats(
        ts=np.zeros(ring, np.int64),
        values=np.zeros(ring),
        offsets=np.zeros(ring, np.int64),
        reached=np.zeros(each, np.int64),
        reached_ts=np.zeros(each, np.int64),
        last_offsets=np.zeros(each, np.int64),
        since=np.zeros(each),
        awaited_ts=np.zeros(each, np.int64),
        heard_at=np.zeros(seats),
        closed=np.zeros(seats, np.int64),
        handed=np.zeros(seats, np.int64),
        taking=np.zeros(seats, np.bool_),
    )


class ScanTable:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._width = grid, len(grid.columns)
        self._seats = new_seats(0, self._width)
        self._times = np.array([grid.period_ms, grid.tolerance_ms, grid.leap_ms], np.int64)
        self._graces: list[Grace] = []
        self.waiting_samples = 0

    def seat(self, grace: Grace, seat: int) -> None:
        """For a grace that `is_in_step`. The seat is one that has been left, or the next new one."""
        if seat == len(self._graces):
            self._graces.append(grace)
        if seat == len(self._seats.closed):
            self._grow()
        seats, self._graces[seat] = self._seats, grace
        closed = seats.closed[seat] = seats.handed[seat] = grace.aligner.last_row_ts // self._grid.period_ms
        seats.heard_at[seat], seats.taking[seat] = grace.heard_at, True
        for column, watch in enumerate(grace.watches):
            queue, waiting, lane = watch.queue, watch.queue.give_up_waiting(), (seat, column)
            for step, sample in enumerate(
                zip(waiting.ts, waiting.values, waiting.offsets, strict=True), closed + 1
            ):
                at = step % DEPTH, *lane
                seats.ts[at], seats.values[at], seats.offsets[at] = sample
            seats.reached[lane], seats.reached_ts[lane] = closed + waiting.count, queue.reached_ts
            seats.last_offsets[lane], seats.awaited_ts[lane] = queue.last_offset, watch.awaited_ts
            seats.since[lane] = math.nan if watch.since is None else watch.since
            self.waiting_samples += waiting.count

    def take(self, column: int, seats: Ints, samples: Samples) -> Ints:
        """Returns which it refused: those of no seat, and a seat's from its first that is out of step.

        Such a seat must then be left.
        """
        refused = np.empty(len(seats), np.int64)
        count = take_samples(self._seats, column, seats, *samples, self._times, refused)
        self.waiting_samples += len(seats) - count
        return refused[:count]

    def close_rows(self, now: float, caught_up_at: Mapping[str, float]) -> Scans:
        """At most one for each seat."""
        grid, count = self._grid, len(self._graces)
        read_at = [caught_up_at.get(watch.topic, -math.inf) for watch in self._graces[0].watches]
        graces_s = [watch.grace_s for watch in self._graces[0].watches]
        verdicts, fresh = np.empty(count, np.int8), np.empty((count, self._width))
        close_rows(self._seats, float(now), np.array([read_at, graces_s]), self._times, verdicts, fresh)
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
        """Bring the aligner up to the last closed row. The samples that wait stay here."""
        seats, aligner = self._seats, self._graces[seat].aligner
        first, last = seats.handed.item(seat) + 1, seats.closed.item(seat)
        slots = np.arange(first, last + 1) % DEPTH
        ts, values = (ring[slots, seat].T.tobytes() for ring in (seats.ts, seats.values))
        latest = zip(seats.reached_ts[seat].tolist(), seats.last_offsets[seat].tolist(), strict=True)
        for column, (queue, (reached_ts, last_offset)) in enumerate(zip(aligner.queues, latest, strict=True)):
            own = slice(8 * len(slots) * column, 8 * len(slots) * (column + 1))
            queue.note_passed(ts[own], values[own], reached_ts, last_offset)
        aligner.note_closed(last * self._grid.period_ms, len(slots))
        seats.handed[seat] = last

    def leave(self, seat: int) -> None:
        self.hand_over(seat)
        seats, grace = self._seats, self._graces[seat]
        closed, heard_at = seats.closed.item(seat), seats.heard_at.item(seat)
        grace.heard_at = None if math.isnan(heard_at) else heard_at
        waits = (each[seat].tolist() for each in (seats.reached, seats.since, seats.awaited_ts))
        for column, (watch, reached, since, awaited_ts) in enumerate(zip(grace.watches, *waits, strict=True)):
            for step in range(closed + 1, reached + 1):
                at = step % DEPTH, seat, column
                watch.queue.take_back(seats.ts.item(at), seats.values.item(at), seats.offsets.item(at))
            watch.take_up(None if math.isnan(since) else since, awaited_ts)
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
