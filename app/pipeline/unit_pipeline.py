"""One model of one unit: queued samples in, batches of predictions, changes and snapshots out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.pipeline.batch import Batch
from app.pipeline.equation_records import change_record, model_record
from app.pipeline.watchkeeper import Screened, Watchkeeper
from app.rows.aligner import Aligner, Grid, Rows
from app.rows.sample_queue import NEVER
from brsl_engine import Equation, Model, Monitor
from brsl_engine.results import MISSING_INPUT, OFF
from brsl_engine.soft_sensing.late_results import learnable_rows

RESULTS_PER_RECORD = 1000


class UnitPipeline:
    def __init__(self, grid: Grid, unit: str, model: Model | None = None) -> None:
        self.blueprint = grid.blueprint
        self.unit = unit
        self.aligner = Aligner(grid)
        self.model = model or self.blueprint.new_model()
        self.watchkeeper = Watchkeeper(self.blueprint, unit)
        self.published_rows = 0
        self.last_command = (-1, NEVER)
        """The offset and time of the last control record applied."""

    @property
    def monitor(self) -> Monitor | None:
        return self.watchkeeper.monitor

    def next_batch(self, through_ts: int) -> Batch | None:
        """Close, predict and learn the next block of rows up to a time; None when there are no more."""
        rows = self.aligner.next_rows(through_ts)
        if rows is None:
            return None
        blueprint, period_ms = self.blueprint, self.blueprint.spec.period_ms
        given = len(rows.results)
        rows.results = [result for result in rows.results if self._can_learn(rows, *result[:3])]
        seen, conditions = self.watchkeeper.screen(rows)
        steps = self.model.run(
            seen.inputs, seen.outputs, rows.steps, self._snapshots(rows), seen.results, seen.learn
        )
        if seen.off is not None and seen.off.any():
            steps.status[seen.off] = OFF
            for plane in (steps.mean, steps.sd, steps.lower, steps.upper):
                plane[seen.off] = np.nan

        ts = rows.steps * period_ms
        published = slice(None) if rows.sampled is None else rows.sampled
        batch = Batch(
            blueprint.name,
            self.unit,
            tuple(blueprint.spec.outputs),
            ts[published],
            steps.status[published],
            rows.outputs[published],
            steps.mean[published],
            steps.sd[published],
            steps.lower[published],
            steps.upper[published],
            changes=[change_record(blueprint, self.unit, change) for change in steps.changes],
            conditions=conditions,
            snapshots=[
                self._snapshot(int(ts[row]), equation, seen, row) for row, equation in steps.equations
            ],
            inputs=rows.inputs[published],
            turns=blueprint.turns if any(blueprint.turns) else None,
            departure=None if seen.departure is None else seen.departure[published],
        )
        batch.stale_results = given - len(rows.results)
        self.published_rows += len(batch.ts)
        if MISSING_INPUT in batch.status or blueprint.spec.missing_inputs == "estimate":
            self._note_missing(batch, seen.inputs[published])
        for term, span in self.model.undefined_spans.items():
            for row in range(*(batch.ts // period_ms).searchsorted(span)):
                batch.notes.setdefault(row, {}).setdefault("undefined", []).append(term)
        for row, step, output, value in rows.results:
            batch.results.append((step * period_ms, output, value))
            note = batch.notes.setdefault(int(batch.ts.searchsorted(ts[row])), {})
            result: dict[str, Any] = {
                "output": batch.outputs[output],
                "ts": step * period_ms,
                "measured": value,
            }
            note.setdefault("results", []).append(result)
        for note in batch.notes.values():
            # After a stop of the inputs, many results come at once, and the record must stay small.
            del note.get("results", [])[:-RESULTS_PER_RECORD]
        return batch

    def _snapshot(self, ts: int, equation: Equation, seen: Screened, row: int) -> dict[str, Any]:
        record = model_record(self.blueprint, self.unit, ts, equation)
        if self.monitor and seen.baseline_rows is not None:
            record["baseline"] = {"rows": int(seen.baseline_rows[row]), "wanted": self.monitor.baseline}
        return record

    def _can_learn(self, rows: Rows, row: int, step: int, output: int) -> bool:
        delay = self.blueprint.delays[self.blueprint.spec.outputs[output]]
        return bool(rows.steps[row] - step <= learnable_rows(delay))

    def _snapshots(self, rows: Rows) -> NDArray[np.bool_]:
        every = self.blueprint.spec.snapshot_every
        due = np.zeros(len(rows.steps), np.bool_)
        chosen = slice(every - 1 - self.published_rows % every, None, every)
        due[chosen if rows.sampled is None else np.flatnonzero(rows.sampled)[chosen]] = True
        return due

    def _note_missing(self, batch: Batch, inputs: NDArray[np.float64]) -> None:
        names = self.blueprint.spec.inputs
        estimated = np.isnan(inputs).any(1) & (batch.status != OFF)
        rows = np.flatnonzero((batch.status == MISSING_INPUT) | estimated)
        for row, absent in zip(rows.tolist(), np.isnan(inputs[rows]).tolist(), strict=True):
            batch.notes[row] = {"missing": [name for name, gone in zip(names, absent, strict=True) if gone]}
