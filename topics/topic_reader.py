"""Read a topic from its start, outside any consumer group."""

import time
from collections.abc import Iterator
from typing import Self

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition

from topics.cluster import REQUEST_TIMEOUT_S
from topics.connection import KafkaSettings
from topics.errors import RunError


class TopicReader:
    def __init__(self, settings: KafkaSettings, *topics: str) -> None:
        options = {
            # The client insists on a name, but never joins the group or commits to it.
            "group.id": f"{settings.prefix}.readers",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
        }
        self.names = ", ".join(topics)
        self.consumer = Consumer(settings.client_config() | options)
        self.unread: set[tuple[str | None, int | None]] = set()
        """Partitions whose end has not been reached once."""
        try:
            self.assign(topics)
        except KafkaException as failure:
            self.consumer.close()
            raise self.failure(failure.args[0]) from None

    def assign(self, topics: tuple[str, ...]) -> None:
        places = []
        for topic in topics:
            metadata = self.consumer.list_topics(topic, timeout=REQUEST_TIMEOUT_S).topics[topic]
            if metadata.error:
                raise KafkaException(metadata.error)
            places += [TopicPartition(topic, number, OFFSET_BEGINNING) for number in metadata.partitions]
        self.unread = {(place.topic, place.partition) for place in places}
        self.consumer.assign(places)

    def poll(self, timeout_s: float = 0.1) -> list[Message]:
        records = []
        for message in self.consumer.consume(5000, timeout_s):
            error = message.error()
            if error is None:
                records.append(message)
            elif error.code() == KafkaError._PARTITION_EOF:
                self.unread.discard((message.topic(), message.partition()))
            elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                raise self.failure(error)
        return records

    def to_end(self) -> Iterator[Message]:
        heard_at = time.monotonic()
        while self.unread:
            if records := self.poll():
                yield from records
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > REQUEST_TIMEOUT_S:
                raise self.failure(KafkaError(KafkaError._TIMED_OUT))

    def failure(self, error: KafkaError) -> RunError:
        return RunError(f"cannot read {self.names}: {error.str()}.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.consumer.close()
