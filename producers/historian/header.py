"""Find the table in a sheet's first rows: where its data starts, and which row names its columns."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import mode

from producers.historian.counts import quoted
from producers.historian.numbers import rough_number
from producers.historian.sheet import Row, Sheet, cell_at
from producers.historian.states import are_states
from producers.historian.time_spellings import ZEROED, kind_of_time
from producers.historian.words import TIME_WORDS, VALUE_WORDS, is_surely_measure, names_time, role_word
from topics.errors import UserError

HEAD_CELLS = 60_000
DATED = ("stamp", "date")


@dataclass
class Table:
    above: list[list[str]]  # every row before the data, the header among them
    header: int | None  # its index among them
    names: list[str]
    body: list[list[str]]  # a sample of the data
    first_line: int
    lines_above: int
    blanks_above: int

    @cached_property
    def columns(self) -> list[list[str]]:
        return [[cell_at(row, column) for row in self.body] for column in range(len(self.names))]

    @cached_property
    def filled(self) -> list[list[str]]:
        return [[cell for cell in cells if cell] for cells in self.columns]

    @cached_property
    def words(self) -> list[str]:
        return [role_word(name) for name in self.names]

    def typical(self, column: int) -> str:
        """A cell of the column's commonest shape."""
        shapes = [cell.translate(ZEROED) for cell in self.filled[column]]
        return self.filled[column][shapes.index(mode(shapes))] if shapes else ""

    def is_numeric(self, column: int) -> bool:
        sample = self.filled[column][:: max(1, len(self.body) // 50)]
        return 3 * sum(rough_number(cell) is not None for cell in sample) > len(sample)

    def holds_states(self, column: int) -> bool:
        return are_states(self.filled[column][:: max(1, len(self.body) // 50)])

    def holds_values(self, column: int) -> bool:
        return self.is_numeric(column) or self.holds_states(column)


def mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    """One damaged cell does not change what a column is."""
    return bool(cells) and sum(bool(test(cell)) for cell in cells) >= 0.95 * len(cells)


def is_number(cell: str) -> bool:
    return rough_number(cell) is not None


def is_dated(cells: list[str]) -> bool:
    return any(kind_of_time(cell) in DATED for cell in cells if len(cell) > 5)


def is_header_like(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    worded = [cell for cell in filled if not is_number(cell) and not kind_of_time(cell)]
    is_wordy = len(worded) == len(filled) or (worded and names_time(worded[0]) and len(worded[0]) < 20)
    return len(filled) >= 2 and bool(is_wordy) and not is_dated(filled)


def data_test(rows: list[Row]) -> Callable[[list[str]], bool]:
    """A data row has a written date or, in a sheet of few of those, a number that can be a time."""
    late = [row.cells for row in rows[len(rows) // 2 :] if any(row.cells)][-50:]
    if not late or 2 * sum(map(is_dated, late)) >= len(late):
        return is_dated
    kinds = Counter(
        (kind == "days", column)
        for cells in late
        for column, cell in enumerate(cells)
        if (kind := kind_of_time(cell)) and kind not in (*DATED, "clock")
    )
    steady = sorted(key for key, count in kinds.items() if 2 * count > len(late))
    if not steady or 4 * sum(is_dated(row.cells) for row in rows) > len(rows):
        return is_dated
    return lambda cells: kind_of_time(cell_at(cells, steady[0][1])) is not None


def build_of(cells: list[str]) -> tuple[int, int | None]:
    """A row's length, and the place of its first time."""
    return len(cells), next((column for column, cell in enumerate(cells) if kind_of_time(cell)), None)


def data_runs(rows: list[Row]) -> list[tuple[int, list[int]]]:
    """Each run of data rows, after the width of its header. A logger's remark does not end a run."""
    is_data = data_test(rows)
    runs: list[tuple[int, list[int]]] = []
    names: set[str] = set()
    between: list[list[str]] = []
    for index, row in enumerate(rows):
        if len(row.cells) > 1 and is_data(row.cells):
            words = {role_word(cell) for cells in between for cell in cells} - {""}
            is_header = not words.isdisjoint({*names, *TIME_WORDS})
            before = rows[runs[-1][1][-1]].cells if runs else []
            is_alike = not between or (
                any(map(is_number, before)) and build_of(before) == build_of(row.cells)
            )
            if not runs or is_header or not is_alike:
                runs.append((max((sum(map(bool, cells)) for cells in between), default=0), []))
                names |= words
            runs[-1][1].append(index)
            between = []
        elif is_header_like(row.cells):
            between.append(row.cells)
    return runs


def first_run(rows: list[Row]) -> list[int]:
    """The first run of data rows that is not a few dated lines of an export's details."""
    runs = data_runs(rows)
    for (width, run), (next_width, _) in pairwise(runs):
        has_numbers = any(is_number(cell) for index in run for cell in rows[index].cells)
        if has_numbers and (len(run) > 3 or width >= next_width):
            return run
    return runs[-1][1] if runs else []


def without_leading_details(rows: list[Row], run: list[int]) -> list[int]:
    """Drop a dated title, or a header of dates, that no header-like row sets apart from the data."""
    while len(run) > 1 and sum(map(bool, rows[run[0]].cells)) == 1 and run[1] > run[0] + 1:
        run = run[1:]
    return run


def find_table(sheet: Sheet, rows: list[Row], is_wanted: Callable[[str], bool]) -> Table | None:
    rows = rows[: max(100, HEAD_CELLS // max((len(row.cells) for row in rows), default=1))]
    if not (run := without_leading_details(rows, first_run(rows))):
        return None
    body, start = [rows[index].cells for index in run], run[0]
    kinds = {column: kind for column, cell in enumerate(body[0]) if (kind := kind_of_time(cell))}
    time_columns = [column for column, kind in kinds.items() if kind in DATED] or list(kinds)
    time_column = time_columns[0]
    while start and is_damaged_data(rows[start - 1].cells, time_column):
        start -= 1
    above = [[re.sub(r"^[#;]\s*", "", row.cells[0]), *row.cells[1:]] for row in rows[:start] if row.cells]
    numeric = [
        c
        for c in range(len(body[0]))
        if c != time_column and any(is_number(cell_at(r, c)) for r in body[:20])
    ]

    def merit(index: int) -> tuple[int, ...]:
        cells = above[index]
        labels = [cell for cell in cells if re.search(r"\w", cell) and not is_surely_measure(cell)]
        has_time = any(names_time(cell_at(cells, column)) for column in time_columns)
        covers = 2 * sum(cell_at(cells, column) in labels for column in numeric) > len(numeric)
        has_value = any(role_word(cell) in VALUE_WORDS for cell in cells)
        is_of_measures = not has_time and 2 * len(labels) < sum(map(bool, cells))
        may_name_tags = (len(labels) > 1 or covers) and not is_of_measures
        wanted = len(set(filter(is_wanted, cells))) if may_name_tags else 0
        is_close = all(any(cells) for cells in above[index:])
        return has_time and has_value, wanted, covers, has_time, is_close, len(set(labels)), -index

    candidates = [index for index, cells in enumerate(above) if any(cells)]
    header = max(candidates, key=merit, default=None)
    names = fitted_names(sheet, rows[run[0]], above[header] if header is not None else [], body, time_column)
    blanks = [after.line - row.line for row, after in pairwise(rows[: start + 1]) if not any(row.cells)]
    return Table(above, header, names, body, rows[start].line, start - len(blanks), sum(blanks))


def is_damaged_data(cells: list[str], time_column: int) -> bool:
    """A row of numbers with a spoilt time is to be reported, not passed over as a title."""
    others = [cell for column, cell in enumerate(cells) if cell and column != time_column]
    time = cell_at(cells, time_column)
    is_spoilt = bool(re.search(r"\d", time)) and not names_time(time)
    return is_spoilt and bool(others) and 2 * sum(map(is_number, others)) >= len(others)


def fitted_names(
    sheet: Sheet, first: Row, names: list[str], body: list[list[str]], time_column: int
) -> list[str]:
    """One name, perhaps blank, for each cell of a usual row."""
    usual = Counter(map(len, body)).most_common(1)[0][0]
    named = max((column + 1 for column, name in enumerate(names) if name), default=0)
    overflowing = sum(any(row[len(names) :]) for row in body)
    if names and usual > len(names) and 2 * overflowing > len(body):
        if usual == len(names) + 1 and time_column and names_time(cell_at(names, time_column - 1)):
            return ["", *names]  # R heads no column of row names
        if named > 1 and not kind_of_time(cell_at(first.cells, named - 1)):
            raise UserError(
                f"{sheet.place(first.line)} has {len(first.cells)} cells, but the header has {len(names)}: "
                f"{quoted((sheet.delimiter or ',').join(first.cells))}. If the numbers hold commas, "
                "export them in quotes or with semicolons between cells; otherwise name every column."
            )
    return [cell_at(names, column) for column in range(max(named, usual))]
