"""One plant on one Kafka cluster: the worker's group, its clients' settings, and its topics as they stand."""

from dataclasses import dataclass
from typing import Any

from confluent_kafka import KafkaError, TopicCollection, Uuid
from confluent_kafka.admin import AdminClient

from app.plant import Plant
from app.worker.assignor import Assignor
from app.worker.failures import failure
from topics.connection import on_builtin_cluster

MEBIBYTE = 1024 * 1024
PREFETCH_BYTES = 256 * MEBIBYTE
SURVEY_TIMEOUT_S = 5.0
REBALANCE_TIMEOUT_S = 30.0
# Before protocol 2.8, every topic's id is all zeros.
NO_TOPIC_ID = str(Uuid(0, 0))


@dataclass(frozen=True)
class Survey:
    topic_ids: dict[str, str]
    missing: list[str]
    faults: list[str]


class Deployment:
    def __init__(self, plant: Plant, partitions: int) -> None:
        self.plant, self.partitions = plant, partitions
        self.group = f"{plant.kafka.prefix}.workers"
        self.inputs = (*dict.fromkeys(plant.sample_topics.values()), plant.topics.control)
        self._admin = AdminClient(self.client_config())

    def client_config(self) -> dict[str, Any]:
        return self.plant.kafka.client_config() | {
            # Failures are logged by the worker; without the queue, librdkafka prints fatal ones to stderr.
            "log_level": 0,
            "log.queue": True,
            "reconnect.backoff.max.ms": 1000,
            # A broker that hangs with its connections open is noticed only through these.
            "topic.metadata.refresh.interval.ms": 10_000,
            "metadata.max.age.ms": 900_000,
            "socket.connection.setup.timeout.ms": 10_000,
        }

    def consumer_config(self, member_name: str, session_timeout_s: float) -> dict[str, Any]:
        fetch_bytes = PREFETCH_BYTES // (self.partitions * len(self.inputs))
        return self.plant.kafka.aiokafka_config() | {
            "client_id": "brsl",
            "group_id": self.group,
            "group_instance_id": None if on_builtin_cluster() else member_name,
            "partition_assignment_strategy": [Assignor(self.partitions)],
            "session_timeout_ms": int(session_timeout_s * 1000),
            "heartbeat_interval_ms": int(min(1.0, session_timeout_s / 6) * 1000),
            "rebalance_timeout_ms": int(REBALANCE_TIMEOUT_S * 1000),
            "request_timeout_ms": int((max(REBALANCE_TIMEOUT_S, session_timeout_s) + 10) * 1000),
            # The worker's own liveness check takes the place of this one.
            "max_poll_interval_ms": 2**31 - 1,
            "max_partition_fetch_bytes": max(MEBIBYTE // 16, min(MEBIBYTE, fetch_bytes)),
            "fetch_max_bytes": 16 * MEBIBYTE,
        }

    def survey(self) -> Survey:
        """Blocks. Topics can be deleted, made anew or given more partitions under a running worker."""
        if on_builtin_cluster():
            return Survey({}, [], [])
        ids, missing, faults = {}, [], []
        for name, topic in self._describe_topics().items():
            if isinstance(topic, KafkaError):
                if topic.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise failure(topic, f"look up {name}")
                missing.append(name)
                faults.append(f"the topic {name} is gone, and rows wait for it; run `brsl topics`")
                continue
            if (topic_id := str(topic.topic_id)) != NO_TOPIC_ID:
                ids[name] = topic_id
            if len(topic.partitions) != self.partitions:
                faults.append(
                    f"the topic {name} now has {len(topic.partitions)} partitions, not {self.partitions}, "
                    "so units' samples go astray; delete it and run `brsl topics`, or use a new prefix"
                )
        return Survey(ids, missing, faults)

    def _describe_topics(self) -> dict[str, Any]:
        """Errors are returned, as a traceback from here would keep the client and its threads alive."""
        admin, topics = self._admin, TopicCollection([*self.inputs, self.plant.topics.state])
        described = {
            name: error.args[0] if (error := answer.exception()) else answer.result()
            for name, answer in admin.describe_topics(topics, request_timeout=SURVEY_TIMEOUT_S).items()
        }
        errors = {each.code() for each in described.values() if isinstance(each, KafkaError)}
        if errors - {KafkaError.UNKNOWN_TOPIC_OR_PART} and admin is self._admin:
            # An admin client keeps asking one broker, for minutes after that one has gone.
            self._admin = AdminClient(self.client_config())
        return described
