"""What one partition's conditions come to: each is one alarm, from its raise to its clear."""

from collections.abc import Callable, Collection
from dataclasses import replace

from app.alarms.events import ConditionEvent, read_event
from app.alarms.ledger import Ledger, Notice, short_hash
from app.plant.alarm_rules import SEVERITIES, AlarmSettings
from brsl_engine.monitoring.detector import RAISED

Key = tuple[str, str, str, str]
IsLive = Callable[[str, str], bool]
"""Whether a model's unit is publishing rows of the present."""


class ConditionLedger(Ledger):
    subject = "a condition"
    # Rules that were written before the plant had conditions must not lose them.
    unselected = "warning"

    def __init__(
        self, settings: AlarmSettings, since_ms: int, revived: Collection[str], is_live: IsLive
    ) -> None:
        """`revived` are the alarms that an earlier run revived."""
        super().__init__(settings, since_ms)
        self.revived, self.is_live = set(revived), is_live
        self.standing: dict[Key, Notice] = {}
        self.dormant: dict[Key, bool] = {}
        """The historical ones, and whether each was live when the worker published it."""

    def admit(self, value: bytes | None, published_ms: int) -> Notice | None:
        event, record = read_event(value, ConditionEvent)
        if self.is_repeat(event):
            return None
        key = (event.model, event.unit, event.kind, event.output)
        earlier = self.standing.pop(key, None)
        self.dormant.pop(key, None)
        severity, historical = self.severity_of(event), self.is_historical(event, published_ms)
        alarm_id, position = short_hash(event.id), 1
        if earlier:
            alarm_id = earlier.alarm_id
            # Whoever was told of a raise is told of its end, whatever its age and the rules.
            historical &= earlier.historical
            if earlier.severity:
                severity = max(earlier.severity, severity or "info", key=SEVERITIES.index)
                position = earlier.position + 1
        historical &= alarm_id not in self.revived
        notice = Notice(event, record, historical, severity, alarm_id, position, self.link_to(event))
        if notice.clears:
            return replace(notice, severity=earlier.severity) if earlier else notice
        self.standing[key] = notice
        if historical and severity:
            self.dormant[key] = published_ms - event.ts <= self.settings.historical_after_ms
        return notice

    def revive(self) -> list[Notice]:
        """A fault that began in a backlog, or before this service's first start, is still a fault."""
        due = [key for key, was_live in self.dormant.items() if was_live or self.is_live(*key[:2])]
        for key in due:
            del self.dormant[key]
            notice = self.standing[key]
            self.standing[key] = replace(
                notice,
                event=notice.event.model_copy(update={"state": RAISED}),
                record=notice.record | {"state": RAISED},
                historical=False,
                revived=True,
            )
        return [self.standing[key] for key in due]

    def recall_from(self, delivered_to: int) -> int:
        """A condition may stand for months."""
        return 0
