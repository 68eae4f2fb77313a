"""One unit's `running` and conditions: which rows count, what not to learn, and the news."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.pipeline.condition_records import condition_record
from app.plant.blueprint import Blueprint
from app.plant.watching import new_monitor
from app.rows.aligner import Rows
from brsl_engine import Condition, LateResult, Monitor
from brsl_engine.monitoring.detector import CLEARED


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

    def take_up(self, stored: Monitor, same_channels: bool) -> None:
        """A finished baseline outlasts any edit but to the channels. An unfinished one starts again."""
        wanted, self.monitor = self.monitor, stored
        if not (wanted and same_channels and (stored.has_baseline or stored._arguments == wanted._arguments)):
            self.replace_monitor(wanted)

    def accept(self) -> None:
        wanted = new_monitor(self._blueprint)
        if self.monitor and wanted and self.monitor._arguments == wanted._arguments:
            self.monitor.accept()
        else:
            self.replace_monitor(wanted)

    def screen(self, rows: Rows) -> tuple[Screened, list[dict[str, Any]]]:
        """Also returns the records of the conditions topic."""
        if not (self._rule or self.monitor or self.orphans):
            return Screened(rows.inputs, rows.outputs, rows.results), []
        values = np.hstack([rows.inputs, rows.outputs])
        real = np.arange(len(values)) if rows.sampled is None else rows.sampled.nonzero()[0]
        running = self._rule.evaluate(values, self.running) if self._rule else np.ones(len(values), np.bool_)
        self.running = bool(running[-1])
        news = [each._replace(stamp=rows.steps.item(real[0]), state=CLEARED) for each in self.orphans]
        self.orphans = []
        screened = Screened(rows.inputs, rows.outputs, rows.results, running, ~running)
        if self.monitor:
            results = [result._replace(row=int(real.searchsorted(result.row))) for result in rows.results]
            watched = self.monitor.run(rows.steps[real], values[real], running[real], results)
            news += watched.conditions
            departure, progress = np.full(len(values), np.nan), np.zeros(len(values), np.int64)
            departure[real], progress[real] = watched.departure, watched.baseline_rows
            screened = screened._replace(departure=departure, baseline_rows=progress)
            if watched.suspect.any():
                suspect = np.zeros(values.shape, np.bool_)
                suspect[real] = watched.suspect
                screened = self._without(suspect, screened, running)
        return screened, [condition_record(self._blueprint, self._unit, each) for each in news]

    def _without(
        self, suspect: NDArray[np.bool_], screened: Screened, running: NDArray[np.bool_]
    ) -> Screened:
        """A stuck output is a missing one. So is a stuck input, if the model can do without it."""
        of_inputs, of_outputs = np.hsplit(suspect, [screened.inputs.shape[1]])
        screened = screened._replace(
            outputs=np.where(of_outputs, np.nan, screened.outputs),
            results=[result for result in screened.results if not of_outputs[result.row, result.output]],
        )
        if self._blueprint.spec.missing_inputs == "estimate":
            return screened._replace(inputs=np.where(of_inputs, np.nan, screened.inputs))
        return screened._replace(learn=running & ~of_inputs.any(1))
