"""Several values for one tag and time: change logs, and units that share a file."""

import re
import shlex
from datetime import datetime, timedelta

import pytest

from producers.historian import store, survey_history
from tests.files.exports import NAMES, ROWS, START, TAGS, Read, expected, long, ms, options, wide, write
from topics.errors import UserError

VALVE = {"valve": "valve"}


def change_log(states, start=START, gap=timedelta(minutes=7), opening=True):
    """The lines, and the right samples."""
    times = [start + n * gap for n in range(len(states))]
    pairs = [(t, state) for n, t in enumerate(times[1:]) for state in states[n : n + 2]]
    right = list(zip(map(ms, times), states, strict=True))
    return [f"{t},{state}" for t, state in [(start, states[0])] * opening + pairs], right[not opening :]


@pytest.mark.parametrize("opening", [True, False])
@pytest.mark.parametrize("states", [[0, 1, 0], [0, 1] * 20, [50, 55, 40, 62.5, 55, 70]])
def test_a_change_log_asks_for_the_last_value(tmp_path, states, opening):
    lines, right = change_log(states, opening=opening)
    path = write(tmp_path, ["Time,Value", *lines], "valve.csv")
    with pytest.raises(UserError, match=r"old state.*Add --keep-last") as refusal:
        Read(path, tags=VALVE)
    assert "--keep-first" not in str(refusal.value)
    read = Read(path, "--keep-last", tags=VALVE)
    assert read.samples == {("unit-1", "valve"): right}
    assert len(read.rejects) == (not opening)
    assert read.counts.samples_read == len(lines)
    assert "--keep-last would" in Read(path, "--keep-first", tags=VALVE).text


def test_a_change_log_is_seen_among_many_other_samples_and_across_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MEMORY_SAMPLES", 16)
    monkeypatch.setattr(store, "INDEX_STEP", 4)
    lines, right = change_log(["Off", "On"] * 3)
    path = write(tmp_path, [*long("tag,time,value", "{tag},{t},{v}"), *(f"valve,{line}" for line in lines)])
    with pytest.raises(UserError, match=r"line 364 .* line 363.*'valve'.*--keep-last"):
        Read(path, tags=TAGS | VALVE)
    read = Read(path, "--keep-last", tags=TAGS | VALVE)
    assert read.samples == expected() | {("unit-1", "valve"): [(t, state == "On") for t, state in right]}
    assert not read.rejects


@pytest.mark.parametrize("opening", [True, False])
def test_a_change_log_with_the_newest_line_first_needs_the_first_value(tmp_path, opening):
    lines, right = change_log([0, 1] * 20, opening=opening)
    path = write(tmp_path, ["Time,valve", *reversed(lines)])
    with pytest.raises(UserError, match="add --keep-first or"):
        Read(path, tags=VALVE)
    read = Read(path, "--keep-first", tags=VALVE)
    assert read.samples == {("unit-1", "valve"): right}
    assert "warning" not in read.text


def test_changes_on_the_night_of_a_clock_change_are_no_repeated_hour(tmp_path):
    lines, right = change_log([0, 1, 0], datetime(2023, 10, 29, 1, 25), timedelta(minutes=40))
    read = Read(write(tmp_path, ["Time,valve", *lines]), "--keep-last", tags=VALVE)
    assert read.samples == {("unit-1", "valve"): right}


def test_a_sampled_state_with_a_few_doubled_times_is_no_change_log(tmp_path):
    lines = [f"{t},{n // 5 % 2}" for n, (t, _) in enumerate(ROWS)]
    for row in (84, 44, 14):
        lines.insert(row + 1, f"{ROWS[row][0]},1")
    assert len(Read(write(tmp_path, ["Time,valve", *lines]), tags=VALVE).rejects) == 3


def shifted(by, rows=ROWS, seconds=0):
    return [
        (t + timedelta(seconds=seconds), [round(value + by, 2) for value in values]) for t, values in rows
    ]


