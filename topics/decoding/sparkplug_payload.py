"""The parts of Sparkplug B's Protobuf payload that carry measurements."""

import math
import zlib
from typing import Any

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.message import DecodeError

from topics.decoding.lookalikes import resemblance
from topics.samples import BadRecord

COMPRESSED = "SPBV1.0_COMPRESSED"
MAX_UNPACKED_BYTES = 64 * 1024 * 1024
# Each field is its number and type. Other fields are skipped as unknown.
MESSAGES = {
    "Payload": {"timestamp": "1 uint64", "metrics": "2 Metric[]", "uuid": "4 string", "body": "5 bytes"},
    "Metric": {
        "name": "1 bytes",  # a string, which proto2 leaves unchecked
        "alias": "2 uint64",
        "timestamp": "3 uint64",
        "datatype": "4 uint32",
        "is_historical": "5 bool",
        "is_null": "7 bool",
        "properties": "9 PropertySet",
        "int_value": "10 uint32",
        "long_value": "11 uint64",
        "float_value": "12 float",
        "double_value": "13 double",
        "boolean_value": "14 bool",
        "string_value": "15 string",
        "bytes_value": "16 bytes",
        "dataset_value": "17 bytes",
        "template_value": "18 Template",
    },
    "Template": {"metrics": "2 Metric[]", "is_definition": "5 bool"},
    "PropertySet": {"keys": "1 string[]", "values": "2 PropertyValue[]"},
    "PropertyValue": {"int_value": "3 uint32", "long_value": "4 uint64"},
}
SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
"""By datatype. These travel in the unsigned fields."""
# The standard has 192 for good, 0 for bad and 500 for stale. Ignition adds kinds of good above 192.
GOOD_QUALITIES = range(192, 256)


def payload_class() -> Any:
    file = FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for name, fields in MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, text in fields.items():
            number, kind = text.removesuffix("[]").split()
            field = message.field.add(name=field_name, number=int(number))
            field.label = field.LABEL_REPEATED if text.endswith("[]") else field.LABEL_OPTIONAL
            if kind in MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = FieldDescriptorProto.Type.Value(f"TYPE_{kind.upper()}")
            if name == "Metric" and field_name.endswith("_value"):
                field.oneof_index = 0
        if name == "Metric":
            message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Payload = payload_class()


def read_payload(content: bytes) -> Any:
    try:
        payload = Payload.FromString(content)
        if payload.uuid == COMPRESSED:
            unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # either gzip or zlib
            unpacked = unpacker.decompress(payload.body, MAX_UNPACKED_BYTES)
            if not unpacker.eof:
                raise zlib.error
            payload = Payload.FromString(unpacked)
    except (DecodeError, zlib.error):
        hint = resemblance(content) or "it is text; have the connector pass the bytes on as they are"
        raise BadRecord("malformed", f"the record is not a whole Sparkplug B payload: {hint}") from None
    return payload


def value_of(metric: Any, datatype: int) -> Any:
    """As JSON would have it. None for a value that is null, or not of good quality."""
    field = metric.WhichOneof("value")
    if field is None or metric.is_null or not is_good(metric):
        return None
    value = getattr(metric, field)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if type(value) is int and (bits := SIGNED_BITS.get(datatype)):
        # Some nodes extend the sign to the field's width, and some do not.
        return (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
    return value if isinstance(value, int | str) else {}


def is_good(metric: Any) -> bool:
    if not metric.HasField("properties"):
        return True
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return all(
        (code.int_value or code.long_value) in GOOD_QUALITIES for key, code in pairs if key == "Quality"
    )
