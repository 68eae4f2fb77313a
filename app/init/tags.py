"""From the names that the user typed, and those in the files, to tags and channel names."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from app.plant.tables import CHANNEL_NAME, rate_channel
from producers.historian import History
from producers.historian.catalog import UNIT, spellings, unit_pattern
from producers.historian.counts import quoted
from topics.errors import UserError
from topics.samples import SampleBlock

LONGEST_NAME = 60


def possible_tags(lists: Sequence[str]) -> list[str]:
    """Whatever the lists could mean, before the files have said which commas belong to a name."""
    names = [name.strip() for text in lists for name in (text, *text.split(","))]
    return [tag for name in names for tag in (name, rate_channel(name)) if tag]


class Tags:
    """The tags of a survey, with "{unit}" in place of each unit that an output's pattern finds."""

    def __init__(self, history: History, typed: Sequence[str]) -> None:
        self._history, self._catalog = history, history.catalog
        patterns = [unit_pattern(name) for name in possible_tags(typed) if UNIT in name]
        names = [name for tag in self._catalog.seen for name in spellings(tag)]
        self._units = sorted(
            {found["unit"] for p in patterns for name in names if (found := p.fullmatch(name))}
        )
        self._places = {tag: self._place(tag) for tag in self._catalog.seen}
        self.all = list(dict.fromkeys(tag for tag, _ in self._places.values()))

    def _place(self, tag: str) -> tuple[str, str | None]:
        for unit in sorted(self._units, key=len, reverse=True):
            general = re.sub(rf"(?<![A-Za-z0-9]){re.escape(unit)}(?![0-9])", UNIT, tag, count=1)
            if general != tag:
                return general, unit
        return tag, None

    def slices(self) -> Iterator[list[SampleBlock]]:
        for blocks in self._history.slices():
            places = [(block, *self._places[block.channel]) for block in blocks]
            yield [
                replace(block, unit=unit, channel=tag)
                for block, tag, own in places
                for unit in ([own] if own else self._units or [block.unit])
            ]

    def measure(self, tag: str) -> str:
        return self._history.measures.get(self._of_first_unit(tag), "")

    def description(self, tag: str) -> str:
        return self._history.descriptions.get(self._of_first_unit(tag), "")

    def _of_first_unit(self, tag: str) -> str:
        return tag.replace(UNIT, self._units[0]) if self._units else tag

    def _find(self, name: str) -> list[str]:
        concrete = [name.replace(UNIT, unit) for unit in self._units] if UNIT in name else [name]
        return list(
            dict.fromkeys(self._places[tag][0] for each in concrete for tag in self._catalog.look_up(each))
        )

    def resolve(self, lists: Sequence[str], flag: str) -> list[tuple[str, bool]]:
        """Each tag that is named, and whether its rate of change is meant."""
        resolved = []
        for text in lists:
            parts = text.split(",")
            while parts:
                # A tag may hold commas, so the longest run of parts that is a tag is taken.
                sizes = range(len(parts), 1, -1)
                size = next((n for n in sizes if self._find(",".join(parts[:n]).strip())), 1)
                name, parts = ",".join(parts[:size]).strip(), parts[size:]
                if name:
                    rate = None if self._find(name) else rate_channel(name)
                    resolved.append((self._only(rate or name, flag), rate is not None))
        if not resolved:
            raise UserError(f"{flag} names no tag. Give tags as the file spells them, with commas between.")
        return list(dict.fromkeys(resolved))

    def _only(self, name: str, flag: str) -> str:
        found = self._find(name)
        if len(found) != 1:
            raise UserError(f"{flag}: no one tag is named {quoted(name)}; {self._catalog.advice(name)}")
        return found[0]


def channel_names(tags: Iterable[str]) -> dict[str, str]:
    """A tag that is fit to be a channel's name stays as it is."""
    tags = list(tags)
    names = {tag: tag for tag in tags if re.fullmatch(CHANNEL_NAME, tag)}
    taken = {name.lower() for name in names}
    for tag in (tag for tag in tags if tag not in names):
        letters = unicodedata.normalize("NFKD", spellings(tag)[-1].replace(UNIT, "").casefold())
        stem = "_".join(re.findall(r"[a-z0-9]+", re.sub(r"[\u0300-\u036f]", "", letters)))
        stem = stem[-LONGEST_NAME:].lstrip("_")
        name = stem = stem if stem[:1].isalpha() else f"tag_{stem}".rstrip("_")
        copy = 1
        while name in taken:
            copy += 1
            name = f"{stem}_{copy}"
        names[tag] = name
        taken.add(name)
    return names
