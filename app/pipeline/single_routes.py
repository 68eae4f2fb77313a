"""Take single samples to their models' scan tables or, failing that, to their queues."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.pipeline.running import Route, Running
from app.pipeline.seating import Seating
from app.pipeline.units import Units
from app.rows.sample_queue import SampleQueue
from app.rows.scan_table import Samples
from brsl_engine.numerics.compiling import Ints

# For each unit. With fewer, sorting the samples into runs costs more than it saves.
RUN_SAMPLES = 16


class Refusal(NamedTuple):
    place: int
    route: Route
    reason: str


class SingleRoutes:
    def __init__(self, units: Units) -> None:
        self._units = units
        self._heard: set[Running] = set()
        self._readers: dict[str, list[tuple[Seating, int]]] = {topic: [] for topic in units.routes}
        """The models that read each topic, and as which of their columns."""
        for grid, seating in units.seatings.items():
            for index, column in enumerate(grid.columns):
                self._readers[column.topic].append((seating, index))

    def add(self, topic: str, numbers: Ints, samples: Samples) -> list[Refusal]:
        """`numbers` are those of the samples' units."""
        units, refusals = len(self._units.by_key), []
        for seating, column in self._readers[topic]:
            rest = seating.take(column, numbers, samples, units)
            if len(rest) > RUN_SAMPLES * units:
                rest = self._add_runs(seating, column, numbers, samples, rest)
            if not len(rest):
                continue
            listed = (each.tolist() for each in (rest, numbers[rest], *samples.among(rest)))
            for place, number, ts, value, offset in zip(*listed, strict=True):
                if (queue := self._queue_of(seating, number, column)) and (
                    reason := queue.add(ts, value, offset)
                ):
                    route = Route(seating.grid.columns[column].channel, queue, seating.members[number])
                    refusals.append(Refusal(place, route, reason))
        return refusals

    def take_heard(self) -> set[Running]:
        """The pipelines whose queues have had a sample since the last call."""
        heard, self._heard = self._heard, set()
        return heard

    def _add_runs(self, seating: Seating, column: int, numbers: Ints, samples: Samples, rest: Ints) -> Ints:
        """Queue each unit's samples in one go. Returns those that must be taken one by one."""
        rest = rest[numbers[rest].argsort(kind="stable")]
        owners, (ts, values, offsets), left = numbers[rest], samples.among(rest), [rest[:0]]
        for start, stop in pairwise([0, *(np.diff(owners).nonzero()[0] + 1).tolist(), len(rest)]):
            queue = self._queue_of(seating, owners.item(start), column)
            if queue and not queue.add_run(ts[start:stop], values[start:stop], offsets[start:stop]):
                left.append(rest[start:stop])
        return np.sort(np.concatenate(left))

    def _queue_of(self, seating: Seating, number: int, column: int) -> SampleQueue | None:
        """For a sample to be added to. None if the unit does not have this model."""
        if (running := seating.members.get(number)) is None:
            return None
        if running.is_seated:
            seating.unseat(running)
        self._heard.add(running)
        return running.pipeline.aligner.queues[column]
