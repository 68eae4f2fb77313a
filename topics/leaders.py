"""Look up offsets while a partition's leader may be moving, as in any rolling restart of the brokers."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from topics.cluster import REQUEST_TIMEOUT_S

# Short, so that a leader that hangs leaves time to ask its successor.
ATTEMPT_S = 5.0
PAUSE_S = 0.2
# librdkafka hands these on, where a fetch would be tried again.
PASSING = (
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError._TRANSPORT,
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
)

Answer = TypeVar("Answer")


def bounds(consumer: Consumer, topic: str, partition: int) -> tuple[int, int]:
    """The first offset, and the one after the last. Raises KafkaException."""

    def look_up() -> tuple[int, int]:
        if ends := consumer.get_watermark_offsets(TopicPartition(topic, partition), ATTEMPT_S):
            return ends
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT))

    return _ask_leader(consumer, topic, look_up)


def offset_at(consumer: Consumer, topic: str, partition: int, time_ms: int) -> int:
    """Of the first record since then; negative if there is none. Raises KafkaException."""

    def look_up() -> int:
        (found,) = consumer.offsets_for_times([TopicPartition(topic, partition, time_ms)], ATTEMPT_S)
        if found.error:
            raise KafkaException(found.error)
        return found.offset

    return _ask_leader(consumer, topic, look_up)


def _ask_leader(consumer: Consumer, topic: str, question: Callable[[], Answer]) -> Answer:
    deadline = time.monotonic() + REQUEST_TIMEOUT_S
    while True:
        try:
            return question()
        except KafkaException as failure:
            if failure.args[0].code() not in PASSING or time.monotonic() > deadline:
                raise
        time.sleep(PAUSE_S)
        with suppress(KafkaException):
            consumer.list_topics(topic, ATTEMPT_S)  # or the client would ask the old leader again
