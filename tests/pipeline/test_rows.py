"""How samples become rows."""

import numpy as np
import pytest

from app.plant import parse_plant
from app.plant.blueprint import blueprints
from app.rows.aligner import Aligner, Grid
from tests.pipeline.driver import BOILER, T0, Partition, at, backtest, boiler_data

NAN = float("nan")


def rows_of(plant_text, **samples):
    aligner = Aligner(Grid(blueprints(parse_plant(plant_text))[0]))
    for column, queue in zip(aligner.grid.columns, aligner.queues, strict=True):
        for seconds, value in samples.get(column.channel, {}).items():
            assert queue.add(at(seconds), value, 0) is None
    rows = aligner.next_rows(at(1000))
    rows.steps -= T0 // aligner.grid.period_ms
    return rows


def test_a_row_takes_the_last_sample_of_its_period_and_an_empty_time_makes_no_row():
    rows = rows_of(BOILER, fuel={0.2: 1, 0.9: 2, 1.001: 3}, air={1: 4}, steam={5: 6})
    assert rows.steps.tolist() == [1, 2, 5]
    np.testing.assert_equal(rows.inputs, [[2, 4], [3, NAN], [NAN, NAN]])
    np.testing.assert_equal(rows.outputs, [[NAN], [NAN], [6]])


def test_hold_carries_an_input_but_not_past_a_null_or_its_limit_and_never_an_output():
    plant = '[channels.fuel]\nhold = "3s"\n[channels.steam]\nhold = "1h"\n' + BOILER
    rows = rows_of(plant, fuel={0: 1, 4: 2, 5: NAN}, air=dict.fromkeys(range(7), 0), steam={0: 9})
    np.testing.assert_equal(rows.inputs[:, 0], [1, 1, 1, NAN, 2, NAN, NAN])
    np.testing.assert_equal(rows.outputs[:, 0], [9, *[NAN] * 6])


def test_a_value_out_of_range_is_missing():
    plant = "[channels.fuel]\nrange = [0, 400]\n[channels.steam]\nrange = [0, inf]\n" + BOILER
    rows = rows_of(plant, fuel={0: 400, 1: 401, 2: -1}, steam={0: -1, 1: 1e9})
    np.testing.assert_equal(rows.inputs[:, 0], [400, NAN, NAN])
    np.testing.assert_equal(rows.outputs[:, 0], [NAN, 1e9, NAN])


def test_a_rate_is_per_second_between_adjacent_measured_rows():
    plant = '[channels.level]\nhold = "1m"\n[models.tank]\nperiod = "2s"\n'
    plant += 'inputs = ["flow", "level"]\noutputs = ["d(level)"]'
    rows = rows_of(plant, level={0: 1, 2: 2, 4: 5, 8: 6, 10: 8, 14: 0}, flow={6: 1})
    np.testing.assert_equal(rows.outputs[:, 0], [NAN, 0.5, 1.5, NAN, NAN, 1, NAN])
    np.testing.assert_equal(rows.inputs[:, 1], [1, 2, 5, 5, 6, 8, 0])


def test_the_rate_of_an_angle_takes_the_short_way_round():
    plant = "[channels.steam]\nangle = 360\n" + BOILER.replace('["steam"]', '["d(steam)"]')
    rows = rows_of(plant, steam={0: 358, 1: 1, 2: 359})
    np.testing.assert_equal(rows.outputs[:, 0], [NAN, 3, -2])


def test_a_delayed_input_is_not_seen_before_it_is_known():
    plant = '[channels.fuel]\ndelay = "2s"\nhold = "1m"\n' + BOILER
    rows = rows_of(plant, fuel={0: 1, 2: 2}, air=dict.fromkeys(range(5), 0))
    np.testing.assert_equal(rows.inputs[:, 0], [NAN, NAN, 1, 1, 2])


