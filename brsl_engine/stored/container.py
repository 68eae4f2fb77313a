"""The container for stored state: a JSON header, raw arrays and a checksum. Never pickle.

Layout: b"BRSL", the JSON's length (uint32, little-endian), the JSON, each array's bytes in turn,
and a CRC-32 of all that came before.
"""

import math
import struct
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import orjson
from numpy.typing import NDArray

_MAGIC = b"BRSL"
_WORD = struct.Struct("<I")
_JSON_START = len(_MAGIC) + _WORD.size


class NewerFormatError(ValueError):
    """The state was written by a later release, and has been left as it is."""


class Entries(dict[str, Any]):
    """A stored header, or stored arrays."""

    def __missing__(self, name: str) -> NoReturn:
        raise ValueError(f"the saved state lacks its {name!r}; use another copy")


Migration = Callable[[Entries, Entries], None]
"""Edits the header and the arrays of one version into those of the next."""


class Format(NamedTuple):
    """One kind of stored state. To change it, add a migration: that raises its version."""

    kind: str
    migrations: tuple[Migration, ...] = ()

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)

    def write(self, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
        return pack(self.kind, self.version, header, arrays)

    def read(self, data: bytes) -> tuple[Entries, Entries]:
        """The header and arrays, brought up to the present version."""
        version, header, arrays = unpack(data, self.kind, self.version)
        for migrate in self.migrations[version - 1 :]:
            migrate(header, arrays)
        return header, arrays


def pack(kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Return `header` (JSON types; no NaN) and numeric `arrays` as one checked run of bytes."""
    stored = {name: np.asarray(a, a.dtype.newbyteorder("<"), order="C") for name, a in arrays.items()}
    layout = [(name, array.dtype.str, array.shape) for name, array in stored.items()]
    text = orjson.dumps(
        {"kind": kind, "version": version, "header": dict(header), "arrays": layout},
        option=orjson.OPT_SERIALIZE_NUMPY,
    )
    body = b"".join([_MAGIC, _WORD.pack(len(text)), text, *(array.tobytes() for array in stored.values())])
    return body + _WORD.pack(zlib.crc32(body))


def unpack(data: bytes, kind: str, newest_version: int) -> tuple[int, Entries, Entries]:
    """Return the version, header and arrays (fresh and writable) that `pack` was given."""
    view = memoryview(data).cast("B")
    if len(view) < _JSON_START + _WORD.size or view[: len(_MAGIC)] != _MAGIC:
        raise ValueError(f"these bytes are not a saved brsl {kind}; give what to_bytes() returned")
    body = view[: -_WORD.size]
    if _WORD.unpack(view[-_WORD.size :])[0] != zlib.crc32(body):
        raise ValueError(f"the saved {kind} is damaged or cut short (wrong checksum); use another copy")
    offset = _JSON_START + _WORD.unpack_from(body, len(_MAGIC))[0]
    contents = orjson.loads(body[_JSON_START:offset])
    if contents["kind"] != kind:
        raise ValueError(f"these bytes hold a saved {contents['kind']}, not a {kind}")
    if contents["version"] > newest_version:
        raise NewerFormatError(
            f"the saved {kind} has format {contents['version']}, and this release reads up to "
            f"{newest_version}; upgrade brsl"
        )
    arrays = Entries()
    for name, dtype, shape in contents["arrays"]:
        arrays[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return contents["version"], Entries(contents["header"]), arrays
