"""The latest dead letters, by unit and reason."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from app.rows.sample_queue import DAMAGED_STATE
from app.status.unit_progress import Json

LETTERS_A_PARTITION = 10_000
RECENT_MS = 24 * 3_600_000


class Letter(NamedTuple):
    published_ms: int
    offset: int
    unit: str | None
    model: str | None
    channel: str | None
    reason: str
    fix: str

    @property
    def is_of_damage(self) -> bool:
        return self.reason == DAMAGED_STATE


class RecentLetters:
    """Takes letters in any order, any number of times."""

    def __init__(self) -> None:
        self._partitions: defaultdict[int, dict[str, Letter]] = defaultdict(dict)

    def add(self, record: Json, partition: int, offset: int, published_ms: int) -> None:
        """Raises LookupError or TypeError for a record that is no dead letter."""
        unit, model, channel = (
            sys.intern(name) if isinstance(name := record.get(key), str) else None
            for key in ("unit", "model", "channel")
        )
        identity, reason, fix = (record[key] for key in ("id", "reason", "detail"))
        letter = Letter(published_ms, offset, unit, model, channel, sys.intern(reason), sys.intern(fix))
        kept = self._partitions[partition]
        if identity not in kept or offset < kept[identity].offset:
            kept[identity] = letter
        if len(kept) > 2 * LETTERS_A_PARTITION:
            self._partitions[partition] = latest(kept)

    def by_unit(self, now_ms: int, removed_ms: Mapping[str, int]) -> dict[str | None, list[Letter]]:
        """Oldest first. What was published of a unit until it was removed no longer counts."""
        found = defaultdict(list)
        for kept in self._partitions.values():
            for letter in latest(kept).values():
                if letter.published_ms > max(now_ms - RECENT_MS, removed_ms.get(letter.unit or "", -1)):
                    found[letter.unit].append(letter)
        return {unit: sorted(letters, key=lambda each: each[:2]) for unit, letters in found.items()}


def latest(letters: dict[str, Letter]) -> dict[str, Letter]:
    floor = max(each.offset for each in letters.values()) - LETTERS_A_PARTITION
    return {identity: each for identity, each in letters.items() if each.offset > floor}


def by_reason(letters: list[Letter]) -> list[Json]:
    """Of letters oldest first. The most frequent reason leads, and has the fix that its last letter gave."""
    groups = defaultdict(list)
    for letter in letters:
        groups[letter.reason].append(letter)
    return [
        {
            "reason": reason,
            "count": len(own),
            "channels": sorted({each.channel for each in own if each.channel}),
            "last_ts": own[-1].published_ms,
            "fix": own[-1].fix,
        }
        for reason, own in sorted(groups.items(), key=lambda group: (-len(group[1]), group[0]))
    ]
