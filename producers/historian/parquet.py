"""Parquet files. The column names count as line 1, as they would in a CSV file."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from producers.historian.sheet import HEAD_ROWS, Cells, Chunk, Row, RowShape, Sheet, as_text, head_of
from topics.errors import UserError

CHUNK_CELLS = 400_000


def plain(column: Cells) -> Cells:
    """Floats stay as they are, and everything else becomes text."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return plain(column.dictionary_decode())
    if pa.types.is_floating(kind):
        return column.cast(pa.float64())
    if pa.types.is_decimal(kind):
        return column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_timestamp(kind) and kind.tz:
        return pa.compute.binary_join_element_wise(plain(column.cast(pa.timestamp(kind.unit))), "Z", "")
    try:
        return column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.nulls(len(column), pa.string())


class ParquetSheet(Sheet):
    # Numbers that are stored as text are read as in a plain CSV file.
    delimiter = ","

    def __init__(self, path: Path, name: str, title: str) -> None:
        self.name, self.path, self.title = name, name, title
        self._path = path

    def _batches(self, rows: int, columns: Sequence[int] | None) -> Iterator[dict[int, Cells]]:
        try:
            with pyarrow.parquet.ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False) as file:
                names = self._names = file.schema_arrow.names
                is_whole = columns is None or len(set(names)) < len(names)
                wanted = range(len(names)) if columns is None or is_whole else columns
                chosen = None if is_whole else [names[column] for column in wanted]
                for batch in file.iter_batches(rows, columns=chosen, use_threads=False):
                    yield {column: plain(batch.column(index)) for index, column in enumerate(wanted)}
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"{self.name} cannot be read as Parquet ({error}). Export it again.") from None

    def head(self, first_line: int) -> list[Row]:
        if first_line > 1:
            return []
        texts = ([as_text(cells).to_pylist() for cells in b.values()] for b in self._batches(HEAD_ROWS, None))
        body = (cells for columns in texts for cells in zip(*columns, strict=True))
        rows = head_of(Row(line, list(cells)) for line, cells in enumerate(body, 2))
        return [Row(1, list(self._names)), *rows]

    def count_lines(self, first_line: int) -> int:
        return 1 + sum(len(batch[0]) for batch in self._batches(CHUNK_CELLS, [0]))

    def chunks(self, first_line: int, shape: RowShape) -> Iterator[Chunk]:
        line = 2
        for batch in self._batches(max(1, CHUNK_CELLS // len(shape.columns)), shape.columns):
            size, passed = len(batch[shape.columns[0]]), max(0, first_line - line)
            if passed < size:
                yield chunk_of({c: cells[passed:] for c, cells in batch.items()}, line + passed, shape)
            line += size


def chunk_of(columns: dict[int, Cells], first_line: int, shape: RowShape) -> Chunk:
    def cells(row: int) -> list[str]:
        values = (
            columns[column][row].as_py() if column in columns else None for column in range(shape.width)
        )
        return ["" if value is None else str(value) for value in values]

    lines = np.arange(first_line, first_line + len(columns[shape.columns[0]]))
    return Chunk(lines, columns, cells, lambda row: ",".join(cells(row)))
