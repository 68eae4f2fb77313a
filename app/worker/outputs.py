"""The output topics, written through librdkafka, which costs a fraction of Faust's `send`."""

import asyncio

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from app.pipeline.encoding import Outbox
from app.worker.deployment import Deployment
from app.worker.failures import failure
from topics.publisher import abandon, serving_reports

QUEUE_KIB = 64 * 1024


class Outputs:
    """Once a record has failed, every call raises: no later checkpoint may cover the gap."""

    def __init__(self, deployment: Deployment, timeout_s: float) -> None:
        self._names = deployment.plant.topics
        self._failures: list[Exception] = []
        failures = self._failures

        def note(error: KafkaError | None, record: Message) -> None:
            if error is not None and not failures:
                failures.append(failure(error, f"deliver to {record.topic()}"))

        self._producer = Producer(
            deployment.client_config()
            | {
                "enable.idempotence": True,
                "partitioner": "murmur2_random",
                "compression.type": deployment.plant.kafka.compression,
                "linger.ms": 10,
                # The topic's own limit decides.
                "message.max.bytes": QUEUE_KIB * 1024,
                "message.timeout.ms": int(timeout_s * 1000),
                "queue.buffering.max.kbytes": QUEUE_KIB,
                "delivery.report.only.error": True,
                "on_delivery": note,
            }
        )

    async def send(self, outbox: Outbox) -> None:
        names, produce = self._names, self._producer.produce
        for topic, records in (
            (names.predictions, outbox.predictions),
            (names.support_changes, outbox.changes),
            (names.conditions, outbox.conditions),
            (names.models, outbox.models),
            (names.dead_letters, outbox.dead_letters),
        ):
            for key, value, headers in records:
                while True:
                    try:
                        if headers is None:
                            produce(topic, value, key)
                        else:
                            produce(topic, value, key, headers=list(headers))
                        break
                    except BufferError:
                        self.check()
                        await asyncio.sleep(0.005)
                    except KafkaException as error:
                        self._failures.append(failure(error.args[0], f"deliver to {topic}"))
                        self.check()
        self.check()

    async def flush(self) -> None:
        """Returns once Kafka has acknowledged everything sent so far."""
        self.check()
        while len(self._producer):
            await asyncio.sleep(0.002)
            self.check()

    def check(self) -> None:
        try:
            with serving_reports():
                self._producer.poll(0)
        except KafkaException as fatal:
            self._failures.append(failure(fatal.args[0], "deliver the outputs"))
        if self._failures:
            raise self._failures[0]

    def discard(self) -> None:
        abandon(self._producer)

    @property
    def failed(self) -> bool:
        return bool(self._failures)
