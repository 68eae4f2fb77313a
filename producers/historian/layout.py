"""What each column of a table is for: wide, long, or a time column per tag."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from producers.historian.catalog import spellings
from producers.historian.header import Table, is_number, mostly
from producers.historian.quality import could_be_quality
from producers.historian.read_options import ReadOptions
from producers.historian.sheet import RowShape, Sheet, cell_at
from producers.historian.time_columns import best_of, column_named, time_sources, times_of_values
from producers.historian.time_spellings import kind_of_time
from producers.historian.times import TimeSource
from producers.historian.words import (
    DESCRIPTION_WORDS,
    MEASURE_WORDS,
    QUALITY_WORDS,
    TAG_WORDS,
    VALUE_WORDS,
    folded,
    is_measure,
    is_numbering,
    is_surely_measure,
    names_time,
    names_units,
    role_word,
    split_ending,
    split_measure,
)

# "FI-101_2021-10" is one month's file of the tag "FI-101".
DATE_ENDING = re.compile(r"[ _.-]+(19|20)\d\d([ _.-]?[01]\d([ _.-]?[0-3]\d)?)?$")
# A column with more whole numbers than this would tell any lines apart, by chance.
FEW_NUMBERS = 6


@dataclass(frozen=True)
class ValueColumn:
    column: int
    time: TimeSource
    names: tuple[str, ...] = ()  # of its tag, the best first; none in a long table
    quality: int | None = None
    measure: str = ""  # its engineering unit
    fallback: int | None = None  # holds the value where `column` is empty
    description: str = ""


@dataclass
class Layout:
    table: Table
    values: list[ValueColumn]
    tag_columns: list[int] = field(default_factory=list)  # a long table's: the tag, and any prefix of it
    unit_column: int | None = None
    spare_text: list[str] = field(default_factory=list)  # columns that might tell units apart
    unit_choices: list[int] = field(default_factory=list)  # columns that are worth a trial as the unit
    # A long table's columns that say more of each tag.
    measure_column: int | None = None
    description_column: int | None = None
    is_titled: bool = False  # a tag's name comes from above the header
    other_times: list[str] = field(default_factory=list)

    @property
    def is_long(self) -> bool:
        return bool(self.tag_columns)

    def shape(self, values: Iterable[ValueColumn], with_details: bool) -> RowShape:
        keys = {*self.tag_columns, self.unit_column, *self.values[0].time.columns}
        cells = {
            c for value in values for c in (value.column, value.fallback, value.quality, *value.time.columns)
        }
        qualities = {value.quality for value in values if value.quality and self.table.filled[value.quality]}
        one_time = len({value.time for value in self.values}) == 1
        needed = keys | cells if self.is_long else keys | qualities if one_time else {0}
        if self.is_long and not qualities:
            needed -= {self.values[0].quality}
        least = max(column for column in needed if column is not None) + 1
        details = (self.measure_column, self.description_column) if with_details else ()
        columns = {*keys, *cells, *self.watched, *details}
        return RowShape(len(self.table.names), least, tuple(sorted(c for c in columns if c is not None)))

    @property
    def watched(self) -> list[int]:
        """The columns that surely hold names of equipment. Under "Pump", 0 and 1 may be its state."""
        names = self.table.names
        return [
            column
            for column in self.unit_choices
            if names_units(names[column])
            and (is_numbering(names[column]) or not self.table.is_numeric(column))
        ]


def holds_measures(units: list[str], tags: list[str] | None) -> bool:
    """Whether a `unit` column says t/h and degC rather than which unit of the plant."""
    if not any(map(is_surely_measure, set(units))):
        return False
    one_for_each_tag = tags is not None and len(set(zip(tags, units, strict=True))) == len(set(tags))
    return one_for_each_tag or mostly(is_measure, list(filter(None, units)))


class LayoutFinder:
    def __init__(
        self, table: Table, sheet: Sheet, options: ReadOptions, is_wanted: Callable[[str], bool]
    ) -> None:
        self.table, self.sheet, self.options, self.is_wanted = table, sheet, options, is_wanted
        self.sources, self.time_columns = time_sources(table, sheet, options.time_column, is_wanted)
        self.free = [column for column in range(len(table.names)) if column not in self.time_columns]

    def find(self, units_are_measures: bool, unit_heading: str | None) -> Layout | None:
        """`unit_heading` is that of a column to take for the unit, if the table has one."""
        table = self.table
        if not self.sources:
            return None
        tried = [c for c in self.free if unit_heading and folded(table.names[c]) == folded(unit_heading)]
        unit = tried[0] if tried else self._unit_column()
        self.free = [column for column in self.free if column != unit]
        layout = self._long() or self._wide()
        if not layout.values:
            return None
        if unit is not None:
            tags = table.columns[layout.tag_columns[0]] if layout.is_long else None
            if (
                tried
                or self.options.unit_column
                or not (units_are_measures or holds_measures(table.columns[unit], tags))
            ):
                layout.unit_column = unit
        if layout.is_long:
            of_measures = [unit] if layout.unit_column is None else []
            named = self._ranked((*MEASURE_WORDS, "unit"))
            layout.measure_column = next(iter([*named, *of_measures]), None)
            layout.description_column = next(iter(self._ranked(DESCRIPTION_WORDS)), None)
        qualities = {value.quality for value in layout.values}
        spare = [c for c in self.free if c not in (*layout.tag_columns[:1], *qualities) and table.names[c]]
        layout.spare_text = [table.names[c] for c in spare if table.filled[c] and not table.is_numeric(c)]
        if layout.unit_column is None:
            choices = [column for column in spare if self._may_hold_units(column, layout)]
            layout.unit_choices = sorted(choices, key=table.is_numeric)
        used = {column for value in layout.values for column in value.time.columns}
        layout.other_times = [
            table.names[source.column] for source in self.sources if source.column not in used
        ]
        return layout

    def _may_hold_units(self, column: int, layout: Layout) -> bool:
        table, name, cells = self.table, self.table.names[column], self.table.filled[column]
        if (
            not cells
            or self.is_wanted(name)
            or table.holds_states(column)
            or table.words[column] in VALUE_WORDS
        ):
            return False
        if column in layout.tag_columns or table.words[column] in MEASURE_WORDS:
            return False
        variety = len(set(cells))
        if not table.is_numeric(column):
            return 2 * variety <= len(table.body) or names_units(name)
        most = len(table.body) // 2 if names_units(name) or is_numbering(name) else FEW_NUMBERS
        return variety <= most and mostly(str.isdigit, cells)

    def _unit_column(self) -> int | None:
        name = self.options.unit_column
        if name and folded(name) != "none":
            return column_named(self.table, name, "--unit-column", self.sheet)
        columns = [column for column in self.free if folded(self.table.names[column]) == "unit"]
        return columns[0] if len(columns) == 1 and not name and not self.is_wanted("unit") else None

    def _ranked(self, words: tuple[str, ...]) -> list[int]:
        named = [column for column in self.free if self.table.words[column] in words]
        return sorted(named, key=lambda column: words.index(self.table.words[column]))

    def _qualities(self, is_long: bool = False) -> list[int]:
        if self.options.quality == "none":
            return []
        table = self.table
        named = [c for c in self._ranked(QUALITY_WORDS) if is_long or could_be_quality(table.filled[c])]
        named = [column for column in named if not self.is_wanted(table.names[column])]
        if self.options.quality in ("wonderware", "ip21", "boolean"):
            named.sort(key=lambda column: table.words[column] == "opcquality")
        return sorted(named, key=lambda column: not table.filled[column])

    def _long(self) -> Layout | None:
        table = self.table
        if self._has_wanted_column() and not self.options.tag_column:
            return None
        others = [c for c in self.free if table.words[c] not in TAG_WORDS + QUALITY_WORDS + MEASURE_WORDS]
        numeric = [column for column in others if table.is_numeric(column)]
        states = [column for column in others if table.holds_states(column)]
        alone = numeric or (states if self._ranked(TAG_WORDS) else [])
        values = self._ranked(VALUE_WORDS) or (alone if len(alone) == 1 else [])
        if not values or len({table.words[column] for column in values}) < len(values):
            return None
        texts = [c for c in others if c not in (*values, *numeric, *states) and table.columns[c][0]]
        if (tag := self._tag_column(texts, values[0], len(numeric))) is None:
            return None
        prefix = [c for c in self.free if table.words[c] == "measurement" and table.words[tag] == "field"]
        whole = next((column for column in values[1:] if table.words[column] == "intvalue"), None)
        quality = next(iter(self._qualities(is_long=True)), None)
        value = ValueColumn(values[0], best_of(self.sources, table), quality=quality, fallback=whole)
        return Layout(table, [value], [tag, *prefix[:1]])

    def _tag_column(self, texts: list[int], value: int, numeric_columns: int) -> int | None:
        """The column that is named, that holds a wanted tag, that is headed as tags are, or that looks it."""
        table, headed = self.table, self._ranked(TAG_WORDS)
        if self.options.tag_column:
            return column_named(table, self.options.tag_column, "--tag-column", self.sheet)
        known = [column for column in headed + texts if any(map(self.is_wanted, set(table.columns[column])))]
        headed = [c for c in headed if any(role_word(cell) not in VALUE_WORDS for cell in table.filled[c])]
        if known or headed:
            return (known or headed)[0]
        if numeric_columns > 1 or any(map(self.is_wanted, self._titles())):
            return None
        texts = [column for column in texts if mostly(bool, table.columns[column])]
        texts = [
            c for c in texts if not could_be_quality(table.filled[c]) and not is_measure(table.filled[c][0])
        ]
        times = table.columns[self.sources[0].column]
        if table.words[value] in VALUE_WORDS:
            return next((column for column in texts if len(set(table.filled[column])) > 1), None)
        return next(iter(texts), None) if table.header is None or len(set(times)) < len(times) else None

    def _has_wanted_column(self) -> bool:
        return any(
            self.is_wanted(self.table.names[c])
            and self.table.words[c] not in TAG_WORDS
            and self.table.holds_values(c)
            for c in self.free
        )

    def _wide(self) -> Layout:
        table = self.table
        own = self._own_qualities()
        shared = [column for column in self._qualities() if column not in own.values()]
        is_role = {*own.values(), *shared}
        columns = [c for c in self.free if c not in is_role and (table.names[c] or table.filled[c])]
        if not columns:
            return Layout(table, [])
        times = times_of_values(self.sources, columns, table, self.sheet)
        numeric = [column for column in columns if table.is_numeric(column) and table.names[column]]
        is_per_tag = len(set(times.values())) > 1
        layout = Layout(table, [])
        repeats = Counter(folded(table.names[column]) for column in columns)
        for column in columns:
            name = table.names[column]
            is_generic = table.words[column] in VALUE_WORDS and not self.is_wanted(name)
            is_alone = numeric in ([], [column]) and (is_generic or len(columns) == 1)
            if is_per_tag and (is_generic or not name or (is_number(name) and not self.is_wanted(name))):
                names, layout.is_titled = self._names_above(column, times[column]), True
            elif is_alone and not is_per_tag and (is_generic or not name):
                names, layout.is_titled = self._titles(), True
            elif name and repeats[folded(name)] > 1 and (group := self._group_of(column)):
                names = (
                    (group, f"{group} {name}") if is_generic else (f"{group} {name}", name, f"{group}.{name}")
                )
            else:
                names = (name,)
            quality = own.get(column) or self._shared_quality(column, columns, shared)
            measure, description = self._measure_of(column), self._description_of(column)
            layout.values.append(
                ValueColumn(column, times[column], names, quality, measure, None, description)
            )
        return layout

    def _own_qualities(self) -> dict[int, int]:
        """Columns such as "FI-101 Quality", by the value column whose name they extend."""
        table, found = self.table, dict[int, int]()
        stems = {folded(stem): column for column in self.free for stem in spellings(table.names[column])}
        for column in self.free if self.options.quality != "none" else ():
            parts = split_ending(table.names[column], (*QUALITY_WORDS, "q"))
            if not parts or folded(parts[0]) not in stems or self.is_wanted(table.names[column]):
                continue
            if could_be_quality(table.filled[column]) or 2 * len(table.filled[column]) < len(table.body):
                found.setdefault(stems[folded(parts[0])], column)
        return found

    def _shared_quality(self, column: int, columns: list[int], qualities: list[int]) -> int | None:
        """A heading that repeats belongs to the value before it; one that stands alone, to the whole row."""
        words = Counter(self.table.words[quality] for quality in qualities)
        if max(words.values(), default=0) <= 1 and len(self.sources) == 1:
            return next(iter(qualities), None)
        end = min((c for c in (*columns, *self.time_columns) if c > column), default=len(self.table.names))
        return next((quality for quality in qualities if column < quality < end), None)

    def _labels(self, cells: Iterable[str]) -> list[str]:
        """The cells that could be a tag, those that are wanted first."""
        labels = [
            cell
            for cell in dict.fromkeys(cells)
            if self.is_wanted(cell)
            or not (
                role_word(cell) in ("", *VALUE_WORDS, *TAG_WORDS, *QUALITY_WORDS)
                or cell.endswith(":")
                or names_time(cell)
                or kind_of_time(cell)
                or is_surely_measure(cell)
            )
        ]
        return sorted(labels, key=lambda cell: not self.is_wanted(cell))

    def _names_above(self, column: int, time: TimeSource) -> tuple[str, ...]:
        span = range(column, min(column, time.column) - 1, -1)
        return tuple(self._labels(cell_at(row, c) for row in reversed(self.table.above) for c in span)[:1])

    def _titles(self) -> tuple[str, ...]:
        """The name of a sheet's only tag: from a line above, or else that of the file."""
        rows = [
            [part.strip() for cell in row for part in re.split(r"[:=]\s", cell, maxsplit=1)]
            for row in self.table.above
        ]
        labelled = [row[1] for row in rows if len(row) > 1 and role_word(row[0]) in TAG_WORDS]
        wanted = [cell for row in rows for cell in row if self.is_wanted(cell)]
        title = self.sheet.title
        own = [title] if self.is_wanted(title) else [DATE_ENDING.sub("", title), title]
        return tuple(dict.fromkeys(self._labels(labelled + wanted)[:1] + own))

    def _group_of(self, column: int) -> str:
        """A merged heading over several columns is stored in the first of them."""
        row = self.table.above[self.table.header - 1] if self.table.header else []
        return (
            next((cell for cell in reversed(row[: column + 1]) if cell), "")
            if sum(map(bool, row)) > 1
            else ""
        )

    def _description_of(self, column: int) -> str:
        rows = [row for index, row in enumerate(self.table.above) if index != self.table.header and column]
        return next((cell_at(row, column) for row in rows if role_word(row[0]) in DESCRIPTION_WORDS), "")

    def _measure_of(self, column: int) -> str:
        others = [cell_at(row, column) for i, row in enumerate(self.table.above) if i != self.table.header]
        in_name = split_measure(self.table.names[column])[1]
        return in_name or next((cell.strip("[]") for cell in reversed(others) if is_measure(cell)), "")
