"""A command of any size, such as one with a fitted model, as records that every cluster takes."""

import logging
import re
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from app.pipeline.intake import Record
from app.plant.limits import PART_BYTES

HEAD = re.compile(rb"part ([0-9]{1,9}) of ([0-9]{1,9}) of ([0-9a-f]{32})\n")
# Far longer than a sender keeps trying.
ABANDONED_AFTER_MS = 600_000

log = logging.getLogger("brsl.control")


def split_command(command: bytes) -> list[bytes]:
    if len(command) <= PART_BYTES:
        return [command]
    starts, name = range(0, len(command), PART_BYTES), uuid.uuid4().hex.encode()
    return [
        b"part %d of %d of %b\n%b" % (number, len(starts), name, command[start : start + PART_BYTES])
        for number, start in enumerate(starts, 1)
    ]


@dataclass
class JoinedRecord:
    """A command that came in parts, at the offset of its last."""

    key: Any
    value: Any
    offset: int
    timestamp: int
    timestamp_type: int


@dataclass
class Unfinished:
    first_offset: int
    heard_ms: int = 0
    parts: list[bytes] = field(default_factory=list)


class CommandParts:
    """Puts one partition's commands together again. Kafka keeps the parts until that is done."""

    def __init__(self) -> None:
        self._unfinished: dict[bytes, Unfinished] = {}

    def join(self, records: Iterable[Record], now_ms: int) -> Iterator[Record]:
        """Those that are whole commands, and the commands that the others complete."""
        for each in records:
            if (head := HEAD.match(each.value or b"")) is None:
                yield each
            elif whole := self._add(head, each.offset, now_ms):
                yield JoinedRecord(each.key, whole, each.offset, each.timestamp, each.timestamp_type)

    def _add(self, head: re.Match[bytes], offset: int, now_ms: int) -> bytes | None:
        number, count, name = int(head[1]), int(head[2]), head[3]
        if number == 1:
            self._unfinished[name] = Unfinished(offset)
        command = self._unfinished.get(name)
        # Reading may start again amid the parts of a command that the state already holds.
        if command is None or number != len(command.parts) + 1:
            return None
        command.parts.append(head.string[head.end() :])
        command.heard_ms = now_ms
        return b"".join(self._unfinished.pop(name).parts) if number == count else None

    def drop_abandoned(self, now_ms: int) -> None:
        for name, command in list(self._unfinished.items()):
            if now_ms - command.heard_ms > ABANDONED_AFTER_MS:
                del self._unfinished[name]
                log.warning(
                    "the command at offset %d was never sent whole; send it again", command.first_offset
                )

    def first_offset(self) -> int | None:
        return min((command.first_offset for command in self._unfinished.values()), default=None)
