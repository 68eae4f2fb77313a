"""Which channels of one model and unit have stopped giving its rows a value."""

import math

import numpy as np

from app.pipeline.batch import Batch
from app.rows.aligner import Aligner
from brsl_engine.results import OFF

# An output is overdue after this many rows, and this many of its usual intervals.
OVERDUE_ROWS, OVERDUE_INTERVALS = 5, 3
# A gap that has come twice, such as a laboratory's weekend, may come again and be a little longer.
HABIT_MARGIN = 1.5
UNKNOWN_INTERVAL_MS = 86_400_000


class SilentChannels:
    """Counts rows rather than time, so that a unit's stop makes no result overdue."""

    __slots__ = ("_is_off", "_last_inputs", "_missed_rows")

    def __init__(self, outputs: int) -> None:
        self._is_off = False
        self._last_inputs: list[float] = []
        self._missed_rows = [0] * outputs

    def note(self, batch: Batch) -> None:
        assert batch.inputs is not None
        self._is_off = batch.status.item(-1) == OFF
        self._last_inputs = batch.inputs[-1].tolist()
        for output, value in enumerate(batch.measured[-1].tolist()):
            if math.isnan(value):
                self._count_missed_rows(batch, output)
            else:
                self._missed_rows[output] = 0

    def _count_missed_rows(self, batch: Batch, output: int) -> None:
        heard = np.flatnonzero(~np.isnan(batch.measured[:, output])).tolist()
        heard += [
            row
            for row, note in batch.notes.items()
            if any(result["output"] == batch.outputs[output] for result in note.get("results", ()))
        ]
        if heard:
            self._missed_rows[output] = 0
        self._missed_rows[output] += int(np.count_nonzero(batch.status[max(heard, default=-1) + 1 :] != OFF))

    def names(self, aligner: Aligner) -> set[str]:
        """As of the last row."""
        if self._is_off:
            return set()
        grid = aligner.grid
        inputs = zip(grid.blueprint.spec.inputs, self._last_inputs, strict=True)
        return {name for name, value in inputs if math.isnan(value)} | {
            grid.columns[index].channel
            for index, missed in zip(grid.blueprint.output_columns, self._missed_rows, strict=True)
            if missed >= OVERDUE_ROWS and missed * grid.period_ms >= overdue_ms(aligner, index)
        }


def overdue_ms(aligner: Aligner, index: int) -> float:
    queue, column = aligner.queues[index], aligner.grid.columns[index]
    values = np.array(queue.used_values)
    is_good = (values >= column.lowest) & (values <= column.highest)
    # A channel that has sent only nulls for as long as is remembered still shows how often it reports.
    times = np.array(queue.used_ts)[is_good if is_good.sum() > 1 else slice(None)]
    gaps = np.sort(np.diff(times))
    if not len(gaps):
        return OVERDUE_INTERVALS * UNKNOWN_INTERVAL_MS + queue.shift_ms
    habit_ms = HABIT_MARGIN * gaps[-2] if len(gaps) > 1 else 0
    return float(max(OVERDUE_INTERVALS * np.median(gaps), habit_ms))
