"""Which columns hold the time, and which values each time belongs to."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from producers.historian.counts import listed, quoted
from producers.historian.header import DATED, Table, mostly
from producers.historian.sheet import Sheet, cell_at
from producers.historian.time_spellings import kind_of_time, spelling_of_cell
from producers.historian.times import TimeSource
from producers.historian.words import TAG_WORDS, TIME_WORDS, folded, names_time
from topics.errors import UserError

MIDNIGHT = re.compile(r".*[ T](00?:00(:00)?(\.0+)?|12:00(:00)? AM)")
DUMMY_DATE = re.compile(r"(1899-12-3[01]|19[07]0-01-01)[ T].*")
OFFSET_WORDS = ("timezone", "tz", "zone", "offset", "utcoffset", "zeitzone")
OFFSET = re.compile(r"(UTC|GMT)?[+-]\d\d:?\d\d|UTC|Z|[A-Z]{1,2}[ESD]T|MES?Z")
UNNAMED = re.compile(r"|index|__index_level_0__|Unnamed: 0")
MILLI_WORDS = ("millitm", "ms", "msec", "millis", "millisecond", "milliseconds")


def column_named(table: Table, name: str, flag: str, sheet: Sheet) -> int:
    for column, candidate in enumerate(table.names):
        if folded(candidate) == folded(name):
            return column
    raise UserError(
        f"{sheet.name} has no column {quoted(name)}; give {flag} one of {listed(table.names, 20)}."
    )


def kind_of_column(table: Table, column: int) -> str | None:
    sample = table.filled[column][:: max(1, len(table.filled[column]) // 30)]
    kinds = Counter("clock" if DUMMY_DATE.fullmatch(cell) else kind_of_time(cell) for cell in sample)
    if kinds["stamp"]:
        kinds["stamp"] += kinds.pop("date", 0)
    kind = max(kinds, key=lambda each: kinds[each] * (2 if each else 1), default=None)
    return "date" if kind == "stamp" and mostly(MIDNIGHT.fullmatch, table.filled[column]) else kind


def zone_in(name: str) -> tzinfo | None:
    """The zone of a column such as "Time (UTC+01:00)" or "Time [Europe/Berlin]"."""
    if place := re.search(r"[A-Z][a-z]+/[A-Za-z_]+", name):
        try:
            return ZoneInfo(place[0])
        except (KeyError, ValueError, OSError):
            pass
    utc = re.search(
        r"(?:(?<![A-Za-z])(?i:utc|gmt)|(?<=[a-z])(?:UTC|Utc))(?![a-z])(?: ?([+-])([01]?\d):?([0-5]\d)?)?",
        name,
    )
    # Windows labels a zone with its winter offset and its cities, whatever the season.
    if not utc or (utc[1] and re.search(r"\)\s*\w", name[utc.end() :])):
        return None
    offset = timedelta(hours=int(utc[2] or 0), minutes=int(utc[3] or 0))
    return timezone(-offset if utc[1] == "-" else offset)


def zone_details(table: Table) -> list[str]:
    """Lines above the header such as "Time zone: Europe/Berlin"."""
    lines = [" ".join(cells) for index, cells in enumerate(table.above) if index != table.header]
    found = [re.search(r"(?:time ?zone|zeitzone)(.*)", line, re.IGNORECASE) for line in lines]
    # A bare offset there may be only the one in force on the day of the export.
    return [detail[1] for detail in found if detail and not re.search(r"[+-]\d", detail[1])]


def time_sources(
    table: Table, sheet: Sheet, chosen: str | None, is_wanted: Callable[[str], bool]
) -> tuple[list[TimeSource], set[int]]:
    """The times that could stamp the values, left to right; and every column with any sort of time."""
    kinds = {column: kind for column in range(len(table.names)) if (kind := kind_of_column(table, column))}
    forced = column_named(table, chosen, "--time-column", sheet) if chosen else None
    has_written = any(kind in DATED for kind in kinds.values())

    def is_time(column: int) -> bool:
        name, cells = table.names[column], table.filled[column]
        if kinds[column] in (*DATED, "clock") or column == forced:
            return True
        if is_wanted(name) or names_time(name):
            return not is_wanted(name)
        unnamed = bool(UNNAMED.fullmatch(name)) or any(
            names_time(cell_at(row, column)) for row in table.above
        )
        in_order = cells in (sorted(cells), sorted(cells, reverse=True))
        return not has_written and in_order and (unnamed or (column == 0 and table.words[0] not in TAG_WORDS))

    kinds = {column: kind for column, kind in kinds.items() if is_time(column)}
    clocks = [column for column, kind in kinds.items() if kind == "clock"]
    sources = []
    for column, kind in kinds.items():
        if kind != "clock":
            is_day = kind in ("date", "digits-8") or (
                kind == "days" and mostly(str.isdigit, table.filled[column])
            )
            near = [clock for clock in (column + 1, column - 1) if clock in clocks] or clocks[
                : len(clocks) == 1
            ]
            clock = near[0] if is_day and near else None
            labels = [table.names[column], "" if clock is None else table.names[clock], *zone_details(table)]
            zone = next(filter(None, map(zone_in, labels)), None)
            sources.append(TimeSource(column, None if kind in DATED else kind, clock, zone=zone))
    if forced is not None:
        sources = [source for source in sources if forced in (source.column, source.clock)]
    else:
        sources = likeliest(sources, table)
    extras = [refined(source, table, kinds) for source in sources] if len(sources) == 1 else sources
    return extras, {*kinds, *(column for source in extras for column in source.columns)}


def variety(table: Table, source: TimeSource) -> float:
    """The share of a time's cells that differ from one another."""
    stamps = [cells for cells in zip(*(table.columns[c] for c in source.columns), strict=True) if any(cells)]
    return len(set(stamps)) / len(stamps)


