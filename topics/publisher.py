"""Send records so that each arrives once and in order, or the run fails."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from topics.connection import KafkaSettings
from topics.errors import RunError
from topics.records import Headers

DELIVERY_TIMEOUT_S = 60
LARGEST_RECORD_BYTES = 64 * 1024 * 1024
PARTITIONERS = {"murmur2": "murmur2_random", "fnv1a": "fnv1a_random", "crc32": "consistent_random"}
FIXES = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "Allow this user to write to the topic",
    KafkaError.MSG_SIZE_TOO_LARGE: "Raise the topic's max.message.bytes",
    KafkaError.UNKNOWN_TOPIC_OR_PART: "Run `brsl topics`",
    KafkaError._UNKNOWN_TOPIC: "Run `brsl topics`",
}


@contextmanager
def serving_reports() -> Iterator[None]:
    """Around a producer's poll, flush or commit, so that a fatal error is always a KafkaException.

    confluent-kafka goes on calling delivery callbacks with that error set, which makes a SystemError of it.
    """
    try:
        yield
    except SystemError as wrapper:
        cause: BaseException | None = wrapper
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KafkaException):
            raise cause from None
        raise


def abandon(producer: Producer, *, blocking: bool = True) -> None:
    """Drop what is not yet delivered. A fatal error that is still to be heard no longer matters."""
    with suppress(KafkaException), serving_reports():
        producer.purge(blocking=blocking)
        producer.poll(0)


class Publisher:
    """Leaving the `with` block waits for every delivery. A record is stamped with the time of sending."""

    def __init__(self, settings: KafkaSettings, delivery_timeout_s: float = DELIVERY_TIMEOUT_S) -> None:
        self.address = settings.address
        self.failures: list[tuple[str, KafkaError]] = []
        failures = self.failures  # the callback must not hold `self`, or the client would never be freed

        def note_failure(error: KafkaError | None, record: Message) -> None:
            if error:
                failures.append((str(record.topic()), error))

        self.producer = Producer(
            {
                **settings.client_config(),
                "enable.idempotence": True,
                "partitioner": PARTITIONERS[settings.partitioner],
                "compression.type": settings.compression,
                "linger.ms": 10,
                # Below the 1 MB that a topic takes by default.
                "batch.size": 900_000,
                "message.max.bytes": LARGEST_RECORD_BYTES,
                "queue.buffering.max.kbytes": LARGEST_RECORD_BYTES // 1024,
                "delivery.timeout.ms": round(delivery_timeout_s * 1000),
                "delivery.report.only.error": True,
                "on_delivery": note_failure,
            }
        )

    def send(
        self,
        topic: str,
        key: bytes | None,
        value: bytes | None,
        headers: Headers | None = None,
        partition: int = -1,
    ) -> None:
        """Waits while the queue is full."""
        listed_headers: Any = headers
        while True:
            try:
                return self.producer.produce(topic, value, key, partition, headers=listed_headers)
            except BufferError:
                self.poll(0.05)
            except KafkaException as refusal:
                raise self.undelivered(topic, refusal.args[0]) from None

    def poll(self, timeout_s: float = 0) -> None:
        """Raises if any delivery has failed so far."""
        try:
            with serving_reports():
                self.producer.poll(timeout_s)
        except KafkaException as fatal:
            raise self.undelivered("a topic", fatal.args[0]) from None
        if self.failures:
            raise self.undelivered(*self.failures[0])

    def flush(self) -> None:
        """Returns once Kafka has acknowledged every record."""
        try:
            with serving_reports():
                while self.producer.flush(0.2):
                    self.poll()
        except KafkaException as fatal:
            raise self.undelivered("a topic", fatal.args[0]) from None
        self.poll()

    def undelivered(self, topic: str, error: KafkaError) -> RunError:
        fix = FIXES.get(error.code(), f"Check that Kafka at {self.address} is up")
        return RunError(f"a record was not delivered to {topic}: {error.str()}. {fix}, then run this again.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                self.flush()
        finally:
            # Nothing may follow a record that was lost: it would close the rows that the record belongs to.
            abandon(self.producer, blocking=False)
