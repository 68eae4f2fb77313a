"""The keys that init writes for stops, codes, limits, angles, leaks and wavering clocks."""

from datetime import timedelta

import numpy as np
import pytest

from app.init.inputs import fault_of
from app.init.leaks import leak_in
from app.init.lengths import choose_baseline
from app.init.profiles import Profile
from app.init.ranges import full_turn, range_without_codes, with_hard_limits
from app.init.sampling import SampledRows
from app.init.stops import find_running
from app.init.timing import choose_hold, usual_gap
from tests.files.exports import NAMES, START, long
from tests.init.plants import noise, rmse, table, wander
from topics.samples import SampleBlock

ROWS = np.arange(2000)
MINUTE = 60_000
LOAD, OTHER, ERROR = 50 + 10 * wander(1, 2000), 30 + 5 * wander(2, 2000), noise(3, 2000)
ON = (ROWS % 500 < 400).astype(float)
SUN = np.clip(800 * np.sin(ROWS * 2 * np.pi / 96) * (1 + 0.1 * wander(4, 2000)), 0, None)
WIND = np.clip(7 + 3 * wander(5, 2000), 0.3, None)
TURBINE = np.clip(2000 * np.clip((WIND - 3) / 9, -1, 2) ** 3 + 10 * ERROR * (WIND > 3), 0, 2000)


def profile_of(values, ts=None):
    profile = Profile()
    ts = MINUTE * np.arange(1, len(values) + 1) if ts is None else np.asarray(ts, np.int64)
    for part in np.array_split(np.arange(len(ts)), 3):
        profile.add(SampleBlock("u", "x", ts[part], np.asarray(values, float)[part]))
    return profile


@pytest.mark.parametrize(
    ("columns", "rule"),
    [
        ({"a": OTHER, "fuel": ON * LOAD, "y": ON * (2 * LOAD + ERROR)}, "fuel > 5"),
        ({"fuel": ON * LOAD + 0.2 * ERROR, "y": np.convolve(ON * LOAD, 0.1 * 0.9**ROWS)[:2000]}, "fuel > 5"),
        ({"draw": -ON * LOAD, "y": ON * LOAD + ERROR}, "draw < -5"),
        ({"switch": ON, "fuel": ON * LOAD, "y": ON * LOAD + ERROR}, "fuel > 5"),
        ({"fuel": ON * LOAD, "air": ON * OTHER, "y": 300 + ON * LOAD}, "fuel > 5"),
        ({"sun": SUN, "y": SUN / 4}, "sun > 20"),
        (
            {
                "a": (a := LOAD * (ROWS % 400 < 200)),
                "b": (b := LOAD * (abs(ROWS % 400 - 200) < 100)),
                "y": a + b,
            },
            "a > 5 or b > 5",
        ),
        ({"outdoors": OTHER, "y": ON * LOAD}, "y > 5"),
        ({"fuel": LOAD, "y": LOAD * (ROWS < 1500)}, None),  # a failure to zero
        ({"wind": WIND, "y": TURBINE}, None),  # a low load
        ({"heater": ON, "feed": LOAD, "y": 20 + 5 * ON + LOAD / 10}, None),
        ({"a": ON * LOAD, "b": OTHER, "y": ON * LOAD + 2 * OTHER}, None),  # one burner of two
        ({"pump": ROWS % 3 * 20.0, "y": ROWS % 3 * 40.0}, None),  # it cycles
        (
            {"draw": ON * LOAD, "a": OTHER, "b": WIND, "c": LOAD, "y": (0.2 + ON) * LOAD},
            None,
        ),  # one line shut
        ({"x": ERROR, "y": 2 * ERROR}, None),
        *(
            (
                {"duty": ON * LOAD, "standby": OTHER + 60 * (1 - ON), "back": heat + OTHER, "y": heat + LOAD},
                None,
            )
            for heat in (300 + 80 * ON, 300 - 80 * ON)
        ),  # a standby takes over, and runs cooler or hotter
        ({"flow": ON * LOAD, "inlet": 290 + ON * LOAD, "air": OTHER, "y": 290 + ON * OTHER}, "flow > 5"),
        (
            {"flow": ON * LOAD, "inlet": 290 + ON * LOAD, "air": OTHER, "y": 290 + OTHER},
            None,
        ),  # a side stream
        (
            {"a": ON * LOAD, "flame_a": 300 + ON * LOAD, "b": OTHER, "flame_b": WIND, "y": (1 + ON) * OTHER},
            None,
        ),  # one burner of two, with its temperature
    ],
)
def test_a_stop_is_told_from_a_low_load_and_from_a_failure(columns, rule):
    running = find_running(SampledRows(ROWS, columns), list(columns)[:-1], ["y"])
    assert (running and running.text({name: name for name in columns})) == rule


