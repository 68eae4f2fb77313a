"""One model of one unit: queued samples in, batches of predictions, changes and snapshots out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.pipeline.batch import Batch
from app.pipeline.equation_records import change_record, model_record
from app.pipeline.journal import Journal
from app.pipeline.watchkeeper import Screened, Watchkeeper
from app.rows.aligner import Aligner, Grid, Rows
from app.rows.sample_queue import NEVER
from brsl_engine import Equation, Model, Monitor
from brsl_engine.numerics.few_rows import has_code, has_gaps
from brsl_engine.results import MISSING_INPUT, OFF, Steps
from brsl_engine.soft_sensing.late_results import learnable_rows
from brsl_engine.soft_sensing.one_row import OneRow

RESULTS_PER_RECORD = 1000


class Snapshot(NamedTuple):
    ts: int
    equation: Equation
    baseline_rows: int


class Passage(NamedTuple):
    """A unit's rows, between its monitor and its model."""

    pipeline: "UnitPipeline"
    rows: Rows
    seen: Screened
    conditions: list[dict[str, Any]]
    stale_results: int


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
        self.journal: Journal | None = None
        """None if the next checkpoint must store the whole state."""
        self.unfinished_step: int | None = None
        """Of a row whose `finish_row` must come before anything else."""

    @property
    def monitor(self) -> Monitor | None:
        return self.watchkeeper.monitor

    def next_batch(self, through_ts: int) -> Batch | None:
        """Close, predict and learn the next block of rows up to a time; None when there are no more."""
        rows = self.aligner.next_rows(through_ts)
        if rows is None:
            return None
        (batch,) = run_together([(self, rows)])
        batch.conditions += self.watchkeeper.catch_up()
        return batch

    def begin_row(self, row: OneRow, as_rows: Rows) -> bool:
        """Predict and learn a running row. False, and nothing has changed, if it needs `run_together`."""
        if not (self.watchkeeper.can_begin_row(row) and self.model._begin_row(row)):
            return False
        self._add_to_journal(as_rows, self.watchkeeper.begin_row(row))
        self.published_rows += 1
        if row.is_unfinished or self._is_snapshot_due:
            self.unfinished_step = row.step
        return True

    def finish_row(self) -> tuple[list[dict[str, Any]], list[dict[str, Any]], Snapshot | None]:
        """The records of its changes and its conditions, and its snapshot if one is due."""
        blueprint, monitor, step = self.blueprint, self.monitor, self.unfinished_step
        assert step is not None
        self.unfinished_step = None
        changes = [change_record(blueprint, self.unit, change) for change in self.model._finish_row(step)]
        snapshot = None
        if self._is_snapshot_due:
            ts, seen = step * blueprint.spec.period_ms, monitor._baseline.seen if monitor else 0
            snapshot = Snapshot(ts, self.model.equation(), seen)
        return changes, self.watchkeeper.finish_row(step), snapshot

    @property
    def _is_snapshot_due(self) -> bool:
        return self.published_rows % self.blueprint.spec.snapshot_every == 0

    def _add_to_journal(self, rows: Rows, running: NDArray[np.bool_] | None) -> None:
        assert self.unfinished_step is None
        if self.journal and not self.journal.add(rows, running):
            self.journal = None

    def _screen(self, rows: Rows) -> Passage:
        stale_results = len(rows.results)
        if stale_results:
            rows.results = [result for result in rows.results if self._can_learn(rows, *result[:3])]
        running = self.watchkeeper.running_on(rows)
        self._add_to_journal(rows, running)
        return Passage(self, rows, *self.watchkeeper.screen(rows, running), stale_results - len(rows.results))

    def _learn(self, rows: Rows, seen: Screened) -> Steps:
        steps = self.model.run(
            seen.inputs, seen.outputs, rows.steps, self._snapshots(rows), seen.results, seen.learn
        )
        if seen.off is not None:
            steps.status[seen.off] = OFF
            for plane in (steps.mean, steps.sd, steps.lower, steps.upper):
                plane[seen.off] = np.nan
        return steps

    def _batch(self, passage: Passage, steps: Steps) -> Batch:
        _, rows, seen, conditions, stale_results = passage
        blueprint, period_ms = self.blueprint, self.blueprint.spec.period_ms
        ts = rows.steps * period_ms
        by_row: list[Any] = [
            ts,
            steps.status,
            rows.outputs,
            *steps[1:5],
            rows.inputs,
            seen.inputs,
            seen.departure,
        ]
        if rows.sampled is not None:
            by_row = [None if each is None else each[rows.sampled] for each in by_row]
        *planes, inputs, seen_inputs, departure = by_row
        batch = Batch(blueprint.name, self.unit, blueprint.dictionary.outputs, *planes)
        batch.conditions, batch.inputs, batch.departure = conditions, inputs, departure
        batch.stale_results, batch.turns = stale_results, blueprint.turns if any(blueprint.turns) else None
        for change in steps.changes:
            batch.changes.append(change_record(blueprint, self.unit, change))
        for row, equation in steps.equations:
            baseline_rows = 0 if seen.baseline_rows is None else seen.baseline_rows.item(row)
            batch.snapshots.append(self.record_of(Snapshot(ts.item(row), equation, baseline_rows)))
        self.published_rows += len(batch.ts)
        estimates = blueprint.spec.missing_inputs == "estimate"
        if has_code(batch.status, MISSING_INPUT) or (estimates and has_gaps(seen_inputs)):
            self._note_missing(batch, seen_inputs)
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

    def record_of(self, snapshot: Snapshot) -> dict[str, Any]:
        ts, equation, baseline_rows = snapshot
        record = model_record(self.blueprint, self.unit, ts, equation)
        if self.monitor:
            record["baseline"] = {"rows": baseline_rows, "wanted": self.monitor.baseline}
        return record

    def _can_learn(self, rows: Rows, row: int, step: int, output: int) -> bool:
        delay = self.blueprint.delays[self.blueprint.spec.outputs[output]]
        return bool(rows.steps[row] - step <= learnable_rows(delay))

    def _snapshots(self, rows: Rows) -> NDArray[np.bool_] | None:
        every = self.blueprint.spec.snapshot_every
        if self.published_rows % every + len(rows.steps) < every:
            return None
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


def run_together(closed: Sequence[tuple[UnitPipeline, Rows]]) -> list[Batch]:
    """Each stage takes every unit before the next stage starts, so its code stays in the processor's cache.

    A baseline that was finished is left for `Watchkeeper.catch_up` to fit.
    """
    passages = [pipeline._screen(rows) for pipeline, rows in closed]
    learned = [each.pipeline._learn(each.rows, each.seen) for each in passages]
    return [each.pipeline._batch(each, steps) for each, steps in zip(passages, learned, strict=True)]
