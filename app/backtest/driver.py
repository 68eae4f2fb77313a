"""Drive the pipeline from files, and write the topics' records as lines."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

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
Lines = list[bytes]  # what each of OUTPUT_FILES gains


class Backtest:
    """Takes slices of time that follow one another, each with all the samples of its span.

    The reader has already set aside repeats, conflicts and impossible times, with their file and line.
    """

    def __init__(self, plant: Plant) -> None:
        self.stats = Stats()
        self.units: dict[str, list[UnitPipeline]] = {}
        self._grids = [Grid(blueprint) for blueprint in blueprints(plant)]

    @property
    def pipelines(self) -> list[UnitPipeline]:
        return [pipeline for pipelines in self.units.values() for pipeline in pipelines]

    def run(self, slices: Iterable[list[SampleBlock]]) -> Iterator[Batch]:
        for blocks in slices:
            for unit, own in by_unit(blocks).items():
                yield from self.learn(unit, own)
        for unit in self.units:
            yield from self.finish(unit)

    def learn(self, unit: str, blocks: list[SampleBlock]) -> Iterator[Batch]:
        """`blocks` are the unit's part of one slice."""
        for block in blocks:
            self._queue(block)
        # Later slices hold nothing earlier, so no channel needs waiting for.
        for pipeline in self.units[unit]:
            yield from self._drain(pipeline, pipeline.aligner.grid.row_reached(furthest_ts(pipeline) - 1))

    def finish(self, unit: str) -> Iterator[Batch]:
        for pipeline in self.units[unit]:
            yield from self._drain(pipeline, pipeline.aligner.grid.row_of(furthest_ts(pipeline)))

    def _drain(self, pipeline: UnitPipeline, through_ts: int) -> Iterator[Batch]:
        while batch := pipeline.next_batch(through_ts):
            yield batch

    def _queue(self, block: SampleBlock) -> None:
        if block.unit not in self.units:
            grids = [grid for grid in self._grids if grid.blueprint.spec.covers(block.unit)]
            self.units[block.unit] = [UnitPipeline(grid, block.unit) for grid in grids]
        self.stats.samples += len(block.ts)
        readers = [p for p in self.units[block.unit] if block.channel in p.blueprint.spec.channels]
        if not readers:
            self.stats.dropped["no-model"] += len(block.ts)
        for pipeline in readers:
            queue = pipeline.aligner.queues[pipeline.blueprint.spec.channels.index(block.channel)]
            self.stats.dropped += queue.add_block(block.ts, block.values, 0)


def by_unit(blocks: list[SampleBlock]) -> dict[str, list[SampleBlock]]:
    grouped = defaultdict(list)
    for block in blocks:
        grouped[block.unit].append(block)
    return grouped


def furthest_ts(pipeline: UnitPipeline) -> int:
    return max(queue.latest_ts for queue in pipeline.aligner.makers)


def lines_of(outbox: Outbox) -> Lines:
    topics = (outbox.predictions, outbox.changes, outbox.conditions, outbox.models, outbox.dead_letters)
    return [b"\n".join([*[value for _, value, _ in records], b""]) for records in topics]


class RecordFiles:
    """The output topics as files, one record a line."""

    def __init__(self, directory: Path) -> None:
        with ExitStack() as stack:
            self._files = [stack.enter_context(open(directory / name, "wb")) for name in OUTPUT_FILES]
            self._stack = stack.pop_all()

    def write(self, lines: Lines) -> None:
        for file, text in zip(self._files, lines, strict=True):
            file.write(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
