"""Take closed rows through their pipelines, and keep the work that can wait for a quiet moment."""

import logging
from collections import defaultdict
from itertools import islice

import numpy as np

from app.pipeline.encoding import Outbox
from app.pipeline.running import Running
from app.pipeline.silent_channels import SilentChannels
from app.pipeline.single_rows import SingleRows
from app.pipeline.stats import Stats
from app.pipeline.unit_pipeline import Snapshot, run_together
from app.rows.aligner import Grid, Rows
from app.rows.split_scans import split_scans_warning
from brsl_engine.numerics.compiling import Floats, Ints

CHORE_UNITS = 32

log = logging.getLogger("brsl.rows")


class RowRunner:
    def __init__(self, stats: Stats) -> None:
        self._stats, self._outbox = stats, Outbox()
        self._single_rows: dict[Grid, SingleRows] = {}
        self._silences: dict[Running, SilentChannels] = {}
        self._unfinished: dict[Running, None] = {}
        self._snapshots: dict[Running, Snapshot] = {}  # taken, and yet to be written out
        self.unfitted: dict[Running, None] = {}
        """Has put off fitting its baseline; oldest first."""
        self.unsaved: set[Running] = set()

    @property
    def rows_in_outbox(self) -> int:
        return len(self._outbox.predictions)

    @property
    def owes_news(self) -> bool:
        return bool(self._unfinished or self._snapshots)

    def take_outbox(self) -> Outbox:
        outbox, self._outbox = self._outbox, Outbox()
        return outbox

    def meet(self, running: Running) -> None:
        """Before its first row closes."""
        if running not in self._silences:
            self._silences[running] = SilentChannels(running.pipeline)
            self._note_unfitted(running)

    def forget(self, running: Running) -> None:
        self._silences.pop(running, None)

    def run(self, closed: dict[Running, Rows], now: float) -> None:
        singles = defaultdict(list)
        for running, rows in closed.items():
            self._outbox.latencies.append(now - (running.grace.heard_at or now))
            if len(rows.steps) == 1 and not rows.results:
                singles[running.pipeline.aligner.grid].append(running)
        for units in singles.values():
            steps = np.concatenate([closed[running].steps for running in units])
            for index in self._begin(units, steps, np.concatenate([closed[each].values for each in units])):
                del closed[units[index]]
        self._run_whole(closed)

    def run_scans(self, units: list[Running], steps: Ints, values: Floats) -> None:
        """A row of each of some units of one model, whose last samples have just come."""
        self._outbox.latencies += [0.0] * len(units)
        rest = sorted(set(range(len(units))).difference(self._begin(units, steps, values)))
        rows_of = units[0].pipeline.aligner.grid.rows_of
        self._run_whole({units[at]: rows_of(steps[at : at + 1], values[at : at + 1]) for at in rest})

    def do_chore(self) -> None:
        """The most pressing first. A baseline's fit takes as long as thousands of rows."""
        if self._unfinished:
            for running in list(islice(self._unfinished, CHORE_UNITS)):
                self._finish(running)
        elif self._snapshots:
            for running in list(islice(self._snapshots, CHORE_UNITS)):
                self._write_snapshot(running)
        else:
            self._fit_baseline(next(iter(self.unfitted)))

    def settle(self, running: Running) -> None:
        """Put in the outbox all that its rows owe."""
        self._finish(running)
        self._write_snapshot(running)

    def settle_all(self) -> None:
        for running in [*self._unfinished, *self._snapshots]:
            self.settle(running)

    def _fit_baseline(self, running: Running) -> None:
        self._outbox.add_conditions(running.pipeline.watchkeeper.catch_up(), self._stats)
        self._note_unfitted(running)
        self.unsaved.add(running)

    def silent_channels(self) -> set[tuple[str, str]]:
        """Each with its unit."""
        return {
            (running.pipeline.unit, channel)
            for running, silence in self._silences.items()
            for channel in silence.names()
        }

    def _begin(self, units: list[Running], steps: Ints, values: Floats) -> list[int]:
        for running in self._unfinished.keys() & units:
            self._finish(running)
        grid = units[0].pipeline.aligner.grid
        if grid not in self._single_rows:
            self._single_rows[grid] = SingleRows(grid)
        begun, rows = self._single_rows[grid].begin([running.pipeline for running in units], steps, values)
        if begun:
            self._outbox.add_predictions(rows, self._stats)
        for index, ts in zip(begun, rows.ts, strict=True):
            running = units[index]
            self.unsaved.add(running)
            self._silences[running].note_whole_row(ts)
            if running.pipeline.unfinished_step is not None:
                self._unfinished[running] = None
        return begun

    def _finish(self, running: Running) -> None:
        if running in self._unfinished:
            del self._unfinished[running]
            changes, conditions, snapshot = running.pipeline.finish_row()
            self._outbox.add_changes(changes, self._stats)
            self._outbox.add_conditions(conditions, self._stats)
            self._note_unfitted(running)
            self._mention_split_scans(running)
            if snapshot:
                self._write_snapshot(running)
                self._snapshots[running] = snapshot

    def _write_snapshot(self, running: Running) -> None:
        if snapshot := self._snapshots.pop(running, None):
            self._outbox.add_snapshots([running.pipeline.record_of(snapshot)])

    def _run_whole(self, closed: dict[Running, Rows]) -> None:
        if not closed:
            return
        for running in closed:
            self.settle(running)
        batches = run_together([(running.pipeline, rows) for running, rows in closed.items()])
        self._outbox.add_all(batches, self._stats)
        self.unsaved.update(closed)
        for running, batch in zip(closed, batches, strict=True):
            self._silences[running].note(batch)
            self._mention_split_scans(running)
            self._note_unfitted(running)

    def _note_unfitted(self, running: Running) -> None:
        if (monitor := running.pipeline.watchkeeper.monitor) and monitor.behind:
            self.unfitted[running] = None
        elif running in self.unfitted:
            del self.unfitted[running]
            running.pipeline.journal = None  # or whoever opens the state would have to fit it again

    def _mention_split_scans(self, running: Running) -> None:
        pipeline = running.pipeline
        if (tolerance_ms := pipeline.aligner.better_tolerance_ms) is not None and not running.splits_scans:
            running.splits_scans, model = True, pipeline.blueprint.name
            self._stats.split_scans[model] += 1
            if self._stats.split_scans[model] == 1:
                log.warning("%s", split_scans_warning(model, pipeline.unit, tolerance_ms))
