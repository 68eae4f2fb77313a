"""A time that is spread over columns for the year, the month, the day, the hour and so on.

The sheet is shown to the rest of the reader with one written time in place of those columns.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from producers.historian.sheet import Cells, Chunk, Row, RowShape, Sheet, cell_at, distinct
from producers.historian.time_spellings import kind_of_time, month_of
from producers.historian.words import folded, names_time, role_word

HEADINGS = {
    "year": "year yr yyyy yy y jahr année annee an año ano anno jaar rok год 年",
    "month": "month mon mo mth mm m monat mois mes mês mese maand месяц 月",
    "day": "day dy dd d dayofmonth date tag jour día dia giorno dag день 日",
    "doy": "doy dayofyear yearday yday julianday jday jd day",
    "hhmm": "hhmm hourminute hourmin hrmn hrmin time",
    "hour": "hour hours hr hh h hourofday hourending stunde std heure hora ora uur час 时 時",
    "minute": "minute minutes min mins mn mi mm m minuten minuto minuut минута 分",
    "second": "second seconds sec secs ss s sekunde sek seconde segundo secondo секунда 秒",
}
# Each part counts only beside the one before it, as "mm" may be rain and "min" a least value.
FOLLOWS = {"month": "year", "day": "month", "doy": "year", "minute": "hour", "second": "minute"}
RANGES = {
    "year": (0, 2100),
    "month": (1, 12),
    "day": (1, 31),
    "doy": (1, 366),
    "hhmm": (0, 2400),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
WORDS = {part: words.split() for part, words in HEADINGS.items()}
SAMPLE_ROWS = 60


def digits_of(part: str, cell: str) -> str | None:
    """The cell as its part of a written time; None if it cannot be one."""
    if part == "month" and cell[:1].isalpha():
        return f"{month:02}" if (month := month_of(cell)) else None
    found = re.fullmatch(r"([0-9]{1,4})(?:[.,]([0-9]*))?", cell)
    if not found or not RANGES[part][0] <= (number := int(found[1])) <= RANGES[part][1]:
        return None
    if fraction := (found[2] or "").rstrip("0"):
        return f"{number:02}.{fraction[:9]}" if part == "second" else None
    if part == "year":
        return (
            str(number + (2000 if number < 70 else 1900))
            if number < 100
            else f"{number}" * (number > 1900) or None
        )
    if part == "hhmm":
        return f"{number // 100:02}:{number % 100:02}" if number % 100 < 60 else None
    return f"{number:02}"


def date_of(year: str, day_of_year: str) -> str:
    if year.isdecimal() and day_of_year.isdecimal() and 1900 < int(year) <= 2100 and int(day_of_year) <= 366:
        day = date(int(year), 1, 1) + timedelta(int(day_of_year) - 1)
        if day.year == int(year):
            return day.isoformat()
    return f"{year} day {day_of_year}"


@dataclass(frozen=True)
class TimeParts:
    columns: dict[str, int]  # from the year down; from the hour down where the date has a column of its own
    headings: tuple[str, ...]

    @property
    def home(self) -> int:
        """The column that shows the whole time."""
        return min(self.columns.values())

    def _pieces(self) -> list[tuple[str, tuple[str, ...]]]:
        """The mark before each piece of the written time, and the parts that it is made of."""
        marks = {"year": "", "month": "-", "day": "-", "hhmm": " ", "hour": " ", "minute": ":", "second": ":"}
        if "doy" in self.columns:
            return [("", ("year", "doy")), *((marks[part], (part,)) for part in list(self.columns)[2:])]
        return [(marks[part], (part,)) for part in self.columns]

    def _piece(self, parts: tuple[str, ...], cells: Sequence[str]) -> str:
        # What is no such part stays as it is, and in brackets, so that the time is rejected and shown.
        texts = [digits_of(part, cell) or f"({cell})" for part, cell in zip(parts, cells, strict=True)]
        if parts == ("hour",) and "minute" not in self.columns:
            return texts[0] + ":00"
        return date_of(*texts) if len(texts) > 1 else texts[0]

    def joined_row(self, cells: list[str]) -> list[str]:
        own = [cell_at(cells, column) for column in self.columns.values()]
        if tuple(own) == self.headings:
            time = " ".join(["Time", *re.findall(r"[\[(].*?[\])]", "".join(own))])
        elif any(digits_of(part, cell) for part, cell in zip(self.columns, own, strict=True)):
            by_part = dict(zip(self.columns, own, strict=True))
            pieces = (
                mark + self._piece(parts, [by_part[p] for p in parts]) for mark, parts in self._pieces()
            )
            time = "".join(pieces).strip()
        else:
            return cells
        hidden = set(self.columns.values())
        return [time if c == self.home else "" if c in hidden else cell for c, cell in enumerate(cells)]

    def joined_column(self, columns: dict[int, Cells]) -> Cells:
        pieces = []
        for mark, parts in self._pieces():
            cells = [columns[self.columns[part]].cast(pa.string()).fill_null("") for part in parts]
            texts, index = distinct(pc.binary_join_element_wise(*cells, "\0"))
            written = [
                mark + self._piece(parts, [cell.strip() for cell in text.split("\0")]) for text in texts
            ]
            pieces.append(pa.array(written, pa.string()).take(index))
        return pc.binary_join_element_wise(*pieces, "")


def parts_under(header: list[str], body: list[list[str]]) -> dict[str, int]:
    """The columns whose heading and cells both fit a part."""
    words, found = [role_word(name) for name in header], dict[str, int]()
    for part in HEADINGS:
        rival = {"doy": "day", "hour": "hhmm"}.get(part)
        if rival in found or (part in FOLLOWS and FOLLOWS[part] not in found):
            continue
        if part == "hhmm" and any(word in WORDS["hour"] for word in words):
            continue
        for column, word in enumerate(words):
            if word not in WORDS[part] or column in found.values():
                continue
            is_beside = part not in FOLLOWS or min(abs(column - other) for other in found.values()) <= 2
            cells = [cell_at(row, column) for row in body]
            fits = 4 * sum(digits_of(part, cell) is not None for cell in cells) >= 3 * len(cells)
            # Under "Time", 0 to 24 are likelier hours than the first minutes of a day.
            is_doubtful = word == "time" and not any(len(cell) > 2 for cell in cells)
            if is_beside and fits and not is_doubtful:
                found[part] = column
                break
    return found


def heads_a_date(cells: list[str]) -> bool:
    words = set(map(role_word, cells))
    has = {part: not words.isdisjoint(WORDS[part]) for part in ("year", "month", "day", "doy")}
    return has["year"] and (has["doy"] or (has["month"] and has["day"]))


def find_parts(rows: list[Row], time_column: str | None = None) -> TimeParts | None:
    """Beside a whole written time, columns such as `hour` are ordinary tags."""
    filled = [row.cells for row in rows if any(row.cells)]
    for index, header in enumerate(filled):
        if any(cell[:1].isdigit() for cell in header[:3]) or not (
            heads_a_date(header)
            or any(role_word(cell) in WORDS["hour"] + WORDS["hhmm"][:-1] for cell in header)
        ):
            continue
        below = filled[index + 1 : index + 1 + SAMPLE_ROWS]
        body = [row for row in below if any(cell[:1].isdigit() for cell in row)]
        if body and (columns := usable_parts(header, body)):
            named = [
                c for c, name in enumerate(header) if time_column and folded(name) == folded(time_column)
            ]
            if "year" in columns and named and named[0] not in columns.values():
                return None
            return TimeParts(columns, tuple(header[column] for column in columns.values()))
    return None


def usable_parts(header: list[str], body: list[list[str]]) -> dict[str, int]:
    def is_stamp(column: int, kind: str) -> bool:
        """Whether numbers that could be times are. A row's number soon reaches a spreadsheet's days."""
        return names_time(cell_at(header, column)) or (column == 0 and kind != "days")

    found = parts_under(header, body)
    kinds = {
        column: kind
        for column, cell in enumerate(body[len(body) // 2])
        if column not in found.values()
        and (kind := kind_of_time(cell))
        and (kind in ("stamp", "date", "clock") or is_stamp(column, kind))
    }
    dates = [column for column, kind in kinds.items() if kind != "clock"]
    of_day: dict[str, int] = {
        part: found[part] for part in ("hhmm", "hour", "minute", "second") if part in found
    }
    if "clock" in kinds.values():
        of_day = {}
    if not dates:
        of_date = {part: found[part] for part in ("year", "month", "day") if "day" in found}
        of_date = of_date or {part: found[part] for part in ("year", "doy") if "doy" in found}
        return of_date | of_day if of_date else {}
    days = [cell_at(row, dates[0]) for row in body]
    is_day = all(
        kind_of_time(day) in ("date", "digits-8") or re.search(r" 00?:00(:00)?$", day) for day in days
    )
    times = {(day, *(cell_at(row, c) for c in of_day.values())) for day, row in zip(days, body, strict=True)}
    # Running hours beside each day's date are no time of day: they do not tell one day's lines apart.
    is_close = bool(of_day) and abs(min(of_day.values()) - dates[0]) == 1
    return of_day if is_day and is_close and len(times) > 2 * len(set(days)) else {}


class JoinedSheet(Sheet):
    def __init__(self, sheet: Sheet, parts: TimeParts) -> None:
        self._sheet, self._parts = sheet, parts
        self.name, self.path, self.title = sheet.name, sheet.path, sheet.title
        self.delimiter, self.in_workbook = sheet.delimiter, sheet.in_workbook
        self._copy_encoding()

    def _copy_encoding(self) -> None:
        self.encoding_advice = self._sheet.encoding_advice
        self.encoding_is_doubtful = self._sheet.encoding_is_doubtful

    def head(self, first_line: int) -> list[Row]:
        return [Row(line, self._parts.joined_row(cells)) for line, cells in self._sheet.head(first_line)]

    def count_lines(self, first_line: int) -> int:
        return self._sheet.count_lines(first_line)

    def chunks(self, first_line: int, shape: RowShape) -> Iterator[Chunk]:
        own = self._parts.columns.values()
        wider = RowShape(shape.width, max(shape.least, max(own) + 1), tuple(sorted({*shape.columns, *own})))
        for chunk in self._sheet.chunks(first_line, wider):
            self._copy_encoding()
            yield self._joined(chunk)

    def _joined(self, chunk: Chunk) -> Chunk:
        columns = chunk.columns | {self._parts.home: self._parts.joined_column(chunk.columns)}
        return replace(chunk, columns=columns, cells=lambda row: self._parts.joined_row(chunk.cells(row)))