def test_a_later_file_corrects_an_earlier_one_on_request(tmp_path):
    paths = [write(tmp_path, wide()), write(tmp_path, wide(rows=shifted(1)), "again.csv")]
    assert re.search("warning: 360 samples are left out.*--unit.*--keep-last", Read(paths).text)
    read = Read(paths, "--keep-last")
    assert (read.samples, len(read.rejects)) == (expected(rows=shifted(1)), 360)


def fleet(heading, units, by_time=False):
    lines = [f"{line},{unit}" for unit, rows in units.items() for line in wide(rows=rows)[1:]]
    return [f"{wide()[0]},{heading}", *(sorted(lines) if by_time else lines)]


def apart(units):
    return {key: samples for unit, rows in units.items() for key, samples in expected(unit, rows).items()}


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize(
    ("heading", "units"),
    [
        ("Machine", {"A": ROWS, "B": shifted(1)}),
        ("Wind turbine name", {"R807": ROWS, "R811": shifted(1, ROWS[:8]), "R812": shifted(2, ROWS[50:60])}),
        ("Turbine", {"1": ROWS, "2": shifted(1)}),
        ("device_id", {"17": ROWS, "18": shifted(1, seconds=20)}),
        ("Anlage", {"Nord": ROWS, "Süd": shifted(1, seconds=1)}),
    ],
)
def test_a_column_of_machines_is_found(tmp_path, heading, units, by_time):
    path = write(tmp_path, fleet(heading, units, by_time))
    read = Read(path)
    assert (read.samples, read.rejects) == (apart(units), [])
    assert f"from the column {heading!r}" in read.text
    with survey_history([path], NAMES[:1], options()) as survey:
        assert (survey.units, list(survey.catalog.seen)) == (sorted(units), NAMES)


def test_machines_in_a_long_file_or_in_a_file_each(tmp_path):
    units = {"A": ROWS, "B": shifted(1)}
    lines = [line for unit, rows in units.items() for line in long(None, unit + ",{tag},{t},{v},t/h", rows)]
    assert Read(write(tmp_path, ["Asset,Tag,Time,Value,Unit", *lines])).samples == apart(units)
    paths = [write(tmp_path, fleet("Asset", {unit: rows}), f"{unit}.csv") for unit, rows in units.items()]
    assert Read(paths).samples == apart(units)


@pytest.mark.parametrize(("heading", "names"), [("Kohde nimi", "AB"), ("ID", "12"), ("WEA", "12")])
def test_under_an_unknown_heading_the_flag_is_printed_whole(tmp_path, heading, names):
    units = dict(zip(names, (ROWS, shifted(1, ROWS[:20])), strict=True))
    path = write(tmp_path, fleet(heading, units))
    with pytest.raises(UserError) as in_survey:
        survey_history([path], NAMES[:1], options())
    with pytest.raises(UserError) as refusal:
        Read(path)
    assert str(refusal.value) == str(in_survey.value)
    flags = shlex.split(re.search("add (--unit-column .*);", str(refusal.value))[1])
    assert Read(path, *flags).samples == apart(units)


def test_equipment_that_takes_over_or_has_tags_of_its_own_is_one_unit(tmp_path):
    read = Read(write(tmp_path, fleet("Pump", {"A": ROWS[:70], "B": ROWS[70:]})))
    assert read.samples == expected()
    assert "add --unit-column Pump" in read.text
    read = Read(write(tmp_path, fleet("Pump", {"0": ROWS[::2], "1": ROWS[1::2]}, by_time=True)))
    assert (read.samples, "unit-column" in read.text) == (expected(), False)
    read = Read(write(tmp_path, long("Device,Tag,Time,Value", "plc-{i},{tag},{t},{v}")))
    assert (read.samples, "unit-column" in read.text) == (expected(), False)


def test_a_survey_passes_no_tag_that_a_narrower_reading_would_refuse(tmp_path):
    path = write(tmp_path, [*wide(), *wide(rows=[(t, [v[0] + 1, *v[1:]]) for t, v in ROWS])[1:]])
    with pytest.raises(UserError, match="--keep-first"):
        survey_history([path], NAMES[:1], options())
    with survey_history([path], NAMES[1:], options()) as survey:
        assert list(survey.unusable) == NAMES[:1]
