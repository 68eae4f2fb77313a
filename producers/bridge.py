"""Split a gateway's many-tag messages into the sample topics, at least once."""

import math
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from typing import Any

import orjson

from producers.gateway_reader import GatewayReader, Incoming
from topics.connection import KafkaSettings
from topics.decoding.decoder import Decoder, SchemaPending
from topics.extras import require_extra
from topics.gateway import MessageFormat, reach_into_envelope
from topics.message_formats import Path, TagValue, as_name, find
from topics.names import TopicNames
from topics.publisher import Publisher
from topics.records import Headers, dead_letter
from topics.samples import BadRecord, read_unit

MAX_MESSAGE_BYTES = 16 * 1024 * 1024
RECORD_SAMPLES = 4096
UNKNOWN_TAGS_NAMED = 10

Samples = dict[tuple[str, str], list[tuple[int, float]]]
"""By unit and channel."""
UnitKey = bytes | BadRecord | None
"""The name in a record's key, or why it has none."""


class Splitter:
    """Finds the unit and channel of each reading. A unit comes from the first of these that is given:
    `{unit}` in the channel's tag, `unit_path`, `unit`, and the record's key."""

    def __init__(
        self,
        form: MessageFormat,
        tags: Mapping[str, str],
        unit: str | None = None,
        unit_path: Path | None = None,
        decoder: Decoder | None = None,
    ) -> None:
        if form.format == "sparkplug" and not (unit or unit_path):
            unit_path = ("sender",)
        self.form, self.unit, self.unit_path = form, unit, unit_path
        self.decoder = decoder or Decoder(max_bytes=MAX_MESSAGE_BYTES)
        self.keeps_envelope = reach_into_envelope([*form.paths, *filter(None, [unit_path])])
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

    def split(
        self, key: bytes | None, value: bytes | None, headers: Headers | None = None
    ) -> tuple[Samples, BadRecord | None]:
        """A message's usable samples, and the first fault among the rest. Raises SchemaPending."""
        name: UnitKey
        try:
            name = self.decoder.key(key, headers)
        except BadRecord as problem:
            name = problem  # no fault until a reading has nothing else to go by
        tag = ""
        if self.form.format == "umh":
            if value is None:
                return {}, None  # the topic is compacted, and this retires a tag
            tag, name = name.decode(errors="replace") if isinstance(name, bytes) else "", None
        try:
            document = self.decoder.document(value, headers, self.keeps_envelope)
        except BadRecord as problem:
            return {}, problem
        return self.sort(name, self.form.readings(document, tag))

    def sort(self, key: UnitKey, readings: Iterable[TagValue]) -> tuple[Samples, BadRecord | None]:
        samples: Samples = defaultdict(list)
        first_problem = None
        try:
            for reading in readings:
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

    def unit_of(self, reading: TagValue, named: str | None, key: UnitKey) -> str:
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
        if isinstance(key, BadRecord):
            raise key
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
        self.sparkplug = None
        if splitter.form.format == "sparkplug":
            require_extra("sparkplug", "--format sparkplug")
            from producers.sparkplug_source import SparkplugSource

            self.sparkplug = SparkplugSource(settings, topic, splitter.decoder)
            self.sparkplug.create_store()

    def run(self, should_stop: Callable[[], bool]) -> None:
        sparkplug = self.sparkplug
        hooks: Any = (sparkplug.rank, sparkplug.load) if sparkplug else ()
        with (
            Publisher(self.settings) as publisher,
            closing(GatewayReader(self.settings, self.topic, self.group, *hooks)) as reader,
        ):
            while not should_stop():
                reader.fetch()
                with suppress(SchemaPending):
                    for incoming in reader.due():
                        self.forward(incoming, publisher)
                if reader.has_progress:
                    # In this order, a crash repeats samples, which workers drop, and never skips any.
                    publisher.flush()
                    if sparkplug:
                        sparkplug.save(publisher)
                    reader.commit()

    def split(self, incoming: Incoming) -> tuple[Samples, BadRecord | None]:
        if self.sparkplug is None:
            return self.splitter.split(incoming.key, incoming.value, incoming.headers)
        try:
            return self.splitter.sort(None, self.sparkplug.read(incoming))
        except BadRecord as problem:
            return {}, problem

    def forward(self, incoming: Incoming, publisher: Publisher) -> None:
        samples, problem = self.split(incoming)
        partition, offset, _ = incoming.origin
        if incoming.lost_from is not None:
            detail = (
                f"offsets {incoming.lost_from} to {offset - 1} of {self.topic} were deleted before they were "
                "read; raise its retention, and have the gateway stamp records with the time of sending"
            )
            self.bury(BadRecord("offsets-lost", detail), partition, incoming.lost_from, None, publisher)
        for (unit, channel), pairs in samples.items():
            pairs.sort(key=lambda pair: pair[0])
            for start in range(0, len(pairs), RECORD_SAMPLES):
                value = encode_samples(pairs[start : start + RECORD_SAMPLES])
                publisher.send(self.names.samples(channel), unit.encode(), value)
            self.samples += len(pairs)
        if problem:
            self.bury(problem, partition, offset, incoming.value, publisher)
        self.messages += 1

    def bury(
        self, problem: BadRecord, partition: int, offset: int, content: bytes | None, publisher: Publisher
    ) -> None:
        source = {"topic": self.topic, "partition": partition, "offset": offset}
        publisher.send(self.names.dead_letters, *dead_letter(problem, source, content))
        if problem.reason not in self.dead_letters:
            print(f"dead letter ({problem.reason}): {problem.detail}", file=sys.stderr)
        self.dead_letters[problem.reason] += 1


def encode_samples(pairs: Sequence[tuple[int, float]]) -> bytes:
    columns: dict[str, list[Any]] = {"ts": [ts for ts, _ in pairs], "value": [value for _, value in pairs]}
    # With its quality, a missing value ends a hold even if it has the time of the last good one.
    if any(map(math.isnan, columns["value"])):
        columns["quality"] = ["bad" if math.isnan(value) else "good" for _, value in pairs]
    return orjson.dumps({name: items[0] for name, items in columns.items()} if len(pairs) == 1 else columns)