def likeliest(sources: list[TimeSource], table: Table) -> list[TimeSource]:
    """Leave out times that hardly change, such as a query's start, and numbers beside a written time."""
    most = max((variety(table, source) for source in sources), default=0)
    varied = [
        source for source in sources if source.number == "microdays" or variety(table, source) > most / 4
    ]
    written = [source for source in varied if source.number is None]
    if not written and all(source.number == "microdays" for source in varied):
        written = [source for source in sources if source.number is None]
    kept = written or varied
    # A tag with no data at all still has its time column.
    names = {table.names[source.column] for source in kept} - {""}
    taken = {source.column for source in sources}
    empty = [TimeSource(c) for c, name in enumerate(table.names) if name in names and c not in taken]
    return sorted(kept + empty, key=lambda source: source.column)


def refined(source: TimeSource, table: Table, kinds: dict[int, str]) -> TimeSource:
    """Add what the columns beside a written time know: its milliseconds, or WinCC's serial number."""
    spelling = spelling_of_cell(table.typical(source.column if source.clock is None else source.clock))
    if source.number or not spelling:
        return source
    for column, word in enumerate(table.words):
        if (
            word in OFFSET_WORDS
            and not (spelling.sign or spelling.zone)
            and mostly(OFFSET.fullmatch, table.filled[column])
        ):
            source = replace(source, offset=column)
    if "fraction" in spelling.spans:
        return source
    after = max(source.columns) + 1
    if cell_at(table.words, after) in MILLI_WORDS and mostly(str.isdigit, table.filled[after]):
        return replace(source, millis=after)
    serial = next((column for column, kind in kinds.items() if kind == "microdays"), None)
    if serial is None:
        return source
    if variety(table, TimeSource(source.column, clock=0)) < 0.9 * variety(table, TimeSource(serial, clock=0)):
        return TimeSource(serial, "microdays")  # the tag in column 0 is logged more than once a second
    return replace(source, serial=serial)


def best_of(sources: list[TimeSource], table: Table) -> TimeSource:
    """Of several times for the same values, one that needs no zone, and else the most plainly named."""

    def rank(source: TimeSource) -> tuple[bool, int]:
        spelling = spelling_of_cell(table.typical(source.column))
        is_absolute = source.zone or (spelling and (spelling.zone or spelling.sign))
        word = table.words[source.column]
        return not is_absolute, TIME_WORDS.index(word) if word in TIME_WORDS else len(TIME_WORDS)

    return min(sources, key=rank)


def times_of_values(
    sources: list[TimeSource], values: list[int], table: Table, sheet: Sheet
) -> dict[int, TimeSource]:
    """With a time column per tag, each value goes with the time on its left (or else its right)."""
    used = [column for column in values if table.names[column] or table.filled[column]]
    numeric = [column for column in used if table.holds_values(column)] or used
    starts = [source.column for source in sources]
    if len(sources) == 1 or not numeric or not any(min(numeric) < start < max(numeric) for start in starts):
        return dict.fromkeys(values, best_of(sources, table))
    times_follow = max(numeric) < starts[-1] and min(numeric) < starts[0]

    def beside(column: int) -> TimeSource:
        if times_follow:
            return next((source for source in sources if source.column > column), sources[-1])
        return next((source for source in reversed(sources) if source.column < column), sources[0])

    shares = Counter(beside(column).column for column in numeric)
    headed_alike = len({table.words[start] for start in shares}) == 1
    agree = all(table.columns[start] == table.columns[starts[0]] for start in starts)
    if not (headed_alike or agree or (len(set(shares.values())) == 1 and len(shares) == len(sources))):
        names = listed(table.names[start] for start in starts)
        raise UserError(
            f"{sheet.place(table.first_line)}: the columns {names} all hold times, and it is unclear which "
            "values go with which. Name one with --time-column, or head each tag's time column alike."
        )
    return {column: beside(column) for column in values}
