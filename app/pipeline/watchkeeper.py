"""One unit's `running` and conditions: which rows count, what not to learn, and the news."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.pipeline.condition_records import condition_record
from app.plant.blueprint import Blueprint
from app.plant.watching import new_monitor
from app.rows.aligner import Rows
from brsl_engine import Condition, LateResult, Monitor
from brsl_engine.monitoring.amending import accepted
from brsl_engine.monitoring.detector import CLEARED
from brsl_engine.monitoring.monitor import Watched
from brsl_engine.numerics.few_rows import has_code
from brsl_engine.soft_sensing.one_row import OneRow


class Screened(NamedTuple):
    """The rows as the model is to see them. `off`, `departure` and `baseline_rows` are for every row too."""

    inputs: NDArray[np.float64]
    outputs: NDArray[np.float64]
    results: list[LateResult]
    learn: NDArray[np.bool_] | None = None
    off: NDArray[np.bool_] | None = None
    departure: NDArray[np.float64] | None = None
    baseline_rows: NDArray[np.int64] | None = None


class Watchkeeper:
    def __init__(self, blueprint: Blueprint, unit: str) -> None:
        self._blueprint, self._unit = blueprint, unit
        self._rule = blueprint.running
        self.monitor = new_monitor(blueprint)
        self.running = True
        self.orphans: list[Condition] = []
        """What a monitor left standing when it was replaced. They are cleared at the next row."""

    def replace_monitor(self, monitor: Monitor | None) -> None:
        self.orphans += self.monitor.standing if self.monitor else ()
        self.monitor = monitor

    def accept(self) -> None:
        if self.monitor and (wanted := new_monitor(self._blueprint)):
            self.monitor = accepted(self.monitor, wanted)

    def running_on(self, rows: Rows) -> NDArray[np.bool_] | None:
        """None if the model has no `running`."""
        if self._rule is None:
            return None
        running = self._rule.evaluate(rows.values, self.running)
        self.running = running.item(-1)
        return running

    def screen(self, rows: Rows, running: NDArray[np.bool_] | None) -> tuple[Screened, list[dict[str, Any]]]:
        """Also returns the records of the conditions topic."""
        screened, news = screen_rows(rows, running, self.monitor, self._blueprint.spec.missing_inputs)
        if self.orphans:
            first = rows.steps.item(0 if rows.sampled is None else rows.sampled.argmax())
            news[:0], self.orphans = [each._replace(stamp=first, state=CLEARED) for each in self.orphans], []
        return screened, self._records(news)

    def can_begin_row(self, row: OneRow) -> bool:
        return not self.orphans and (self.monitor is None or self.monitor._can_begin_row(row))

    def begin_row(self, row: OneRow) -> NDArray[np.bool_] | None:
        """For a running row. Returns what `running_on` would."""
        if self.monitor:
            self.monitor._begin_row(row)
        if self._rule is None:
            return None
        self.running = True
        return row.learn

    def finish_row(self, step: int) -> list[dict[str, Any]]:
        return self._records(self.monitor._finish_row(step)) if self.monitor else []

    def catch_up(self) -> list[dict[str, Any]]:
        """Fit a baseline that was put off, and judge the rows since."""
        return self._records(self.monitor.catch_up()) if self.monitor else []

    def _records(self, news: list[Condition]) -> list[dict[str, Any]]:
        return [condition_record(self._blueprint, self._unit, each) for each in news]


def screen_rows(
    rows: Rows, running: NDArray[np.bool_] | None, monitor: Monitor | None, missing_inputs: str
) -> tuple[Screened, list[Condition]]:
    off = ~running if running is not None and has_code(running, False) else None
    learn = None if off is None else running
    if not monitor:
        return Screened(rows.inputs, rows.outputs, rows.results, learn, off), []
    news, departure, suspect, progress = _watch(rows, learn, monitor)
    inputs, outputs, results = rows.inputs, rows.outputs, rows.results
    if has_code(suspect, True):
        # A stuck output is a missing one. So is a stuck input, if the model can do without it.
        of_inputs, of_outputs = np.hsplit(suspect, [inputs.shape[1]])
        outputs = np.where(of_outputs, np.nan, outputs)
        results = [result for result in results if not of_outputs[result.row, result.output]]
        if missing_inputs == "estimate":
            inputs = np.where(of_inputs, np.nan, inputs)
        else:
            learn = np.asarray(~of_inputs.any(1) & (True if learn is None else learn))
    return Screened(inputs, outputs, results, learn, off, departure, progress), news


def _watch(rows: Rows, running: NDArray[np.bool_] | None, monitor: Monitor) -> Watched:
    """A monitor does not see filler rows."""
    if rows.sampled is None:
        return monitor.run(rows.steps, rows.values, running, rows.results)
    real, count = rows.sampled.nonzero()[0], len(rows.steps)
    results = [result._replace(row=int(real.searchsorted(result.row))) for result in rows.results]
    seen = monitor.run(
        rows.steps[real], rows.values[real], None if running is None else running[real], results
    )
    suspect = np.zeros(rows.values.shape, np.bool_)
    watched = Watched(seen.conditions, np.full(count, np.nan), suspect, np.zeros(count, np.int64))
    watched.departure[real], suspect[real], watched.baseline_rows[real] = seen[1:]
    return watched
