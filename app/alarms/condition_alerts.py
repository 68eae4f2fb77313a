"""Conditions as alerts of Prometheus Alertmanager, which fire from the raise to the clear."""

import logging
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from app.alarms.alert_api import RESEND_RESOLVED_FOR_MS, alert_json, firing_alerts, post_alerts
from app.alarms.console import describe, printable, to_the_second
from app.alarms.endpoint import Endpoint
from app.alarms.ledger import Notice
from app.alarms.receiver import DeliveryError, Receiver
from app.plant.alarm_rules import AlarmSettings

# Longer than any weekend, so that the death of this service never reads as the end of a fault.
LEASE_MS = 30 * 86_400_000

log = logging.getLogger("brsl.alarms")


@dataclass(frozen=True)
class ConditionAlert:
    labels: dict[str, str]
    annotations: dict[str, str]
    link: str
    starts_ms: int
    ends_ms: int | None = None

    def ended(self, now_ms: int) -> "ConditionAlert":
        return replace(self, ends_ms=max(now_ms, self.starts_ms))

    def as_json(self, now_ms: int) -> dict[str, Any]:
        ends_ms = self.ends_ms or now_ms + LEASE_MS
        return alert_json(self.labels, self.annotations, self.starts_ms, ends_ms, self.link)


class ConditionAlerts(Receiver):
    def __init__(
        self, manager: Receiver, endpoint: Endpoint, settings: AlarmSettings, prefix: str, group: str
    ) -> None:
        """`manager` takes the support changes to the same Alertmanager."""
        self.name, self.manager, self.endpoint = manager.name, manager, endpoint
        self.settings, self.prefix, self.group = settings, prefix, group
        # By partition and alarm. The last alert is current; any before it had other labels.
        self.alerts: defaultdict[int, dict[str, list[ConditionAlert]]] = defaultdict(dict)
        self.sent_ms: dict[int, int] = {}
        self.swept: set[int] = set()

    def wants(self, notice: Notice) -> bool:
        return self.manager.wants(notice)

    def deliver(self, notice: Notice, partition: int, now_ms: int) -> None:
        if alerts := self.alerts_after(notice, partition, now_ms):
            self.send(alerts, now_ms)
            self.alerts[partition][notice.alarm_id] = alerts

    def recall(self, notice: Notice, partition: int, delivered_ms: int) -> None:
        if alerts := self.alerts_after(notice, partition, delivered_ms):
            self.alerts[partition][notice.alarm_id] = alerts

    def alerts_after(self, notice: Notice, partition: int, now_ms: int) -> list[ConditionAlert]:
        fresh = self.alert_for(notice, partition, now_ms)
        known = self.alerts[partition].get(notice.alarm_id)
        if not known:
            return [] if notice.clears else [fresh]
        *earlier, current = known
        if notice.clears:
            # A "resolved" message is to say what the fault was, and that it is over.
            lines = [each.annotations["description"] for each in (current, fresh)]
            words = current.annotations | {"description": "\n".join(lines)}
            return [*earlier, replace(current, annotations=words).ended(now_ms)]
        if fresh.labels == current.labels:
            return [*earlier, replace(fresh, starts_ms=current.starts_ms)]
        return [*earlier, current.ended(now_ms), fresh]

    def alert_for(self, notice: Notice, partition: int, now_ms: int) -> ConditionAlert:
        event = notice.event
        labels = {
            "alertname": "BrslCondition",
            "prefix": self.prefix,
            "unit": event.unit,
            "model": event.model,
            "kind": event.kind,
            "channel": event.output,
            "severity": notice.severity,
            "alarm_id": notice.alarm_id,
            "historical": str(notice.historical).lower(),
        }
        annotations = {
            "summary": printable(f"{event.unit}: {event.words}"),
            "description": printable(f"{to_the_second(event.ts)} {describe(event)}"),
            "event_id": event.id,
            "sender": self.sender(partition),
        }
        # Alertmanager drops a label that is empty.
        return ConditionAlert(
            {name: text for name, text in labels.items() if text}, annotations, notice.link, now_ms
        )

    def sender(self, partition: int) -> str:
        return f"{self.group}/{partition}"

    def refresh(self, partitions: Collection[int], now_ms: int) -> None:
        every_ms = self.settings.resend_every_ms
        due = [each for each in partitions if not 0 <= now_ms - self.sent_ms.get(each, 0) < every_ms]
        # Not at the first sending, when a delivery that a killed run never committed may still be to come.
        if unswept := [each for each in due if each in self.sent_ms and each not in self.swept]:
            self.sweep(unswept, now_ms)
        expiry_ms = now_ms - RESEND_RESOLVED_FOR_MS
        for partition in due:
            kept = {
                key: [each for each in alerts if each.ends_ms is None or each.ends_ms > expiry_ms]
                for key, alerts in self.alerts[partition].items()
            }
            self.alerts[partition] = {key: alerts for key, alerts in kept.items() if alerts}
            self.send([alert for alerts in kept.values() for alert in alerts], now_ms)
            self.sent_ms[partition] = now_ms

    def sweep(self, partitions: Collection[int], now_ms: int) -> None:
        """End what an earlier run left firing and this one would not send, as after an edit to the rules."""
        self.swept.update(partitions)
        try:
            firing = firing_alerts(self.endpoint, self.prefix)
        except DeliveryError as error:
            log.warning("%s: could not list its alerts, so any stale ones stay: %s", self.name, error)
            return
        for partition in partitions:
            held = self.alerts[partition]
            for alert in firing:
                key = alert.labels.get("alarm_id", "")
                is_held = any(each.labels == alert.labels for each in held.get(key, ()))
                if alert.annotations.get("sender") == self.sender(partition) and not is_held:
                    stale = ConditionAlert(alert.labels, alert.annotations, "", now_ms - 1, now_ms)
                    held.setdefault(key, []).insert(0, stale)

    def forget(self, partition: int) -> None:
        self.alerts.pop(partition, None)
        self.sent_ms.pop(partition, None)
        self.swept.discard(partition)

    def send(self, alerts: list[ConditionAlert], now_ms: int) -> None:
        post_alerts(self.endpoint, [alert.as_json(now_ms) for alert in alerts])