def test_held_inputs_give_lags_across_times_with_no_sample():
    data = boiler_data(200)
    sparse = {name: (T0 + 3 * (ts - T0), values) for name, (ts, values) in data.items()}
    plant = '[channels.fuel]\nhold = "5s"\n[channels.air]\nhold = "5s"\n' + BOILER + "input_lags = 1"
    records, _ = backtest(plant, sparse)
    assert [record["ts"] for record in records["predictions"]] == sparse["fuel"][0].tolist()
    assert {record["status"] for record in records["predictions"][50:]} == {"ok"}


def test_a_missing_output_is_predicted_and_a_missing_input_is_named():
    data = boiler_data(100)
    data["steam"][1][80] = data["air"][1][90] = NAN
    predictions = backtest(BOILER, data)[0]["predictions"]
    cell = predictions[80]["outputs"]["steam"]
    assert cell["measured"] is None
    assert cell["predicted"] == pytest.approx(5 + 2 * data["fuel"][1][80] - data["air"][1][80], abs=0.1)
    assert (predictions[90]["status"], predictions[90]["missing"]) == ("missing-input", ["air"])
    nulls = dict.fromkeys(["predicted", "sd", "lower", "upper"])
    assert predictions[90]["outputs"]["steam"] == {"measured": data["steam"][1][90], **nulls}


def test_a_delayed_output_is_learned_against_its_own_inputs_and_published_when_known():
    data = boiler_data(400)
    truth = data["steam"][1]
    data["steam"] = (data["steam"][0][::3], truth[::3])
    predictions = backtest('[channels.steam]\ndelay = "7s"\n' + BOILER, data)[0]["predictions"]
    assert len(predictions) == 400
    cells = [record["outputs"]["steam"] for record in predictions]
    assert {cell["measured"] for cell in cells} == {None}
    assert np.std([cell["predicted"] for cell in cells[200:]] - truth[200:]) < 0.1
    assert predictions[307]["results"] == [{"output": "steam", "ts": at(300), "measured": truth[300]}]
    assert "results" not in predictions[306]


def test_a_result_may_run_late_until_its_delay_has_passed_twice():
    partition = Partition('[channels.steam]\ndelay = "10s"\n' + BOILER)
    for second in range(31):
        partition.send(second, fuel=1.0, air=1.0)
    partition.run(6)
    partition.send(5, steam=7.0)
    partition.send(15, steam=8.0)
    partition.send(31, fuel=1.0, air=1.0)
    partition.run(6)
    assert partition.reasons() == ["late"]
    assert partition.predictions[-1]["results"] == [{"output": "steam", "ts": at(15), "measured": 8.0}]


@pytest.mark.parametrize(("delay", "shown", "stale"), [(10, 11, 4980), (2000, 1000, 1000)])
def test_results_that_pile_up_while_the_inputs_are_down_keep_the_record_small(delay, shown, stale):
    data = boiler_data(5001)
    data |= {name: (data[name][0][::5000], data[name][1][::5000]) for name in ("fuel", "air")}
    records, driver = backtest(f'[channels.steam]\ndelay = "{delay}s"\n' + BOILER, data)
    results = records["predictions"][-1]["results"]
    assert (len(results), results[-1]["ts"]) == (shown, at(5000 - delay))
    assert driver.stats.dropped == {"too-old": stale}


def test_any_unit_name_stays_text():
    unit = 'Süd "3" 100%d\\/],['
    record = backtest(BOILER, boiler_data(1), unit)[0]["predictions"][0]
    assert (record["unit"], record["id"]) == (unit, f"boiler/{unit}/{T0}")


def test_a_gap_of_years_makes_no_rows():
    partition = Partition(BOILER + "input_lags = 1\noutput_lags = 1")
    for second in (0, 1, 90_000_000, 90_000_001):
        partition.send(second, fuel=1.0, air=1.0, steam=1.0)
    partition.run()
    assert partition.row_times() == [0, 1, 90_000_000, 90_000_001]
