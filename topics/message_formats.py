"""Take a gateway's JSON message apart into readings: one tag's value at one time."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from topics.samples import BadRecord

Path = tuple[str, ...]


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
        qualities = (quality,) if isinstance(quality, str) else ()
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
        for name, field in payload.items():
            # A field is a DataValue, a Variant, or the bare value.
            parts: Mapping[str, Any] = field if isinstance(field, dict) else {"Value": field}
            value = parts.get("Value", parts.get("Body"))
            if isinstance(value, dict) and "Body" in value:
                value = value["Body"]
            yield TagValue(
                (name, *(f"{writer}.{name}" for writer in writers)),
                parts.get("SourceTimestamp") or parts.get("ServerTimestamp") or header.get("Timestamp"),
                None if is_status_variant(parts) else value,
                # The standard says Status; the OPC Foundation's own .NET stack writes StatusCode.
                (parts.get("Status"), parts.get("StatusCode"), header.get("Status")),
                (data_set, message),
            )


def is_status_variant(field: Mapping[str, Any]) -> bool:
    """With Variant fields, a bad value is replaced by its StatusCode, which is built-in type 19."""
    return 19 in (field.get("Type"), field.get("UaType"))