def test_a_rest_that_may_be_a_stop_is_left_to_the_user_with_its_rule(brsl):
    columns = {"a": ON * LOAD, "b": OTHER, "y": ON * LOAD + 2 * OTHER + ERROR}
    run = brsl(table({tag: column[:500] for tag, column in columns.items()}), "--outputs", "y")
    assert "running" not in run.model
    assert run.text.count("At rest on") == 1
    assert (
        'At rest on 20% of rows. If the plant is stopped then, give the model running = "a > 5"' in run.text
    )


@pytest.mark.parametrize(
    ("values", "is_totaliser"),
    [
        ((ON * LOAD).cumsum(), True),
        (LOAD.cumsum() % 30_000, True),  # it rolls over
        (ROWS + 2 * ERROR, False),  # a measured drift
        (ROWS // 200, False),  # a set point, raised now and then
        (np.sin(ROWS / 300), False),
    ],
)
def test_a_totaliser_is_told_from_a_drift(values, is_totaliser):
    why = fault_of(profile_of(values), profile_of(LOAD), ["u"])
    assert why == ("a totaliser: it keeps rising" if is_totaliser else None)


def test_a_plant_that_starts_at_rest_is_scaled_and_counted_by_its_running_rows(brsl):
    rest, feed = np.zeros(11_000), LOAD[:1000]
    columns = {"feed": np.append(rest, feed), "power": np.append(rest, 2 * feed + ERROR[:1000])}
    run = brsl(table(columns), "--outputs", "power")
    assert (run.model["running"], run.model["baseline"]) == ("feed > 5", 400)
    assert run.channels["feed"]["nominal"] == pytest.approx(50, abs=3)
    assert run.model["missing_inputs"] == "estimate"


@pytest.mark.parametrize(
    ("rows", "calibrating", "frozen", "baseline"),
    [
        (10**6, 300, (0, 0), 5000),
        (6000, 300, (0, 0), 2400),
        (6000, 300, (1234, 2000), 1200),
        (6000, 300, (400, 500), 2400),
        (10**6, 9000, (0, 0), 9000),
    ],
)
def test_the_baseline_is_long_but_leaves_rows_to_judge(rows, calibrating, frozen, baseline):
    assert choose_baseline(rows, calibrating, [np.arange(*frozen)], MINUTE)[0] == baseline


@pytest.mark.parametrize("rows", [slice(700, 701), slice(700, 760), slice(0, 1200)])
@pytest.mark.parametrize(
    "code",
    [
        -9999,
        -999.25,
        -99.9,
        999,
        32767,
        -3.4e38,
        1e308,
        123456,
        1e29 * (2 + np.cos(ROWS)),
        10 ** (20 + 12 * np.cos(ROWS + 4.7)),
    ],
)
def test_a_range_shuts_out_codes_and_nothing_else(code, rows):
    values = LOAD.copy()
    values[rows] = np.broadcast_to(code, 2000)[rows]
    lowest, highest, reason = range_without_codes(profile_of(values))
    assert ((values >= lowest) & (values <= highest)).tolist() == (values == LOAD).tolist()
    assert lowest <= 0 < 1.5 * LOAD.max() < highest
    assert np.ndim(code) or f"{code:.10g}" in reason


@pytest.mark.parametrize(
    "values",
    [
        ON * (1000 + ERROR),
        np.where(ROWS < 1950, 0.01 * ERROR, 500 + ERROR),
        np.exp(2 * ERROR),
        np.clip(950 + 30 * ERROR, 0, 999).round(),
        1e15 * ON * LOAD,
        999 * ON,
    ],
)
def test_stops_spikes_and_large_readings_are_no_codes(values):
    assert range_without_codes(profile_of(values)) is None


@pytest.mark.parametrize("code", [-99, -999, -9999, 9999])
def test_a_well_known_code_is_seen_beside_readings_of_its_own_size(code):
    lowest, highest, _ = range_without_codes(profile_of(np.where(ROWS % 99, 3 * TURBINE, code)))
    assert lowest <= 0 < 6000 <= highest
    assert not lowest <= code <= highest


def test_codes_do_not_set_the_scale_and_are_named(brsl):
    feed = np.where(abs(ROWS - 500) < 30, -9999, LOAD)[:900]
    run = brsl(table({"feed": feed, "power": (2 * LOAD + ERROR)[:900]}), "--outputs", "power")
    assert run.channels["feed"]["scale"] == pytest.approx(10, rel=0.2)
    assert "-9999" in run.text
    assert min(record["outputs"]["power"]["predicted"] for record in run.predictions()) > 0


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        (TURBINE, (0, 2000)),
        (SUN, (0, np.inf)),
        (LOAD.round(), None),
        (np.where(ROWS < 1000, LOAD, LOAD.max()), None),  # stuck there
    ],
)
def test_a_limit_is_a_value_that_is_returned_to_and_never_passed(values, limits):
    found = with_hard_limits(None, profile_of(values), values)
    assert (found and found[:2]) == limits


