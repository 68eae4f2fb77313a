"""The envelope of Kafka Connect's JsonConverter: a `schema` beside the `payload` that it describes."""

from base64 import b64decode
from typing import Any

from topics.decoding.as_json import as_json, scaled
from topics.samples import BadRecord

DECIMAL = "org.apache.kafka.connect.data.Decimal"
DEBEZIUM_DECIMAL = "io.debezium.data.VariableScaleDecimal"


def is_envelope(document: Any) -> bool:
    return type(document) is dict and "payload" in document and "schema" in document and len(document) == 2


def open_envelope(envelope: dict[str, Any]) -> Any:
    try:
        return as_json(typed(envelope["schema"], envelope["payload"]))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise BadRecord(
            "malformed", 'the "payload" does not fit the "schema" beside it; write it with Kafka Connect'
        ) from None


def typed(schema: Any, item: Any) -> Any:
    if item is None or not isinstance(schema, dict):
        return item
    kind, name = schema.get("type"), schema.get("name")
    if name == DEBEZIUM_DECIMAL:
        return scaled(b64decode(item["value"], validate=True), item["scale"])
    if kind == "struct":
        fields = {field["field"]: field for field in schema.get("fields", ())}
        return {key: typed(fields.get(key), value) for key, value in item.items()}
    if kind == "array" and isinstance(item, list):
        return [typed(schema.get("items"), each) for each in item]
    if kind == "map":
        pairs = item.items() if isinstance(item, dict) else item
        return {str(key): typed(schema.get("values"), value) for key, value in pairs}
    # With decimal.format=NUMERIC, a decimal is a number already.
    if kind == "bytes" and isinstance(item, str):
        content = b64decode(item, validate=True)
        return scaled(content, int(schema["parameters"]["scale"])) if name == DECIMAL else content
    if kind in ("float", "double") and item in ("NaN", "Infinity", "-Infinity"):
        return None
    return item
