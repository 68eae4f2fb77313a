"""Asking the workers, if any run, to bring the changelog up to date."""

import time
from collections.abc import Collection
from contextlib import closing

from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from app.pipeline.control import CHECKPOINT_REQUEST
from app.upkeep.topic_access import PartitionReader, publisher_for
from app.worker.deployment import Deployment
from topics.cluster import REQUEST_TIMEOUT_S
from topics.connection import on_builtin_cluster

ANSWER_WITHIN_S = 60.0
# Where the cluster does not tell whether there is anyone to answer.
BLIND_WAIT_S = 10.0
POLL_S = 0.1


class Workers:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._admin = AdminClient(deployment.client_config())

    def count(self) -> int | None:
        """One that has stopped counts until its session times out. None if Kafka does not tell."""
        if on_builtin_cluster():
            return None
        group = self._deployment.group
        try:
            answer = self._admin.describe_consumer_groups([group], request_timeout=REQUEST_TIMEOUT_S)[group]
            return len(answer.result().members)
        except KafkaException:
            return None

    def request_checkpoints(self, partitions: Collection[int]) -> dict[int, int]:
        """The offset on the control topic that each partition's checkpoint will reach."""
        plant = self._deployment.plant
        with PartitionReader(plant.kafka) as reader:
            wanted = {number: reader.bounds(plant.topics.control, number)[1] + 1 for number in partitions}
        with publisher_for(plant.kafka, plant.topics.control) as publisher:
            for number in partitions:
                publisher.send(plant.topics.control, None, CHECKPOINT_REQUEST, partition=number)
        return wanted

    def wait_for(self, wanted: dict[int, int]) -> bool:
        """False if workers run, and have not made those checkpoints in time."""
        deployment, started_at = self._deployment, time.monotonic()
        places = [TopicPartition(deployment.plant.topics.control, number) for number in wanted]
        config = deployment.client_config() | {"group.id": deployment.group, "enable.auto.commit": False}
        with closing(Consumer(config)) as consumer:
            while places and (count := self.count()) != 0:
                try:
                    # A worker commits to its group once the checkpoint is in the changelog.
                    committed = consumer.committed(places, REQUEST_TIMEOUT_S)
                except KafkaException:
                    return False
                places = [each for each in committed if each.offset < wanted[each.partition]]
                if places and time.monotonic() - started_at > (ANSWER_WITHIN_S if count else BLIND_WAIT_S):
                    return count is None
                time.sleep(POLL_S)
        return True

    def checkpoint(self, partitions: Collection[int]) -> bool:
        return self.count() == 0 or self.wait_for(self.request_checkpoints(partitions))
