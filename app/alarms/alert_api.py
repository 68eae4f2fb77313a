"""Prometheus Alertmanager's API v2.

Alertmanager knows an alert by its labels, resolves it when `endsAt` has passed, and forgets it on a restart.
So each alert is sent again while it fires, and for a while after its end.
"""

from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from app.alarms.endpoint import Endpoint
from app.alarms.receiver import DeliveryError
from topics.records import iso_time

RESEND_RESOLVED_FOR_MS = 300_000
ALERTS_PER_REQUEST = 200


class FiringAlert(BaseModel):
    labels: dict[str, str]
    annotations: dict[str, str]


def alert_json(
    labels: dict[str, str], annotations: dict[str, str], starts_ms: int, ends_ms: int, link: str = ""
) -> dict[str, Any]:
    times = {"startsAt": iso_time(starts_ms), "endsAt": iso_time(ends_ms)}
    alert = {"labels": labels, "annotations": annotations, **times}
    return alert | {"annotations": annotations | {"link": link}, "generatorURL": link} if link else alert


def post_alerts(endpoint: Endpoint, alerts: list[dict[str, Any]]) -> None:
    for start in range(0, len(alerts), ALERTS_PER_REQUEST):
        endpoint.post(alerts[start : start + ALERTS_PER_REQUEST])


def firing_alerts(endpoint: Endpoint, prefix: str) -> list[FiringAlert]:
    """Silenced ones too. Raises DeliveryError."""
    try:
        return TypeAdapter(list[FiringAlert]).validate_json(endpoint.get(filter=f'prefix="{prefix}"'))
    except ValidationError:
        raise DeliveryError("the answer is not a list of alerts") from None
