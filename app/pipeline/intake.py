"""Decode Kafka records into their units' queues. Whatever cannot be used becomes a dead letter."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from app.pipeline.control import decode_command
from app.pipeline.missing_samples import add_bad_sample
from app.pipeline.running import Route, Running
from app.pipeline.single_routes import SingleRoutes
from app.pipeline.single_samples import UNREAD, read_singles
from app.pipeline.stats import Stats
from app.pipeline.units import Units
from app.plant import Plant
from app.rows.sample_queue import CONFLICT, LATE
from app.rows.scan_table import Samples
from brsl_engine.numerics.compiling import Ints
from topics.decoding.decoder import Decoder, SchemaPending
from topics.gateway import reach_into_envelope
from topics.records import Headers, Outgoing, dead_letter
from topics.samples import (
    MAX_AHEAD_MS,
    BadRecord,
    check_time,
    read_samples,
    read_unit,
)

LOG_APPEND_TIME = 1
# Each text depends on the record alone, so that a dead letter sent twice is the same twice.
DEAD_LETTER_DETAILS = {
    LATE: "a new sample for a row that has closed; send each channel in time order, "
    "and raise the model's grace or the channel's delay if it runs late",
    CONFLICT: "the channel already has another value for this time, and the first one stands",
    "damaged-state": "the model's stored state for this unit is damaged, and was set aside; run `brsl reset`",
}

key_of, offset_of = attrgetter("key"), attrgetter("offset")


class Record(Protocol):
    key: Any
    value: Any
    offset: int
    timestamp: int
    timestamp_type: int


def headers_of(record: Record) -> Headers | None:
    return getattr(record, "headers", None)


def clock_ms_for(record: Record, now_ms: int) -> int:
    """The broker's stamp, where there is one, gives the same verdict when a record is read again."""
    return record.timestamp if record.timestamp_type == LOG_APPEND_TIME else now_ms