@pytest.mark.parametrize(
    ("values", "turn"),
    [
        (30 * wander(6, 2000) % 360, 360),
        ((5 * ERROR.cumsum() + ROWS).round() % 360 - 180, 360),
        (wander(6, 2000) % (2 * np.pi), 2 * np.pi),
        (np.clip(180 + 90 * wander(6, 2000), 0, 360), None),
        (ON * np.clip(340 + 8 * ERROR, 0, 360), None),
        (np.random.default_rng(0).uniform(0, 360, 2000), None),
    ],
)
def test_an_angle_is_a_channel_that_wraps(values, turn):
    assert full_turn(profile_of(values), values, np.ones(1999), "") == turn


@pytest.mark.parametrize(
    ("given", "leaks"),
    [
        (np.where(ROWS == 7, 0, LOAD.round(1)), True),
        (np.minimum(LOAD.round(1), 62), True),
        ((LOAD.round(1) * 1.8 + 32).round(2), True),
        ((LOAD + 0.3 * ERROR).round(1), False),  # a second sensor
        (LOAD.round(1).round(), True),
        (np.roll(LOAD.round(1), 1), False),
    ],
)
def test_an_input_that_is_the_output_under_another_name(given, leaks):
    assert bool(leak_in(given, LOAD.round(1))) == leaks
    assert not leak_in(OTHER * (ROWS > 1800), LOAD * (ROWS > 1800))


def test_a_leak_is_left_out_unless_it_is_asked_for(brsl):
    power = (2 * LOAD + ERROR)[:600].round(1)
    lines = table({"feed": LOAD[:600], "power": power, "capped": np.minimum(power, np.sort(power)[-2])})
    run = brsl(lines, "--outputs", "power")
    assert run.model["inputs"] == ["feed"]
    assert "'capped' (in 599 of 600 rows a copy of the output" in run.text
    asked = brsl(lines, "--outputs", "power", "--inputs", "feed,capped")
    assert "the input 'capped' is" in asked.errors
    assert asked.verdict().startswith("An input gives power away The input capped leaks")


def test_outages_do_not_lengthen_a_hold_but_a_habit_of_silence_does():
    scanned = ROWS[
        (np.random.default_rng(0).random(2000) > 0.1) & (abs(ROWS - 900) > 300) & (ROWS % 1700 > 50)
    ]
    assert choose_hold(profile_of(scanned, MINUTE * scanned), MINUTE, 2500 * MINUTE)[0] <= 3 * MINUTE
    on_change = ROWS[ROWS % 60 < 10]
    assert choose_hold(profile_of(on_change, MINUTE * on_change), MINUTE, 2000 * MINUTE)[0] > 51 * MINUTE


@pytest.mark.parametrize(("period", "jitter"), [(1000, 50), (1000, 300), (45_000, 2000), (7000, 100)])
def test_a_wavering_clock_keeps_its_period(period, jitter):
    ts = period * (ROWS + 1) + np.random.default_rng(0).uniform(-jitter, jitter, 2000)
    assert usual_gap(profile_of(LOAD, ts)) == period


def test_scans_whose_stamps_jitter_stay_whole(brsl):
    random, fuel = np.random.default_rng(0), 10 + noise(0)
    lines = [
        f"{tag},{START + timedelta(seconds=round(2 * n + random.uniform(-0.2, 0.2), 3))},{value:.4f}"
        for tag, values in {"fuel": fuel, "pressure": 2 * fuel + 0.1 * noise(1)}.items()
        for n, value in enumerate(values)
    ]
    run = brsl(["tag,time,value", *lines], "--outputs", "pressure")
    assert (run.model["period"], run.model["tolerance"]) == ("2s", "500ms")
    assert rmse(run.predictions(), "pressure") < 0.11


def test_a_tidy_file_gets_its_measures_and_no_needless_keys(brsl):
    run = brsl(table({"feed [t/h]": LOAD[:300], "power": (2 * LOAD + ERROR)[:300]}), "--outputs", "power")
    assert run.channels["feed"]["measure"] == "t/h"
    assert not {"tolerance", "running"} & set(run.model)
    assert not {"range", "angle", "grace"} & {key for channel in run.channels.values() for key in channel}


def test_a_long_file_gives_descriptions_and_measures(brsl):
    lines = long("tag,time,value,description,uom", "{tag},{t},{v},The meter {tag}" + "." * 200 + ",kW")
    channel = brsl(lines, "--outputs", NAMES[2]).channels["ft_10_pv"]
    assert (channel["description"][:18], channel["measure"]) == ("The meter FT-10.PV", "kW")
