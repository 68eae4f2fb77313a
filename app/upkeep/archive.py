"""The file that `brsl state export` writes.

Layout: the line `brsl-state VERSION`; frames, each with its length first (uint64, little-endian); and the
SHA-256 of all that came before. The first frame is the `Source`, in JSON. Each state then has two: its
`Surroundings`, in JSON, and its bytes as the changelog held them.
"""

import hashlib
import os
import re
import struct
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from topics.errors import UserError
from topics.records import model_key

VERSION = 1
HEAD = re.compile(rb"brsl-state ([0-9]{1,9})\n")
LONGEST_HEAD = 32
LENGTH = struct.Struct("<Q")
DIGEST_BYTES = hashlib.sha256().digest_size

Samples = tuple[list[int], list[float | None]]


class Source(BaseModel):
    exported_ms: int
    prefix: str
    partitioner: str


class Place(BaseModel):
    """Where a state's partition stood. Offsets hold only on the topics that have these ids."""

    partition: int
    partitions: int
    offsets: dict[str, int]
    topic_ids: dict[str, str]


class Surroundings(BaseModel):
    """What Kafka held of a state, outside it."""

    model: str
    unit: str
    place: Place
    waiting: dict[str, Samples] = {}
    """By channel, the samples that no row has taken yet."""
    conditions: list[dict[str, Any]] = []
    """The raise and the updates of each standing condition."""
    equation: str | None = None
    """Its record on the models topic."""


@dataclass(frozen=True)
class Entry:
    around: Surroundings
    stored: bytes

    @property
    def key(self) -> bytes:
        return model_key(self.around.model, self.around.unit)


def write_archive(path: Path, source: Source, entries: Iterable[Entry]) -> None:
    """The file is there whole, or as it was before."""
    path = path.resolve()
    if path.exists() and not (path.is_file() and (not path.stat().st_size or is_archive(path))):
        raise UserError(f"{path} exists, and is not an earlier export. Give another name.")
    try:
        handle, scratch = tempfile.mkstemp(prefix=".brsl-export-", dir=path.parent)
    except OSError as error:
        raise UserError(f"cannot write in {path.parent} ({error.strerror}). Give another place.") from None
    try:
        with open(handle, "wb") as file:
            digest = hashlib.sha256()
            for piece in pieces(source, entries):
                digest.update(piece)
                file.write(piece)
            file.write(digest.digest())
            file.flush()
            os.fsync(handle)
        os.replace(scratch, path)
    finally:
        Path(scratch).unlink(missing_ok=True)
    with suppress(OSError):  # not every file system can
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(HEAD.match(file.read(LONGEST_HEAD)))


def pieces(source: Source, entries: Iterable[Entry]) -> Iterator[bytes]:
    yield b"brsl-state %d\n" % VERSION
    yield framed(source.model_dump_json().encode())
    for entry in entries:
        yield framed(entry.around.model_dump_json().encode())
        yield framed(entry.stored)


def framed(content: bytes) -> bytes:
    return LENGTH.pack(len(content)) + content


def read_archive(path: Path) -> tuple[Source, list[Entry]]:
    try:
        with path.open("rb") as file:
            content = file.read(LONGEST_HEAD)
            if head := HEAD.match(content):
                content += file.read()
    except OSError as error:
        raise UserError(f"cannot read {path} ({error.strerror}). Check its name.") from None
    if not head:
        raise UserError(f"{path} is damaged, or is no export. Give a file that `brsl state export` wrote.")
    body = memoryview(content)[:-DIGEST_BYTES]
    if hashlib.sha256(body).digest() != content[-DIGEST_BYTES:]:
        raise UserError(f"{path} is damaged or cut short (wrong checksum). Use another copy.")
    if int(head[1]) > VERSION:
        raise UserError(f"{path} has format {int(head[1])}, from a newer release. Upgrade brsl.")
    try:
        first, *rest = frames(body[head.end() :])
        pairs = zip(rest[::2], rest[1::2], strict=True)
        entries = [Entry(Surroundings.model_validate_json(around), stored) for around, stored in pairs]
        return Source.model_validate_json(first), entries
    except (ValueError, struct.error):
        raise UserError(f"{path} was not written by `brsl state export`. Use another copy.") from None


def frames(body: memoryview) -> Iterator[bytes]:
    while body:
        end = LENGTH.size + LENGTH.unpack_from(body)[0]
        yield bytes(body[LENGTH.size : end])
        body = body[end:]