class Intake:
    def __init__(self, plant: Plant, partition: int, units: Units, stats: Stats) -> None:
        self._plant, self._partition, self._units, self._stats = plant, partition, units, stats
        self._gateways = {
            name: channel.gateway for name, channel in plant.channels.items() if channel.gateway
        }
        self._own_channel = {t: name for name, t in plant.sample_topics.items() if name not in self._gateways}
        self._enveloped = {form.topic for form in self._gateways.values() if reach_into_envelope(form.paths)}
        self._decoder = Decoder(plant.kafka.schema_registry)
        self._unit_keys: dict[bytes | None, bytes | None] = {}
        """Open units' own keys, by the wrapped keys that they came under."""
        self._heard_keys: set[bytes | None] = set()
        self._singles = SingleRoutes(units)
        self.held: dict[str, Sequence[Record]] = {}
        """By topic, the records from the first whose schema the registry has yet to give."""
        self.dead_letters: list[Outgoing] = []
        self.altered: set[Running] = set()
        """Pipelines whose state changed although no row closed."""

    def samples(self, topic: str, records: Sequence[Record], now_ms: int) -> None:
        """Queue the samples of the held records and of these."""
        earlier = self.held.pop(topic, ())
        records = [*earlier, *records] if earlier else records
        if not records:
            return
        numbers, samples = self._read_singles(topic, records, now_ms)
        start = 0
        for stop in (numbers == UNREAD).nonzero()[0].tolist():
            if start < stop:
                self._add_singles(
                    topic, records[start:stop], numbers[start:stop], samples.among(slice(start, stop))
                )
            record, start = records[stop], stop + 1
            self._heard_keys.add(record.key)
            try:
                self._any_record(topic, record, clock_ms_for(record, now_ms))
            except SchemaPending:
                self.held[topic] = records[stop:]
                for each in () if earlier else self.held[topic]:
                    self._decoder.ask_ahead(each.key, each.value, headers_of(each))
                return
        if start < len(records):
            self._add_singles(topic, records[start:], numbers[start:], samples.among(slice(start, None)))

    def _read_singles(self, topic: str, records: Sequence[Record], now_ms: int) -> tuple[Ints, Samples]:
        """And the number of each one's unit: UNREAD unless it is one good sample of a unit that is open."""
        count, number_of = len(records), self._units.numbers[topic].get
        if topic not in self._own_channel:
            return np.full(count, UNREAD), Samples(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))
        ts, values = read_singles([record.value or b"" for record in records])
        numbers = np.fromiter(map(number_of, map(key_of, records), repeat(UNREAD)), np.int64, count)
        numbers[ts == UNREAD] = UNREAD
        # Only a time that is well ahead of the first or last record's clock needs checking against its own.
        if ts.max() > min(clock_ms_for(records[at], now_ms) for at in (0, -1)) + MAX_AHEAD_MS // 2:
            clocks_ms = np.array([clock_ms_for(record, now_ms) for record in records])
            numbers[ts > clocks_ms + MAX_AHEAD_MS] = UNREAD
        return numbers, Samples(ts, values, np.fromiter(map(offset_of, records), np.int64, count))

    def _add_singles(self, topic: str, records: Sequence[Record], numbers: Ints, samples: Samples) -> None:
        self._stats.samples += len(records)
        for place, route, reason in self._singles.add(topic, numbers, samples):
            self._refuse(topic, records[place], route, {reason: 1})

    def take_heard(self) -> set[Running]:
        """The pipelines of the units that have sent anything to a queue since the last call."""
        keys, self._heard_keys = self._heard_keys, set()
        by_key, heard = self._units.by_key, self._singles.take_heard()
        for key in keys:
            heard.update(by_key.get(self._unit_keys.get(key) or key or b"", ()))
        return heard

    def _routes(self, topic: str, record: Record) -> tuple[Route, ...]:
        routes_by_key, sent = self._units.routes[topic], record.key
        if (routes := routes_by_key.get(self._unit_keys.get(sent, sent))) is not None:
            return routes
        key = self._decoder.key(sent, headers_of(record))
        if not self._units.open(key, sent):
            return ()
        if key != sent:
            self._unit_keys[sent] = key
        return routes_by_key[key]

    def _any_record(self, topic: str, record: Record, clock_ms: int) -> None:
        try:
            routes = self._routes(topic, record)
            if not routes:
                self._stats.dropped["no-model"] += 1
                return
            for route in routes:
                if route.running.is_seated:
                    self._units.seating_of(route.running).unseat(route.running)
            document = self._decoder.document(record.value, headers_of(record), topic in self._enveloped)
            if topic not in self._own_channel:
                self._gateway_message(topic, record, routes, document, clock_ms)
                return
            ts, values, problem = read_samples(document, clock_ms)
        except BadRecord as unusable:
            self._bury(topic, record, unusable)
            return
        if problem:
            self._bury(topic, record, problem)
        self._stats.samples += len(ts)
        graded = document.get("quality") is not None and math.isnan(values.max(initial=0))
        for route in routes:
            if graded:
                samples = list(zip(ts.tolist(), values.tolist(), strict=True))
                self._add_graded(topic, record, route, routes, samples, clock_ms)
            elif len(ts) != 1:
                self._refuse(topic, record, route, route.queue.add_block(ts, values, record.offset))
            elif reason := route.queue.add(ts.item(), values.item(), record.offset):
                self._refuse(topic, record, route, {reason: 1})

    def _gateway_message(
        self, topic: str, record: Record, routes: tuple[Route, ...], document: Any, clock_ms: int
    ) -> None:
        for channel in dict.fromkeys(route.channel for route in routes):
            samples, problem = self._gateways[channel].read(document, routes[0].running.pipeline.unit)
            usable = []
            for ts, value in samples:
                try:
                    check_time(ts, clock_ms)
                    usable.append((ts, value))
                except BadRecord as unusable:
                    problem = problem or unusable
            if problem:
                self._bury(topic, record, problem, channel)
            self._stats.samples += len(usable)
            for route in routes:
                if route.channel == channel:
                    self._add_graded(topic, record, route, routes, usable, clock_ms)

    def _add_graded(
        self,
        topic: str,
        record: Record,
        route: Route,
        routes: tuple[Route, ...],
        samples: list[tuple[int, float]],
        clock_ms: int,
    ) -> None:
        """Samples among which a missing value is a report on its sensor."""
        reasons = [
            add_bad_sample(route, routes, ts, record.offset, clock_ms, self.altered)
            if math.isnan(value)
            else route.queue.add(ts, value, record.offset)
            for ts, value in samples
        ]
        if any(reasons):
            self._refuse(topic, record, route, Counter(filter(None, reasons)))

    def command(self, record: Record) -> Running | None:
        """Apply a control record, and return the pipeline that it changed."""
        try:
            command = decode_command(record.value)
            for running in self._units.open(record.key):
                if running.pipeline.blueprint.name == command.model:
                    return running if command.apply(running.pipeline, record.offset) else None
            raise BadRecord(
                "bad-command",
                "the worker's plant file has no such model for this unit; use one file for both",
            )
        except BadRecord as problem:
            self._bury(self._plant.topics.control, record, problem)
            return None

    def _refuse(self, topic: str, record: Record, route: Route, refused: dict[str, int]) -> None:
        for reason, count in refused.items():
            if reason in DEAD_LETTER_DETAILS:
                problem = BadRecord(reason, DEAD_LETTER_DETAILS[reason])
                self._bury(topic, record, problem, route.channel, route.running.pipeline.blueprint.name)
                self.altered.add(route.running)
            else:
                self._stats.dropped[reason] += count

    def _bury(
        self,
        topic: str,
        record: Record,
        problem: BadRecord,
        channel: str | None = None,
        model: str | None = None,
    ) -> None:
        try:
            unit = read_unit(self._decoder.key(record.key, headers_of(record)))
        except (BadRecord, SchemaPending):
            unit = None
        source = {"topic": topic, "partition": self._partition, "offset": record.offset}
        channel = channel or self._own_channel.get(topic)
        self.dead_letters.append(
            dead_letter(problem, source, record.value, unit=unit, channel=channel, model=model)
        )
        self._stats.dead_letters[problem.reason] += 1
        self._stats.letter_log.note(problem, unit, channel)
