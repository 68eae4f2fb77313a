"""Read a topic as it stands, a partition at a time; and write to one as a worker would."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from topics import leaders
from topics.cluster import REQUEST_TIMEOUT_S
from topics.connection import KafkaSettings
from topics.publisher import Publisher
from topics.topic_reader import TopicReader

LAST_MS = 253_402_300_800_000  # the end of the year 9999, the last that can be written as a date


class PartitionReader(TopicReader):
    """Gives committed records only, and whole transactions."""

    def __init__(self, settings: KafkaSettings) -> None:
        super().__init__(settings)

    def partitions(self, topic: str) -> list[int]:
        self.names = topic
        try:
            metadata = self.consumer.list_topics(topic, timeout=REQUEST_TIMEOUT_S).topics[topic]
        except KafkaException as failure:
            raise self.failure(failure.args[0]) from None
        if metadata.error:
            raise self.failure(metadata.error)
        return sorted(metadata.partitions)

    def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset, and the one after the last."""
        self.names = topic
        try:
            return leaders.bounds(self.consumer, topic, partition)
        except KafkaException as failure:
            raise self.failure(failure.args[0]) from None

    def records(self, topic: str, partition: int, start: int = 0) -> Iterator[Message]:
        """To the partition's end. A negative `start` counts back from there."""
        first, end = self.bounds(topic, partition)
        start = max(first, end + start if start < 0 else start)
        if start >= end:
            return
        self.consumer.assign([TopicPartition(topic, partition, start)])
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while time.monotonic() < deadline:
            if (record := self.consumer.poll(0.1)) is None:
                continue
            if (error := record.error()) is None:
                yield record
                deadline = time.monotonic() + REQUEST_TIMEOUT_S
            elif error.code() == KafkaError._PARTITION_EOF:
                self.consumer.unassign()
                return
            elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                raise self.failure(error)
        raise self.failure(KafkaError(KafkaError._TIMED_OUT))

    def whole(self, topic: str, start: int = 0) -> Iterator[Message]:
        for partition in self.partitions(topic):
            yield from self.records(topic, partition, start)


def parsed(record: Message, **fields: type) -> dict[str, Any] | None:
    """None for a tombstone, or a stranger's record, which lacks one of these fields."""
    try:
        content = orjson.loads(record.value() or b"")
    except ValueError:
        return None
    if not isinstance(content, dict) or any(
        type(content.get(key)) is not kind for key, kind in fields.items()
    ):
        return None
    return content if all(0 <= content[key] < LAST_MS for key in fields.keys() & {"ts", "onset_ts"}) else None


def publisher_for(settings: KafkaSettings, topic: str) -> Publisher:
    """Workers partition their outputs by murmur2, whatever the samples' producers do."""
    publisher = Publisher(settings.model_copy(update={"partitioner": "murmur2"}))
    with suppress(KafkaException):  # a delivery will say more
        # Without metadata in hand, librdkafka looks for it only on a slow timer.
        publisher.producer.list_topics(topic, timeout=REQUEST_TIMEOUT_S)
    return publisher
