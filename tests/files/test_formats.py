"""Encodings, containers, workbooks and Parquet."""

import bz2
import gzip
import lzma
import os
import zipfile
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import xlwt

from tests.files.exports import NAMES, ROWS, TAGS, TIMES, VALUES, Read, expected, long, ms, wide, write
from topics.errors import UserError


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    path = write(tmp_path, wide(header=("Zeit", "Größe", *NAMES[1:])), encoding=encoding, end=end)
    read = Read(path, tags=TAGS | {"feed": "Größe"})
    assert (read.samples, read.counts.lines_read) == (expected(), 121)


@pytest.mark.parametrize(
    ("encoding", "tag"),
    [
        ("cp1250", "Ciśnienie"),
        ("cp1251", "Расход"),
        ("gbk", "给水流量"),
        ("cp932", "ポンプ表"),
        ("cp850", "Süd"),
    ],
)
def test_a_wanted_tag_shows_the_code_page(tmp_path, encoding, tag):
    filler = [f"other,{TIMES[0]},1"] * 5000
    lines = ["tag,time,value", *filler, *long(None, "{tag},{t},{v}")]
    path = write(tmp_path, [line.replace(NAMES[0], tag) for line in lines], encoding=encoding)
    assert Read(path, tags=TAGS | {"feed": tag}).samples == expected()


def test_a_unit_name_in_an_unknown_code_page_needs_a_flag(tmp_path):
    header, *body = wide()
    path = write(tmp_path, [f"unit,{header}", *(f"Котёл,{line}" for line in body)], encoding="cp1251")
    with pytest.raises(UserError, match="--encoding"):
        Read(path)
    assert Read(path, "--encoding", "cp1251").samples == expected("Котёл")


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: pa.compress(data, "zstd", asbytes=True)]
)
def test_compressed_files_are_known_by_their_content_and_refused_when_cut(tmp_path, pack):
    path = write(tmp_path, wide(), encoding="utf-16")
    path.write_bytes(packed := pack(path.read_bytes()))
    assert Read(path).samples == expected()
    path.write_bytes(packed[:-40])
    with pytest.raises(UserError, match="export it again"):
        Read(path)


def test_a_zip_of_monthly_files(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "year.zip", "w") as archive:
        archive.writestr("readme.txt", "Data of the dryer.\n")
        archive.writestr("1.csv", "\n".join(wide(rows=ROWS[:60])))
        archive.writestr("2.csv", "\n".join(wide(rows=ROWS[60:])))
    assert Read(path).samples == expected()


def test_a_pipe():
    source, sink = os.pipe()
    with open(source, "rb"):
        with open(sink, "w") as pipe:
            pipe.write("\n".join(wide()))
        assert Read(f"/dev/fd/{source}").samples == expected()


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := folder / "export.xlsx")
    return path


def table(rows=ROWS):
    return [["Time", *NAMES], *([t, *values] for t, values in rows)]


def test_a_workbook_with_notes_and_a_sheet_for_each_day(tmp_path):
    split = [["Date", "Time", *NAMES], *([t.date(), t.time(), *values] for t, values in ROWS[60:])]
    first = [[], [None, "Dryer"], *([None, *row] for row in table(ROWS[:60]))]
    read = Read(workbook(tmp_path, Notes=[["Exported by", "the day shift"]], One=first, Two=split, Empty=[]))
    assert read.samples == expected()
    assert "sheet 'Notes' has no rows of data" in read.text


def save_as_xls(path, rows, epoch_1904):
    book = xlwt.Workbook()
    book.dates_1904 = epoch_1904
    sheet, dated = book.add_sheet("Export"), xlwt.easyxf(num_format_str="DD/MM/YYYY hh:mm:ss")
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell, *[dated] * isinstance(cell, datetime))
    book.save(path)


def save_as_ods(path, rows):
    def cell_of(value):
        if isinstance(value, datetime):
            return f'<table:table-cell office:value-type="date" office:date-value="{value.isoformat()}"/>'
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    lines = "".join(f"<table:table-row>{''.join(map(cell_of, row))}</table:table-row>" for row in rows)
    # LibreOffice pads a formatted sheet to its full height.
    lines += '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/></table:table-row>'
    space = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{name}="{space}:{name}:1.0"' for name in ("office", "table", "text"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "META-INF/manifest.xml", f'<manifest:manifest xmlns:manifest="{space}:manifest:1.0"/>'
        )
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Export">{lines}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


