"""Split a gateway's many-tag messages into the sample topics, at least once."""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import lru_cache

import orjson
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from topics.connection import KafkaSettings
from topics.errors import RunError, UserError
from topics.gateway import MessageFormat
from topics.message_formats import Path, TagValue, as_name, find
from topics.names import TopicNames
from topics.publisher import Publisher
from topics.records import dead_letter
from topics.samples import BadRecord, encode_sample, read_json, read_unit

MAX_MESSAGE_BYTES = 16 * 1024 * 1024
MESSAGES_PER_BATCH = 500
RECORD_SAMPLES = 4096
UNKNOWN_TAGS_NAMED = 10

Samples = dict[tuple[str, str], list[tuple[int, float]]]
"""By unit and channel."""


class Splitter:
    """Finds the unit and channel of each reading. A unit comes from the first of these that is given:
    `{unit}` in the channel's tag, `unit_path`, `unit`, and the record's key."""

    def __init__(
        self,
        form: MessageFormat,
        tags: Mapping[str, str],
        unit: str | None = None,
        unit_path: Path | None = None,
    ) -> None:
        self.form, self.unit, self.unit_path = form, unit, unit_path
        self.patterns = {channel: tag_pattern(tag) for channel, tag in tags.items()}
        self.channels_of = lru_cache(maxsize=200_000)(self.match)
        self.unknown_readings = 0
        self.unknown_tags: list[str] = []

    def match(self, names: tuple[str, ...]) -> list[tuple[str, str | None]]:
        """The channels that go by one of these names, each with the unit that the name holds."""
        found = []
        for channel, pattern in self.patterns.items():
            if match := next(filter(None, map(pattern.fullmatch, names)), None):
                found.append((channel, match.groupdict().get("unit")))
        return found

    def split(self, key: bytes | None, value: bytes | None) -> tuple[Samples, BadRecord | None]:
        """A message's usable samples, and the first fault among the rest."""
        samples: Samples = defaultdict(list)
        first_problem = None
        try:
            for reading in self.form.readings(read_json(value, MAX_MESSAGE_BYTES)):
                channels = self.channels_of(reading.names)
                if not channels:
                    self.note_unknown(reading.names[-1])
                for channel, named_unit in channels:
                    try:
                        sample = self.form.sample(reading)
                        samples[self.unit_of(reading, named_unit, key), channel].append(sample)
                    except BadRecord as problem:
                        first_problem = first_problem or BadRecord(
                            problem.reason, f"{channel}: {problem.detail}"
                        )
        except BadRecord as problem:
            first_problem = first_problem or problem
        return samples, first_problem

    def unit_of(self, reading: TagValue, named: str | None, key: bytes | None) -> str:
        if named is None and self.unit_path:
            named = as_name(find(reading.scopes, self.unit_path))
            if not named:
                path = ".".join(self.unit_path)
                raise BadRecord("missing-key", f"the message names no unit at {path}; check --unit-path")
        if name := named or self.unit:
            return read_unit(name.encode())
        if not key:
            raise BadRecord(
                "missing-key", "nothing names the unit; put {unit} in the tag, or give --unit-path or --unit"
            )
        return read_unit(key)

    def note_unknown(self, tag: str) -> None:
        self.unknown_readings += 1
        if len(self.unknown_tags) < UNKNOWN_TAGS_NAMED and tag not in self.unknown_tags:
            self.unknown_tags.append(tag)
            print(f"skipping the tag {tag[:200]!r}, which is no channel's `tag`", file=sys.stderr)


def tag_pattern(tag: str) -> re.Pattern[str]:
    first, *rest = map(re.escape, tag.split("{unit}"))
    return re.compile(first + ("(?P<unit>.+)" + "(?P=unit)".join(rest) if rest else ""))


class Bridge:
    def __init__(self, settings: KafkaSettings, topic: str, splitter: Splitter) -> None:
        self.settings, self.topic, self.splitter = settings, topic, splitter
        self.names = TopicNames(settings.prefix)
        self.group = f"{settings.prefix}.bridge.{topic}"
        self.messages = self.samples = 0
        self.dead_letters: Counter[str] = Counter()

    def run(self, should_stop: Callable[[], bool]) -> None:
        options = {
            "group.id": self.group,
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "session.timeout.ms": 10_000,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "error_cb": warn_of_outage,
        }
        with (
            Publisher(self.settings) as publisher,
            closing(Consumer(self.settings.client_config() | options)) as consumer,
        ):
            consumer.subscribe([self.topic])
            while not should_stop():
                messages = [m for m in consumer.consume(MESSAGES_PER_BATCH, 0.1) if self.is_record(m)]
                for message in messages:
                    self.forward(message, publisher)
                if messages:
                    # In this order, a crash repeats samples, which workers drop, and never skips any.
                    publisher.flush()
                    self.commit(consumer, messages)

    def is_record(self, message: Message) -> bool:
        error = message.error()
        if error is None:
            return True
        if error.code() in (KafkaError.GROUP_AUTHORIZATION_FAILED, KafkaError.TOPIC_AUTHORIZATION_FAILED):
            raise UserError(
                f"{error.str()}. Allow this user to read {self.topic}, and the group {self.group}."
            )
        if error.fatal():
            raise RunError(f"cannot read {self.topic}: {error.str()}. Start the bridge again.")
        print(f"warning: reading {self.topic}: {error.str()}", file=sys.stderr)
        return False

    def forward(self, message: Message, publisher: Publisher) -> None:
        samples, problem = self.splitter.split(message.key(), message.value())
        for (unit, channel), pairs in samples.items():
            pairs.sort(key=lambda pair: pair[0])
            for start in range(0, len(pairs), RECORD_SAMPLES):
                value = encode_samples(pairs[start : start + RECORD_SAMPLES])
                publisher.send(self.names.samples(channel), unit.encode(), value)
            self.samples += len(pairs)
        if problem:
            source = {"topic": self.topic, "partition": message.partition(), "offset": message.offset()}
            publisher.send(self.names.dead_letters, *dead_letter(problem, source, message.value()))
            if problem.reason not in self.dead_letters:
                print(f"dead letter ({problem.reason}): {problem.detail}", file=sys.stderr)
            self.dead_letters[problem.reason] += 1
        self.messages += 1

    def commit(self, consumer: Consumer, messages: Sequence[Message]) -> None:
        ends = {message.partition() or 0: (message.offset() or 0) + 1 for message in messages}
        try:
            consumer.commit(
                offsets=[TopicPartition(self.topic, *end) for end in ends.items()], asynchronous=False
            )
        except KafkaException as failure:
            print(f"warning: some messages may be bridged twice: {failure.args[0].str()}", file=sys.stderr)


def encode_samples(pairs: Sequence[tuple[int, float]]) -> bytes:
    if len(pairs) == 1:
        return encode_sample(*pairs[0])
    return orjson.dumps({"ts": [ts for ts, _ in pairs], "value": [value for _, value in pairs]})


def warn_of_outage(error: KafkaError) -> None:
    if error.code() == KafkaError._ALL_BROKERS_DOWN:
        print("warning: no broker can be reached; still trying", file=sys.stderr)
    elif error.code() == KafkaError._AUTHENTICATION:
        print(f"warning: Kafka refused the login: {error.str()}", file=sys.stderr)
