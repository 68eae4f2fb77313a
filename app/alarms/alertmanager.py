"""Support changes as alerts of Prometheus Alertmanager. A change never clears, so they end by time."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from app.alarms.alert_api import RESEND_RESOLVED_FOR_MS, alert_json, post_alerts
from app.alarms.condition_alerts import ConditionAlerts
from app.alarms.console import describe, printable, to_the_second
from app.alarms.endpoint import Endpoint
from app.alarms.events import Event
from app.alarms.ledger import Notice
from app.alarms.receiver import Receiver
from app.plant.alarm_rules import SEVERITIES, AlarmSettings

DESCRIBED_EVENTS = 20
WATCHDOG_RESENDS = 4


@dataclass(frozen=True)
class Alert:
    lead: Notice
    """The first of the alarm's most severe events. It sets the labels."""
    events: tuple[Event, ...]
    count: int
    starts_ms: int
    ends_ms: int

    def as_json(self, prefix: str) -> dict[str, Any]:
        lead, event = self.lead, self.lead.event
        labels = {
            "alertname": "BrslSupportChange",
            "prefix": prefix,
            "unit": event.unit,
            "model": event.model,
            "output": event.output,
            "severity": str(lead.severity),
            "alarm_id": lead.alarm_id,
            "historical": str(lead.historical).lower(),
        }
        lines = [printable(f"{to_the_second(each.ts)} {describe(each)}") for each in self.events]
        if self.count > len(lines):
            lines.append(f"and {self.count - len(lines)} more")
        others = f" (one of {self.count} related changes)" if self.count > 1 else ""
        annotations = {
            "summary": printable(f"{event.unit}: {event.words}{others}"),
            "description": "\n".join(lines),
            "event_id": event.id,
        }
        # The true end, rather than a short lease, keeps an outage of this service from resolving
        # the alert and paging for it again.
        return alert_json(labels, annotations, self.starts_ms, self.ends_ms, lead.link)


def urgency(notice: Notice) -> int:
    return SEVERITIES.index(notice.severity) if notice.severity else -1


class Alertmanager(Receiver):
    def __init__(
        self, url: str, settings: AlarmSettings, prefix: str, send_historical: bool, *, watchdog: bool = False
    ) -> None:
        self.endpoint = Endpoint(url, "--alertmanager", "/api/v2/alerts")
        self.name = f"Alertmanager {self.endpoint.origin}"
        self.settings = settings
        self.prefix = prefix
        self.send_historical = send_historical
        # By partition and alarm. The last alert is current; any before it were of a lower severity.
        self.alerts: defaultdict[int, dict[str, list[Alert]]] = defaultdict(dict)
        self.sent_ms: dict[int, int] = {}
        self.watchdog = watchdog

    def for_conditions(self, group: str) -> Receiver:
        return ConditionAlerts(self, self.endpoint, self.settings, self.prefix, group)

    def wants(self, notice: Notice) -> bool:
        return notice.severity is not None and (self.send_historical or not notice.historical)

    def deliver(self, notice: Notice, partition: int, now_ms: int) -> None:
        alerts = self.alerts_after(notice, partition, now_ms)
        self.send(alerts)
        self.alerts[partition][notice.alarm_id] = alerts

    def recall(self, notice: Notice, partition: int, delivered_ms: int) -> None:
        self.alerts[partition][notice.alarm_id] = self.alerts_after(notice, partition, delivered_ms)

    def alerts_after(self, notice: Notice, partition: int, now_ms: int) -> list[Alert]:
        ends_ms = now_ms + self.settings.resolve_after_ms
        known = self.alerts[partition].get(notice.alarm_id)
        if not known or known[-1].ends_ms <= now_ms:
            return [Alert(notice, (notice.event,), 1, now_ms, ends_ms)]
        *earlier, current = known
        events = (*current.events, notice.event)[:DESCRIBED_EVENTS]
        grown = replace(
            current, events=events, count=current.count + 1, ends_ms=max(ends_ms, current.ends_ms)
        )
        if urgency(notice) <= urgency(current.lead):
            return [*earlier, grown]
        # The severity is a label, so a higher one is a new alert, and the old one has to end.
        handover_ms = max(now_ms, current.starts_ms)
        return [
            *earlier,
            replace(current, ends_ms=handover_ms),
            replace(grown, lead=notice, starts_ms=handover_ms),
        ]

    def refresh(self, partitions: Collection[int], now_ms: int) -> None:
        every_ms = self.settings.resend_every_ms
        due = [each for each in partitions if not 0 <= now_ms - self.sent_ms.get(each, 0) < every_ms]
        expiry_ms = now_ms - RESEND_RESOLVED_FOR_MS
        for partition in due:
            held = self.alerts[partition]
            held = self.alerts[partition] = {
                key: each for key, each in held.items() if each[-1].ends_ms > expiry_ms
            }
            self.send([alert for alerts in held.values() for alert in alerts if alert.ends_ms > expiry_ms])
            self.sent_ms[partition] = now_ms
        if due and self.watchdog:
            labels = {"alertname": "BrslWatchdog", "prefix": self.prefix, "severity": "none"}
            words = {"summary": "brsl alarms is running. This alert ends when it stops."}
            self.endpoint.post([alert_json(labels, words, now_ms, now_ms + WATCHDOG_RESENDS * every_ms)])

    def forget(self, partition: int) -> None:
        self.alerts.pop(partition, None)
        self.sent_ms.pop(partition, None)

    def send(self, alerts: list[Alert]) -> None:
        post_alerts(self.endpoint, [alert.as_json(self.prefix) for alert in alerts])
