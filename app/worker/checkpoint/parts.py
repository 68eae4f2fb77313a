"""A state of any size as changelog records that every cluster takes.

The state's own key holds its first part, so a small state is one plain record.
"""

from collections.abc import Callable, Container
from itertools import count, takewhile

from app.plant.limits import PART_BYTES


def part_key(key: bytes, index: int) -> bytes:
    return b"/part/%d/%b" % (index, key) if index else key


def is_state_key(key: bytes) -> bool:
    """A state's key is MODEL/UNIT, and no model's name is empty."""
    return not key.startswith(b"/")


def split(key: bytes, state: bytes | None, stored_keys: Container[bytes]) -> dict[bytes, bytes | None]:
    """Its parts, and a tombstone for each further part that the key had before. None has no parts."""
    parts = {} if state is None else _cut(key, state, 0)
    stale = takewhile(stored_keys.__contains__, (part_key(key, index) for index in count(len(parts))))
    return {**parts, **dict.fromkeys(stale)}


def append(key: bytes, addition: bytes, stored_keys: Container[bytes]) -> dict[bytes, bytes]:
    """The further parts that put `addition` on the end of the stored state."""
    return _cut(key, addition, next(index for index in count() if part_key(key, index) not in stored_keys))


def _cut(key: bytes, data: bytes, first_index: int) -> dict[bytes, bytes]:
    starts = enumerate(range(0, len(data) or 1, PART_BYTES), first_index)
    return {part_key(key, index): data[start : start + PART_BYTES] for index, start in starts}


def join(key: bytes, get: Callable[[bytes], bytes | None]) -> bytes | None:
    """A lost part shows in the state's own checksum."""
    parts: list[bytes] = []
    while (part := get(part_key(key, len(parts)))) is not None:
        parts.append(part)
    return b"".join(parts) if parts else None
