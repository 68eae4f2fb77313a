"""Readers of the three kinds of registered schema."""

import io
from collections.abc import Callable, Mapping
from subprocess import SubprocessError
from typing import Any

import fastavro
import orjson

from topics.decoding.protobuf import ProtobufReader
from topics.samples import BadRecord

Reader = Callable[[bytes], Any]
"""From what follows a record's schema id to its content. May raise anything for bytes that do not fit."""


def reader_for(kind: str, text: str, references: Mapping[str, str]) -> Reader:
    try:
        if kind == "AVRO":
            return avro_reader(text, references)
        if kind == "PROTOBUF":
            return ProtobufReader(text, references)
        if kind == "JSON":
            return orjson.loads
        raise ValueError("only AVRO, PROTOBUF and JSON are read")
    except (OSError, SubprocessError, MemoryError):
        raise  # this machine's fault, which may pass
    except Exception as error:
        fault = str(error)[:300]
        raise BadRecord("bad-schema", f"it is not usable as {kind} ({fault}); register a valid one") from None


def avro_reader(text: str, references: Mapping[str, str]) -> Reader:
    named: dict[str, Any] = {}
    for reference in references.values():
        fastavro.parse_schema(orjson.loads(reference), named)
    schema = fastavro.parse_schema(orjson.loads(text), named)
    if not isinstance(schema, dict | list) and schema in named:
        schema = named[schema]

    def read(body: bytes) -> Any:
        stream = io.BytesIO(body)
        content = fastavro.schemaless_reader(stream, schema, None)
        # Avro has no tags, so this is the only sign of a record that was written with another schema.
        if stream.tell() != len(body):
            raise ValueError("bytes are left over")
        return content

    return read
