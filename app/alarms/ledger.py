"""What one partition's events come to: repeats dropped, severities set, related events grouped.

The result depends on the records and their order alone, so reading them again rebuilds it.
"""

import hashlib
from collections import OrderedDict, deque
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from app.alarms.events import ConditionEvent, Event, read_event
from app.plant.alarm_rules import AlarmSettings, Rule, Severity
from brsl_engine.monitoring.detector import CLEARED
from brsl_engine.results import INITIAL

REMEMBERED_EVENTS = 20_000
# A unit's models can work through a backlog at different paces, so its events are not always in time order.
REMEMBERED_ALARMS_PER_UNIT = 32


@dataclass(slots=True)
class Alarm:
    """One upset of one unit. Its times are those of its first event, so that it cannot grow for ever."""

    id: str
    ts: int
    onset: int
    historical: bool
    events: int = 0

    def covers(self, event: Event, within_ms: int) -> bool:
        # One cause takes longer to confirm in some outputs than in others, but it begins in all at once.
        onset_doubt_ms = self.ts - self.onset
        return (
            abs(event.ts - self.ts) <= within_ms
            or abs(event.onset - self.onset) <= within_ms + onset_doubt_ms
        )


@dataclass(frozen=True)
class Notice:
    """An event that is news."""

    event: Event
    record: dict[str, Any]
    historical: bool
    severity: Severity | None = None
    """None where no rule raises an alarm."""
    alarm_id: str = ""
    position: int = 0
    """1 for the event that opened the alarm, 2 for the next."""
    link: str = ""
    revived: bool = False
    """A condition that was passed over as history turns out to stand now."""

    @property
    def clears(self) -> bool:
        return isinstance(self.event, ConditionEvent) and self.event.state == CLEARED


def short_hash(text: str, digits: int = 12) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:digits]


class Ledger:
    subject = "a support change"
    unselected: Severity | None = None
    """The severity of an event that no rule selects."""

    def __init__(self, settings: AlarmSettings, since_ms: int) -> None:
        """`since_ms` is when this subscriber first started: what was old by then is history."""
        self.settings = settings
        self.rules = settings.rules or [Rule()]
        self.since_ms = since_ms
        self.seen: OrderedDict[str, None] = OrderedDict()
        self.alarms: OrderedDict[str, deque[Alarm]] = OrderedDict()

    def admit(self, value: bytes | None, published_ms: int) -> Notice | None:
        """None for a repeat, a refinement, or a first support that no rule asks for. Raises BadRecord."""
        event, record = read_event(value, Event)
        if event.refined or self.is_repeat(event):
            return None
        historical = self.is_historical(event, published_ms)
        severity = self.severity_of(event)
        if severity is None:
            return None if event.kind == INITIAL else Notice(event, record, historical)
        alarm = self.alarm_for(event, historical)
        alarm.events += 1
        return Notice(event, record, historical, severity, alarm.id, alarm.events, self.link_to(event))

    def revive(self) -> list[Notice]:
        """News that no record brings. Asked for only at the partition's end."""
        return []

    def recall_from(self, delivered_to: int) -> int:
        """The offset from which reading again rebuilds this ledger."""
        return delivered_to - REMEMBERED_EVENTS

    def is_repeat(self, event: Event) -> bool:
        if event.identity in self.seen:
            return True
        self.seen[event.identity] = None
        if len(self.seen) > REMEMBERED_EVENTS:
            self.seen.popitem(last=False)
        return False

    def is_historical(self, event: Event, published_ms: int) -> bool:
        # Time spent waiting in Kafka, for this service or for a receiver, does not age an event.
        return max(published_ms, self.since_ms) - event.ts > self.settings.historical_after_ms

    def link_to(self, event: Event) -> str:
        page, fields = self.settings.page, {"model": event.model, "unit": event.unit, "output": event.output}
        if not (page and event.model):
            return page or ""
        return f"{page}#{urlencode({name: text for name, text in fields.items() if text})}"

    def severity_of(self, event: Event) -> Severity | None:
        for rule in self.rules:
            if rule.selects(
                unit=event.unit,
                model=event.model,
                output=event.output,
                terms=event.changed_terms,
                kind=event.kind,
                size=event.size,
            ):
                return None if rule.severity == "none" else rule.severity
        return self.unselected

    def alarm_for(self, event: Event, historical: bool) -> Alarm:
        recent = self.alarms.setdefault(event.unit, deque(maxlen=REMEMBERED_ALARMS_PER_UNIT))
        self.alarms.move_to_end(event.unit)
        if len(self.alarms) > REMEMBERED_EVENTS:
            self.alarms.popitem(last=False)
        within_ms = self.settings.group_within_ms
        for alarm in recent:
            # A live event must not hide inside an alarm that nobody was told of.
            if within_ms and alarm.historical == historical and alarm.covers(event, within_ms):
                return alarm
        recent.appendleft(Alarm(short_hash(event.id), event.ts, event.onset, historical))
        return recent[0]
