"""Each event's own JSON, posted."""

from typing import Any

from app.alarms.endpoint import Endpoint
from app.alarms.events import ConditionEvent
from app.alarms.ledger import Notice, short_hash
from app.alarms.receiver import Receiver


class Webhook(Receiver):
    def __init__(self, url: str, *, live_only: bool = False) -> None:
        self.endpoint = Endpoint(url, "--live-webhook" if live_only else "--webhook")
        self.live_only = live_only
        self.name = f"webhook {self.endpoint.origin}"

    def wants(self, notice: Notice) -> bool:
        return notice.severity is not None and not (self.live_only and notice.historical)

    def deliver(self, notice: Notice, partition: int, now_ms: int) -> None:
        additions: dict[str, Any] = {
            "severity": notice.severity,
            "historical": notice.historical,
            "alarm_id": notice.alarm_id,
            "alarm_position": notice.position,
        }
        if notice.link:
            additions["link"] = notice.link
        if isinstance(notice.event, ConditionEvent):
            # A receiver that was written for support changes finds every field that it knew.
            additions |= {"output": notice.event.output, "added": [], "removed": [], "support": [], "size": 0}
        # The id itself holds a unit's name, which can be any text and of any length.
        key = short_hash(notice.event.identity + " revived" * notice.revived, 32)
        self.endpoint.post(notice.record | additions, {"Idempotency-Key": f'"{key}"'})
