"""Each kind of fault ends in the right state, and a healthy unit raises nothing."""

import numpy as np
import pytest

from brsl_engine import Dictionary, Monitor
from tests.conditions.boiler import BASELINE, ONSET, PLANT, ROWS, boiler, row_of, stamped, story
from tests.pipeline.driver import backtest

each_seed = pytest.mark.parametrize("seed", range(3))


def run(channels, plant=PLANT):
    return backtest(plant, stamped(channels))[0]


def coefficient(records, row, term="fuel"):
    latest = [record for record in records["models"] if row_of(record) <= row][-1]
    return latest["outputs"]["pressure"]["terms"][term]["coefficient"]


@each_seed
@pytest.mark.parametrize(
    "plant",
    [
        {},
        {"load": 25.0},
        {"load": -25.0},
        {"season": 20.0},
        {"stops": [(2200, 2500)]},
        {"stops": [(0, 400), (900, 1000), (2500, 2700)]},
    ],
    ids=str,
)
def test_a_healthy_unit_raises_nothing_at_any_load_or_stop(plant, seed):
    assert run(boiler(seed, **plant))["conditions"] == []


@each_seed
def test_a_loss_of_gain_names_its_term(seed):
    records = run(boiler(seed, gain=0.7))["conditions"]
    assert story(records) == [("raised", "deviation", "pressure")]
    assert row_of(records[0]) < ONSET + 10
    assert abs(row_of(records[0], "onset_ts") - ONSET) <= 2
    (term,) = records[-1]["terms"]
    assert term == {
        "term": "fuel",
        "baseline": pytest.approx(0.4, abs=0.01),
        "now": pytest.approx(0.28, abs=0.02),
    }
    assert records[-1]["amount"] == pytest.approx(-30, rel=0.3)
    assert "bar below its baseline; its gain on fuel has fallen" in records[-1]["summary"]
    assert len(records) <= 4


@each_seed
@pytest.mark.parametrize("output", ["pressure", "nox"])
def test_a_bias_has_its_amount_and_moves_no_term(output, seed):
    channels = boiler(seed)
    channels[output][ONSET:] += 2.0
    records = run(channels)["conditions"]
    assert story(records) == [("raised", "deviation", output)]
    assert abs(row_of(records[0], "onset_ts") - ONSET) <= 5
    assert (records[-1]["amount"], records[-1]["terms"]) == (pytest.approx(2.0, rel=0.3), [])


@each_seed
def test_a_drift_stands_and_its_amount_follows(seed):
    channels = boiler(seed)
    channels["pressure"][ONSET:] -= np.linspace(0, 5, ROWS - ONSET)
    records = run(channels)["conditions"]
    assert story(records) == [("raised", "deviation", "pressure")]
    assert row_of(records[0]) < ONSET + 300
    assert -5 < records[-1]["amount"] < -2.5
    assert records[-1]["terms"] == []


@each_seed
def test_a_passing_fault_clears(seed):
    channels = boiler(seed)
    channels["pressure"][ONSET : ONSET + 300] += 4.0
    records = run(channels)["conditions"]
    assert story(records) == [("raised", "deviation", "pressure"), ("cleared", "deviation", "pressure")]
    assert ONSET + 300 < row_of(records[-1]) < ONSET + 600


def test_a_second_fault_on_another_output_is_a_condition_of_its_own():
    channels = boiler()
    channels["pressure"][ONSET:] += 4.0
    channels["nox"][ONSET + 600 :] += 4.0
    assert story(run(channels)["conditions"]) == [
        ("raised", "deviation", name) for name in ("pressure", "nox")
    ]


@pytest.mark.parametrize("channel", ["fuel", "pressure", "nox"])
@pytest.mark.parametrize("value", [1e30, -9999.0, 70.0])
def test_one_wild_sample_raises_nothing_in_the_baseline_or_after(channel, value):
    channels = boiler()
    channels[channel][[700, ONSET]] = value
    channels["nox"][ROWS - 100 :] += 4.0
    records = run(channels)["conditions"]
    assert story(records) == [("raised", "deviation", "nox")]
    assert row_of(records[0]) >= ROWS - 100


