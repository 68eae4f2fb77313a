"""The record that ends every checkpoint in the changelog: where to read on from."""

import uuid
from dataclasses import asdict, dataclass, field
from typing import Self

import orjson

from topics.errors import RunError

BOOKMARK_KEY = b"/bookmark"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Bookmark:
    offsets: dict[str, int]
    topic_ids: dict[str, str]
    """These tell a topic from a later one of the same name, to which the offsets do not apply."""
    partitions: int
    states: int
    """How many states the partition holds, so that a changelog that has lost some is noticed."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Makes the record unique, so that a local copy can prove which changelog it came from."""

    def encode(self) -> bytes:
        return orjson.dumps({"version": FORMAT_VERSION, **asdict(self)})

    @classmethod
    def decode(cls, stored: bytes, topic: str) -> Self:
        try:
            fields = orjson.loads(stored)
            if fields["version"] > FORMAT_VERSION:
                raise RunError(
                    f"{topic} was written by a newer release, and was left untouched. Upgrade brsl."
                )
            return cls(*(fields[name] for name in ("offsets", "topic_ids", "partitions", "states", "token")))
        except (ValueError, LookupError, TypeError):
            raise RunError(
                f"{topic} holds a record that no worker wrote, and was left untouched; "
                "give this plant a prefix of its own"
            ) from None
