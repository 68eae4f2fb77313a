"""However the data is laid out, the same samples come back, and every line is accounted for."""

import random
from datetime import timedelta

import pytest

from producers.historian import survey_history
from tests.files.exports import (
    NAMES,
    ROWS,
    TAGS,
    Read,
    comma,
    expected,
    long,
    ms,
    options,
    serial,
    wide,
    write,
)
from topics.errors import UserError

A, B, C = NAMES
HEADER, *BODY = wide()


def each(line, rows=ROWS):
    return [line.format(*values, t=t, ms=ms(t), n=n) for n, (t, values) in enumerate(rows)]


PER_TAG = each("{t},{0},{t},{1},{t},{2}")
INFLUX = "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string"
LAYOUTS = {
    "plain": wide(),
    "newest first": [HEADER, *reversed(BODY)],
    "shuffled": [HEADER, *random.Random(0).sample(BODY, len(BODY))],
    "time last": [f"{C},{B},{A},Time", *each("{2},{1},{0},{t}")],
    "pandas time index": [f",{A},{B},{C}", *BODY],
    "pandas row numbers": [f",timestamp,{A},{B},{C}", *each("{n},{t}+00:00,{0},{1},{2}")],
    "pandas index name on its own row": [f",{A},{B},{C}", "time,,,", *BODY],
    "R row names": [f'"time","{A}","{B}","{C}"', *each('"{n}",{t},{0},{1},{2}')],
    "numpy header": [f"# t,{A},{B},{C}", *each("{ms},{0},{1},{2}")],
    "unknown time heading": [f"Aika,{A},{B},{C}", *BODY],
    "date and time": [f"Date,Time,{A},{B},{C}", *each("{t:%d.%m.%Y},{t:%H:%M:%S},{0},{1},{2}")],
    "time and date": [f"Time,Date,{A},{B},{C}", *each("{t:%I:%M %p},{t:%m/%d/%Y},{0},{1},{2}")],
    "padded date and time": [
        f"Date,Time,{A},{B},{C}",
        *each("{t:%Y-%m-%d} 00:00:00,1899-12-30 {t:%H:%M:%S},{0},{1},{2}"),
    ],
    "local time beside UTC": [
        f"Local time,Time (UTC),{A},{B},{C}",
        *(f"{t + timedelta(hours=1)},{t},{a},{b},{c}" for t, (a, b, c) in ROWS),
    ],
    "a column of offsets": [
        f"Time,UTC offset,{A},{B},{C}",
        *(f"{t + timedelta(hours=2)},+02:00,{a},{b},{c}" for t, (a, b, c) in ROWS),
    ],
    "PI AF paths": long("Data Source,Time,Value", r"\\AF\plant\Dryer|{tag},{t},{v}"),
    "OPC UA nodes": long(
        "NodeId,SourceTimestamp,ServerTimestamp,Value,StatusCode", "ns=2;s={tag},{t}Z,{t}.25Z,{v},Good"
    ),
    "WinCC archive": long(
        "ValueName;Timestamp;RealValue;Quality;Flags", r"Archive\{tag};{t};{v};128;8392704"
    ),
    "a zone in the details": ["Time zone:,Europe/Berlin", *wide(lambda t: t + timedelta(hours=1))],
    "whole lines in quotes": [f'"{line}"' for line in wide()],
    "cells as formulas": [HEADER, *each('="{t}",="{0}",{1},="{2}"')],
    "merged tag cells": [
        "tag,time,value",
        *(f"{'' if n else tag},{t},{v[i]}" for i, tag in enumerate(NAMES) for n, (t, v) in enumerate(ROWS)),
    ],
    "a constant date among the values": [f"ts,{A},exported,{B},{C}", *each("{ms},{0},2024-01-05,{1},{2}")],
    "a counter as large as a time": [f"Time,total,{A},{B},{C}", *each("{t},16000000{n:02},{0},{1},{2}")],
    "title, details and units": [
        *["Dryer 2 report", "", "From,2023-03-14 23:00", "To,2023-03-15 01:00", "Rows,120", ""],
        *[HEADER, ",t/h,degC,m3/h", *BODY],
    ],
    "a dated title": ["Exported 2023-04-01 08:00,,,", "2023-04-01 08:00,,,", HEADER, *BODY],
    "details that list the tags": [f"Tags,{C},{B},{A}", "", HEADER, *BODY],
    "descriptions above and below": [
        "Area,Feed,Dryer,Stack",
        HEADER,
        "Name,Feed rate,Bed heat,Gas flow",
        *BODY,
    ],
    "limits under the header": [HEADER, "Min,0,0,0", "Max,100,2000,5000", *BODY],
    "units in the names": [f"Time,{A} [t/h],{B} (°C),{C} [m³/h]", *BODY],
    "stray case and spaces": [f" TIME , {A.lower()} ,{B}\u00a0, {C}", *each(" {t} , {0},{1} ,\t{2}")],
    "PI paths": [rf"Time,\\PISRV\{A},\\PISRV\{B},\\PISRV\{C}", *BODY],
    "comments and blanks": ["# made by hand", HEADER, *BODY[:50], "", "# restart", ",,,", *BODY[50:]],
    "repeated header": [HEADER, *BODY[:60], "\ufeff" + HEADER, *BODY[60:]],
    "joined with another column order": [
        *[HEADER, *BODY[:60], "", "March 15"],
        *[f"{C},Time,extra,{A},{B}", *each("{2},{t},7,{0},{1}", ROWS[60:])],
    ],
    "joined with columns swapped": [
        HEADER,
        *BODY[:3],
        f"Time,{B},{A},{C}",
        *each("{t},{1},{0},{2}", ROWS[3:]),
    ],
    "a comment of several lines": [HEADER + ",note", *(row + ',"two,\nlines"' for row in BODY)],
    "an inch mark": [HEADER + ",note", *(row + ',6" pipe' for row in BODY)],
    "a quote that never closes": [HEADER + ",note", BODY[0] + ',"oops', *(row + ",x" for row in BODY[1:])],
    "an optional last column": [HEADER + ",note", *BODY[:9], BODY[9] + ",checked", *BODY[10:]],
    "the same column twice": [HEADER + f",{A}", *each("{t},{0},{1},{2},{0}")],
    "a Status column that is no quality": [HEADER + ",Status", *(row + ",Running" for row in BODY)],
    "a unit column of engineering units": [HEADER + ",unit", *(row + ",t/h" for row in BODY)],
    "bars": wide(mark="|"),
    "semicolons": wide(number=comma, mark=";"),
    "declared separator": ["sep=;", *wide(mark=";")],
    "aligned": [f"Time   {A}   {B}   {C}", "-----  ---  ---  ---", *each("{t}  {0:8}  {1:8}  {2:8}")],
    "single spaces": [f"Date Time {A} {B} {C}", *each("{t} {0} {1} {2}")],
    "Grafana": [f'"Time","{A}","{B}","{C}"', *each("{t},{0} t/h,{1} °C,{2}%")],
    "InfluxDB 1": [f"name,tags,time,{A},{B},{C}", *each("dryer,,{ms}000000,{0},{1},{2}")],
    "per tag, tags above": [f"{A},,{B},,{C},", "Timestamp,Value,Timestamp,Value,Timestamp,Value", *PER_TAG],
    "per tag, tags over the times": [f"{A},,{B},,{C}", *PER_TAG],
    "per tag, DataLink counts": [f"{A},,{B},,{C},", ",".join(["Number of Values:,120"] * 3), *PER_TAG],
    "per tag, WinCC trend": [",".join(f'"{n} Time","{n} ValueY"' for n in NAMES), *PER_TAG],
    "per tag, times on the right": [f"{A},Time,{B},Time,{C},Time", *each("{0},{t},{1},{t},{2},{t}")],
    "per tag, serial numbers": [
        f"Date,{A},Date,{B},Date,{C}",
        *(f"{serial(t)},{a},{serial(t)},{b},{serial(t)},{c}" for t, (a, b, c) in ROWS),
    ],
    "long": long("tag,time,value", "{tag},{t},{v}"),
    "long with no header": long(None, "{tag},{t},{v}"),
    "long in an unknown language": long("Aika;Positio;Arvo", "{t};{tag};{v}"),
    "long with engineering units": long("tag,time,value,unit", "{tag},{t},{v},t/h"),
    "long with descriptions": long("Time,Name,Description,Value,Units", "{t},{tag},Meter {i},{v},bar"),
    "long with statistics": long("Tag,Time,Min,Max,Average", "{tag},{t},0,9999,{v}"),
    "Wonderware": long(
        "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality,StartDateTime",
        "{t}.0000000,{tag},{v},{v},0,192,192,2023-03-14 23:00:00.0000000",
    ),
    "sqlcmd": [*long("TagName,DateTime,Value\n-------,--------,-----", "{tag},{t},{v}"), ""],
    "PI Web API": long("Name,Timestamp,Value,Good,Questionable", "{tag},{t:%FT%TZ},{v},True,False"),
    "FactoryTalk": long(";Date,Time,Millitm,Tagname,Value,Status", "{t:%m/%d/%Y},{t:%T},000,{tag},{v},"),
    "Ignition": long("tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "[default]{tag},NULL,{v},192,{ms}"),
    "InfluxDB 2, a table for each tag": [
        line
        for i, tag in enumerate(NAMES)
        for line in [
            INFLUX + ",string" * i,
            ",result,table,_start,_time,_value,_field,_measurement" + "".join(f",k{k}" for k in range(i)),
            *(f",,{i},2023-03-01T00:00:00Z,{t:%FT%TZ},{v[i]},value,{tag}" + ",x" * i for t, v in ROWS),
            "",
        ]
    ],
    "a block for each tag": [
        line
        for i, tag in enumerate(NAMES)
        for line in [f"Tag: {tag}", "Timestamp,Value", *(f"{t},{v[i]}" for t, v in ROWS), ""]
    ],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_samples(tmp_path, name):
    read = Read(path := write(tmp_path, LAYOUTS[name]))
    assert read.samples == expected()
    assert read.rejects == []
    text = path.read_text()
    assert read.counts.lines_read == text.count("\n") - text.count("two,\nlines")


def test_a_file_for_each_tag_is_named_by_its_header_its_title_or_itself(tmp_path):
    paths = [
        write(tmp_path, [f"Time,{A}", *each("{t},{0}")], "a.csv"),
        write(tmp_path, [f"Tag name,{B}", "Time,Value,Quality", *each("{t},{1},Good")], "b.csv"),
        write(tmp_path, ["Time,Value", *each("{t},{2}", ROWS[:60])], f"{C}_2023-03-14.csv"),
        write(tmp_path, each("{t},{2}", ROWS[60:]), f"{C}.csv"),
    ]
    assert Read(paths).samples == expected()


def test_files_may_overlap_be_empty_and_order_their_columns_differently(tmp_path):
    later = write(tmp_path, [f"{C},Time,{B},{A}", *each("{2},{t},{1},{0}", ROWS[50:])], "2.csv")
    read = Read([later, write(tmp_path, [HEADER], "3.csv"), write(tmp_path, wide(rows=ROWS[:60]), "1.csv")])
    assert read.samples == expected()
    assert read.counts.samples_skipped["repeated"] == 30
    assert "3.csv has no rows of data" in read.text


def test_a_file_that_lacks_a_column_of_the_others_is_pointed_out(tmp_path):
    short = write(tmp_path, [f"Time,{A},{B}", *each("{t},{0},{1}", ROWS[60:])], "2.csv")
    assert "2.csv has nothing for 'flow'" in Read([write(tmp_path, wide(rows=ROWS[:60])), short]).text


def test_tags_of_unequal_length_keep_their_own_times(tmp_path):
    rare = [f"{t},{values[1]}" for t, values in ROWS[::40]]
    lines = [f"{t},{v[0]}" + (f",{rare[n]}" if n < 3 else "") for n, (t, v) in enumerate(ROWS)]
    path = write(tmp_path, [f"Time,{A},Time,{B}", *lines])
    assert Read(path, tags={"feed": A, "heat": B}).samples == {
        ("unit-1", "feed"): expected()["unit-1", "feed"],
        ("unit-1", "heat"): expected()["unit-1", "heat"][::40],
    }
    alone = Read(path, tags={"heat": B})
    assert (alone.rejects, len(alone.samples["unit-1", "heat"])) == ([], 3)


def test_a_second_time_among_the_values_needs_a_flag(tmp_path):
    lines = [f"{t},{a},{b},{t + timedelta(seconds=7)},{c}" for t, (a, b, c) in ROWS]
    path = write(tmp_path, [f"Time,{A},{B},Stored,{C}", *lines])
    with pytest.raises(UserError, match=r"line 2.*--time-column"):
        Read(path)
    assert Read(path, "--time-column", "time").samples == expected()


def test_two_different_columns_of_one_name_are_refused_only_if_wanted(tmp_path):
    path = write(tmp_path, [HEADER + f",{A}", *each("{t},{0},{1},{2},{1}")])
    with pytest.raises(UserError, match=r"line 2: columns 2 .* and 5"):
        Read(path)
    assert len(Read(path, tags={"heat": B}).samples) == 1


def test_names_that_differ_only_in_case_are_kept_apart(tmp_path):
    path = write(tmp_path, wide(header=("time", "P", "p", "T")))
    assert Read(path, tags={"feed": "P", "heat": "p", "flow": "t"}).samples == expected()


def test_one_tag_may_feed_two_channels(tmp_path):
    samples = Read(write(tmp_path, LAYOUTS["long"]), tags={"a": A, "b": A}).samples
    assert samples["unit-1", "a"] == samples["unit-1", "b"] == expected()["unit-1", "feed"]


def test_a_missing_tag_is_refused_with_the_nearest(tmp_path):
    with pytest.raises(UserError, match=r"'FT-31.PV' of the channel flow; did you mean 'FT-30.PV'"):
        Read(write(tmp_path, wide()), tags=TAGS | {"flow": "FT-31.PV"})


def test_a_tag_spelled_with_other_separators_is_taken_and_said_so(tmp_path):
    read = Read(write(tmp_path, wide(header=("Time", "FT_10_PV", B, C))))
    assert read.samples == expected()
    assert "took 'FT_10_PV' for the tag 'FT-10.PV'" in read.text


@pytest.mark.parametrize("units", [("north", "south"), ("A", "C"), ("GT1", "ST1"), ("1", "2")])
@pytest.mark.parametrize("is_long", [False, True])
def test_a_unit_column_names_the_units(tmp_path, units, is_long):
    header, *body = long("tag,time,value", "{tag},{t},{v}") if is_long else wide()
    path = write(tmp_path, [f"Unit,{header}", *(f"{unit},{line}" for unit in units for line in body)])
    assert Read(path).samples == expected(units[0]) | expected(units[1])


@pytest.mark.parametrize("measures", [("t/h", "degC", "Nm3/h"), ("A", "C", "K"), ("", "°C", "odd one")])
def test_a_unit_column_of_engineering_units_is_not_taken_for_plant_units(tmp_path, measures):
    lines = [f"{tag},{t},{v[i]},{measures[i]}" for i, tag in enumerate(NAMES) for t, v in ROWS]
    assert Read(write(tmp_path, ["tag,time,value,unit", *lines]), "--unit", "kiln").samples == expected(
        "kiln"
    )


def test_units_that_share_no_tag_need_a_flag(tmp_path):
    path = write(tmp_path, long("tag,time,value,unit", "{tag},{t},{v},furlongs^{i}"))
    with pytest.raises(UserError, match="--unit-column none"):
        Read(path)
    assert Read(path, "--unit-column", "none").samples == expected()


def test_units_under_another_heading_are_never_mixed(tmp_path):
    other = [(t, [value + 1 for value in values]) for t, values in ROWS]
    lines = [*each("x,{t},{0},{1},{2}"), *each("y,{t},{0},{1},{2}", other)]
    path = write(tmp_path, [f"asset,{HEADER}", *lines])
    assert Read(path).samples == expected("x") | expected("y", other)
    with pytest.raises(UserError, match=r"line 122 .* line 2.*'asset'.*--unit-column"):
        Read(path, "--unit-column", "none")
    assert Read(path, "--unit-column", "asset").samples == expected("x") | expected("y", other)
    assert Read(path, "--keep-first").samples == expected()


def test_a_tag_column_that_is_not_found_can_be_named(tmp_path):
    path = write(tmp_path, long("Kohde,Time,Value,Nr", "{tag},{t},{v},{i}", ROWS * 10))
    assert Read(path, "--tag-column", "kohde", tags={"flow": C}).samples == {
        ("unit-1", "flow"): expected()["unit-1", "flow"]
    }


def test_a_tag_pattern_names_the_units_and_a_plain_tag_serves_them_all(tmp_path):
    header = f"Time,K1_rate,K1_bed_rate,K2_rate,K2_bed_rate,{C}"
    path = write(tmp_path, [header, *each("{t},{0},{1},{0},{1},{2}")])
    tags = {"feed": "{unit}_rate", "heat": "{unit}_bed_rate", "flow": C}
    assert Read(path, tags=tags).samples == expected("K1") | expected("K2")
    assert Read(path, "--unit", "K2", tags=tags).samples == expected("K2")


def test_a_heading_over_several_columns_qualifies_their_names(tmp_path):
    path = write(tmp_path, [",K1,,,K2,,", "Time,a,b,c,a,b,c", *each("{t},{0},{1},{2},{0},{1},{2}")])
    tags = {"feed": "{unit}.a", "heat": "{unit}.b", "flow": "{unit} c"}
    assert Read(path, tags=tags).samples == expected("K1") | expected("K2")


def test_a_survey_keeps_what_the_files_say_of_each_tag(tmp_path):
    header, *body = wide()
    across = ["Description,Loop 0,Loop 1,Loop 2", header, ",t/h,t/h,t/h", *body]
    down = [
        long(f"Tag,Time,Value,{name},Descriptor", "{tag},{t},{v},t/h,Loop {i}") for name in ("Unit", "UOM")
    ]
    for lines in (across, *down):
        with survey_history([write(tmp_path, lines)], [A], options()) as history:
            assert history.measures == dict.fromkeys(NAMES, "t/h")
            assert history.descriptions == {name: f"Loop {i}" for i, name in enumerate(NAMES)}
