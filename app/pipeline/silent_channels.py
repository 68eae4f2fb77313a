"""A running unit's silent channels, for the metrics."""

import numpy as np

from app.pipeline.batch import Batch
from app.pipeline.unit_pipeline import UnitPipeline
from app.rows.sample_queue import NEVER
from app.status.channel_silence import ChannelSilence
from brsl_engine.monitoring.detector import SILENT
from brsl_engine.results import OFF

# Up to here, taking rows one by one is quicker than finding the runs among them.
FEW_ROWS = 16


class SilentChannels:
    """Tells the rule what `brsl status` would: the state as it was opened, and then each row."""

    __slots__ = ("_pipeline", "_silence", "_whole")

    def __init__(self, pipeline: UnitPipeline) -> None:
        self._pipeline, self._silence = pipeline, ChannelSilence(pipeline.blueprint)
        self._whole = False, (), [True] * len(pipeline.blueprint.spec.outputs)
        if (last_row_ts := pipeline.aligner.last_row_ts) != NEVER:
            self._silence.add_state(last_row_ts, was_running=pipeline.watchkeeper.running)
            for index, queue in enumerate(pipeline.aligner.queues):
                ts, values = np.array(queue.used_ts), np.array(queue.used_values)
                self._silence.add_samples(index, ts, values, last_row_ts)

    def note_whole_row(self, ts: int) -> None:
        self._silence.add_rows(ts, ts, self._whole)

    def note(self, batch: Batch) -> None:
        for ts, output, _ in batch.results:
            self._silence.add_result(output, ts)
        if len(batch.ts) <= FEW_ROWS:
            for row in range(len(batch.ts)):
                self._note_like_rows(batch, row, row)
            return
        is_new = np.ones(len(batch.ts), np.bool_)
        is_new[1:] = np.diff(batch.ts) != self._pipeline.blueprint.spec.period_ms
        is_new[1:] |= np.diff(np.isnan(batch.measured), axis=0).any(1) | np.diff(batch.status == OFF)
        for row in batch.notes:
            is_new[row : row + 2] = True
        starts = np.flatnonzero(is_new).tolist()
        for first, after in zip(starts, [*starts[1:], len(is_new)], strict=True):
            self._note_like_rows(batch, first, after - 1)

    def _note_like_rows(self, batch: Batch, first: int, last: int) -> None:
        missing = batch.notes[first].get("missing", ()) if first in batch.notes else ()
        measured = [value == value for value in batch.measured[first].tolist()]
        marks = batch.status.item(first) == OFF, missing, measured
        self._silence.add_rows(batch.ts.item(first), batch.ts.item(last), marks)

    def names(self) -> list[str]:
        monitor = self._pipeline.monitor
        raised = [each.channel for each in monitor.standing if each.kind == SILENT] if monitor else []
        return self._silence.names(raised, has_baseline=monitor is not None and monitor.has_baseline)
