"""One process's share of a backtest's units: samples in, records and fitted models out."""

from collections.abc import Iterable
from typing import NamedTuple

from app.backtest.driver import Backtest, Lines, lines_of
from app.pipeline import state
from app.pipeline.batch import Batch
from app.pipeline.encoding import Outbox
from app.pipeline.stats import Stats
from app.plant import Plant
from topics.samples import SampleBlock


class Learned(NamedTuple):
    batch: Batch
    lines: Lines


class Ending(NamedTuple):
    """How one model of one unit stands after its last row."""

    model: str
    unit: str
    stored: bytes | None
    """None if it never finished calibrating."""
    better_tolerance_ms: int | None


class Share:
    def __init__(self, plant: Plant) -> None:
        self._backtest = Backtest(plant)

    def learn(self, unit: str, blocks: list[SampleBlock]) -> list[Learned]:
        return self._encoded(self._backtest.learn(unit, blocks))

    def finish(self, unit: str) -> list[Learned]:
        return self._encoded(self._backtest.finish(unit))

    def endings(self, unit: str) -> list[Ending]:
        return [
            Ending(
                pipeline.blueprint.name,
                unit,
                state.save(pipeline) if pipeline.model.calibrated else None,
                pipeline.aligner.better_tolerance_ms,
            )
            for pipeline in self._backtest.units[unit]
        ]

    def stats(self) -> Stats:
        return self._backtest.stats

    def _encoded(self, batches: Iterable[Batch]) -> list[Learned]:
        learned = []
        for batch in batches:
            outbox = Outbox()
            outbox.add(batch, self._backtest.stats)
            learned.append(Learned(batch, lines_of(outbox)))
        return learned
