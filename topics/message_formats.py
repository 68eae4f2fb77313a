"""Take a gateway's JSON message apart into readings: one tag's value at one time."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from topics.samples import BadRecord

Path = tuple[str, ...]
# OPC UA's built-in types.
STATUS_CODE, DATA_VALUE = 19, 23
# What its encoders write for a time that is not set: the earliest and the latest that they know.
NO_TIME = ("0001-01-01", "1601-01-01", "9999-12-31")
UNCERTAIN = re.compile(r"uncertain|\(0x4[0-9a-f]{7}\)", re.IGNORECASE)


class TagValue(NamedTuple):
    """Its parts are still as the message has them, since most tags are of no interest."""

    names: tuple[str, ...]
    """What the tag may be called."""
    time: Any
    value: Any
    qualities: tuple[Any, ...]
    scopes: tuple[Any, ...]
    """The objects around the value, innermost first."""


def lookup(item: Any, path: Path, default: Any = None) -> Any:
    for key in path:
        if isinstance(item, dict) and key in item:
            item = item[key]
        elif isinstance(item, list) and key.isdecimal() and int(key) < len(item):
            item = item[int(key)]
        else:
            return default
    return item


def find(scopes: tuple[Any, ...], path: Path | None, default: Any = None) -> Any:
    """From the innermost object that has the path's first key."""
    for scope in scopes:
        if path and isinstance(scope, dict) and path[0] in scope:
            return lookup(scope, path, default)
    return default


def objects(item: Any, what: str) -> list[dict[str, Any]]:
    """Gateways send one object or a batch of them."""
    items = item if isinstance(item, list) else [item]
    if not all(isinstance(each, dict) for each in items):
        raise wrong_shape(f"{what} is not an object or a list of objects")
    return items


def wrong_shape(fault: str) -> BadRecord:
    return BadRecord("malformed", f"{fault}; check the gateway's format and paths against this message")


def as_name(item: Any) -> str | None:
    return str(item) if type(item) is str or type(item) is int else None


def telegraf(message: dict[str, Any]) -> Iterator[TagValue]:
    """`data_format = "json"`. Telegraf's OPC UA inputs add a field `Quality` beside the value."""
    for metric in objects(message.get("metrics", message), '"metrics"'):
        fields = metric.get("fields")
        if not isinstance(fields, dict):
            raise wrong_shape('the message has no "fields", as Telegraf writes them')
        quality = fields.get("Quality")
        if not isinstance(quality, str):
            quality = lookup(metric, ("tags", "Quality"))
        qualities = (quality,) if isinstance(quality, str) else ()
        if qualities and UNCERTAIN.search(quality):
            qualities = ("bad",)  # Telegraf drops an uncertain value, and sends the one before it again
        measurement = as_name(metric.get("name"))
        for field, value in fields.items():
            yield TagValue(
                (field, f"{measurement}.{field}"), metric.get("timestamp"), value, qualities, (metric,)
            )


def kepware(message: dict[str, Any]) -> Iterator[TagValue]:
    """The IoT Gateway's standard template. `t` is when a tag was read; `timestamp` is when it was sent."""
    if "values" not in message:
        raise wrong_shape('the message has no "values", as Kepware writes them')
    for item in objects(message["values"], '"values"'):
        name = as_name(item.get("id"))
        if name is None:
            raise wrong_shape('an item of "values" has no "id"')
        yield TagValue((name,), item.get("t"), item.get("v"), (item.get("q"),), (item, message))


def opc_ua(message: dict[str, Any]) -> Iterator[TagValue]:
    """OPC UA PubSub's JSON mapping (Part 14), in the encodings of both 1.04 and 1.05, with any headers."""
    kind = message.get("MessageType")
    if kind not in (None, "ua-data", "ua-keyframe", "ua-deltaframe", "ua-event") and str(kind)[:3] == "ua-":
        return  # metadata, status and keep-alive messages
    for data_set in objects(message.get("Messages", message), '"Messages"'):
        has_header = "Payload" in data_set or "DataSetWriterId" in data_set or "MessageType" in data_set
        payload = data_set.get("Payload", {}) if has_header else data_set
        if not isinstance(payload, dict):
            raise wrong_shape('"Payload" is not an object')
        header = data_set if has_header else {}
        writers = [
            name for key in ("DataSetWriterName", "DataSetWriterId") if (name := as_name(header.get(key)))
        ]
        doubtful = is_uncertain(header.get("Status"))
        for name, field in payload.items():
            value, layers = unwrapped(field)
            # RawData has no status for a field: a Bad one takes its type's default, under such a header.
            if doubtful and not layers and value in (0, "0"):
                value = None
            times = [layer.get(key) for key in ("SourceTimestamp", "ServerTimestamp") for layer in layers]
            # The standard says Status; the OPC Foundation's own .NET stack writes StatusCode.
            statuses = [layer.get(key) for key in ("Status", "StatusCode") for layer in layers]
            yield TagValue(
                (name, *(f"{writer}.{name}" for writer in writers)),
                next(filter(is_set, (*times, header.get("Timestamp"))), None),
                value,
                (*statuses, header.get("Status")),
                (data_set, message),
            )


def unwrapped(field: Any) -> tuple[Any, list[dict[str, Any]]]:
    """A field's value, and the Variants and DataValues around it, which may hold each other."""
    layers: list[dict[str, Any]] = []
    while isinstance(field, dict):
        kind = field.get("UaType", field.get("Type"))
        in_data_value = bool(layers) and layers[-1].get("UaType", layers[-1].get("Type")) == DATA_VALUE
        if layers and kind is None and "Body" not in field and not in_data_value:
            break  # a structure, which is no number
        layers.append(field)
        # In a Variant, a bad value is replaced by its StatusCode.
        field = None if kind == STATUS_CODE else field.get("Value", field.get("Body"))
    return field, layers


def is_set(time: Any) -> bool:
    return bool(time) and not (isinstance(time, str) and time.startswith(NO_TIME))


def is_uncertain(status: Any) -> bool:
    if isinstance(status, dict):
        status = status.get("Code", status.get("Symbol"))
    if isinstance(status, str):
        return bool(re.match(r"uncertain|0x4[0-9a-f]{7}$|[0-9]{10}$", status, re.IGNORECASE))
    return isinstance(status, int) and status >> 30 == 1


def umh(message: dict[str, Any], key: str) -> Iterator[TagValue]:
    """United Manufacturing Hub. The record's key is the tag of `value`, and leads any other field's."""
    if not key:
        raise BadRecord("missing-key", "the record has no key, which is its tag; check the topic and format")
    for field, value in message.items():
        if field != "timestamp_ms":
            name = key if field == "value" else f"{key}.{field}"
            yield TagValue((name,), message.get("timestamp_ms"), value, (), (message,))
