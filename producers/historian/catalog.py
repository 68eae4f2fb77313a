"""Which tags in the files belong to which channel and unit."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from producers.historian.counts import listed, quoted
from producers.historian.words import BRACKETED_END, folded, split_ending, split_measure

UNIT = "{unit}"
MAX_SEEN = 200_000
VALUE_ENDINGS = ("value", "valuey", "wert")


class Target(NamedTuple):
    channel: str
    unit: str | None  # where the tag itself names it
    rank: int  # 0 for the exact name; higher for a looser match


@lru_cache(1 << 16)
def spellings(name: str) -> tuple[str, ...]:
    """The name, and the same less what exports wrap around a tag: a unit, "Value", or a server's path."""
    bare = split_measure(name)[0]
    stem = (split_ending(bare, VALUE_ENDINGS) or (bare,))[0]
    return tuple(dict.fromkeys((name, bare, stem, re.sub(r"^(\\\\[^\\]+\\|\[\w+\])", "", stem))))


def loosely(name: str) -> str:
    return re.sub(r"[\s._/-]+(?=\w)", " ", folded(name))


def unbracketed(name: str) -> str:
    return loosely(found[1] if (found := BRACKETED_END.fullmatch(name)) else name)


def last_in_path(name: str) -> str:
    return loosely(re.split(r"[\\|]|;s=", name)[-1])


# Ever looser ways to compare a name in a file with one that is wanted.
READINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str, str),
    (folded, folded),
    (loosely, loosely),
    (unbracketed, loosely),
    (last_in_path, loosely),
)


def unit_pattern(tag: str) -> re.Pattern[str]:
    first, *rest = (re.escape(part) for part in tag.split(UNIT))
    return re.compile(first + "(?P<unit>.+?)" + "(?P=unit)".join(rest), re.IGNORECASE)


class Catalog:
    """In a survey every tag is a channel of its own, and `tags` only helps to find the header."""

    def __init__(self, tags: Mapping[str, str], is_survey: bool = False) -> None:
        self.tags = dict(tags)
        self.is_survey = is_survey
        self.seen: dict[str, tuple[str, ...]] = {}  # each tag's first name, and all its names
        self.found: set[str] = set()
        self.respellings: list[str] = []  # a note for each
        self._first_spelling: dict[str, str] = {}
        self._index()

    def _index(self) -> None:
        self._by_name: dict[str, list[str]] = {}
        for channel, tag in self.tags.items():
            self._by_name.setdefault(folded(tag), []).append(channel)
        self._patterns = [(c, tag, unit_pattern(tag)) for c, tag in self.tags.items() if UNIT in tag]
        self.tags_name_units = bool(self._patterns) and not self.is_survey

    def _match(self, names: Sequence[str]) -> list[Target]:
        for position, name in enumerate(chain.from_iterable(map(spellings, names))):
            channels = self._by_name.get(folded(name), [])
            exact = [Target(c, None, 2 * position) for c in channels if self.tags[c] == name]
            targets = exact or [Target(channel, None, 2 * position + 1) for channel in channels]
            fits = [
                (c, tag, found) for c, tag, pattern in self._patterns if (found := pattern.fullmatch(name))
            ]
            # "B1_steam_temp" is "{unit}_steam_temp" rather than "{unit}_temp".
            longest = max((len(tag) for _, tag, _ in fits), default=0)
            if not targets:
                targets = [Target(c, f["unit"], 2 * position) for c, tag, f in fits if len(tag) == longest]
            if targets:
                return targets
        return []

    def prefer_whole_names(self, cells: Iterable[str]) -> None:
        """A survey is told both "Meter, kW" and its parts. Where that is one tag, its parts are none."""
        lists = [folded(tag) for tag in self.tags if "," in tag] if self.is_survey else []
        names = {name for cell in cells if "," in cell for name in spellings(cell)} if lists else set()
        for name in names:
            whole = re.compile(rf"(^|,) ?(d\()?{re.escape(folded(name))}\)? ?(,|$)")
            if "," in name and any(map(whole.search, lists)):
                parts = {folded(part) for part in name.split(",")}
                self.tags = {tag: tag for tag in (*self.tags, name) if folded(tag) not in parts}
                self._index()

    def wants(self, name: str) -> bool:
        return bool(name and self._match([name]))

    def targets(self, names: tuple[str, ...], keep_case: bool = False) -> list[Target]:
        """`names` are the names of one tag, the best first."""
        if not names or not names[0]:
            return []
        if self.is_survey:
            name = names[0] if keep_case else self._first_spelling.setdefault(folded(names[0]), names[0])
            self.seen.setdefault(name, names)
            return [Target(name, None, 0)]
        if len(self.seen) < MAX_SEEN:
            self.seen.setdefault(names[0], names)
        targets = self._match(names)
        self.found.update(target.channel for target in targets)
        return targets

    def look_up(self, tag: str) -> list[str]:
        """The tags seen that go by this name, at the closest reading that finds any."""

        for reduce, reduce_wanted in READINGS:
            wanted = reduce_wanted(tag)
            for with_spellings in (False, True):
                found = [
                    first
                    for first, names in self.seen.items()
                    if any(wanted in map(reduce, spellings(n) if with_spellings else [n]) for n in names)
                ]
                if found:
                    return found
        return []

    def respell_missing(self) -> bool:
        """Take "FI 101 PV" for a missing "FI-101.PV", if it is the only such tag. Returns whether any was."""
        before = len(self.respellings)
        for channel in self.missing():
            found = self.look_up(tag := self.tags[channel])
            if len(found) == 1 and not self.wants(found[0]):
                self.tags[channel] = found[0]
                self.respellings.append(f"took {quoted(found[0])} for the tag {quoted(tag)}")
        self._index()
        return len(self.respellings) > before

    def missing(self) -> list[str]:
        return [] if self.is_survey else [channel for channel in self.tags if channel not in self.found]

    def advice(self, tag: str) -> str:
        others = {folded(name): name for name in self.seen if self.is_survey or not self.wants(name)}
        if len(several := self.look_up(tag)) > 1:
            return f"it could be any of {listed(several)}"
        if nearest := difflib.get_close_matches(folded(tag.replace(UNIT, "")), others, n=1, cutoff=0.5):
            return f"did you mean {quoted(others[nearest[0]])}?"
        return f"the files have {listed(self.seen, 20) or 'no tags'}"
