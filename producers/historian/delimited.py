"""CSV and its relatives. Arrow splits a regular block of lines; Python splits one with any odd line."""

import csv
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import IO, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.csv

from producers.historian.decoding import TextDecoder
from producers.historian.ragged import NEIGHBOURS, Neighbours, faults_of
from producers.historian.sheet import HEAD_ROWS, Chunk, Row, RowShape, Sheet, cell_at, columns_of, trimmed
from producers.historian.time_parts import find_parts, heads_a_date
from producers.historian.time_spellings import kind_of_time

BLOCK_BYTES = 2 << 20
FIRST_BLOCK_BYTES = 128 << 10
# Commas come last, since they also sit inside the cells of the others.
DELIMITERS = ("\t", ";", "|", ",")
GAPS = (re.compile(r" {2,}"), re.compile(r" +"))
MAX_CELL_LINES = 50
BLANK_LINES = re.compile(rb'(?:(?:[ \t,;|]|""|\xc2\xa0)*+\n)*+')

Delimiter: TypeAlias = tuple[str, re.Pattern[str] | None]  # for aligned text, also the gap to replace


def split_rows(lines: Sequence[str], delimiter: str, first_line: int) -> Iterator[Row]:
    """A quoted cell may span lines, but a quote that never closes swallows none."""
    index = 0
    while index < len(lines):
        line, used = lines[index], 1
        if '"' not in line:
            cells = line.split(delimiter)
        else:
            following = lines[index : index + (MAX_CELL_LINES if line.count('"') % 2 else 1)]
            ended = (text + "\n" for text in following)
            reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                cells, used = next(reader), reader.line_num
            except csv.Error:
                cells = line.split(delimiter)
        yield Row(first_line + index, cells)
        index += used


def is_wrapped(line: str) -> bool:
    """A spreadsheet that expected another delimiter saves each whole line as one quoted cell."""
    return re.fullmatch(r'"(?:[^"]++|"")*+";*', line) is not None


def unwrapped(block: bytes) -> bytes:
    lines = block.decode().split("\n")
    return "\n".join(
        line.rstrip(";")[1:-1].replace('""', '"') if is_wrapped(line) else line for line in lines
    ).encode()


def rows_split_by(lines: list[str], choice: Delimiter) -> Iterator[Row]:
    delimiter, gap = choice
    return split_rows([gap.sub("\t", line.strip()) for line in lines] if gap else lines, delimiter, 1)


def delimiter_of_time_parts(lines: list[str], choices: list[Delimiter]) -> Delimiter | None:
    """Where no one cell holds a time, the headings of its parts show the delimiter."""
    worded = (index for index, line in enumerate(lines) if not line.lstrip(' "')[:1].isdigit())
    start = next((i for i in worded if heads_a_date(re.findall(r"\w+", lines[i][:1000]))), None)
    for choice in choices if start is not None else ():
        rows = rows_split_by(lines[start:][:200], choice)
        if (
            parts := find_parts([Row(line, trimmed(cells)) for line, cells in rows])
        ) and "year" in parts.columns:
            return choice
    return None


