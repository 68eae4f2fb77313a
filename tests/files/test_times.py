import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.files.exports import NAMES, ROWS, VALUES, Read, expected, long, ms, options, serial, wide, write
from topics.errors import UserError

FORMATS = [
    *[
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y/%m/%d %H:%M",
    ],
    *[
        "%Y.%m.%d %H:%M:%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d %H:%M:%S",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d_%H%M%S",
    ],
    *["%Y-%m-%d_%H-%M-%S", "%Y-%m-%d-%H:%M:%S", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M:%S +0000 UTC"],
    *["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%-m/%-d/%y %-H:%M", "%d/%m/%y %H:%M", "%d-%m-%Y %H:%M"],
    *["%d.%m.%Y %H:%M:%S", "%d.%m.%y %H:%M", "%d.%m.%Y %H.%M.%S", "%d. %m. %Y %H:%M", "%d.%m.%Y, %H:%M Uhr"],
    *[
        "%d-%b-%y %H:%M:%S.0",
        "%d-%b-%Y %I.%M.%S.%f %p",
        "%d%b%Y:%H:%M:%S",
        "%d %B %Y %H:%M",
        "%Y-%b-%d %H:%M",
    ],
    *["%b %d, %Y %I:%M:%S\u202f%p", "%A, %B %d, %Y at %I:%M %p", "%a %b %d %H:%M:%S UTC %Y", "%c"],
    *["%a, %d %b %Y %H:%M:%S GMT", "%H:%M:%S %d/%m/%Y", "%d. Mär %Y %H:%M", "%d mars %Y %Hh%M"],
    *["%d %m %Y %H:%M", "%m %d %Y %I:%M:%S %p", "%-d %-m %y %H:%M", "%Y %m %d %H %M %S", "%Y %b %d %H:%M"],
    *["%d %m %Y %H %M", "%d  %m  %Y  %H:%M", "%d_%m_%Y_%H_%M", "%Y_%m_%d_%H_%M_%S"],
    *["DT#%Y-%m-%d-%H:%M:%S", "%Y年%m月%d日 %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f123Z"],
]
NUMBERS = {
    "seconds": lambda t: ms(t) // 1000,
    "seconds with decimals": lambda t: ms(t) / 1000,
    "milliseconds": ms,
    "milliseconds as floats": lambda t: f"{ms(t):.12e}",
    "microseconds": lambda t: ms(t) * 1000,
    "nanoseconds": lambda t: ms(t) * 10**6,
    "Windows file time": lambda t: (ms(t) + 11_644_473_600_000) * 10_000,
    ".NET ticks": lambda t: (ms(t) + 62_135_596_800_000) * 10_000,
    "serial": serial,
    "serial to five decimals": lambda t: f"{serial(t):.5f}",
    "serial with a comma": lambda t: f"{serial(t):.8f}".replace(".", ","),
}


def spelled(form, rows=ROWS):
    return wide(lambda t: t.strftime(form), mark=";", rows=rows)


def rows_at(times):
    return list(zip(times, VALUES, strict=False))


@pytest.mark.parametrize("form", FORMATS)
def test_written_times(tmp_path, form):
    assert Read(write(tmp_path, spelled(form))).samples == expected()


@pytest.mark.parametrize("name", NUMBERS)
def test_times_as_numbers(tmp_path, name):
    assert Read(write(tmp_path, wide(NUMBERS[name], mark=";"))).samples == expected()


@pytest.mark.parametrize(
    ("suffix", "hours"),
    [("+05:30", 5.5), ("-0800", -8), (" +01", 1), (" CEST", 2), (" GMT-3", -3), ("+01:00[Europe/Oslo]", 1)],
)
def test_an_offset_overrules_the_flag(tmp_path, suffix, hours):
    path = write(tmp_path, wide(lambda t: f"{t + timedelta(hours=hours):%FT%T}{suffix}"))
    assert Read(path, "--timezone", "Asia/Tokyo").samples == expected()


def test_an_abbreviation_of_several_zones_needs_the_zone(tmp_path):
    path = write(tmp_path, wide(lambda t: f"{t + timedelta(hours=8)} CST"))
    with pytest.raises(UserError, match=r"line 2.*CST.*--timezone"):
        Read(path)
    assert Read(path, "--timezone", "Asia/Shanghai").samples == expected()


def test_a_spreadsheet_writes_midnight_as_a_bare_date(tmp_path):
    lines = [line.replace(" 00:00:00", "") for line in spelled("%m/%d/%Y %H:%M:%S")]
    assert Read(write(tmp_path, lines)).samples == expected()


def test_random_times_match_the_standard_library(tmp_path):
    generator = random.Random(3)
    times = sorted(datetime(1980, 1, 1) + timedelta(milliseconds=generator.randrange(10**12)) for _ in VALUES)
    for form in ("%FT%T.%f", "%-d/%-m/%Y %-I:%M:%S.%f %p", "%b %-d %Y %T.%f"):
        assert Read(write(tmp_path, spelled(form, rows_at(times)))).samples == expected(rows=rows_at(times))


EARLY = rows_at(datetime(2023, 2, 5, 23) + timedelta(minutes=n) for n in range(120))


@pytest.mark.parametrize(("form", "flag"), [("%d/%m/%Y %R", "--day-first"), ("%m/%d/%y %R", "--month-first")])
def test_an_open_order_needs_a_flag(tmp_path, form, flag):
    path = write(tmp_path, spelled(form, EARLY))
    with pytest.raises(UserError, match=r"line 2: .*--day-first or --month-first"):
        Read(path)
    assert Read(path, flag).samples == expected(rows=EARLY)


@pytest.mark.parametrize("form", ["%y-%m-%d %R", "%y/%m/%d %R"])
def test_a_year_that_may_come_first_needs_a_flag(tmp_path, form):
    path = write(tmp_path, spelled(form))
    with pytest.raises(UserError, match="--year-first"):
        Read(path)
    assert Read(path, "--year-first").samples == expected()


def test_a_later_date_may_show_that_the_year_came_first(tmp_path):
    rows = [(datetime(2023, 1, 14) + timedelta(seconds=n), VALUES[0]) for n in range(9000)]

    rows.append((datetime(2024, 2, 29), VALUES[0]))
    assert Read(write(tmp_path, spelled("%y/%m/%d %T", rows))).samples == expected(rows=rows)


def test_dates_with_points_are_day_first(tmp_path):
    assert Read(write(tmp_path, spelled("%d.%m.%Y %R", EARLY))).samples == expected(rows=EARLY)


@pytest.mark.parametrize("form", ["%d/%m/%Y %R", "%m/%d/%Y %R"])
def test_the_last_line_of_a_long_file_settles_the_order(tmp_path, form):
    rows = [(datetime(2023, 2, 1) + timedelta(minutes=n), VALUES[n % 120]) for n in range(12 * 1440 + 1)]
    assert Read(write(tmp_path, spelled(form, rows))).samples == expected(rows=rows)


def test_only_a_file_with_the_same_header_settles_the_order_of_another(tmp_path):
    early = write(tmp_path, spelled("%m/%d/%Y %R", EARLY), "early.csv")
    late = spelled("%m/%d/%Y %R")
    assert Read([early, write(tmp_path, late)]).samples == expected(rows=EARLY + ROWS)
    with pytest.raises(UserError, match=r"early\.csv, line 2"):
        Read([early, write(tmp_path, [late[0].replace("Time", "Sampled"), *late[1:]])])


def test_orders_that_contradict_each_other_or_the_flag_are_refused(tmp_path):
    with pytest.raises(UserError, match=r"line 2.*not month-first"):
        Read(write(tmp_path, spelled("%d/%m/%Y %R")), "--month-first")
    with pytest.raises(UserError, match=r"line 62.*not day-first, but .*line 2"):
        Read(write(tmp_path, spelled("%d/%m/%Y %R")[:61] + spelled("%m/%d/%Y %R")[61:]))


@pytest.mark.parametrize("gap_ms", [60_000, 250])
def test_the_serial_time_of_wincc_gives_the_order_and_the_milliseconds(tmp_path, gap_ms):
    rows = rows_at(datetime(2023, 2, 5, 23) + timedelta(milliseconds=n * gap_ms) for n in range(120))
    lines = [
        f'"{tag}";"{t:%m/%d/%Y %T}";{v[i]};1;{serial(t) * 1e6:.4f}'
        for t, v in rows
        for i, tag in enumerate(NAMES)
    ]
    path = write(tmp_path, ["VarName;TimeString;VarValue;Validity;Time_ms", *lines])
    assert Read(path).samples == expected(rows=rows)


def test_impossible_times_are_rejected_by_line(tmp_path):
    odd = ["2023-02-30 10:00", "2023-03-14 25:00", "1970-01-01 00:00", "2099-01-01 00:00", "soon", ""]
    read = Read(write(tmp_path, wide() + [f"{time},1,2,3" for time in odd]))
    assert read.samples == expected()
    assert sorted(read.rejects) == [(122 + n, "future" if n == 3 else "bad-time") for n in range(6)]


def test_elapsed_seconds_are_not_times(tmp_path):
    with pytest.raises(UserError, match="no column of dates and times"):
        Read(write(tmp_path, wide(lambda t: t.minute)))


def autumn(minutes, count, start=datetime(2022, 11, 6, 4, tzinfo=UTC)):
    """Instants around New York's repeated hour, and the same on its clocks."""
    instants = [start + timedelta(minutes=minutes * n) for n in range(count)]
    walls = [t.astimezone(ZoneInfo("America/New_York")).replace(tzinfo=None) for t in instants]
    return rows_at(instants), rows_at(walls)


NEW_YORK = ("--timezone", "America/New_York")


@pytest.mark.parametrize(("minutes", "count"), [(2, 120), (60, 6), (2, 45), (2, 75)])
@pytest.mark.parametrize("step", [1, -1])
def test_the_repeated_hour_is_told_by_the_order_of_lines(tmp_path, minutes, count, step):
    instants, walls = autumn(minutes, count)
    for lines in (wide(rows=walls[::step]), long("tag,time,value", "{tag},{t},{v}", walls[::step])):
        assert Read(write(tmp_path, lines), *NEW_YORK).samples == expected(rows=instants)


def test_a_rare_tag_is_placed_by_the_lines_around_it(tmp_path):
    instants, walls = autumn(2, 120)
    lines = [f"{t},fast,1" + (f"\n{t},rare,2" if n == 70 else "") for n, (t, _) in enumerate(walls)]
    read = Read(write(tmp_path, ["time,tag,value", *lines]), *NEW_YORK, tags={"rare": "rare"})
    assert read.samples == {("unit-1", "rare"): [(ms(instants[70][0]), 2)]}


@pytest.mark.parametrize("disorder", [sorted, lambda rows: random.Random(0).sample(rows, len(rows))])
def test_a_repeated_hour_in_no_telling_order_needs_a_flag(tmp_path, disorder):
    instants, walls = autumn(2, 120)
    path = write(tmp_path, wide(rows=disorder(walls)))
    with pytest.raises(UserError, match=r"line \d+: .*comes twice.*--skip-unclear-times"):
        Read(path, *NEW_YORK)
    read = Read(path, *NEW_YORK, "--skip-unclear-times")
    assert read.samples == expected(rows=instants[:30] + instants[90:])
    assert len(read.rejects) == 60


def test_a_repeated_hour_with_no_zone_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"line 62: .*come twice.*--timezone"):
        Read(write(tmp_path, wide(rows=autumn(2, 120)[1])))


