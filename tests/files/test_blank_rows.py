"""Blank rows hide no table, however many they are."""

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from producers.historian import delimited
from tests.files.exports import NAMES, ROWS, Read, expected, wide, write


@pytest.mark.parametrize("blank", ["", ";;;", "  ", '"";"";"";""'])
@pytest.mark.parametrize("place", [0, 1, 2, 121])
def test_a_long_run_anywhere(tmp_path, monkeypatch, blank, place):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1024)
    lines = [*wide(mark=";"), "soon;1;2;3"]
    lines[place:place] = [blank] * 1500
    read = Read(write(tmp_path, lines))
    assert (read.samples, read.rejects) == (expected(), [(1622, "bad-time")])
    assert +read.counts.lines_skipped == {"blank": 1500, "header": 1, "bad-time": 1}


def test_in_a_workbook_and_in_parquet(tmp_path):
    rows = [[None] * 4] * 1500 + [[t, *values] for t, values in ROWS]
    book = openpyxl.Workbook()
    for row in (["Time", *NAMES], *rows):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = pa.table(list(zip(*rows, strict=True)), ["Time", *NAMES])
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        read = Read(tmp_path / name)
        assert (read.samples, read.counts.lines_skipped["blank"]) == (expected(), 1500)
