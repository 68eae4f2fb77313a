"""The whole plant, as the output topics tell it."""

import time

import orjson

from app.page.backlog import Backlog
from app.page.episodes import condition_view
from app.page.pulse import ModelOutline, Pulse
from app.page.trace import MAX_EVENTS, MAX_ROWS, MAX_SNAPSHOTS, Trace
from app.page.views import LATEST_CHANGES, Json, event_view, moment
from app.plant import Plant
from app.status.recent_letters import Letter, RecentLetters
from brsl_engine.results import CHANGE

MAX_UNITS = 50_000
MAX_OPEN_UNITS, OPEN_SECONDS = 16, 20.0
UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, OverflowError)


class Board:
    """Holds no lock of its own: see `Reader.lock`."""

    def __init__(self, plant: Plant) -> None:
        self.shapes = {name: ModelOutline(plant, name) for name in plant.models}
        self.pulses: dict[tuple[str, str], Pulse] = {}
        self.traces: dict[tuple[str, str], Trace] = {}
        self.backlogs: dict[tuple[str, int], Backlog] = {}
        self.latest_changes: dict[tuple[int, str, str, str], Json] = {}
        self.letters = RecentLetters()
        self.letters_problem: str | None = None
        self.checked_ms = 0
        """The clock when the newest records that have been read were asked for."""
        self.loading = True
        self.overflowed = False
        self.unreadable = False
        names = plant.topics
        self.predictions, self.models, self.changes = names.predictions, names.models, names.support_changes
        self.conditions = names.conditions
        self.topics = [self.predictions, self.changes, self.models] + [self.conditions] * plant.has_conditions
        self._plant = plant
        self._removed_ms: dict[tuple[str, str], int] = {}
        self._by_key: dict[bytes, list[Pulse | None]] = {}

    def open(self, model: str, unit: str) -> Trace | None:
        """Start, or go on, keeping a unit's history."""
        pulse = self.pulses.get((model, unit))
        if pulse is None:
            return None
        trace = self.traces.pop((model, unit), None) or Trace(pulse)
        trace.asked_at = time.monotonic()
        self.traces[model, unit] = trace
        if len(self.traces) > MAX_OPEN_UNITS:
            del self.traces[next(iter(self.traces))]
        return trace

    def close_unwatched(self) -> None:
        since = time.monotonic() - OPEN_SECONDS
        self.traces = {key: trace for key, trace in self.traces.items() if trace.asked_at > since}

    def is_full(self, trace: Trace, topic: str) -> bool:
        if topic == self.predictions:
            return len(trace.rows) >= MAX_ROWS
        return (
            len(trace.snapshots) >= MAX_SNAPSHOTS if topic == self.models else len(trace.events) >= MAX_EVENTS
        )

    def is_stale(self, topic: str, key: bytes, offset: int) -> bool:
        """Whether a record is known, by its key alone, to add nothing to the overview."""
        if topic == self.models:
            model, _, unit = key.decode(errors="replace").partition("/")
            pulse = self.pulses.get((model, unit))
            if pulse is None or topic not in pulse.newest:
                return False
            return offset <= pulse.newest[topic][1]
        if topic == self.predictions and (pulses := self._by_key.get(key)):
            return all(pulse and offset <= pulse.full_from_offset for pulse in pulses)
        return False

    def add(self, topic: str, partition: int, offset: int, value: bytes, published_ms: int) -> None:
        try:
            self._add(topic, partition, offset, value, published_ms)
        except UNREADABLE:
            self.unreadable = True

    def remove(self, key: bytes, published_ms: int) -> None:
        """A tombstone on the models topic: what was published of the unit until then no longer counts."""
        model, _, unit = key.decode(errors="replace").partition("/")
        gone = model, unit
        self._removed_ms[gone] = max(published_ms, self._removed_ms.get(gone, 0))
        if gone in self.pulses and self.pulses[gone].published_ms <= published_ms:
            del self.pulses[gone]
            self._by_key.pop(unit.encode(), None)
            self.traces.pop(gone, None)
            self.latest_changes = {at: each for at, each in self.latest_changes.items() if at[1:3] != gone}

    def add_letter(self, partition: int, offset: int, value: bytes, published_ms: int) -> None:
        try:
            self.letters.add(orjson.loads(value), partition, offset, published_ms)
        except UNREADABLE:
            self.unreadable = True

    def letters_by_unit(self) -> dict[str | None, list[Letter]]:
        return self.letters.by_unit(self.checked_ms, {unit: ms for (_, unit), ms in self._removed_ms.items()})

    def _add(self, topic: str, partition: int, offset: int, value: bytes, published_ms: int) -> None:
        record = orjson.loads(value)
        model, unit, ts = key_and_time(record)
        if (model, unit) in self._removed_ms and published_ms <= self._removed_ms[model, unit]:
            return
        pulse = self.pulses.get((model, unit)) or self._admit(model, unit)
        if pulse is None:
            return
        trace = self.traces.get((model, unit))
        if topic == self.predictions:
            pulse.add_prediction(record, offset, published_ms)
            if trace:
                trace.add_prediction(record)
        elif topic == self.changes:
            event = event_view(record)
            pulse.add_change(event)
            self._note_change(event, model, unit)
            if trace:
                trace.add_event(event)
        elif topic == self.conditions:
            # A model that has lost its baseline will never clear what it raised.
            if pulse.shape.baseline is not None:
                pulse.log.add(condition_view(record), offset)
        else:
            pulse.progress.take_equation(record)
            if trace:
                trace.add_snapshot(record, value)
        pulse.hear(ts, published_ms)
        if offset > pulse.newest.get(topic, (0, -1))[1]:
            pulse.newest[topic] = (partition, offset)

    def _admit(self, model: str, unit: str) -> Pulse | None:
        """Records outlive their model's place in the plant file; such units are left out."""
        if model not in self.shapes or not self._plant.models[model].covers(unit):
            return None
        if len(self.pulses) >= MAX_UNITS:
            self.overflowed = True
            return None
        pulse = self.pulses[model, unit] = Pulse(self.shapes[model], unit)
        covering = [name for name, spec in self._plant.models.items() if spec.covers(unit)]
        self._by_key[unit.encode()] = [self.pulses.get((name, unit)) for name in covering]
        return pulse

    def _note_change(self, event: Json, model: str, unit: str) -> None:
        if event["kind"] == CHANGE:
            self.latest_changes[event["ts"], model, unit, event["output"]] = {
                **event,
                "model": model,
                "unit": unit,
            }
            if len(self.latest_changes) > LATEST_CHANGES:
                del self.latest_changes[min(self.latest_changes)]


def key_and_time(record: Json) -> tuple[str, str, int]:
    model, unit, ts = record["model"], record["unit"], record["ts"]
    if type(model) is not str or type(unit) is not str:
        raise ValueError("not a record of ours")
    return model, unit, moment(ts)