@each_seed
@pytest.mark.parametrize("missing_inputs", ["skip", "estimate"])
@pytest.mark.parametrize(
    ("kind", "channel"), [("stuck", "fuel"), ("stuck", "pressure"), ("silent", "fuel"), ("silent", "nox")]
)
def test_a_broken_sensor_is_named_never_learned_and_cleared_when_mended(kind, channel, missing_inputs, seed):
    channels = boiler(seed)
    channels[channel][ONSET : ONSET + 500] = channels[channel][ONSET] if kind == "stuck" else np.nan
    records = run(channels, PLANT + f'missing_inputs = "{missing_inputs}"')
    raised, cleared = records["conditions"]
    assert story([raised, cleared]) == [("raised", kind, channel), ("cleared", kind, channel)]
    assert row_of(raised, "onset_ts") == ONSET
    assert row_of(raised) < ONSET + 20
    assert row_of(cleared) < ONSET + 510
    assert coefficient(records, ONSET + 499) == pytest.approx(0.4, abs=0.02)
    assert [change for change in records["changes"] if change["kind"] == "change"] == []


def test_a_burst_of_noise_on_every_output_raises_nothing():
    random = np.random.default_rng(0)
    values = random.normal(size=(6000, 9))
    values[2000::100, 1:] *= 4
    names = [f"c{number}" for number in range(9)]
    assert Monitor(Dictionary(names[:1], names[1:]), 1500).update(np.arange(6000), values) == []


def test_an_output_that_drops_to_zero_and_stays_is_stuck():
    channels = boiler()
    channels["pressure"][ONSET:] = 0.0
    assert story(run(channels)["conditions"]) == [("raised", "stuck", "pressure")]


def test_a_dead_input_that_is_not_used_hides_no_fault():
    channels = boiler(gain=0.7)
    channels["ambient"][ONSET - 200 :] = np.nan
    assert story(run(channels)["conditions"]) == [
        ("raised", "silent", "ambient"),
        ("raised", "deviation", "pressure"),
    ]


@pytest.mark.parametrize("case", ["valve at its limit", "set point", "constant", "held tag"])
def test_what_may_stand_still_is_not_stuck(case):
    channels, plant = boiler(), PLANT
    ambient = channels["ambient"]
    if case == "valve at its limit":
        ambient[ONSET:] = np.minimum(ambient[ONSET:] + np.arange(ROWS - ONSET), 100)
    elif case == "set point":
        ambient[:] = ambient[np.minimum(np.arange(ROWS) // 100 * 100, ONSET)]
    elif case == "constant":
        ambient[:ONSET], ambient[ONSET:] = 15, 16
    else:
        ambient[ONSET:], plant = ambient[ONSET], '[channels.ambient]\nhold = "1h"\n' + PLANT
    channels["nox"][ROWS - 100 :] += 4.0
    records = run(channels, plant)["conditions"]
    assert story(records) == [("raised", "deviation", "nox")]
    assert row_of(records[0]) >= ROWS - 100


def test_off_rows_are_not_calibrated_on_learned_or_counted_for_the_baseline():
    records = run(boiler(stops=[(0, 400), (2200, 2500)]), PLANT + 'fit_within = "0s"')
    statuses = [record["status"] for record in records["predictions"]]
    assert statuses[:400] + statuses[2200:2500] == ["off"] * 700
    assert 700 <= statuses.index("ok") <= 702
    off = records["predictions"][2300]
    assert (off["outputs"]["pressure"]["predicted"], off["departure"]) == (None, None)
    assert off["outputs"]["pressure"]["measured"] is not None
    judged = [row_of(record) for record in records["predictions"] if record["departure"] is not None]
    assert judged[0] == 400 + BASELINE
    assert len({record["rows"] for record in records["models"] if 2200 <= row_of(record) < 2500}) == 1
    assert [record["baseline"]["rows"] for record in records["models"] if row_of(record) in (999, 2999)] == [
        600,
        BASELINE,
    ]


@pytest.mark.parametrize("every", [1, 5])
def test_a_late_analysers_bias_is_found(every):
    channels = boiler()
    channels["nox"][ONSET:] += 4.0
    data = stamped(channels)
    data["nox"] = tuple(part[::every] for part in data["nox"])
    records = backtest('[channels.nox]\ndelay = "20s"\n' + PLANT, data)[0]["conditions"]
    assert story(records) == [("raised", "deviation", "nox")]
    assert ONSET + 20 < row_of(records[0]) < ONSET + 100
    assert abs(row_of(records[0], "onset_ts") - ONSET) <= 10


def test_a_model_without_a_baseline_keeps_its_records_as_they_were():
    records = run(
        boiler(gain=0.7), PLANT.replace(f"baseline = {BASELINE}", "").replace('running = "fuel > 5"', "")
    )
    assert records["conditions"] == []
    assert records["predictions"][-1].keys() == {"id", "model", "unit", "ts", "status", "outputs"}
    assert "baseline" not in records["models"][-1]