def test_the_skipped_hour(tmp_path):
    instants, walls = autumn(2, 120, datetime(2022, 3, 13, 5, tzinfo=UTC))
    assert Read(write(tmp_path, wide(rows=walls)), *NEW_YORK).samples == expected(rows=instants)
    unchanged = write(tmp_path, wide(lambda t: f"{t - timedelta(hours=5):%F %T}", rows=instants))
    with pytest.raises(UserError, match=r"line 62: .*does not exist"):
        Read(unchanged, *NEW_YORK)
    assert Read(unchanged, "--timezone=-05:00").samples == expected(rows=instants)


def test_a_range_includes_its_start_and_not_its_end(tmp_path):
    path = write(tmp_path, wide())
    read = Read(path, "--start", "2023-03-14T23:10", "--end", "2023-03-15")
    assert read.samples == expected(rows=ROWS[10:60])
    assert read.counts.lines_skipped["outside-range"] == 70
    with pytest.raises(UserError, match="no sample lies between --start and --end"):
        Read(path, "--start", "2024-01-01")


def test_a_range_is_in_the_given_zone_and_may_cut_the_repeated_hour(tmp_path):
    instants, walls = autumn(2, 120)
    flags = ("--start", "2022-11-06T00:30", "--end", "2022-11-06T01:10-05:00")
    assert Read(write(tmp_path, wide(rows=walls)), *NEW_YORK, *flags).samples == expected(
        rows=instants[15:65]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--timezone", "Berlin"], "did you mean Europe/Berlin"),
        (["--timezone", "../etc"], "not a time zone"),
        (["--start", "03/04/2023"], "--start"),
        (["--start", "2023-02-01", "--end", "2023-01-01"], "before --end"),
        (["--encoding", "base64"], "not an encoding"),
        (["--unit", "a\nb"], "--unit"),
    ],
)
def test_wrong_flags(flags, message):
    with pytest.raises(UserError, match=message):
        options(*flags)