def find_delimiter(lines: list[str]) -> Delimiter:
    """The delimiter that sets a time apart on the most lines."""
    if lines and (declared := re.fullmatch(r'"?sep=([\t -!#-~])"?\W*', lines[0], re.IGNORECASE)):
        return declared[1], None
    sample = lines[:: max(1, len(lines) // 40)]

    def timed_rows(choice: Delimiter) -> int:
        rows = rows_split_by(sample, choice)
        return sum(len(row.cells) > 1 and any(map(kind_of_time, trimmed(row.cells))) for row in rows)

    marks: list[Delimiter] = [(mark, None) for mark in DELIMITERS]
    if in_parts := delimiter_of_time_parts(lines, [*marks, *(("\t", gap) for gap in GAPS)]):
        return in_parts
    best = max(marks, key=timed_rows)
    if 4 * timed_rows(best) >= len(sample):
        return best
    commonest = max(DELIMITERS, key=lambda mark: sum(mark in line for line in sample))
    wide_gap, any_gap = (("\t", gap) for gap in GAPS)
    aligned = wide_gap if 2 * timed_rows(wide_gap) > timed_rows(any_gap) else any_gap
    is_delimited = 2 * sum(commonest in line for line in sample) > len(sample)
    if not is_delimited and timed_rows(aligned) > timed_rows(best):
        return aligned
    return best if timed_rows(best) else (commonest, None)


class TextSheet(Sheet):
    def __init__(
        self,
        name: str,
        title: str,
        opener: Callable[[], AbstractContextManager[IO[bytes]]],
        decoder: TextDecoder,
    ) -> None:
        self.name, self.path, self.title = name, name, title
        self._opener, self._decoder = opener, decoder
        self._source = self._blocks()
        self._data, self._line = b"", 1  # whole lines, from this one on
        self._is_wrapped = False
        lines = self._filled_lines()
        if 2 * sum(map(is_wrapped, lines)) > len(lines):
            self._is_wrapped, self._data = True, unwrapped(self._data)
        self._mark, self._gap = find_delimiter(self._filled_lines())
        self.delimiter = self._mark

    def _blocks(self) -> Generator[bytes, None, None]:
        with self._opener() as stream:
            for block in self._decoder.blocks(stream):
                self.encoding_advice = self._decoder.advice
                self.encoding_is_doubtful = self._decoder.is_doubtful
                yield block

    def close(self) -> None:
        self._source.close()

    def _peek(self, first_line: int, size: int) -> bytes:
        """About `size` bytes of whole lines. Lines before `first_line` are forgotten."""
        while self._line < first_line and (self._data or self._fill(1)):
            *passed, self._data = self._data.split(b"\n", first_line - self._line)
            self._line += len(passed)
            if self._line < first_line:
                self._data = b""
        self._fill(size + FIRST_BLOCK_BYTES)
        end = self._data.find(b"\n", size) + 1 or len(self._data)
        if self._data.count(b'"', 0, end) % 2 and (closing := self._data.find(b'"', end)) >= 0:
            end = self._data.find(b"\n", closing) + 1 or len(self._data)
        return self._data[:end]

    def _fill(self, size: int) -> bool:
        while len(self._data) < size and (block := next(self._source, b"")):
            self._data += unwrapped(block) if self._is_wrapped else block
        return bool(self._data)

    def _head_lines(self, first_line: int) -> dict[int, str]:
        """By their numbers. A run of blank lines, however long, is given as its first."""
        lines, number, start, filled_bytes = dict[int, str](), first_line, 0, 0
        data = self._peek(first_line, BLOCK_BYTES)
        while len(lines) < HEAD_ROWS and filled_bytes < BLOCK_BYTES:
            if start == len(data) and len(data := self._peek(first_line, 2 * start)) <= start:
                break
            end = data.find(b"\n", start) + 1 or len(data)
            lines[number] = data[start:end].removesuffix(b"\n").decode()
            blank_end = blank.end() if (blank := BLANK_LINES.match(data, start)) else start
            filled_bytes += max(0, end - blank_end)
            end = max(end, blank_end)
            number, start = number + data.count(b"\n", start, end), end
        return lines

    def _filled_lines(self) -> list[str]:
        lines = self._head_lines(1).values()
        return [line for line in lines if not BLANK_LINES.fullmatch(line.encode() + b"\n")]

    def _split(self, lines: list[str], first_line: int) -> Iterator[Row]:
        if self._gap:
            lines = [self._gap.sub("\t", line.strip()) for line in lines]
        return split_rows(lines, self._mark, first_line)

    def head(self, first_line: int) -> list[Row]:
        lines = self._head_lines(first_line)
        numbers = list(lines)
        return [Row(numbers[index], trimmed(cells)) for index, cells in self._split(list(lines.values()), 0)]

    def count_lines(self, first_line: int) -> int:
        return sum(len(chunk.lines) for chunk in self.chunks(first_line, RowShape(1, 1, (0,))))

    def chunks(self, first_line: int, shape: RowShape) -> Iterator[Chunk]:
        # A new header makes the rest of a block be split again, so blocks start small.
        size = FIRST_BLOCK_BYTES
        while block := self._peek(first_line, size):
            count = block.count(b"\n") + (not block.endswith(b"\n"))
            regular = None if self._gap else self._regular_chunk(block, count, first_line, shape)
            chunk = regular or self._irregular_chunk(block, first_line, shape)
            if not block.endswith(b"\n"):
                self._check_last_cell(chunk, shape)
            yield chunk
            self._data, self._line = self._data[len(block) :], first_line + count
            first_line, size = self._line, min(4 * size, BLOCK_BYTES)

    def _regular_chunk(self, block: bytes, count: int, first_line: int, shape: RowShape) -> Chunk | None:
        names = [str(column) for column in range(shape.width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
                pyarrow.csv.ParseOptions(delimiter=self._mark, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=[names[column] for column in shape.columns],
                    column_types={names[column]: pa.string() for column in shape.columns},
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count:
            return None
        lines = cache(lambda: block.decode().split("\n"))
        return Chunk(
            np.arange(first_line, first_line + count),
            {column: table[names[column]].combine_chunks() for column in shape.columns},
            lambda row: trimmed(next(self._split([lines()[row]], 0)).cells),
            lambda row: lines()[row],
        )

    def _irregular_chunk(self, block: bytes, first_line: int, shape: RowShape) -> Chunk:
        lines = block.decode().removesuffix("\n").split("\n")
        numbers, rows = (list(part) for part in zip(*self._split(lines, first_line), strict=True))
        faults = faults_of(rows, shape, not block.endswith(b"\n"))
        sound = [[] if index in faults else row for index, row in enumerate(rows)]
        return Chunk(
            np.array(numbers, np.int64),
            columns_of(sound, shape.columns),
            lambda row: trimmed(rows[row]),
            lambda row: lines[numbers[row] - first_line],
            faults,
        )

    def _check_last_cell(self, chunk: Chunk, shape: RowShape) -> None:
        """A file that lacks its last line feed may have been cut within a number."""
        last, column = len(chunk.lines) - 1, shape.width - 1
        if column in shape.columns and last not in chunk.faults:
            others = [cell_at(chunk.cells(row), column) for row in range(max(0, last - NEIGHBOURS), last)]
            if Neighbours(others).looks_cut(cell_at(chunk.cells(last), column)):
                chunk.faults[last] = "truncated"
