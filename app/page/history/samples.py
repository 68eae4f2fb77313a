"""A unit's samples, out of the records of one sample topic."""

import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from confluent_kafka import TIMESTAMP_LOG_APPEND_TIME, Message

from app.plant import Plant
from topics.decoding.decoder import Decoder, SchemaPending
from topics.errors import RunError
from topics.gateway import reach_into_envelope
from topics.samples import EARLIEST_MS, MAX_AHEAD_MS, BadRecord, read_samples

Samples = list[tuple[int, float]]
Decoded = TypeVar("Decoded")

MOST_KEYS = 100_000
SCHEMA_WAIT_SECONDS, SCHEMA_POLL_SECONDS = 10.0, 0.05


class SampleDecoder:
    """Reads what the worker does. A record that it made a dead letter has no samples."""

    def __init__(self, plant: Plant, unit: str, channels: Sequence[str]) -> None:
        """The channels share one topic."""
        self._unit, self._decoder = unit, Decoder(plant.kafka.schema_registry)
        self._forms = [plant.channels[name].gateway for name in channels]
        # The worker decides this for the whole topic, whichever model reads it.
        topic, forms = plant.sample_topics[channels[0]], [each.gateway for each in plant.channels.values()]
        self._enveloped = any(
            form and form.topic == topic and reach_into_envelope(form.paths) for form in forms
        )
        self._is_own: dict[bytes | None, bool] = {}

    def samples(self, message: Message) -> list[Samples]:
        """Of each channel; an empty list for another unit's record."""
        key, headers = message.key(), message.headers
        try:
            if key not in self._is_own:
                if len(self._is_own) >= MOST_KEYS:
                    self._is_own.clear()
                name = once_schema_is_known(self._decoder.key, key, headers())
                self._is_own[key] = name == self._unit.encode()
            if not self._is_own[key]:
                return []
            document = once_schema_is_known(
                self._decoder.document, message.value(), headers(), self._enveloped
            )
            kind, stamp_ms = message.timestamp()
            clock_ms = stamp_ms if kind == TIMESTAMP_LOG_APPEND_TIME else time.time_ns() // 1_000_000
            found = [
                form.read(document, self._unit)[0] if form else plain(document, clock_ms)
                for form in self._forms
            ]
        except BadRecord:
            return []
        return [[each for each in own if EARLIEST_MS <= each[0] <= clock_ms + MAX_AHEAD_MS] for own in found]


def plain(document: Any, clock_ms: int) -> Samples:
    match document:
        case {"ts": int(ts), "value": float(value)} if len(document) == 2:
            return [(ts, value)]
    times, values, _ = read_samples(document, clock_ms)
    return list(zip(times.tolist(), values.tolist(), strict=True))


def once_schema_is_known(decode: Callable[..., Decoded], *arguments: object) -> Decoded:
    for _ in range(round(SCHEMA_WAIT_SECONDS / SCHEMA_POLL_SECONDS)):
        try:
            return decode(*arguments)
        except SchemaPending:
            time.sleep(SCHEMA_POLL_SECONDS)
    raise RunError("the Schema Registry does not answer")
