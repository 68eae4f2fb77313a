"""One receiver's consumer group on the support-changes or the conditions topic."""

import time
from threading import Event

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from app.alarms.commit_metadata import CommitMetadata
from app.alarms.courier import Courier, PartitionQueue, log
from topics.connection import KafkaSettings
from topics.errors import RunError

POLL_S = 0.1
REQUEST_TIMEOUT_S = 5.0
COMMIT_RETRY_S = 1.0
COMPLAIN_EVERY_S = 30.0
MAX_WAITING = 500
REFUSALS = (KafkaError.GROUP_AUTHORIZATION_FAILED, KafkaError.TOPIC_AUTHORIZATION_FAILED)


def raise_if_lasting(error: KafkaError, topic: str, group: str) -> None:
    if error.code() in REFUSALS:
        raise RunError(
            f"Kafka refused: {error.str()}. Allow this user to read the topic {topic} and the group {group}."
        )
    if error.fatal():
        raise RunError(f"the Kafka consumer cannot go on: {error.str()}. Start `brsl alarms` again.")


class Subscription:
    def __init__(
        self, kafka: KafkaSettings, topic: str, courier: Courier, group: str, partitions: int, stop: Event
    ) -> None:
        self.kafka = kafka
        self.topic = topic
        self.group = group
        self.partitions = partitions
        self.stop = stop
        self.courier = courier
        self.committed: dict[int, int] = {}
        self.uncommitted: dict[int, PartitionQueue] = {}
        """Partitions that were taken away before their last deliveries could be committed."""
        self.paused: set[int] = set()
        self.commit_at = 0.0
        self.complain_at = 0.0

    def run(self) -> None:
        config = self.kafka.client_config() | {
            "group.id": self.group,
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "enable.partition.eof": True,
            # How long a killed instance keeps its successor waiting.
            "session.timeout.ms": 10_000,
            "heartbeat.interval.ms": 1000,
            # A topic that was made anew, or given more partitions, is otherwise noticed after five minutes.
            "topic.metadata.refresh.interval.ms": 10_000,
            "queued.max.messages.kbytes": 4096,
            "fetch.queue.backoff.ms": 50,
            "error_cb": self.complain,
        }
        self.consumer = Consumer(config)
        try:
            self.consumer.subscribe(
                [self.topic], on_assign=self.assigned, on_revoke=self.revoked, on_lost=self.lost
            )
            while not self.stop.is_set():
                self.read()
                self.courier.work()
                if time.monotonic() >= self.commit_at:
                    self.commit()
        finally:
            self.consumer.close()

    def read(self) -> None:
        for count in range(MAX_WAITING):
            message = self.consumer.poll(0 if count or self.courier.ready else POLL_S)
            if message is None:
                break
            self.take(message)
        for partition, lane in self.courier.lanes.items():
            if len(lane.waiting) >= MAX_WAITING and partition not in self.paused:
                self.consumer.pause([TopicPartition(self.topic, partition)])
                self.paused.add(partition)
            elif not lane.waiting and partition in self.paused:
                self.consumer.resume([TopicPartition(self.topic, partition)])
                self.paused.remove(partition)

    def take(self, message: Message) -> None:
        error, partition, offset = message.error(), message.partition(), message.offset()
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            self.complain(error)
        elif partition is not None and offset is not None and partition in self.courier.lanes:
            if error is None:
                self.courier.take(partition, offset, message.value(), message.timestamp()[1])
            else:
                self.courier.reach_end(partition)

    def assigned(self, consumer: Consumer, assignment: list[TopicPartition]) -> None:
        while not self.stop.is_set():
            try:
                places = consumer.committed(assignment, timeout=REQUEST_TIMEOUT_S) if assignment else []
                starts = [self.open(place) for place in places]
            except KafkaException as error:
                self.complain(error.args[0])
                self.stop.wait(COMMIT_RETRY_S)
                continue
            consumer.assign(starts)
            # A partition that was paused when it was taken away comes back paused.
            consumer.resume(starts)
            self.uncommitted.clear()
            name = self.courier.receiver.name
            log.info("%s: reading %s as consumer group %s", name, self.topic, self.group)
            if len(starts) < self.partitions:
                self.courier.warn(
                    f"another `brsl alarms` is in this group, and this one has {len(starts)} of "
                    f"{self.partitions} partitions. For each to get every event, give each its own --group"
                )
            return

    def open(self, place: TopicPartition) -> TopicPartition:
        """Sets up a partition, and gives the offset from which its ledger is rebuilt."""
        if place.error is not None:
            raise KafkaException(place.error)
        partition, delivered_to = place.partition, place.offset
        ends = self.consumer.get_watermark_offsets(place, timeout=REQUEST_TIMEOUT_S)
        if ends is None:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        first, end = ends
        bookmark = CommitMetadata.read(place.metadata, self.courier.clock_ms())
        # With no bookmark stored, even an offset that stands still is committed, to record the first start.
        self.committed[partition] = delivered_to if place.metadata == bookmark.model_dump_json() else -1
        if (lane := self.uncommitted.get(partition)) and lane.delivered_to > delivered_to:
            bookmark, delivered_to = lane.bookmark, lane.delivered_to
        if delivered_to > end:
            self.courier.warn(f"partition {partition} is shorter than it was, so it is read from its start")
            delivered_to = first
        elif 0 <= delivered_to < first:
            self.courier.warn(
                f"Kafka deleted {first - delivered_to} records of partition {partition} before they were "
                f"delivered; raise retention.ms on {self.topic}"
            )
        delivered_to = max(delivered_to, first)
        self.courier.open(partition, bookmark, delivered_to, recalling=first < delivered_to)
        start = max(first, self.courier.lanes[partition].ledger.recall_from(delivered_to))
        return TopicPartition(self.topic, partition, start)

    def revoked(self, consumer: Consumer, assignment: list[TopicPartition]) -> None:
        self.commit()
        self.lost(consumer, assignment)

    def lost(self, consumer: Consumer, assignment: list[TopicPartition]) -> None:
        for partition in list(self.courier.lanes):
            lane = self.courier.close(partition)
            if lane.delivered_to != self.committed[partition]:
                self.uncommitted[partition] = lane
        self.paused.clear()

    def commit(self) -> None:
        places = [
            TopicPartition(self.topic, partition, lane.delivered_to, lane.bookmark.model_dump_json())
            for partition, lane in self.courier.lanes.items()
            if lane.amended or lane.delivered_to != self.committed[partition]
        ]
        if not places:
            return
        try:
            for place in self.consumer.commit(offsets=places, asynchronous=False):
                if place.error is not None:
                    raise KafkaException(place.error)
                self.committed[place.partition] = place.offset
                self.courier.lanes[place.partition].amended = False
        except KafkaException as error:
            self.commit_at = time.monotonic() + COMMIT_RETRY_S
            self.complain(error.args[0])

    def complain(self, error: KafkaError) -> None:
        raise_if_lasting(error, self.topic, self.group)
        if time.monotonic() >= self.complain_at:
            self.complain_at = time.monotonic() + COMPLAIN_EVERY_S
            self.courier.warn(f"Kafka: {error.str()}. Trying again")
