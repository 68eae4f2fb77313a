"""Say what a record that is not JSON looks like, and how to have it read."""

import re

from topics.records import Headers

VALUE_SCHEMA_HEADER = "__value_schema_id"
SEND_JSON = "have the producer send JSON, or Avro or Protobuf through a Schema Registry"
USE_REGISTRY = "set schema_registry under [kafka] to its registry's URL"
DECOMPRESS = "leave compression to the producer's compression.type, which Kafka undoes"
SIGNATURES = [
    (rb"\xff\xfe|\xfe\xff|\x00[{\[]\x00|[{\[]\x00.\x00", "UTF-16 text", "have the producer write UTF-8"),
    (rb"Obj\x01", "an Avro container file", SEND_JSON),
    (rb"\xc3\x01.{8}", "Avro's single-object encoding", SEND_JSON),
    (rb"\x03[\x00\x05].{16}", "a record of AWS Glue's registry, which is not Confluent's", SEND_JSON),
    (rb"\x1f\x8b\x08", "gzip data", DECOMPRESS),
    (rb"\x28\xb5\x2f\xfd", "zstd data", DECOMPRESS),
    (rb"\x04\x22\x4d\x18", "LZ4 data", DECOMPRESS),
    (rb"\x78[\x01\x9c\xda]", "zlib data", DECOMPRESS),
    (rb"PAR1|PK\x03\x04", "a whole Parquet or zip file", "send files with `brsl replay`"),
    (rb"\xac\xed\x00\x05", "a serialized Java object", SEND_JSON),
    (rb"\x80[\x02-\x05]", "a Python pickle", SEND_JSON),
    (rb"[\x81-\x8f][\xa1-\xbf][ -~]", "MessagePack", SEND_JSON),
    (rb"[\xa1-\xb7\xbf][\x61-\x78][ -~]", "CBOR", SEND_JSON),
    (rb"\s*<[?A-Za-z]", "XML", SEND_JSON),
    (rb"Struct\{", "a Kafka Connect struct as text", "give the connector JsonConverter as value.converter"),
    (
        rb"[\w.-]+(,[^ ]+)? [^ =]+=[^\n]+ [0-9]{10,19}\s",
        "InfluxDB's line protocol",
        'set data_format = "json" in Telegraf, and read it with the format telegraf',
    ),
]


def resemblance(content: bytes, headers: Headers | None = None) -> str | None:
    """None for text of no known kind, of which the JSON parser has more to say."""
    if any(name == VALUE_SCHEMA_HEADER for name, _ in headers or ()):
        return f"it looks like a Schema Registry record, with its schema named in a header; {USE_REGISTRY}"
    start = content[:1024] + b"\n"
    for pattern, kind, fix in SIGNATURES:
        if re.match(pattern, start, re.DOTALL):
            return f"it looks like {kind}; {fix}"
    fields = protobuf_fields(content)
    if fields >= {(1, 0), (2, 2)} and max(fields)[0] <= 5:
        return "it looks like Sparkplug B; read its topic with `brsl bridge --format sparkplug`"
    if not re.search(rb"[\x00-\x08\x0e-\x1f]", start):
        if is_utf8(content):
            return None
        if start.lstrip().startswith((b"{", b"[")):
            return "it looks like JSON that is not in UTF-8; have the producer write UTF-8"
    if content[0] == 0 and len(content) > 5:
        schema = int.from_bytes(content[1:5])
        return f"it looks like a Schema Registry record, with the schema id {schema}; {USE_REGISTRY}"
    if fields:
        return f"it looks like Protobuf with no schema id; {SEND_JSON}"
    if len(content) in (4, 8):
        return f"it looks like a bare binary number, which has no time; {SEND_JSON}"
    if content[0] & 0x8F == 0x81:
        return "it may be OPC UA PubSub's binary mapping (UADP); set the publisher to the JSON mapping"
    return f"it is binary data of no known kind, such as Avro with no schema id; {SEND_JSON}"


def is_utf8(content: bytes) -> bool:
    return content.decode(errors="ignore").encode() == content


def read_varint(content: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends. Raises ValueError."""
    number = 0
    for place, byte in enumerate(content[at : at + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, at + place + 1
    raise ValueError("a number is cut short")


def protobuf_fields(content: bytes) -> set[tuple[int, int]]:
    """The number and wire type of each field, or none if the bytes are not one whole message."""
    fields, at = set(), 0
    try:
        while at < len(content):
            tag, at = read_varint(content, at)
            number, wire_type = divmod(tag, 8)
            if number == 0 or wire_type not in (0, 1, 2, 5):
                return set()
            if wire_type in (0, 2):
                size, at = read_varint(content, at)
                at += size if wire_type == 2 else 0
            else:
                at += 8 if wire_type == 1 else 4
            fields.add((number, wire_type))
    except ValueError:
        return set()
    return fields if at == len(content) else set()
