"""One grid of cells, whichever kind of file it came from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Cells: TypeAlias = Any  # a pyarrow array of text or of floats, null where a cell is empty
Flags: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]

HEAD_ROWS = 1000
PADDING = " \t\n\"'\u00a0\u202f\u3000\u200b\u200e\u200f\ufeff"


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class RowShape:
    """What is wanted of each row."""

    width: int  # cells in a whole row
    least: int  # a row with fewer cells is of no use
    columns: tuple[int, ...]


@dataclass
class Chunk:
    """Consecutive rows, by column."""

    lines: Ints
    columns: dict[int, Cells]
    cells: Callable[[int], list[str]]  # every cell of one row
    text: Callable[[int], str]
    faults: dict[int, str] = field(default_factory=dict)  # row -> reason; its cells in `columns` are null


class Sheet(ABC):
    """`name` is for messages; `title` is the file's or sheet's own name, which may be a tag."""

    name: str
    path: str
    title: str
    delimiter: str | None = None
    in_workbook = False
    # What to tell the user while the code page of the text is only a guess, and whether it is a safe one.
    encoding_advice = ""
    encoding_is_doubtful = False

    @abstractmethod
    def head(self, first_line: int) -> list[Row]:
        """The next rows, trimmed, from which a layout can be told. One blank row stands for a run."""

    @abstractmethod
    def chunks(self, first_line: int, shape: RowShape) -> Iterator[Chunk]: ...

    @abstractmethod
    def count_lines(self, first_line: int) -> int: ...

    def place(self, line: int) -> str:
        return f"{self.name}, line {line}"


def trimmed(cells: Sequence[str]) -> list[str]:
    return [cell.strip(PADDING) for cell in cells]


def head_of(rows: Iterable[Row]) -> list[Row]:
    runs = groupby((Row(line, trimmed(cells)) for line, cells in rows), lambda row: any(row.cells))
    return list(
        islice((row for filled, run in runs for row in islice(run, None if filled else 1)), HEAD_ROWS)
    )


def cell_at(cells: Sequence[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def columns_of(rows: Sequence[Sequence[str]], columns: Sequence[int]) -> dict[int, Cells]:
    return {
        column: pa.array([(row[column] or None) if column < len(row) else None for row in rows], pa.string())
        for column in columns
    }


def as_text(cells: Cells) -> Cells:
    """Trimmed text, with "" for an empty cell."""
    return pc.utf8_trim(cells.cast(pa.string()).fill_null(""), PADDING)


def distinct(cells: Cells) -> tuple[list[str], Ints]:
    """The different texts, trimmed, and each cell's index among them."""
    encoded = cells.cast(pa.string()).fill_null("").dictionary_encode()
    return trimmed(encoded.dictionary.to_pylist()), encoded.indices.to_numpy().astype(np.int64)


def flags(condition: Cells) -> Flags:
    found: Flags = condition.fill_null(False).to_numpy(zero_copy_only=False)
    return found


def matches(text: Cells, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(text, f"^(?:{pattern})$"))
