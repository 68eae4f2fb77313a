"""Spreadsheets: xlsx, xlsb, xls and ods."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from producers.historian.counts import listed, quoted
from producers.historian.sheet import Chunk, Row, RowShape, Sheet, columns_of, head_of, trimmed
from producers.historian.words import folded
from topics.errors import UserError

CHUNK_CELLS = 200_000


def spelled(cell: Any) -> str:
    """A typed cell as text that has one reading."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # As text, 1.234 might be a thousand and more.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, timedelta):
        minutes, ms = divmod(round(cell.total_seconds() * 1000), 60_000)
        return f"{minutes // 60:02}:{minutes % 60:02}:{ms / 1000:06.3f}"
    return str(cell)


class WorkbookSheet(Sheet):
    in_workbook = True

    def __init__(self, name: str, sheet: CalamineSheet, title: str) -> None:
        self.name, self.path, self.title = f"{name}, sheet {quoted(sheet.name)}", name, title
        self._sheet = sheet

    def _rows(self, first_line: int) -> Iterator[list[str]]:
        rows = islice(self._sheet.iter_rows(), first_line - 1, None) if self._sheet.height else ()
        return ([spelled(cell) for cell in row] for row in rows)

    def head(self, first_line: int) -> list[Row]:
        return head_of(Row(line, cells) for line, cells in enumerate(self._rows(first_line), first_line))

    def count_lines(self, first_line: int) -> int:
        return sum(1 for _ in self._rows(first_line))

    def chunks(self, first_line: int, shape: RowShape) -> Iterator[Chunk]:
        source = self._rows(first_line)
        while rows := list(islice(source, max(1, CHUNK_CELLS // shape.width))):
            yield chunk_of(rows, first_line, shape)
            first_line += len(rows)


def chunk_of(rows: list[list[str]], first_line: int, shape: RowShape) -> Chunk:
    return Chunk(
        np.arange(first_line, first_line + len(rows)),
        columns_of(rows, shape.columns),
        lambda row: trimmed(rows[row]),
        lambda row: "\t".join(rows[row]),
    )


def workbook_sheets(path: Path, name: str, title: str, chosen: Sequence[str]) -> Iterator[Sheet]:
    try:
        # Given a path, the library would go by its extension.
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
            for choice in chosen:
                if folded(choice) not in map(folded, names):
                    raise UserError(
                        f"{name} has no sheet {quoted(choice)}; give --sheet one of {listed(names)}."
                    )
            for sheet in names:
                if not chosen or folded(sheet) in map(folded, chosen):
                    is_unnamed = len(names) == 1 and sheet.rstrip("1 ").isalpha() and sheet.endswith("1")
                    yield WorkbookSheet(name, book.get_sheet_by_name(sheet), title if is_unnamed else sheet)
    except CalamineError as error:
        raise UserError(
            f"{name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV, with no password."
        ) from None
