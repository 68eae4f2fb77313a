"""Read given offsets of Kafka's partitions, with no group membership and no commits."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from app.page.backlog import Backlog
from topics.connection import KafkaSettings
from topics.errors import RunError, UserError

TIMEOUT_SECONDS = 4.0
# A long read that fails must start again, so it sits out the election of a new leader.
ONWARD_TIMEOUT_SECONDS, RETRY_SECONDS = 30.0, 0.2
MIN_SPAN_RECORDS = 100
SLICE_RECORDS = 500
SETTINGS = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
    "isolation.level": "read_uncommitted",
    # Fetch little ahead: whatever lies past the end of a span is thrown away.
    "queued.min.messages": 1000,
    "queued.max.messages.kbytes": 2048,
    "max.partition.fetch.bytes": 65_536,
    "fetch.queue.backoff.ms": 5,
    "fetch.wait.max.ms": 20,
}
# For long reads that skip nothing, and must see the samples as the worker did.
ONWARD_SETTINGS = {"isolation.level": "read_committed", "max.partition.fetch.bytes": 262_144}


class StoppedError(RunError):
    """Nobody waits for the records any more."""


def problem_of(error: Exception) -> str:
    if isinstance(error, KafkaException):
        return str(error.args[0].str())
    if isinstance(error, RunError | UserError):
        return str(error)
    return "an internal error, which is in the worker's log"


class SpanReader:
    def __init__(
        self, kafka: KafkaSettings, stopped: Callable[[], bool], pace: Callable[[], None] | None = None
    ) -> None:
        """One that is to read `onwards` is given `pace`, which it calls before each slice."""
        # The client insists on a group's name. The group is never joined, so it never comes to exist.
        config: dict[str, Any] = {**kafka.client_config(), **SETTINGS, "group.id": f"{kafka.prefix}.page"}
        self._consumer = Consumer(config | ONWARD_SETTINGS if pace else config)
        self._stopped, self._pace = stopped, pace

    def close(self) -> None:
        self._consumer.close()

    def partitions(self, topic: str) -> list[int]:
        found = self._consumer.list_topics(topic, TIMEOUT_SECONDS).topics[topic]
        if found.error is not None:
            raise RunError(f"topic {topic}: {found.error.str()}")
        return list(found.partitions)

    def bounds(self, backlogs: Sequence[Backlog]) -> Iterable[tuple[int, int]]:
        """The first offset of each backlog's partition, and the one after its last."""
        return zip(
            self.offsets_at(backlogs, OFFSET_BEGINNING), self.offsets_at(backlogs, OFFSET_END), strict=True
        )

    def offsets_at(self, backlogs: Sequence[Backlog], time_ms: int) -> list[int]:
        """Negative where no record was published at or after the time."""
        deadline = time.monotonic() + (ONWARD_TIMEOUT_SECONDS if self._pace else 0)
        while True:
            try:
                return self._offsets_at(backlogs, time_ms)
            except (KafkaException, RunError):
                if self._stopped() or time.monotonic() >= deadline:
                    raise
            time.sleep(RETRY_SECONDS)

    def _offsets_at(self, backlogs: Sequence[Backlog], time_ms: int) -> list[int]:
        asked = [TopicPartition(backlog.topic, backlog.partition, time_ms) for backlog in backlogs]
        offsets = {}
        for answer in self._consumer.offsets_for_times(asked, TIMEOUT_SECONDS):
            if answer.error is not None:
                raise RunError(f"topic {answer.topic}: {answer.error.str()}")
            offsets[answer.topic, answer.partition] = answer.offset
        return [offsets[backlog.topic, backlog.partition] for backlog in backlogs]

    def read(self, backlogs: Sequence[Backlog], records: int) -> Iterator[list[Message]]:
        """The newest span of each backlog, about `records` in all, a slice at a time."""
        size = max(records // len(backlogs), MIN_SPAN_RECORDS)
        spans = {(each.topic, each.partition): Span(each, size) for each in backlogs}
        self._consumer.assign([TopicPartition(*key, span.offsets.start) for key, span in spans.items()])
        try:
            yield from self._slices(dict(spans))
        finally:
            self._consumer.unassign()
            for span in spans.values():
                if span.finished:
                    span.backlog.mark_read(span.offsets, span.records, span.first_published_ms)

    def onwards(self, place: Backlog, start: int, stop: int) -> Generator[list[Message], None, None]:
        """The records from one offset to before another, a slice at a time. Close it before the next read."""
        if start >= stop:
            return
        self._consumer.assign([TopicPartition(place.topic, place.partition, start)])
        try:
            is_over = False
            while not is_over:
                wanted = []
                for message in self._next_slice(place.topic):
                    error, offset = message.error(), message.offset() or 0
                    if error is not None and error.code() != KafkaError._PARTITION_EOF:
                        raise RunError(f"topic {place.topic}: {error.str()}")
                    if error is None and offset < stop:
                        wanted.append(message)
                    is_over = is_over or error is not None or offset >= stop - 1
                if wanted:
                    yield wanted
        finally:
            self._consumer.unassign()

    def _next_slice(self, topic: str) -> list[Message]:
        if self._pace:
            self._pace()
        deadline = time.monotonic() + ONWARD_TIMEOUT_SECONDS
        while not self._stopped():
            if messages := self._consumer.consume(SLICE_RECORDS, 0.005):
                return messages
            if time.monotonic() > deadline:
                raise RunError(f"topic {topic}: no answer")
        raise StoppedError("the worker is stopping")

    def _slices(self, spans: dict[Any, "Span"]) -> Iterator[list[Message]]:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while spans and not self._stopped():
            wanted = []
            for message in self._consumer.consume(SLICE_RECORDS, 0.02):
                key, error = (message.topic(), message.partition()), message.error()
                if (span := spans.get(key)) is None:
                    continue
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    raise RunError(f"topic {key[0]}: {error.str()}")
                offset = message.offset() or 0
                if error is None and offset < span.offsets.stop:
                    wanted.append(message)
                    span.records += 1
                    if span.first_published_ms is None:
                        span.first_published_ms = message.timestamp()[1]
                if error is not None or offset >= span.offsets.stop - 1:
                    spans.pop(key).finished = True
                    self._consumer.incremental_unassign(
                        [TopicPartition(span.backlog.topic, span.backlog.partition)]
                    )
            if wanted:
                yield wanted
                deadline = time.monotonic() + TIMEOUT_SECONDS
            elif spans and time.monotonic() > deadline:
                raise RunError(f"topic {next(iter(spans))[0]}: no answer")


class Span:
    def __init__(self, backlog: Backlog, size: int) -> None:
        self.backlog = backlog
        self.offsets = backlog.next_span(size)
        self.records = 0
        self.first_published_ms: int | None = None
        self.finished = False
