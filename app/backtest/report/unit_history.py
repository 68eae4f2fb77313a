"""What the report keeps of one model of one unit."""

from collections import Counter, deque

import numpy as np
from numpy.typing import NDArray

from app.backtest.report.output_history import OutputHistory
from app.backtest.report.thinning import MissStrip, ThinnedSnapshots
from app.page.views import Floats, Integers, Json, event_view, output_delays
from app.pipeline.batch import Batch
from app.plant import Plant
from brsl_engine.monitoring.detector import CLEARED, RAISED, STUCK
from brsl_engine.results import CALIBRATING, CHANGE, MISSING_INPUT, OFF, OK

MAX_EVENTS = 5000
ENOUGH_MOVES = 1000  # to tell whether an input is a copy of an output


class UnitHistory:
    """Rows wait until `settle`, because arrays are cheap by the thousand and dear by the dozen."""

    def __init__(self, first: Batch, plant: Plant) -> None:
        self.model, self.unit = first.model, first.unit
        spec = plant.models[self.model]
        self.inputs, self.period_ms, self.has_baseline = (
            spec.inputs,
            spec.period_ms,
            spec.baseline is not None,
        )
        self.outputs = [
            OutputHistory(name, delay_ms, plant.channels[name].angle if name in plant.channels else None)
            for name, delay_ms in zip(first.outputs, output_delays(plant, self.model), strict=True)
        ]
        self.snapshots = ThinnedSnapshots()
        self.strip = MissStrip()
        self.events: deque[Json] = deque(maxlen=MAX_EVENTS)
        self.conditions: deque[Json] = deque(maxlen=MAX_EVENTS)
        self.standing: dict[tuple[str, str], Json] = {}  # by kind and channel, the latest record
        self.raised: Counter[tuple[str, str]] = Counter()
        self.rows = self.calibrating_rows = self.missing_rows = self.off_rows = self.judged_rows = 0
        self.missing_inputs: Counter[str] = Counter()
        """For each input, the rows that lacked it and were not predicted."""
        self.estimated_inputs: Counter[str] = Counter()
        """For each input, the rows that were predicted without it."""
        self.undefined_terms: list[str] = []
        self.first_ts: int | None = None
        self.last_ts: int | None = None
        self.first_predicted_ts: int | None = None
        self.first_judged_ts: int | None = None
        self.waiting_rows = 0
        self._waiting: list[tuple[Integers, Floats, NDArray[np.bool_]]] = []
        self._results: list[tuple[int, int, float]] = []

    @property
    def running_rows(self) -> int:
        return self.rows - self.off_rows

    @property
    def calibrated(self) -> bool:
        return self.first_predicted_ts is not None

    @property
    def changes(self) -> int:
        return sum(output.changes for output in self.outputs)

    def add(self, batch: Batch, snapshot_limit: int) -> None:
        for change in batch.changes:
            self.events.append(event_view(change))
            self.outputs[batch.outputs.index(change["output"])].changes += change["kind"] == CHANGE
        for condition in batch.conditions:
            self._add_condition(condition)
        if batch.snapshots:
            self.snapshots.add(batch.snapshots, snapshot_limit)
            self._note_equations(batch.snapshots)
        self._results += batch.results
        if not len(batch.ts):
            return
        if self.first_ts is None:
            self.first_ts = int(batch.ts[0])
        self.last_ts = int(batch.ts[-1])
        self.waiting_rows += len(batch.ts)
        series = np.array([batch.measured, batch.predicted, batch.lower, batch.upper])
        self._waiting.append((batch.ts, series, batch.status != OFF))
        self._count_rows(batch)
        if (
            self.inputs
            and batch.inputs is not None
            and any(output.moves < ENOUGH_MOVES for output in self.outputs)
        ):
            self._count_copies(batch.inputs, batch.measured)

    def _add_condition(self, condition: Json) -> None:
        key = condition["kind"], condition["channel"]
        self.conditions.append(condition)
        self.raised.update([key] * (condition["state"] == RAISED))
        self.standing[key] = condition
        if condition["state"] == CLEARED:
            del self.standing[key]
        for output in self.outputs:
            if key[0] == STUCK and output.name in (key[1], f"d({key[1]})"):
                output.note_stuck(condition)

    def _note_equations(self, snapshots: list[Json]) -> None:
        for snapshot in snapshots[:: -(-len(snapshots) // 8)]:
            for output in self.outputs:
                if fit := snapshot["outputs"].get(output.name):
                    output.note_equation(fit, self.inputs)

    def _count_rows(self, batch: Batch) -> None:
        counts = np.bincount(batch.status, minlength=OFF + 1).tolist()
        self.rows += len(batch.ts)
        self.calibrating_rows += counts[CALIBRATING]
        self.missing_rows += counts[MISSING_INPUT]
        self.off_rows += counts[OFF]
        if counts[OK] and self.first_predicted_ts is None:
            self.first_predicted_ts = int(batch.ts[batch.status == OK][0])
        if batch.departure is not None and len(judged := batch.ts[~np.isnan(batch.departure)]):
            self.judged_rows += len(judged)
            self.first_judged_ts = self.first_judged_ts or int(judged[0])
        for row, note in batch.notes.items():
            if "missing" in note and batch.status[row] in (OK, MISSING_INPUT):
                counter = self.estimated_inputs if batch.status[row] == OK else self.missing_inputs
                counter.update(note["missing"])
        if counts[OFF] < len(batch.ts):
            last = int(np.flatnonzero(batch.status != OFF)[-1])
            self.undefined_terms = batch.notes.get(last, {}).get("undefined", [])

    def _count_copies(self, inputs: Floats, measured: Floats) -> None:
        """Any two channels agree while both are at rest, so only an output's moves count."""
        moved = (measured[1:] > measured[:-1]) | (measured[1:] < measured[:-1])
        for column, output in enumerate(self.outputs):
            rows = 1 + np.flatnonzero(moved[:, column])
            output.moves += len(rows)
            equal = np.count_nonzero(inputs[rows] == measured[rows, column, None], axis=0).tolist()
            output.copies.update(
                {name: count for name, count in zip(self.inputs, equal, strict=True) if count}
            )

    def settle(self, row_limit: int, *, final: bool = False) -> None:
        """Score and thin the waiting rows, but for those whose delayed values are still to come."""
        self.waiting_rows = 0
        if not self._waiting:
            return
        times, series, runs = zip(*self._waiting, strict=True)
        ts, values, running = np.concatenate(times), np.concatenate(series, axis=1), np.concatenate(runs)
        # A sensor's 1e300 overflows the sums; the report then shows no figure rather than a wrong one.
        with np.errstate(over="ignore", invalid="ignore"):
            self._place_results(ts, values[0], running)
            longest_delay_ms = 0 if final else max(output.delay_ms for output in self.outputs)
            ready = int(ts.searchsorted(ts[-1] - longest_delay_ms, side="right"))
            rest = ts[ready:].copy(), values[:, ready:].copy(), running[ready:].copy()
            self._waiting = [rest] if ready < len(ts) else []
            if not ready:
                return
            first = self.strip.extend(ready)
            for column, output in enumerate(self.outputs):
                own = np.ascontiguousarray(values[:, :ready, column])
                scored, outside = output.add(ts[:ready], own, running[:ready], row_limit)
                self.strip.count(first + scored, first + outside)

    def _place_results(self, ts: Integers, measured: Floats, running: NDArray[np.bool_]) -> None:
        """Put each delayed value in the row of its own time."""
        if not self._results:
            return
        result_ts, columns, values = map(np.array, zip(*self._results, strict=True))
        self._results = []
        rows = np.minimum(ts.searchsorted(result_ts), len(ts) - 1)
        found = ts[rows] == result_ts
        measured[rows[found], columns[found]] = values[found]
        for column in np.unique(columns).tolist():
            own = (columns == column) & (running[rows] | ~found)
            self.outputs[column].past.learn(result_ts[own], values[own])
