"""What the output topics' records have in common, and the dead letter."""

import zlib
from datetime import timedelta
from typing import Any, NamedTuple
from urllib.parse import quote

import orjson

from topics.samples import EPOCH, BadRecord

DEAD_LETTER_BYTES = 1024
CHANGE_EVENT_TYPE = "brsl.support-change"
CONDITION_EVENT_TYPE = "brsl.condition"

Headers = list[tuple[str, bytes]]
Outgoing = tuple[bytes, bytes, Headers | None]
"""A record's key, value and headers."""


class Origin(NamedTuple):
    """Where a record is in its topic, and Kafka's time for it."""

    partition: int
    offset: int
    stamp_ms: int


def iso_time(ts: int) -> str:
    return (EPOCH + timedelta(milliseconds=ts)).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def model_key(model: str, unit: str) -> bytes:
    """The key on the models topic and in the state table. A model's name holds no slash; a unit's may."""
    return f"{model}/{unit}".encode()


def names_of(key: bytes) -> tuple[str, str]:
    """The model and the unit of a `model_key`."""
    model, _, unit = key.decode(errors="backslashreplace").partition("/")
    return model, unit


def cloud_event_headers(event: dict[str, Any]) -> Headers:
    """CloudEvents 1.0 attributes of a support change or a condition, in the Kafka binding's binary mode."""
    is_condition = "state" in event
    attributes = {
        "ce_specversion": "1.0",
        "ce_id": event["id"],
        "ce_source": f"/brsl/{quote(event['model'], safe='')}/{quote(event['unit'], safe='')}",
        "ce_type": CONDITION_EVENT_TYPE if is_condition else CHANGE_EVENT_TYPE,
        "ce_subject": event["channel" if is_condition else "output"],
        "ce_time": iso_time(event["ts"]),
        "content-type": "application/json",
    }
    return [(name, text.encode()) for name, text in attributes.items()]


def dead_letter(
    problem: BadRecord,
    source: dict[str, Any],
    content: bytes | None,
    *,
    unit: str | None = None,
    channel: str | None = None,
    model: str | None = None,
) -> Outgoing:
    """`source` is {topic, partition, offset} or {file, line}. `model` names a model that refused it."""
    parts = [*source.values(), problem.reason, channel, model]
    if "file" in source:
        parts.append(f"{zlib.crc32(problem.detail.encode()):08x}")  # one line may have several bad cells
    record = {
        "id": "/".join(str(part) for part in parts if part is not None),
        "reason": problem.reason,
        "detail": problem.detail,
        "model": model,
        "unit": unit,
        "channel": channel,
        "source": source,
        "bytes": None if content is None else content[:DEAD_LETTER_BYTES].decode(errors="backslashreplace"),
        "size": len(content or b""),
    }
    return (unit or "").encode(), orjson.dumps(record), None
