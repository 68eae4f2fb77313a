"""The one rule for which of a unit's channels are silent."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from app.plant.blueprint import Blueprint
from app.plant.tables import rate_channel
from app.rows.sample_queue import NEVER, REMEMBERED_SAMPLES
from app.status.row_set import RowSet

# Fewer missed rows are a hiccup, and a large plant always has one somewhere.
SILENT_ROWS, SILENT_INTERVALS = 5, 3
# A gap that has come twice, such as a laboratory's weekend, may come again and be a little longer.
HABIT_MARGIN = 1.5
UNKNOWN_INTERVAL_MS = 86_400_000
NEVER_MEASURED_ROWS = 50
MOST_RUNS = 1024

RowMarks = tuple[bool, Sequence[str], Sequence[bool]]
"""Of a row: whether it was off, the inputs that it lacked, and whether each output was measured."""


class ChannelSilence:
    """Takes one model's rows of one unit in any order, any number of times."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, self._period_ms = blueprint, blueprint.spec.period_ms
        self._last_row_ts = self._off_ts = NEVER
        self._first_row_ts = -NEVER
        self._ran_from_ts, self._ran_until_ts = -NEVER, NEVER
        """A state's span, whose rows are taken to have been running, as far as they were not seen."""
        self._running = RowSet(self._period_ms, MOST_RUNS)
        self._whole_ts = NEVER
        """The last row that lacked no input."""
        self._input_ts: dict[str, int] = {}
        self._heard = [RowSet(self._period_ms, REMEMBERED_SAMPLES) for _ in blueprint.spec.outputs]
        # Like rows that follow one another wait here, so that a steady unit's row costs two comparisons.
        self._streak: RowMarks | None = None
        self._streak_from = self._streak_to = NEVER

    def add_rows(self, first_ts: int, last_ts: int, marks: RowMarks) -> None:
        if first_ts != self._streak_to + self._period_ms or marks != self._streak:
            self._end_streak()
            self._streak, self._streak_from = marks, first_ts
        self._streak_to = last_ts

    def add_result(self, output: int, ts: int) -> None:
        """A delayed output's value for the row of this time."""
        known_ts = ts + self._delay_ms(output)
        self._heard[output].add(known_ts, known_ts)

    def add_state(self, last_row_ts: int, *, was_running: bool) -> None:
        """The rows until then are known only by the samples that the state remembers."""
        self._last_row_ts = max(self._last_row_ts, last_row_ts)
        if was_running:
            self._ran_until_ts = last_row_ts
        else:
            self._off_ts, self._whole_ts = max(self._off_ts, last_row_ts), max(self._whole_ts, last_row_ts)

    def add_samples(
        self, index: int, ts: NDArray[np.int64], values: NDArray[np.floating], last_row_ts: int
    ) -> None:
        """Those that a state remembers of one of the blueprint's columns, with their delay added."""
        blueprint, period_ms = self._blueprint, self._period_ms
        column, known = blueprint.columns[index], ts - blueprint.spec.tolerance_ms
        with np.errstate(over="ignore"):  # a state stores them in single precision
            single, bounds = values.astype(np.float32), np.array([column.lowest, column.highest], np.float32)
        good = np.flatnonzero((single >= bounds[0]) & (single <= bounds[1]))
        if len(ts):
            self._ran_from_ts = min(self._ran_from_ts, known.item(0))
        if not len(good):
            return
        if column.is_input:
            ends_ts = min([known.item(good[-1]) + column.hold_ms, *known[good[-1] + 1 :][:1].tolist()])
            self._hear_input(column.channel, min((ends_ts - 1) // period_ms * period_ms, last_row_ts))
        for heard, own in zip(self._heard, blueprint.output_columns, strict=True):
            if own == index:
                for first_ts, last_ts in runs_of(np.unique(-(-known[good] // period_ms)), period_ms):
                    heard.add(first_ts, last_ts)

    def running_rows_after(self, ts: int) -> int:
        self._end_streak()
        unseen_ts = min(self._ran_until_ts, self._first_row_ts - self._period_ms)
        unseen_ts = max(unseen_ts, self._running.forgotten_ts)
        ts = max(ts, min(self._ran_from_ts, self._first_row_ts) - self._period_ms)
        return max(unseen_ts - ts, 0) // self._period_ms + self._running.count_after(max(ts, unseen_ts))

    @property
    def knows_each_pace(self) -> bool:
        """Whether older rows would add nothing to what is known of how often the outputs report."""
        self._end_streak()
        return all(len(heard) >= REMEMBERED_SAMPLES for heard in self._heard)

    def names(self, raised: Iterable[str], *, has_baseline: bool) -> list[str]:
        """As of the last row. `raised` are the channels whose `silent` condition stands.

        A baseline knows each channel's habits, so once there is one, the monitor alone decides.
        """
        self._end_streak()
        silent, spec = {rate_channel(name) or name for name in raised}, self._blueprint.spec
        if not has_baseline and self._last_row_ts > self._off_ts:
            since_ts = self._last_row_ts - SILENT_ROWS * self._period_ms
            if self._whole_ts <= since_ts:
                silent.update(name for name in spec.inputs if self._input_ts.get(name, NEVER) <= since_ts)
            silent.update(name for at, name in enumerate(spec.output_channels) if self._is_overdue(at))
        return sorted(silent)

    def _is_overdue(self, output: int) -> bool:
        """It counts running rows rather than time, so that a unit's stop makes no result overdue."""
        heard = self._heard[output]
        if heard.last_ts >= self._last_row_ts:
            return False
        missed = self.running_rows_after(heard.last_ts)
        if missed < SILENT_ROWS:
            return False
        gaps = np.sort(-np.diff(heard.latest(REMEMBERED_SAMPLES)))
        if len(gaps):
            limit_ms = max(SILENT_INTERVALS * np.median(gaps), HABIT_MARGIN * gaps[-2:-1].sum())
        else:
            if not heard and not self._delay_ms(output) and missed >= NEVER_MEASURED_ROWS:
                return True
            limit_ms = SILENT_INTERVALS * UNKNOWN_INTERVAL_MS + self._delay_ms(output)
        return bool(missed * self._period_ms >= limit_ms)

    def _delay_ms(self, output: int) -> int:
        return self._blueprint.columns[self._blueprint.output_columns[output]].delay_rows * self._period_ms

    def _hear_input(self, name: str, ts: int) -> None:
        self._input_ts[name] = max(ts, self._input_ts.get(name, NEVER))

    def _end_streak(self) -> None:
        marks, first_ts, last_ts, self._streak = self._streak, self._streak_from, self._streak_to, None
        if marks is None:
            return
        is_off, missing, measured = marks
        self._first_row_ts = min(self._first_row_ts, first_ts)
        self._last_row_ts = max(self._last_row_ts, last_ts)
        if is_off:
            self._off_ts = max(self._off_ts, last_ts)
        else:
            self._running.add(first_ts, last_ts)
        if missing:
            for name in self._blueprint.spec.inputs:
                if name not in missing:
                    self._hear_input(name, last_ts)
        else:
            self._whole_ts = max(self._whole_ts, last_ts)
        for heard, has_value in zip(self._heard, measured, strict=True):
            if has_value:
                heard.add(first_ts, last_ts)


def runs_of(steps: NDArray[np.int64], period_ms: int) -> list[list[int]]:
    breaks = np.flatnonzero(np.diff(steps) > 1)
    ends = np.column_stack([np.append(0, breaks + 1), np.append(breaks, len(steps) - 1)])
    return list((steps[ends] * period_ms).tolist())
