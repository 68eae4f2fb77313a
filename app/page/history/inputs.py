"""The inputs of published rows, laid out again from the sample topics. Predictions do not carry them."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from math import nan

import numpy as np
from confluent_kafka import Message

from app.page.history.place import Place
from app.page.history.samples import SampleDecoder, Samples
from app.page.spans import SpanReader
from app.page.views import Floats, Integers
from app.plant.blueprint import Blueprint, Column
from app.rows.sample_queue import NEVER
from topics.keys import partition_of

# A row's samples were published before it was, but by another machine's clock.
CLOCK_SKEW_MS = 60_000


class InputColumn:
    """Gives each row its last sample within the hold, as the aligner does, and keeps no others."""

    def __init__(self, blueprint: Blueprint, column: Column) -> None:
        self.column = column
        self.lead_ms = blueprint.spec.tolerance_ms - column.delay_rows * blueprint.spec.period_ms
        """From a row's time to that of the last sample that it can take."""
        self._ends: list[int] = []
        self._latest: Samples = [(NEVER, nan)]
        """The sample that stood before the rows, and then each row's own last."""
        self._ahead: Samples = []
        self._reached_ts = NEVER

    def begin(self, rows: Integers) -> None:
        self._ends = (rows + self.lead_ms).tolist()
        self._latest = [max(self._latest, key=lambda each: each[0])] + [(NEVER, nan)] * len(rows)
        waiting, self._ahead = self._ahead, []
        self.add(waiting)

    def add(self, samples: Samples) -> None:
        for sample in samples:
            self._reached_ts = sample[0]
            row = bisect_left(self._ends, sample[0])
            if row == len(self._ends):
                self._ahead.append(sample)
            elif sample[0] > self._latest[row + 1][0]:
                self._latest[row + 1] = sample

    @property
    def is_past_the_rows(self) -> bool:
        """One wrong stamp does not make it so."""
        return self._reached_ts > self._ends[-1] and len(self._ahead) > 1

    def values(self) -> Floats:
        times, values = map(np.array, zip(*self._latest, strict=True))
        newest = np.maximum.accumulate(times)
        is_new = np.append(True, newest[1:] > newest[:-1])
        standing = values[np.maximum.accumulate(np.where(is_new, np.arange(len(times)), 0))][1:]
        column = self.column
        is_good = (self._ends - newest[1:] < column.hold_ms) & (standing >= column.lowest)
        return np.where(is_good & (standing <= column.highest), standing, nan)


class TopicInputs:
    """Those of one partition of one topic."""

    def __init__(self, place: Place, decoder: SampleDecoder, columns: Sequence[InputColumn]) -> None:
        self._place, self._decoder, self._columns = place, decoder, columns
        self._has_begun = self.has_heard = False

    def values(self, rows: Integers, published_ms: int) -> dict[str, Floats]:
        columns, read_ms = self._columns, 0
        if not self._has_begun:
            earliest_ms = min(each.lead_ms - each.column.hold_ms for each in columns)
            # One channel's record is no sign that another's standing value has been passed.
            before_ms = columns[0].lead_ms if len(columns) == 1 else earliest_ms
            self._place.seek(rows.item(0) + earliest_ms, rows.item(0) + before_ms, self._time_of)
            self._has_begun = True
        for column in columns:
            column.begin(rows)

        def is_enough() -> bool:
            return read_ms > published_ms + CLOCK_SKEW_MS or all(each.is_past_the_rows for each in columns)

        for message in () if is_enough() else self._place.read(is_enough):
            read_ms = message.timestamp()[1]
            if found := self._decoder.samples(message):
                self.has_heard = True
                for column, samples in zip(columns, found, strict=True):
                    column.add(samples)
        return {each.column.channel: each.values() for each in columns}

    def _time_of(self, message: Message) -> int | None:
        return max((ts for samples in self._decoder.samples(message) for ts, _ in samples), default=None)


class UnitInputs:
    def __init__(self, kafka: SpanReader, blueprint: Blueprint, unit: str) -> None:
        self._kafka, self._blueprint, self._unit = kafka, blueprint, unit
        self._columns = defaultdict(list)
        for column in blueprint.columns[: len(blueprint.spec.inputs)]:
            self._columns[column.topic].append(column)
        count = len(kafka.partitions(blueprint.columns[0].topic))
        home = partition_of(unit.encode(), count, blueprint.plant.kafka.partitioner)
        # A unit whose keys come wrapped is not where its name hashes, so the others are tried in turn.
        self._candidates: dict[int, list[TopicInputs]] = {each: [] for each in (home, *range(count))}

    def values(self, rows: Integers, published_ms: int) -> Floats:
        """[rows, inputs], for rows later than the last asked for. The last row was published at that time."""
        found: dict[str, Floats] = {}
        for partition, topics in self._candidates.items():
            topics += () if topics else self._open(partition)
            for topic in topics:
                found |= topic.values(rows, published_ms)
            if any(topic.has_heard for topic in topics):
                self._candidates = {partition: topics}
                break
        return np.column_stack([found[name] for name in self._blueprint.spec.inputs])

    def _open(self, partition: int) -> list[TopicInputs]:
        return [
            TopicInputs(
                Place(self._kafka, topic, partition),
                SampleDecoder(self._blueprint.plant, self._unit, [each.channel for each in columns]),
                [InputColumn(self._blueprint, each) for each in columns],
            )
            for topic, columns in self._columns.items()
        ]
