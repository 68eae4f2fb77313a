"""A reader's place in one partition, which is found by a unit's own time."""

from collections.abc import Callable, Iterator
from contextlib import closing

from confluent_kafka import Message

from app.page.backlog import Backlog
from app.page.spans import SpanReader
from topics.connection import on_builtin_cluster
from topics.samples import MAX_AHEAD_MS

PROBE_RECORDS = 2000


class Place:
    def __init__(self, kafka: SpanReader, topic: str, partition: int) -> None:
        self._kafka, self._partition = kafka, Backlog(topic, partition)
        self.offset = 0
        self.at_end = False

    def seek(self, earliest_ts: int, ts: int, time_of: Callable[[Message], int | None]) -> None:
        """Go to before the unit's last record until `ts`, unless that is older than `earliest_ts`.

        `time_of` gives None for the records of others. Kafka knows only when a record was published,
        which in a replay is years after its time, so the rest is found by halving.
        """
        [(low, high)] = self._kafka.bounds([self._partition])
        if earliest_ts > MAX_AHEAD_MS and not on_builtin_cluster():
            [found] = self._kafka.offsets_at([self._partition], earliest_ts - MAX_AHEAD_MS)
            low = found if found >= 0 else high
        while high - low > 2 * PROBE_RECORDS:
            middle = (low + high) // 2
            with closing(self._kafka.onwards(self._partition, middle, middle + PROBE_RECORDS)) as slices:
                times = (time_of(message) for messages in slices for message in messages)
                first_ts = next((each for each in times if each is not None), None)
            low, high = (middle, high) if first_ts is not None and first_ts <= ts else (low, middle)
        self.offset = low

    def read(self, is_enough: Callable[[], bool]) -> Iterator[Message]:
        """Onwards, to the partition's end or until it is enough, which is asked after each slice."""
        [(start, end)] = self._kafka.bounds([self._partition])
        self.at_end = False
        with closing(self._kafka.onwards(self._partition, max(self.offset, start), end)) as slices:
            for messages in slices:
                yield from messages
                self.offset = (messages[-1].offset() or 0) + 1
                if self.offset < end and is_enough():
                    return
        self.at_end = True
