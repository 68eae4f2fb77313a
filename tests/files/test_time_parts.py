"""Times that are spread over several columns."""

from datetime import datetime, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from tests.files.exports import NAMES, ROWS, TAGS, TIMES, VALUES, Read, comma, expected, long, ms, wide, write

HOURLY = [(datetime(2023, 12, 29) + timedelta(hours=n), values) for n, values in enumerate(VALUES)]
DAILY = [(datetime(2024, 1, 1) + timedelta(days=n), values) for n, values in enumerate(VALUES)]
FINE = [(t + timedelta(seconds=n % 60, milliseconds=250 * (n % 4)), v) for n, (t, v) in enumerate(ROWS)]


def parted(headings, form, rows=ROWS, mark=",", **more):
    header = (*headings.split(","), *NAMES)
    return wide(lambda t: t.strftime(form).replace(",", mark), mark=mark, header=header, rows=rows, **more)


@pytest.mark.parametrize(
    ("headings", "form", "rows"),
    [
        ("Year,Month,Day,Hour,Minute,Second", "%Y,%-m,%-d,%-H,%-M,%-S.%f", FINE),
        ("day,month,year,hour,min", "%d,%m,%y,%H,%M", ROWS),
        ("No,year,month,day,hour", "7,%Y.0,%m.0,%d.0,%H.0", HOURLY),
        ("YEAR,MO,DY,HR", "%Y,%b,%d,%H", HOURLY),
        ("Year,Month,Day", "%Y,%m,%d", DAILY),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%M", ROWS),
        ("Year,DOY,Hour,Minute", "%Y,%j,%H,%M", ROWS),
        ("Year,Day,HHMM", "%Y,%-j,%-H%M", ROWS),
        ("Date,Hour", "%d/%m/%Y,%-H", HOURLY),
        ("Date,Hour,Minute", "%Y-%m-%d,%H,%M", ROWS),
    ],
)
def test_parts_make_one_time(tmp_path, headings, form, rows):
    read = Read(write(tmp_path, parted(headings, form, rows)))
    assert (read.samples, read.counts.lines_used) == (expected(rows=rows), 120)
    assert "no model reads" not in read.text or headings.startswith("No")


def test_parts_with_any_delimiter_title_or_layout(tmp_path):
    form = "%Y,%m,%d,%H,%M"
    german = ["Messwerte", "", *parted("Jahr,Monat,Tag,Stunde,Minute", form, mark=";", number=comma)]
    header, *body = parted("#YY,MM,DD,hh,mm", form, mark=" ")
    aligned = [header, "#yr mo dy hr mn t/h degC t/h", *body]
    tall = long("tag,year,month,day,hour,minute,value", "{tag},{t:" + form + "},{v}")
    twice = parted("Year,Month,Day,Hour,Minute", form, ROWS[:60]) + parted("Y,M,D,H,Min", form, ROWS[60:])
    for lines in (german, aligned, tall, twice):
        read = Read(write(tmp_path, lines))
        assert (read.samples, read.rejects) == (expected(), [])


def test_parts_in_a_workbook_and_in_parquet(tmp_path):
    header = ["year", "month", "day", "hour", "minute", *NAMES]
    rows = [[*t.timetuple()[:5], *values] for t, values in ROWS]
    book = openpyxl.Workbook()
    for row in (header, *rows):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    pyarrow.parquet.write_table(pa.table(list(zip(*rows, strict=True)), header), tmp_path / "a.parquet")
    assert Read(tmp_path / "a.xlsx").samples == Read(tmp_path / "a.parquet").samples == expected()


def test_the_zone_applies_and_hour_24_ends_the_day(tmp_path):
    lines = ["Year,Month,Day,Hour (UTC+2),flow", *(f"2024,2,29,{hour},{hour}" for hour in range(1, 25))]
    (samples,) = Read(write(tmp_path, lines), tags={"flow": "flow"}).samples.values()
    assert samples[-1] == (ms(datetime(2024, 2, 29, 22)), 24)


@pytest.mark.parametrize(
    "parts", ["2023,2,30,1,0", "2023,3,15,,0", "2023,3,15,1.5,0", "2023,13,1,1,0", "Sum,,,,"]
)
def test_parts_that_make_no_time_are_rejected(tmp_path, parts):
    lines = parted("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M")
    lines.insert(40, parts + ",1,2,3")
    read = Read(write(tmp_path, lines))
    assert (read.samples, read.rejects) == (expected(), [(41, "bad-time")])


def test_beside_a_whole_time_such_columns_are_tags(tmp_path):
    lines = parted("Time,year,month,day,hour", "%Y-%m-%d %H:%M,%Y,%m,%d,%H")
    read = Read(write(tmp_path, lines), tags=TAGS | {"hour": "hour"})
    assert read.samples == expected() | {("unit-1", "hour"): [(ms(t), t.hour) for t in TIMES]}
    for order, flags in ((1, ()), (-1, ("--time-column", "at"))):
        header = (*["at", "year", "month", "day"][::order], *NAMES)
        lines = wide(lambda t, o=order: ",".join(map(str, [ms(t), *t.timetuple()[:3]][::o])), header=header)
        assert Read(write(tmp_path, lines), *flags).samples == expected()
    running_hours = parted("Date,Hours", "%Y-%m-%d,%m", DAILY)
    assert Read(write(tmp_path, running_hours)).samples == expected(rows=DAILY)
