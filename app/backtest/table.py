"""A backtest's predictions as a table, with a line for each row and output."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from app.page.spreadsheet import UTF8_MARK, as_plain_text
from app.pipeline.batch import Batch
from brsl_engine.results import STATUS_NAMES

NAMES = ("model", "unit", "output", "status")
NUMBERS = ("measured", "predicted", "sd", "lower", "upper", "departure")
SCHEMA = pa.schema(
    [
        ("time", pa.timestamp("ms", "UTC")),
        *((name, pa.string()) for name in NAMES),
        *((name, pa.float64()) for name in NUMBERS),
    ]
)
RESULT = "result"  # the status of a delayed measurement's line
LINES_A_WRITE = 100_000
PARTS_A_WRITE = 2000


class PredictionTable:
    """`kind` is "csv" or "parquet"."""

    def __init__(self, directory: Path, kind: str) -> None:
        self.path, self._is_csv = directory / f"predictions.{kind}", kind == "csv"
        self._file = self.path.open("wb")
        self._parts: list[tuple[list[str], Any, Any, Any]] = []
        self._lines = 0
        if self._is_csv:
            self._file.write(UTF8_MARK + ",".join(SCHEMA.names).encode() + b"\n")
        else:
            self._parquet = pyarrow.parquet.ParquetWriter(self._file, SCHEMA, compression="zstd")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            self._write()
            if not self._is_csv:
                self._parquet.close()

    def add(self, batch: Batch) -> None:
        statuses = [STATUS_NAMES[status] for status in batch.status.tolist()]
        departure = np.full(len(batch.ts), np.nan) if batch.departure is None else batch.departure.round(3)
        matrices = batch.measured, batch.predicted, batch.sd, batch.lower, batch.upper
        for column, output in enumerate(batch.outputs):
            numbers = np.array([*(matrix[:, column] for matrix in matrices), departure])
            self._add([batch.model, batch.unit, output], batch.ts, statuses, numbers)
            if results := [(ts, value) for ts, own, value in batch.results if own == column]:
                numbers = np.full((len(NUMBERS), len(results)), np.nan)
                numbers[0] = [value for _, value in results]
                times = np.array([ts for ts, _ in results], np.int64)
                self._add([batch.model, batch.unit, output], times, [RESULT] * len(results), numbers)

    def _add(self, names: list[str], ts: Any, statuses: list[str], numbers: Any) -> None:
        self._parts.append(
            (list(map(as_plain_text, names)) if self._is_csv else names, ts, statuses, numbers)
        )
        self._lines += len(ts)
        if self._lines >= LINES_A_WRITE or len(self._parts) >= PARTS_A_WRITE:
            self._write()

    def _write(self) -> None:
        if not self._parts:
            return
        names, times, statuses, numbers = zip(*self._parts, strict=True)
        self._parts, self._lines = [], 0
        part_of_line = np.arange(len(times)).repeat([len(each) for each in times])
        ts = pa.array(np.concatenate(times), pa.timestamp("ms"))
        columns = [
            # A spreadsheet reads a time with a zone as mere text.
            pc.replace_substring(ts.cast(pa.string()), ".000", "")
            if self._is_csv
            else ts.cast(SCHEMA[0].type),
            *(pa.array(each, pa.string()).take(part_of_line) for each in zip(*names, strict=True)),
            pa.array([status for each in statuses for status in each], pa.string()),
            *(pa.array(each, mask=~np.isfinite(each)) for each in np.concatenate(numbers, axis=1)),
        ]
        table = pa.table(columns, SCHEMA.names)
        if self._is_csv:
            pyarrow.csv.write_csv(table, self._file, pyarrow.csv.WriteOptions(include_header=False))
        else:
            self._parquet.write_table(table)
