"""What the report keeps of one model of one unit."""

from collections import Counter, deque

import numpy as np

from app.backtest.report.scores import LastValue, Score
from app.backtest.report.thinning import MissStrip, ThinnedRows, ThinnedSnapshots
from app.page.views import Floats, Integers, Json, event_view
from app.pipeline.batch import Batch
from brsl_engine.results import (
    CALIBRATING,
    CHANGE,
    MISSING_INPUT,
)

MAX_EVENTS = 5000


class OutputHistory:
    def __init__(self, name: str, delay_ms: int) -> None:
        self.name = name
        self.delay_ms = delay_ms
        self.score = Score()
        self.rows = ThinnedRows()
        self.baseline = LastValue(delay_ms)
        self.measurements = 0
        self.changes = 0


class UnitHistory:
    """Rows wait until `settle`, because arrays are cheap by the thousand and dear by the dozen."""

    def __init__(self, first: Batch, delays_ms: list[int]) -> None:
        self.model, self.unit = first.model, first.unit
        self.outputs = [OutputHistory(*pair) for pair in zip(first.outputs, delays_ms, strict=True)]
        self.snapshots = ThinnedSnapshots()
        self.strip = MissStrip()
        self.events: deque[Json] = deque(maxlen=MAX_EVENTS)
        self.rows = self.calibrating_rows = self.missing_rows = 0
        self.missing_inputs: Counter[str] = Counter()
        self.first_ts: int | None = None
        self.last_ts: int | None = None
        self.waiting_rows = 0
        self._waiting: list[tuple[Integers, Floats]] = []
        self._results: list[tuple[int, int, float]] = []

    @property
    def calibrated(self) -> bool:
        return self.rows > self.calibrating_rows + self.missing_rows

    @property
    def changes(self) -> int:
        return sum(output.changes for output in self.outputs)

    def add(self, batch: Batch, snapshot_limit: int) -> None:
        for change in batch.changes:
            self.events.append(event_view(change))
            self.outputs[batch.outputs.index(change["output"])].changes += change["kind"] == CHANGE
        if batch.snapshots:
            self.snapshots.add(batch.snapshots, snapshot_limit)
        self._results += batch.results
        if not len(batch.ts):
            return
        if self.first_ts is None:
            self.first_ts = int(batch.ts[0])
        self.last_ts = int(batch.ts[-1])
        self.rows += len(batch.ts)
        self.waiting_rows += len(batch.ts)
        self._waiting.append(
            (batch.ts, np.array([batch.measured, batch.predicted, batch.lower, batch.upper]))
        )
        if batch.status.any():
            self.calibrating_rows += int(np.count_nonzero(batch.status == CALIBRATING))
            self.missing_rows += int(np.count_nonzero(batch.status == MISSING_INPUT))
            self.missing_inputs.update(
                name for note in batch.notes.values() for name in note.get("missing", ())
            )

    def settle(self, row_limit: int, *, final: bool = False) -> None:
        """Score and thin the waiting rows, but for those whose delayed values are still to come."""
        self.waiting_rows = 0
        if not self._waiting:
            return
        ts = np.concatenate([ts for ts, _ in self._waiting])
        values = np.concatenate([values for _, values in self._waiting], axis=1)
        self._place_results(ts, values[0])
        longest_delay_ms = 0 if final else max(output.delay_ms for output in self.outputs)
        ready = int(ts.searchsorted(ts[-1] - longest_delay_ms, side="right"))
        self._waiting = [(ts[ready:].copy(), values[:, ready:].copy())] if ready < len(ts) else []
        if not ready:
            return
        first = self.strip.extend(ready)
        # A sensor's 1e300 overflows the sums; the report then shows no figure rather than a wrong one.
        with np.errstate(over="ignore", invalid="ignore"):
            for column, output in enumerate(self.outputs):
                series = np.ascontiguousarray(values[:, :ready, column])
                if not output.delay_ms:
                    output.baseline.learn(ts[:ready], series[0])
                scored, outside = output.score.add(series, output.baseline.predict(ts[:ready]))
                self.strip.count(first + scored, first + outside)
                output.measurements += ready - int(np.count_nonzero(np.isnan(series[0])))
                output.rows.add(ts[:ready], series, row_limit)

    def _place_results(self, ts: Integers, measured: Floats) -> None:
        """Put each delayed value in the row of its own time."""
        if not self._results:
            return
        result_ts, columns, values = map(np.array, zip(*self._results, strict=True))
        self._results = []
        rows = np.minimum(ts.searchsorted(result_ts), len(ts) - 1)
        found = ts[rows] == result_ts
        measured[rows[found], columns[found]] = values[found]
        for column in np.unique(columns).tolist():
            self.outputs[column].baseline.learn(result_ts[columns == column], values[columns == column])
