"""Drive the pipeline from files, and write the topics' records as lines."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from app.backtest.fitted import write_fitted
from app.pipeline import state
from app.pipeline.batch import Batch
from app.pipeline.encoding import Outbox
from app.pipeline.stats import Stats
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant import Plant
from app.plant.blueprint import blueprints
from app.rows.aligner import Grid
from topics.samples import SampleBlock

OUTPUT_FILES = (
    "predictions.jsonl",
    "support-changes.jsonl",
    "conditions.jsonl",
    "models.jsonl",
    "dead-letters.jsonl",
)


class Backtest:
    """Takes slices of time that follow one another, each with all the samples of its span.

    The reader has already set aside repeats, conflicts and impossible times, with their file and line.
    """

    def __init__(self, plant: Plant, on_progress: Callable[[int], object] = lambda _: None) -> None:
        """`on_progress` is told how many samples have been run, and later how many models saved."""
        self._on_progress = on_progress
        self.stats = Stats()
        self.ignored_units: set[str] = set()
        self._grids = [Grid(blueprint) for blueprint in blueprints(plant)]
        self._units: dict[str, list[UnitPipeline]] = {}

    @property
    def pipelines(self) -> list[UnitPipeline]:
        return [pipeline for pipelines in self._units.values() for pipeline in pipelines]

    def run(self, slices: Iterable[list[SampleBlock]]) -> Iterator[Batch]:
        for blocks in slices:
            by_unit = defaultdict(list)
            for block in blocks:
                by_unit[block.unit].append(block)
            for unit, own in by_unit.items():
                for block in own:
                    self._queue(block)
                # Later slices hold nothing earlier, so no channel needs waiting for.
                for pipeline in self._units[unit]:
                    grid = pipeline.aligner.grid
                    yield from self._drain(pipeline, grid.row_reached(furthest_ts(pipeline) - 1))
                self._on_progress(self.stats.samples)
        for pipeline in self.pipelines:
            yield from self._drain(pipeline, pipeline.aligner.grid.row_of(furthest_ts(pipeline)))

    def _drain(self, pipeline: UnitPipeline, through_ts: int) -> Iterator[Batch]:
        while batch := pipeline.next_batch(through_ts):
            yield batch

    def _queue(self, block: SampleBlock) -> None:
        if block.unit not in self._units:
            grids = [grid for grid in self._grids if grid.blueprint.spec.covers(block.unit)]
            self._units[block.unit] = [UnitPipeline(grid, block.unit) for grid in grids]
            if not grids:
                self.ignored_units.add(block.unit)
        self.stats.samples += len(block.ts)
        readers = [p for p in self._units[block.unit] if block.channel in p.blueprint.spec.channels]
        if not readers:
            self.stats.dropped["no-model"] += len(block.ts)
        for pipeline in readers:
            queue = pipeline.aligner.queues[pipeline.blueprint.spec.channels.index(block.channel)]
            self.stats.dropped += queue.add_block(block.ts, block.values, 0)

    def save_models(self, directory: Path) -> None:
        write_fitted(directory, self._states())

    def _states(self) -> Iterator[tuple[str, str, bytes]]:
        for done, pipeline in enumerate((each for each in self.pipelines if each.model.calibrated), 1):
            yield pipeline.blueprint.name, pipeline.unit, state.save(pipeline)
            self._on_progress(done)


def furthest_ts(pipeline: UnitPipeline) -> int:
    return max(queue.latest_ts for queue in pipeline.aligner.makers)


class RecordFiles:
    """The output topics as files, one record a line."""

    def __init__(self, directory: Path) -> None:
        with ExitStack() as stack:
            self._files = [stack.enter_context(open(directory / name, "wb")) for name in OUTPUT_FILES]
            self._stack = stack.pop_all()

    def write(self, outbox: Outbox) -> None:
        topics = (outbox.predictions, outbox.changes, outbox.conditions, outbox.models, outbox.dead_letters)
        for file, records in zip(self._files, topics, strict=True):
            if records:
                file.write(b"\n".join([value for _, value, _ in records]) + b"\n")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
