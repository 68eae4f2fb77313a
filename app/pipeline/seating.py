"""Which of one model's units sit in its scan table."""

from collections.abc import Mapping

import numpy as np

from app.pipeline.running import Running
from app.rows.aligner import Grid
from app.rows.closing import NO_SEAT
from app.rows.scan_table import Samples, ScanTable
from brsl_engine.numerics.compiling import Floats, Ints

# Taking a seat and leaving it costs more than a row saves, so a unit that was out of step waits a while.
UNSEATED_ROWS = 32


class Seating:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.table = grid, ScanTable(grid)
        self.members: dict[int, Running] = {}
        """Seated or not, by their units' numbers."""
        self._seats = np.zeros(0, np.int64)  # by number; a unit keeps its own once it has had one
        self._owners: list[Running] = []
        self._left: list[Running] = []

    def offer(self, running: Running) -> None:
        """A seat, if it is in step."""
        aligner = running.pipeline.aligner
        if aligner.last_row_ts >= running.unseated_until_ts and running.grace.is_in_step:
            if self._seats_up_to(running.number).item(running.number) == NO_SEAT:
                self._seats[running.number] = len(self._owners)
                self._owners.append(running)
            self.table.seat(running.grace, self._seats.item(running.number))
            running.is_seated = True

    def unseat(self, running: Running, for_rows: int = UNSEATED_ROWS) -> None:
        if running.is_seated:
            self.table.leave(self._seats.item(running.number))
            running.is_seated = False
            running.unseated_until_ts = running.pipeline.aligner.last_row_ts + for_rows * self.grid.period_ms
            self._left.append(running)

    def hand_over(self, running: Running) -> None:
        """Bring its aligner up to its last row."""
        if running.is_seated:
            self.table.hand_over(self._seats.item(running.number))

    def take_left(self) -> list[Running]:
        """Those that have left their seats since the last call."""
        left, self._left = self._left, []
        return left

    def take(self, column: int, numbers: Ints, samples: Samples, units: int) -> Ints:
        """Returns the samples that the table did not take, whose units must be unseated."""
        return self.table.take(column, self._seats_up_to(units)[numbers], samples)

    def close_rows(self, now: float, caught_up_at: Mapping[str, float]) -> tuple[list[Running], Ints, Floats]:
        """The units that have a next row, and its step and its values for each."""
        scans = self.table.close_rows(now, caught_up_at)
        for seat in scans.overdue:
            self.unseat(self._owners[seat])
        return [self._owners[seat] for seat in scans.seats], scans.steps, scans.values

    def _seats_up_to(self, number: int) -> Ints:
        if number >= len(self._seats):
            self._seats = np.pad(self._seats, (0, number + 1), constant_values=NO_SEAT)
        return self._seats
