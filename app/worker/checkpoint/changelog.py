"""One partition of the table's changelog: fence earlier owners, recover, and write checkpoints.

`recover`, `write` and `close` block, and run on the partition's own thread.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from confluent_kafka import (
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)

from app.worker.checkpoint import parts
from app.worker.checkpoint.bookmark import BOOKMARK_KEY, Bookmark
from app.worker.deployment import Deployment
from app.worker.failures import Setback, failure
from app.worker.faust_internals import PartitionStore
from topics.connection import on_builtin_cluster
from topics.publisher import abandon, serving_reports

STEP_S = 0.5
QUERY_TIMEOUT_S = 10.0
APPLY_ABOVE_BYTES = 16 * 1024 * 1024
PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)

log = logging.getLogger("brsl.state")


@dataclass(frozen=True)
class Recovered:
    bookmark: Bookmark | None
    states: int
    bytes_read: int
    group_has_offsets: bool


class Changelog:
    def __init__(
        self, deployment: Deployment, partition: int, store: PartitionStore, timeout_s: float
    ) -> None:
        self._deployment, self._partition, self._store, self._timeout_s = (
            deployment,
            partition,
            store,
            timeout_s,
        )
        self._topic = deployment.plant.topics.state
        self._producer: Producer | None = None
        self._cancelled = threading.Event()
        self._keys: set[bytes] = set()
        self._states = 0
        self._bytes_read = 0
        self._read_whole = self._doubted = False

    def recover(self) -> Recovered:
        try:
            # Fencing comes first: it settles an earlier owner's open transaction and bars any further one.
            self._fence()
            self._store.open()
            with closing(self._new_consumer()) as consumer:
                if not self._catch_up(consumer, self._store.offset):
                    log.info(
                        "partition %d: the local copy is not in the changelog; replacing it", self._partition
                    )
                    self._catch_up(consumer, None)
                control = TopicPartition(self._deployment.plant.topics.control, self._partition)
                committed = consumer.committed([control], timeout=QUERY_TIMEOUT_S)[0].offset
        except KafkaException as error:
            raise failure(error.args[0], f"recover from {self._topic}") from None
        stored = self._store.get(BOOKMARK_KEY)
        self._keys = self._store.stored_keys()
        self._states = sum(map(parts.is_state_key, self._keys))
        bookmark = None if stored is None else Bookmark.decode(stored, self._topic)
        return Recovered(bookmark, self._states, self._bytes_read, committed >= 0)

    def load(self, key: bytes) -> bytes | None:
        """A state, from the local copy."""
        return parts.join(key, self._store.get)

    def stored_keys(self) -> set[bytes]:
        return set(self._keys)

    def doubt_local_copy(self) -> None:
        """A state from it is damaged. Unless that came straight from the changelog, read it all again."""
        if not self._read_whole:
            self._doubted = True
            raise Setback("a state in the local copy is damaged, so the changelog is read afresh")

    def _fence(self) -> None:
        timeout_ms = int(self._timeout_s * 1000)
        producer = self._producer = Producer(
            self._deployment.client_config()
            | {
                "transactional.id": f"{self._topic}-{self._partition}",
                "transaction.timeout.ms": timeout_ms,
                "message.timeout.ms": timeout_ms,
            }
        )
        # Without metadata in hand, librdkafka looks for the coordinator only on a slow timer.
        producer.list_topics(self._topic, timeout=QUERY_TIMEOUT_S)
        if not self._persist(producer.init_transactions, QUERY_TIMEOUT_S):
            raise Setback(
                "Kafka answers, but does not start transactions. On a cluster of under three brokers, lower "
                "its transaction.state.log.replication.factor and transaction.state.log.min.isr"
            )

    def _new_consumer(self) -> Consumer:
        return Consumer(
            self._deployment.client_config()
            | {
                "group.id": self._deployment.group,
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "isolation.level": "read_committed",
                "auto.offset.reset": "earliest",
                # The built-in cluster writes its transaction markers with no checksum.
                "check.crcs": not on_builtin_cluster(),
                "fetch.wait.max.ms": 10,
                "fetch.queue.backoff.ms": 10,
                "queued.max.messages.kbytes": 8192,
            }
        )

    def _catch_up(self, consumer: Consumer, local_offset: int | None) -> bool:
        """Read to the end. False if the changelog does not hold the local copy's bookmark at that offset."""
        if local_offset is None:
            self._store.clear()
            self._read_whole = True
        proof = self._store.get(BOOKMARK_KEY)
        whole = TopicPartition(self._topic, self._partition)
        first, end = consumer.get_watermark_offsets(whole, timeout=QUERY_TIMEOUT_S)
        if local_offset is not None and not first <= local_offset < end:
            return False
        if first == end:
            return True
        consumer.assign([TopicPartition(self._topic, self._partition, local_offset or first)])
        proven = local_offset is None
        changes: dict[bytes, bytes | None] = {}
        bookmark_offset, applied_bytes = local_offset, self._bytes_read
        while (record := self._next_record(consumer, end)) is not None:
            key, value = record.key(), record.value()
            if not proven and (record.offset(), value) != (local_offset, proof):
                return False
            proven = True
            if key:
                changes[key] = value
            if key == BOOKMARK_KEY:
                bookmark_offset = record.offset()
            self._bytes_read += len(value or b"")
            if self._bytes_read - applied_bytes > APPLY_ABOVE_BYTES:
                self._store.apply(changes, bookmark_offset)
                changes, applied_bytes = {}, self._bytes_read
        self._store.apply(changes, bookmark_offset)
        return proven

    def _next_record(self, consumer: Consumer, end: int) -> Message | None:
        deadline = time.monotonic() + self._timeout_s
        while True:
            if not self._may_go_on(deadline):
                raise self._no_answer()
            if (record := consumer.poll(STEP_S)) is None:
                continue
            if (error := record.error()) is None:
                return record
            if error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if (record.offset() or 0) >= end:
                return None

    def write(
        self,
        states: Mapping[bytes, bytes | None],
        offsets: dict[str, int],
        topic_ids: dict[str, str],
        additions: Mapping[bytes, bytes] | None = None,
    ) -> int:
        """One transaction of the states and their bookmark, then the local copy. Returns its bytes."""
        assert self._producer is not None
        changes: dict[bytes, bytes | None] = {}
        for key, state in states.items():
            if parts.is_state_key(key):
                self._states += (state is not None) - (key in self._keys)
            changes |= parts.split(key, state, self._keys)
        for key, addition in (additions or {}).items():
            changes |= parts.append(key, addition, self._keys)
        self._keys.update(changes)
        self._keys.difference_update(key for key, value in changes.items() if value is None)
        changes[BOOKMARK_KEY] = Bookmark(
            offsets, topic_ids, self._deployment.partitions, self._states
        ).encode()
        errors: list[KafkaError] = []
        written: dict[bytes | None, int | None] = {}

        def note(error: KafkaError | None, record: Message) -> None:
            # A record is purged because of some other error, which says more.
            if error is not None and error.code() not in PURGED:
                errors.append(error)
            written[record.key()] = record.offset()

        try:
            with serving_reports():
                self._producer.begin_transaction()
                for key, value in changes.items():
                    self._produce(key, value, note)
                if not self._persist(self._producer.commit_transaction, self._timeout_s):
                    raise self._no_answer()
        except KafkaException as error:
            raise failure(errors[0] if errors else error.args[0], f"write to {self._topic}") from None
        # Kafka may acknowledge a retried write without its offset; an older one still proves nothing false.
        self._store.apply(changes, max(0, written.get(BOOKMARK_KEY) or 0))
        return sum(len(value or b"") for value in changes.values())

    def _produce(self, key: bytes, value: bytes | None, on_delivery: Callable[..., None]) -> None:
        assert self._producer is not None
        while True:
            try:
                self._producer.produce(self._topic, value, key, self._partition, on_delivery=on_delivery)
            except BufferError:
                self._producer.poll(STEP_S)
            else:
                return

    def _persist(self, call: Callable[[float], Any], timeout_s: float) -> bool:
        """Resume a transactional call in short steps, so that `cancel` is heard. False if time runs out."""
        deadline = time.monotonic() + timeout_s
        while self._may_go_on(deadline):
            try:
                call(STEP_S)
            except KafkaException as error:
                if not error.args[0].retriable():
                    raise
                time.sleep(0.01)
            else:
                return True
        return False

    def _may_go_on(self, deadline: float) -> bool:
        if self._cancelled.is_set():
            raise Setback("the partition was given up")
        return time.monotonic() < deadline

    def _no_answer(self) -> Setback:
        return Setback(f"Kafka did not answer for {self._topic} within {self._timeout_s:g} s")

    def cancel(self) -> None:
        self._cancelled.set()

    def close(self) -> None:
        """An open transaction is left for the next owner's fencing to abort."""
        if self._producer is not None:
            abandon(self._producer)
            self._producer = None
        self._store.close()
        if self._doubted:
            self._doubted = False
            self._store.clear()
