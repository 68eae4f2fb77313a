"""A record's value as a JSON document, and its key as a name."""

import base64
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from uuid import UUID

import orjson

from topics.decoding.as_json import as_json
from topics.decoding.connect import is_envelope, open_envelope
from topics.decoding.lookalikes import USE_REGISTRY, VALUE_SCHEMA_HEADER, resemblance
from topics.records import Headers
from topics.samples import MAX_RECORD_BYTES, BadRecord, read_json, shown

if TYPE_CHECKING:
    from topics.decoding.registry_settings import RegistrySettings

KEY_SCHEMA_HEADER = "__key_schema_id"
OPEN_BRACE = ord("{")


class SchemaPending(Exception):
    """The record's schema has been asked for. Try the record again later, and none after it before then."""


class Decoder:
    """Every method raises BadRecord or SchemaPending."""

    def __init__(self, settings: "RegistrySettings | None" = None, max_bytes: int = MAX_RECORD_BYTES) -> None:
        self._registry, self._max_bytes = settings.registry if settings else None, max_bytes

    def document(
        self, value: bytes | None, headers: Headers | None = None, keep_envelope: bool = False
    ) -> Any:
        if value and value[0] == OPEN_BRACE and len(value) <= self._max_bytes:
            try:
                if "payload" not in (plain := orjson.loads(value)):
                    return plain
            except orjson.JSONDecodeError:
                pass
        item: Any = self._unframed(value, headers, VALUE_SCHEMA_HEADER) if self._registry else value
        if item is None or type(item) is bytes:
            item = self._parsed(item, headers)
        if not keep_envelope and is_envelope(item):
            item = open_envelope(item)
        # A connector carries a message that it does not understand as bytes or as text.
        return self._parsed(carried(item)) if isinstance(item, bytes | str) else item

    def binary(self, value: bytes, headers: Headers | None = None) -> bytes:
        """A binary message, out of whatever a connector put it in."""
        item = self._unframed(value, headers, VALUE_SCHEMA_HEADER)
        if item is value and value[:1] in (b"{", b'"'):
            with suppress(orjson.JSONDecodeError):
                item = orjson.loads(value)
        item = open_envelope(item) if is_envelope(item) else item
        return carried(item) if isinstance(item, bytes | str) else value

    def key(self, key: bytes | None, headers: Headers | None = None) -> bytes | None:
        """The name in a key that is a JSON string, a struct of one field, or either in a wrapper."""
        item = self._unframed(key, headers, KEY_SCHEMA_HEADER)
        is_bare = item is key
        if is_bare:
            if key and key[0] == 0 and len(key) > 5:
                raise BadRecord("bad-key", f"the key looks like a Schema Registry record; {USE_REGISTRY}")
            if not key or key[0] not in b'{"':
                return key
            try:
                item = orjson.loads(key)
            except orjson.JSONDecodeError:
                return key
            if is_envelope(item):
                item = open_envelope(item)
            elif isinstance(item, dict) and len(item) != 1:
                return key
        if isinstance(item, dict) and len(item) == 1:
            (item,) = item.values()
        if item is None or isinstance(item, bytes):
            return item
        if type(item) is str or type(item) is int:
            return str(item).encode()
        raise BadRecord(
            "bad-key",
            f"the key holds {shown(item)}, not one name; key it by the unit's field, "
            "as Kafka Connect's ExtractField$Key does",
        )

    def ask_ahead(self, key: bytes | None, value: bytes | None, headers: Headers | None) -> None:
        """Have a waiting record's schemas fetched along with those of the records ahead of it."""
        for content, header in (key, KEY_SCHEMA_HEADER), (value, VALUE_SCHEMA_HEADER):
            if self._registry and content is not None and (frame := read_frame(content, headers, header)):
                with suppress(SchemaPending, BadRecord):
                    self._registry.reader(frame[0])

    def _parsed(self, content: bytes | None, headers: Headers | None = None) -> Any:
        try:
            return read_json(content, self._max_bytes)
        except BadRecord as problem:
            if content and problem.reason == "malformed" and (likeness := resemblance(content, headers)):
                raise BadRecord("malformed", f"the record is not JSON: {likeness}") from None
            raise

    def _unframed(self, content: bytes | None, headers: Headers | None, header: str) -> Any:
        """What a registry's serializer wrote, or else the very same bytes."""
        if self._registry is None or content is None or len(content) > self._max_bytes:
            return content
        if (frame := read_frame(content, headers, header)) is None:
            return content
        schema_id, body = frame
        read = self._registry.reader(schema_id)
        try:
            return as_json(read(body))
        except Exception as error:
            raise BadRecord(
                "malformed",
                f"the record does not fit its schema, {schema_id} ({type(error).__name__}); "
                "check that schema_registry is the producer's registry",
            ) from None


def read_frame(content: bytes, headers: Headers | None, header: str) -> tuple[int | UUID, bytes] | None:
    """The schema's id or GUID, from a header or else the first bytes, and what follows it."""
    framed = next((frame + content for name, frame in headers or () if name == header and frame), content)
    if len(framed) >= 5 and framed[0] == 0 and framed[1] < 0x80:
        return int.from_bytes(framed[1:5]), framed[5:]
    if len(framed) >= 17 and framed[0] == 1:
        return UUID(bytes=framed[1:17]), framed[17:]
    return None


def carried(item: bytes | str) -> bytes:
    """With its schemas turned off, JsonConverter writes bytes as a bare string of base64."""
    if isinstance(item, bytes):
        return item
    try:
        return base64.b64decode(item, validate=True)
    except ValueError:
        return item.encode()
