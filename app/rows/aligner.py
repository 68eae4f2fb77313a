"""Turn one unit's queued samples into rows on the model's time grid."""

import math
from array import array
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from app.plant.blueprint import Blueprint
from app.rows.leaps import CLOCK_SLACK_MS, LONG_GAP_MS
from app.rows.sample_queue import EVERY_OFFSET, NEVER, SampleQueue
from app.rows.split_scans import FEWEST_SAMPLES, better_tolerance
from brsl_engine.soft_sensing.late_results import LateResult, learnable_rows, reveal
from brsl_engine.terms.angles import nearest_turn

BLOCK_ROWS = 2048
ROWS_BETWEEN_SCAN_CHECKS = 2000


@dataclass(slots=True)
class Rows:
    steps: NDArray[np.int64]
    """Each row's time, in periods since the epoch."""
    values: NDArray[np.float64]
    """The inputs' columns, then the outputs'."""
    inputs: NDArray[np.float64]
    outputs: NDArray[np.float64]
    sampled: NDArray[np.bool_] | None
    """False for a filler row, which is never published. None if there is no filler."""
    results: list[LateResult]


class Grid:
    """What the aligners of one model share."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self.columns = columns = blueprint.columns
        self.period_ms = blueprint.spec.period_ms
        self.tolerance_ms = blueprint.spec.tolerance_ms
        self.leap_ms = max(self.period_ms * 3 // 2, CLOCK_SLACK_MS)
        """Samples that are further apart than this have skipped a row."""
        self.input_count = len(blueprint.spec.inputs)
        self.makers = [index for index, column in enumerate(columns) if column.makes_rows]
        self.delayed = [index for index, column in enumerate(columns) if not column.makes_rows]
        self.held = [index for index, column in enumerate(columns) if column.hold_ms > self.period_ms]
        self.maker_columns = np.array(self.makers)
        self.row_columns = np.array([*range(self.input_count), *blueprint.output_columns])
        rates = [blueprint.spec.output_channels[output] for output in blueprint.rate_outputs]
        self.rate_turns = np.array([blueprint.plant.channels[name].angle or 0.0 for name in rates])
        self.has_turns = bool(self.rate_turns.any())
        self.ranges = [
            (place, columns[index].lowest, columns[index].highest)
            for place, index in enumerate(self.row_columns.tolist())
            if math.isfinite(columns[index].lowest) or math.isfinite(columns[index].highest)
        ]
        """For each column of a row that has one: its place, and its two ends."""

    @cached_property
    def filler_reach(self) -> int:
        """Where all inputs are held, a time with no sample has inputs that lags and late results need."""
        if not self.held or len(self.held) < self.input_count:
            return 0
        return self.blueprint.dictionary.max_lag + learnable_rows(
            max(self.blueprint.delays.values(), default=0)
        )

    def rows_of(self, steps: NDArray[np.int64], values: NDArray[np.float64]) -> Rows:
        inputs, outputs = values[:, : self.input_count], values[:, self.input_count :]
        return Rows(steps, values, inputs, outputs, None, [])

    def inputs_then_outputs(self, by_channel: NDArray[np.float64]) -> NDArray[np.float64]:
        return by_channel.take(self.row_columns, axis=1)

    def blank_out_of_range(self, values: NDArray[np.float64]) -> None:
        for place, lowest, highest in self.ranges:
            values[(values[:, place] < lowest) | (values[:, place] > highest), place] = np.nan

    def rates(self, before: NDArray[np.float64], levels: NDArray[np.float64]) -> NDArray[np.float64]:
        """The change per second from one row to the next."""
        with np.errstate(over="ignore"):
            after = nearest_turn(levels, before, self.rate_turns) if self.has_turns else levels
            change = (after - before) / (self.period_ms / 1000)
        return np.where(np.isfinite(change), change, np.nan)

    def row_of(self, ts: int) -> int:
        """The row that a sample belongs to."""
        return -((self.tolerance_ms - ts) // self.period_ms) * self.period_ms

    def steps_of(self, ts: NDArray[np.int64]) -> NDArray[np.int64]:
        return (ts + (self.period_ms - 1 - self.tolerance_ms)) // self.period_ms

    def row_reached(self, ts: int) -> int:
        """The last row that no later sample can belong to."""
        return (ts - self.tolerance_ms) // self.period_ms * self.period_ms


def ends_a_run(items: NDArray[np.int64]) -> NDArray[np.bool_]:
    last = np.empty(len(items), np.bool_)
    last[-1] = True
    np.not_equal(items[1:], items[:-1], out=last[:-1])
    return last


class Aligner:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.queues = [
            SampleQueue(column.delay_rows * grid.period_ms, grid.leap_ms) for column in grid.columns
        ]
        self.makers = [self.queues[index] for index in grid.makers]
        self.last_row_ts = NEVER
        self.last_levels = [math.nan] * len(grid.blueprint.rate_outputs)
        self.better_tolerance_ms: int | None = None
        """Set once scans have been seen to be split between rows."""
        self._rows_to_scan_check = 0

    def next_rows(self, through_ts: int) -> Rows | None:
        """Close the next block of rows up to a time; None when there are no more."""
        grid = self.grid
        is_next = through_ts == self.last_row_ts + grid.period_ms and not self._has_late_samples(through_ts)
        rows = self._next_row(through_ts) if is_next else self._next_block(through_ts)
        if rows is None:
            return None
        if self.last_levels:
            self._differentiate(rows.outputs, rows.steps)
        self.note_closed(rows.steps.item(-1) * grid.period_ms, len(rows.steps))
        return rows

    def note_closed(self, last_row_ts: int, rows: int) -> None:
        self.close_through(last_row_ts, self.grid.tolerance_ms)
        self._rows_to_scan_check -= rows
        if self._rows_to_scan_check <= 0 and self.better_tolerance_ms is None:
            self._check_scans()

    def _has_late_samples(self, row_ts: int) -> bool:
        for column in self.grid.delayed:
            if (times := self.queues[column].upcoming()) and times[0] <= row_ts + self.grid.tolerance_ms:
                return True
        return False

    def _next_row(self, row_ts: int) -> Rows | None:
        """`_next_block` for the one next row, which is all that a live unit has, without NumPy's cost."""
        grid = self.grid
        end_ts = row_ts + grid.tolerance_ms
        taken = [queue.take_last(end_ts) for queue in self.queues]
        if taken.count(None) == len(taken):
            return None
        fresh = [math.nan if value is None else value for value in taken]
        row = fresh[: grid.input_count] + [fresh[column] for column in grid.blueprint.output_columns]
        for column in grid.held:
            ts, value = self._last_used(self.queues[column])
            row[column] = value if end_ts - ts < grid.columns[column].hold_ms else math.nan
        for place, lowest, highest in grid.ranges:
            if not lowest <= row[place] <= highest:
                row[place] = math.nan
        return grid.rows_of(np.array([row_ts // grid.period_ms]), np.array([row]))

    def _next_block(self, through_ts: int) -> Rows | None:
        grid = self.grid
        through_ts = self._block_end(through_ts)
        if through_ts == NEVER:
            return None
        if self.last_row_ts == NEVER:
            self._drop_later_standing_values()
        standing = [self._last_used(self.queues[column]) for column in grid.held]
        taken_ts, taken_values = array("q"), array("d")
        counts = [queue.take(through_ts + grid.tolerance_ms, taken_ts, taken_values) for queue in self.makers]
        ts, values = np.frombuffer(taken_ts, np.int64), np.frombuffer(taken_values)
        steps, sampled, fresh = self._lay_out(ts, values, counts)
        last_row_ts = int(steps[-1]) * grid.period_ms

        taken = {}
        if grid.held:
            for column, count, end in zip(grid.makers, counts, accumulate(counts), strict=True):
                taken[column] = ts[end - count : end], values[end - count : end]
        for column in grid.delayed:
            late_ts, late_values = array("q"), array("d")
            self.queues[column].take(last_row_ts + grid.tolerance_ms, late_ts, late_values)
            taken[column] = np.frombuffer(late_ts, np.int64), np.frombuffer(late_values)

        rows = grid.rows_of(steps, grid.inputs_then_outputs(fresh))
        before = dict(zip(grid.held, standing, strict=True))
        for column, samples in taken.items():
            if column in before or (column < grid.input_count and column in grid.delayed):
                last = before.get(column, (NEVER, math.nan))
                rows.inputs[:, column] = self._held(column, last, *samples, steps)
        grid.blank_out_of_range(rows.values)
        rows.sampled, rows.results = sampled, self._results(taken, steps, sampled) if grid.delayed else []
        return rows

    def _check_scans(self) -> None:
        times = [queue.used_ts for queue in self.makers]
        self.better_tolerance_ms = better_tolerance(times, self.grid.period_ms, self.grid.tolerance_ms)
        is_young = min(map(len, times)) < FEWEST_SAMPLES and max(map(len, times)) < 2 * FEWEST_SAMPLES
        self._rows_to_scan_check = FEWEST_SAMPLES if is_young else ROWS_BETWEEN_SCAN_CHECKS

    def close_through(self, last_row_ts: int, tolerance_ms: int = 0) -> None:
        """`tolerance_ms` is how far past that row's time its samples are known to have been taken."""
        self.last_row_ts = last_row_ts
        end_ts = last_row_ts + tolerance_ms
        for queue in self.makers:
            queue.close_through(end_ts)
        for index in self.grid.delayed:
            queue = self.queues[index]
            if self.grid.columns[index].is_input:
                queue.close_through(end_ts)
            else:
                # Laboratories run late: a result is still learned until its delay has passed twice.
                last_used_ts = min(self.grid.row_of(self._last_used(queue)[0]), last_row_ts)
                queue.close_through(max(last_row_ts - queue.shift_ms, last_used_ts) + tolerance_ms)

    def set_aside(self) -> None:
        """Refuse every sample, until `rewind`."""
        for queue in self.queues:
            queue.void_offset = EVERY_OFFSET

    @property
    def is_set_aside(self) -> bool:
        return self.queues[0].void_offset == EVERY_OFFSET

    def rewind(self, now_ms: int | None) -> None:
        """Take samples of any time again. With `now_ms`, held inputs go on standing on their last values."""
        self.last_row_ts = NEVER
        self.last_levels = [math.nan] * len(self.last_levels)
        for index, queue in enumerate(self.queues):
            queue.rewind(now_ms if index in self.grid.held else None)

    def _drop_later_standing_values(self) -> None:
        """A value that was kept when time was wound back stands only for rows of about its own time."""
        first_ts = min(times[0] for queue in self.makers if (times := queue.upcoming()))
        for queue in self.queues:
            if queue.used_ts and queue.used_ts[-1] >= first_ts:
                queue.saved_ts = NEVER
                if queue.used_ts[-1] - first_ts > LONG_GAP_MS:
                    del queue.used_ts[:], queue.used_values[:]
                else:
                    queue.used_ts[-1] = min([first_ts, *queue.upcoming()[:1]]) - 1

    def has_samples_to_keep(self) -> bool:
        return any(
            self.queues[index].waiting <= self.grid.columns[index].kept_samples
            and self.queues[index].first_waiting_offset() is not None
            for index in self.grid.delayed
        )

    def _block_end(self, through_ts: int) -> int:
        """Cut a backlog into blocks of bounded size. NEVER if no row can close."""
        grid = self.grid
        if through_ts <= self.last_row_ts:
            return NEVER
        upcoming = [times for queue in self.makers if (times := queue.upcoming())]
        first_ts = min([times[0] for times in upcoming], default=None)
        if first_ts is None or first_ts > through_ts + grid.tolerance_ms:
            return NEVER
        span_end = grid.row_of(first_ts) + (BLOCK_ROWS - 1) * grid.period_ms
        if span_end >= through_ts:
            return through_ts
        # Sparse samples: go by their number, as each brings at most one row and its fillers.
        samples = max(1, BLOCK_ROWS // (1 + grid.filler_reach))
        count_end = grid.row_of(min(times[min(samples, len(times)) - 1] for times in upcoming))
        return min(through_ts, max(span_end, count_end))

    def _lay_out(
        self, ts: NDArray[np.int64], values: NDArray[np.float64], counts: list[int]
    ) -> tuple[NDArray[np.int64], NDArray[np.bool_] | None, NDArray[np.float64]]:
        """The rows' steps, which of them have samples, and each channel's last sample within each row."""
        grid = self.grid
        sample_steps = grid.steps_of(ts)
        if grid.tolerance_ms:
            # Samples that were waiting when the tolerance was raised keep the row that they had.
            np.maximum(sample_steps, self.last_row_ts // grid.period_ms + 1, out=sample_steps)
        steps, sampled = np.sort(sample_steps, kind="stable"), None  # a stable sort merges sorted runs
        steps = steps[ends_a_run(steps)]
        if grid.filler_reach:
            steps, sampled = self._with_fillers(steps)
        cells = steps.searchsorted(sample_steps) * len(grid.columns) + grid.maker_columns.repeat(counts)
        is_last = ends_a_run(cells)
        fresh = np.full(len(steps) * len(grid.columns), np.nan)
        fresh[cells[is_last]] = values[is_last]
        return steps, sampled, fresh.reshape(len(steps), -1)

    def _with_fillers(self, steps: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.bool_] | None]:
        previous = steps[0] - 1 if self.last_row_ts == NEVER else self.last_row_ts // self.grid.period_ms
        runs = np.minimum(np.diff(steps, prepend=previous) - 1, self.grid.filler_reach).clip(0) + 1
        if runs.max() == 1:
            return steps, None
        rows_to_go = runs.cumsum().repeat(runs) - np.arange(1, runs.sum() + 1)
        return steps.repeat(runs) - rows_to_go, rows_to_go == 0

    @staticmethod
    def _last_used(queue: SampleQueue) -> tuple[int, float]:
        return (queue.used_ts[-1], queue.used_values[-1]) if queue.used_ts else (NEVER, math.nan)

    def _held(
        self,
        column: int,
        before: tuple[int, float],
        ts: NDArray[np.int64],
        values: NDArray[np.float64],
        steps: NDArray[np.int64],
    ) -> NDArray[np.float64]:
        ts, values = np.concatenate(([before[0]], ts)), np.concatenate(([before[1]], values))
        end_ts = steps * self.grid.period_ms + self.grid.tolerance_ms
        latest = ts[1:].searchsorted(end_ts, "right")
        return np.where(end_ts - ts[latest] < self.grid.columns[column].hold_ms, values[latest], np.nan)

    def _differentiate(self, outputs: NDArray[np.float64], steps: NDArray[np.int64]) -> None:
        """Replace levels by their change per second since the row before."""
        period_ms, rates = self.grid.period_ms, self.grid.blueprint.rate_outputs
        levels = np.vstack([self.last_levels, outputs[:, rates]])
        self.last_levels = levels[-1].tolist()
        adjacent = np.diff(steps, prepend=self.last_row_ts // period_ms) == 1
        outputs[:, rates] = np.where(adjacent[:, None], self.grid.rates(levels[:-1], levels[1:]), np.nan)

    def _results(
        self,
        taken: dict[int, tuple[NDArray[np.int64], NDArray[np.float64]]],
        steps: NDArray[np.int64],
        sampled: NDArray[np.bool_] | None,
    ) -> list[LateResult]:
        grid, results = self.grid, []
        published = np.arange(len(steps)) if sampled is None else np.flatnonzero(sampled)
        for output, index in enumerate(grid.blueprint.output_columns):
            column = grid.columns[index]
            if column.delay_rows:
                ts, values = taken[index]
                own_steps = grid.steps_of(ts) - column.delay_rows
                last_by_step = dict(zip(own_steps.tolist(), values.tolist(), strict=True))
                for result in reveal(steps[published], output, column.delay_rows, last_by_step.items()):
                    if column.lowest <= result.value <= column.highest:
                        results.append(result._replace(row=int(published[result.row])))
        return sorted(results)
