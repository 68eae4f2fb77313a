"""Reads the predictions topic for a roll call, and keeps its place in a consumer group's offsets.

Each committed offset stays behind the last row of every live unit, so the next run meets them all again.
The silences that stand are the offset's metadata. The models topic is read only for its tombstones.
"""

import time
from collections.abc import Iterator, Mapping
from threading import Event

import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition
from pydantic import BaseModel, TypeAdapter, ValidationError

from app.alarms.courier import log, wall_clock_ms
from app.alarms.events import EpochMs
from app.alarms.relay import Relay
from app.alarms.roll_call import LastRow, Record, RollCall, Silence
from app.alarms.subscription import COMPLAIN_EVERY_S, POLL_S, raise_if_lasting
from app.plant.silence import SILENT_AFTER_MS
from brsl_engine.results import OFF, STATUS_NAMES
from topics import leaders
from topics.cluster import REQUEST_TIMEOUT_S
from topics.errors import RunError

BATCH_RECORDS = 5000
JUDGE_EVERY_S, COMMIT_EVERY_S = 1.0, 30.0
# Brokers take 4,096 bytes of metadata by default.
METADATA_BYTES = 4000
SILENCES = TypeAdapter(list[Silence])


class SeenRow(BaseModel):
    model: str
    unit: str
    ts: EpochMs
    status: str


class RowWatch:
    def __init__(self, roll: RollCall, group: str, stop: Event) -> None:
        self.roll, self.group, self.stop = roll, group, stop
        self.topic, self.models = roll.plant.topics.predictions, roll.plant.topics.models
        self.relays: list[Relay] = []
        self.read_to: dict[int, int] = {}
        self.behind: set[int] = set()
        """Partitions whose end has not been reached once."""
        self.commit_at = self.complain_at = 0.0
        options = {
            "group.id": group,
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "enable.partition.eof": True,
            # How long a commit waits for a dead broker, and so holds up the end of the service.
            "session.timeout.ms": 10_000,
            "queued.max.messages.kbytes": 8192,
            "fetch.queue.backoff.ms": 10,
            "error_cb": self.complain,
            "on_commit": lambda error, _: self.complain(error) if error else None,
        }
        self.consumer = Consumer(roll.plant.kafka.client_config() | options)

    def open(self, partitions: Mapping[str, int]) -> list[Record]:
        """Gives the raises that stood when the last run ended."""
        now_ms, recalled = wall_clock_ms(), []
        first_ms = now_ms - max(self.roll.old_ms.values())
        try:
            wanted = [TopicPartition(self.topic, number) for number in range(partitions[self.topic])]
            for place in self.consumer.committed(wanted, REQUEST_TIMEOUT_S):
                _, end = leaders.bounds(self.consumer, self.topic, place.partition)
                recalled += [self.roll.restore(each, place.partition, now_ms) for each in silences_of(place)]
                if (offset := place.offset) < 0:
                    offset = leaders.offset_at(self.consumer, self.topic, place.partition, max(first_ms, 0))
                self.read_to[place.partition] = end if offset < 0 else offset
        except KafkaException as error:
            self.consumer.close()
            raise_if_lasting(error.args[0], self.topic, self.group)
            raise RunError(f"cannot read {self.topic}: {error.args[0].str()}.") from None
        self.behind = set(self.read_to)
        removals = [
            TopicPartition(self.models, each, OFFSET_BEGINNING) for each in range(partitions[self.models])
        ]
        self.consumer.assign(
            [TopicPartition(self.topic, *place) for place in self.read_to.items()] + removals
        )
        log.info("watching %s for silence, as consumer group %s", self.topic, self.group)
        return recalled

    def run(self) -> None:
        try:
            self.tell(self.roll.retire(wall_clock_ms()))
            while self.behind and not self.stop.is_set():
                self.read()
            # So far, times were the workers'. Every live unit gets the chance to be heard by this clock.
            judge_at = time.monotonic() + (self.roll.plant.alarms.silent_after_ms or SILENT_AFTER_MS) / 1000
            while not self.stop.is_set():
                self.read()
                if time.monotonic() >= judge_at:
                    judge_at = time.monotonic() + JUDGE_EVERY_S
                    self.tell(self.roll.judge(wall_clock_ms()))
                if time.monotonic() >= self.commit_at:
                    self.commit()
            self.commit()
        finally:
            self.consumer.close()

    def read(self) -> None:
        messages = self.consumer.consume(BATCH_RECORDS, POLL_S)
        now_ms = wall_clock_ms()
        for message in messages:
            error, is_row = message.error(), message.topic() == self.topic
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                self.complain(error)
            elif is_row and error is not None:
                self.behind.discard(message.partition() or 0)
            elif is_row:
                self.take(message, now_ms)
            elif error is None and message.value() is None:
                model, _, unit = (message.key() or b"").decode(errors="replace").partition("/")
                self.tell(self.roll.remove((model, unit), message.timestamp()[1], now_ms))

    def take(self, message: Message, now_ms: int) -> None:
        partition, offset, published_ms = (
            message.partition() or 0,
            message.offset() or 0,
            message.timestamp()[1],
        )
        self.read_to[partition] = offset + 1
        try:
            row = SeenRow.model_validate_json(message.value() or b"")
        except ValidationError:
            return
        heard_ms = min(published_ms, now_ms) if partition in self.behind else now_ms
        last = LastRow(row.ts, published_ms, heard_ms, partition, offset)
        self.tell(self.roll.hear((row.model, row.unit), last, off=row.status == STATUS_NAMES[OFF]))

    def tell(self, news: list[Record]) -> None:
        if news:
            self.commit_at = 0.0
            for relay in self.relays:
                relay.give(news)

    def commit(self) -> None:
        """Only what every receiver has been told. The next run finds the rest again."""
        if all(relay.is_done for relay in self.relays):
            self.commit_at = time.monotonic() + COMMIT_EVERY_S
            # Waiting for a dead broker would keep its death from being told.
            self.consumer.commit(offsets=list(self.places()), asynchronous=True)

    def places(self) -> Iterator[TopicPartition]:
        offsets = dict(self.read_to)
        listed = dict.fromkeys(offsets, b"")
        held = list(self.roll.live.values())
        for key, row in self.roll.silent.items():
            entry = b"," + orjson.dumps([*key, row.ts])
            if len(listed[row.partition]) + len(entry) < METADATA_BYTES:
                listed[row.partition] += entry
            elif row.offset >= 0:
                held.append(row)
        for row in held:
            offsets[row.partition] = min(offsets[row.partition], row.offset)
        for partition, offset in offsets.items():
            yield TopicPartition(self.topic, partition, offset, f"[{listed[partition][1:].decode()}]")

    def complain(self, error: KafkaError) -> None:
        raise_if_lasting(error, f"{self.topic} and {self.models}", self.group)
        if time.monotonic() >= self.complain_at:
            self.complain_at = time.monotonic() + COMPLAIN_EVERY_S
            log.warning("watching for silence: Kafka: %s. Trying again", error.str())


def silences_of(place: TopicPartition) -> list[Silence]:
    """Offsets set by Kafka's own tools carry none."""
    try:
        return SILENCES.validate_json(place.metadata or "")
    except ValidationError:
        return []