@pytest.mark.parametrize(
    "save", [partial(save_as_xls, epoch_1904=False), partial(save_as_xls, epoch_1904=True), save_as_ods]
)
def test_xls_and_ods_are_read_and_refused_when_cut(tmp_path, save):
    rows = [(t + timedelta(seconds=n % 60), values) for n, (t, values) in enumerate(ROWS)]
    save(path := tmp_path / "export", [["Dryer"], *table(rows), ["soon", 1, 2, 3]])
    read = Read(path)
    assert (read.samples, read.rejects) == (expected(rows=rows), [(123, "bad-time")])
    whole = path.read_bytes()
    for size in (100, 600, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(UserError, match="again"):
            Read(path)


def test_a_workbook_with_a_sheet_for_each_tag(tmp_path):
    sheets = {tag: [["Time", "Value"], *([t, v[i]] for t, v in ROWS)] for i, tag in enumerate(NAMES)}
    assert Read(workbook(tmp_path, **sheets)).samples == expected()


def test_sheets_that_disagree_need_a_flag(tmp_path):
    path = workbook(tmp_path, Raw=table(), Scaled=table([(t, [2 * x for x in v]) for t, v in ROWS]))
    with pytest.raises(UserError, match="--sheet"):
        Read(path)
    assert Read(path, "--sheet", "raw").samples == expected()
    with pytest.raises(UserError, match="'Raw', 'Scaled'"):
        Read(path, "--sheet", "Clean")


def test_a_number_in_a_cell_is_never_taken_for_thousands(tmp_path):
    path = workbook(tmp_path, S=[["Time", "x"], [TIMES[0], 1.234], [TIMES[1], 987], [TIMES[2], "2,5"]])
    assert [value for _, value in Read(path, tags={"x": "x"}).samples["unit-1", "x"]] == [1.234, 987, 2.5]


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    days = [datetime(2022, 3, 1, 8) + timedelta(days=n) for n in range(20)]
    cells = [day.replace(month=day.day, day=3) if day.day <= 12 else f"{day:%d/%m/%Y %R}" for day in days]
    with pytest.raises(UserError, match=r"line 14.*swapped"):
        Read(workbook(tmp_path, S=table(list(zip(cells, VALUES, strict=False)))))


@pytest.mark.parametrize(
    "times",
    [
        pa.array(TIMES, pa.timestamp("ns")),
        pa.array(list(map(ms, TIMES)), pa.timestamp("ms", "Asia/Tokyo")),
        pa.array(list(map(ms, TIMES))),
        pa.array([ms(t) / 1000 for t in TIMES]),
        pa.array(list(map(str, TIMES))),
    ],
)
def test_wide_parquet(tmp_path, times):
    a, b, c = zip(*VALUES, strict=True)
    columns = [a, [Decimal(str(value)) for value in b], list(map(str, c)), [[1]] * 120, times]
    table = pa.table(columns, names=[*NAMES, "nested", "__index_level_0__"])
    pyarrow.parquet.write_table(table, path := tmp_path / "export.parquet", row_group_size=50)
    read = Read(path)
    assert (read.samples, read.counts.lines_read) == (expected(), 121)


def test_long_parquet(tmp_path):
    rows = [
        {"tag": tag, "ts": t, "value": v[i], "good": True} for t, v in ROWS for i, tag in enumerate(NAMES)
    ]
    table = pa.Table.from_pylist(rows)
    table = table.set_column(0, "tag", table["tag"].dictionary_encode())
    pyarrow.parquet.write_table(table, path := tmp_path / "export.parquet")
    assert Read(path).samples == expected()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows of data"),
        (b"Time,a,b\n", "no rows of data"),
        (bytes(range(256)) * 9, "not a table"),
        (b'[{"ts": 1700000000000, "a": 1}]', "not a table"),
        (b"PAR1 cut short", "Parquet"),
        (b"PK\3\4 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0 cut short", "workbook"),
    ],
)
def test_files_that_are_no_tables(tmp_path, content, message):
    (path := tmp_path / "export.csv").write_bytes(content)
    with pytest.raises(UserError, match=message):
        Read(path)


def test_wrong_paths(tmp_path):
    with pytest.raises(UserError, match="is a folder"):
        Read(tmp_path)
    with pytest.raises(UserError, match="Check the path"):
        Read(tmp_path / "absent.csv")
