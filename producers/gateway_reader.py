"""The bridge's consumer group on a gateway's topic. It stays in the group while its messages wait."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, Message, TopicPartition

from topics.cluster import REQUEST_TIMEOUT_S
from topics.connection import KafkaSettings
from topics.errors import RunError, UserError
from topics.records import Headers, Origin

MESSAGES_PER_BATCH = 500
PAUSE_ABOVE_BYTES = 16 * 1024 * 1024
MESSAGE_OVERHEAD_BYTES = 256
LOOKUP_TIMEOUT_S = 2
# What a producer sends at one moment reaches its partitions a little apart.
SETTLE_S = 0.3


@dataclass(slots=True)
class Incoming:
    key: bytes | None
    value: bytes | None
    headers: Headers | None
    origin: Origin
    fetched_at: float
    lost_from: int | None = None
    """The first of the offsets just before it that Kafka deleted unread."""
    rank: Any = None

    @property
    def size(self) -> int:
        return len(self.value or b"") + MESSAGE_OVERHEAD_BYTES


@dataclass(slots=True)
class Inlet:
    """One partition."""

    read_to: int
    """Negative until anything has been read, by this bridge or one before it."""
    waiting: deque[Incoming] = field(default_factory=deque)
    size: int = 0
    paused: bool = False
    log_end: int = -1
    caught_up_at: float = 0.0


class GatewayReader:
    """With `rank`, one member of the group reads every partition, and merges them in that order."""

    def __init__(
        self,
        settings: KafkaSettings,
        topic: str,
        group: str,
        rank: Callable[[Incoming], Any] | None = None,
        on_start: Callable[[], None] = lambda: None,
    ) -> None:
        self._topic, self._group, self._rank, self._on_start = topic, group, rank, on_start
        self._inlets: dict[int, Inlet] = {}
        self._done: dict[int, int] = {}
        options = {
            "group.id": group,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "session.timeout.ms": 10_000,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "error_cb": warn_of_outage,
        }
        self._consumer = Consumer(settings.client_config() | options)
        self._consumer.subscribe([topic], on_assign=self._assigned, on_revoke=self._revoked)

    def _assigned(self, consumer: Consumer, places: list[TopicPartition]) -> None:
        if self._rank:
            places = self._all_partitions() if any(place.partition == 0 for place in places) else []
        starts = places
        if places:
            self._on_start()
            # These only serve to tell of deleted offsets, which is not worth failing for.
            with suppress(KafkaException):
                starts = consumer.committed(places, REQUEST_TIMEOUT_S)
        self._inlets = {start.partition: Inlet(start.offset) for start in starts}
        consumer.assign(places)
        # A partition that was paused when it was taken away comes back paused.
        consumer.resume(places)

    def _all_partitions(self) -> list[TopicPartition]:
        try:
            topic = self._consumer.list_topics(self._topic, REQUEST_TIMEOUT_S).topics[self._topic]
        except KafkaException as failure:
            raise self._failure(failure.args[0]) from None
        if topic.error:
            raise self._failure(topic.error)
        return [TopicPartition(self._topic, number) for number in topic.partitions]

    def _revoked(self, _consumer: Consumer, _places: list[TopicPartition]) -> None:
        self._inlets = {}

    def fetch(self) -> None:
        for number, inlet in self._inlets.items():
            if inlet.paused != (inlet.size > (0 if inlet.paused else PAUSE_ABOVE_BYTES)):
                inlet.paused = not inlet.paused
                act = self._consumer.pause if inlet.paused else self._consumer.resume
                act([TopicPartition(self._topic, number)])
        messages = self._consumer.consume(MESSAGES_PER_BATCH, 0.1)
        now, log_starts = time.monotonic(), {}
        for message in messages:
            error, number, offset = message.error(), message.partition() or 0, message.offset() or 0
            if error and error.code() != KafkaError._PARTITION_EOF:
                self._complain(error)
            elif number in self._inlets and error:
                self._inlets[number].log_end = offset
            elif number in self._inlets:
                inlet = self._inlets[number]
                incoming = as_incoming(message, now)
                # Transactions and compaction leave gaps too.
                if 0 <= inlet.read_to < offset:
                    if number not in log_starts:
                        log_starts[number] = self._log_start(number)
                    incoming.lost_from = inlet.read_to if log_starts[number] > inlet.read_to else None
                inlet.waiting.append(incoming)
                inlet.read_to, inlet.size = offset + 1, inlet.size + incoming.size
        if self._merges and any(inlet.waiting for inlet in self._inlets.values()):
            self._note_ends()

    @property
    def _merges(self) -> bool:
        return self._rank is not None and len(self._inlets) > 1

    def _log_start(self, number: int) -> int:
        with suppress(KafkaException):
            return self._consumer.get_watermark_offsets(
                TopicPartition(self._topic, number), LOOKUP_TIMEOUT_S
            )[0]
        return 0

    def _note_ends(self) -> None:
        asked_at, ends = time.monotonic(), [TopicPartition(self._topic, n, OFFSET_END) for n in self._inlets]
        with suppress(KafkaException):
            for end in self._consumer.offsets_for_times(ends, LOOKUP_TIMEOUT_S):
                inlet = self._inlets[end.partition]
                if not end.error and max(inlet.read_to, inlet.log_end) >= end.offset:
                    inlet.caught_up_at = asked_at

    def due(self) -> Iterator[Incoming]:
        """A message counts as done only once the next is asked for, and otherwise comes again."""
        for inlet in self._merged() if self._merges else self._in_turn():
            incoming = inlet.waiting[0]
            yield incoming
            inlet.size -= inlet.waiting.popleft().size
            self._done[incoming.origin.partition] = incoming.origin.offset + 1

    def _in_turn(self) -> Iterator[Inlet]:
        for inlet in self._inlets.values():
            while inlet.waiting:
                yield inlet

    def _merged(self) -> Iterator[Inlet]:
        inlets = self._inlets.values()
        while any(inlet.waiting for inlet in inlets):
            first = min((inlet for inlet in inlets if inlet.waiting), key=self._first_rank)
            sure_at = first.waiting[0].fetched_at + SETTLE_S
            if any(not inlet.waiting and inlet.caught_up_at < sure_at for inlet in inlets):
                return
            yield first

    def _first_rank(self, inlet: Inlet) -> Any:
        incoming = inlet.waiting[0]
        if incoming.rank is None and self._rank:
            incoming.rank = self._rank(incoming)
        return incoming.rank

    @property
    def has_progress(self) -> bool:
        return bool(self._done)

    def commit(self) -> None:
        offsets = [TopicPartition(self._topic, *end) for end in self._done.items()]
        self._done.clear()
        try:
            self._consumer.commit(offsets=offsets, asynchronous=False)
        except KafkaException as failure:
            print(f"warning: some messages may be bridged twice: {failure.args[0].str()}", file=sys.stderr)

    def _complain(self, error: KafkaError) -> None:
        failure = self._failure(error)
        if error.fatal() or isinstance(failure, UserError):
            raise failure
        print(f"warning: reading {self._topic}: {error.str()}", file=sys.stderr)

    def _failure(self, error: KafkaError) -> Exception:
        if error.code() in (KafkaError.GROUP_AUTHORIZATION_FAILED, KafkaError.TOPIC_AUTHORIZATION_FAILED):
            return UserError(
                f"{error.str()}. Allow this user to read {self._topic}, and the group {self._group}."
            )
        return RunError(f"cannot read {self._topic}: {error.str()}. Start the bridge again.")

    def close(self) -> None:
        self._consumer.close()


def as_incoming(message: Message, now: float) -> Incoming:
    headers: Any = message.headers()
    origin = Origin(message.partition() or 0, message.offset() or 0, message.timestamp()[1])
    return Incoming(message.key(), message.value(), headers, origin, now)


def warn_of_outage(error: KafkaError) -> None:
    if error.code() == KafkaError._ALL_BROKERS_DOWN:
        print("warning: no broker can be reached; still trying", file=sys.stderr)
    elif error.code() == KafkaError._AUTHENTICATION:
        print(f"warning: Kafka refused the login: {error.str()}", file=sys.stderr)
