import numpy as np
import pytest
from scipy.signal import lfilter

from brsl_engine import OK
from brsl_engine.soft_sensing import stand_ins
from tests.model.plants import dynamic_plant, new_model

ROWS = np.arange(3000)
CHANCE = np.random.default_rng(2).random(len(ROWS))
BEST_ERROR = 0.03 / np.sqrt(1 - 0.8**2)  # of the true equation, run with no measurement at all


def sense(model, u, y, measured):
    return model.run(u, np.where(measured, y, np.nan))


def rmse(steps, y, rows, output=0):
    return np.sqrt(np.mean((steps.mean[rows, output] - y[rows]) ** 2))


def coverage(steps, y, rows, output=0):
    return ((steps.lower[:, output] <= y) & (y <= steps.upper[:, output]))[rows].mean()


def coefficients(model, output=0):
    return {term: value for term, value, _ in model.equation().outputs[output].terms}


@pytest.mark.parametrize(
    ("measured", "delay", "lags"),
    [
        pytest.param(ROWS >= 0, 6, 2, id="late"),
        pytest.param(CHANCE < 0.7, 0, 1, id="dropouts"),
        pytest.param(ROWS % 5 == 0, 0, 2, id="never adjacent"),
        pytest.param(ROWS % 5 == 0, 12, 1, id="never adjacent, late"),
        pytest.param(CHANCE < 0.15, 0, 2, id="at random"),
        pytest.param((ROWS < 600) | (ROWS % 5 == 0), 0, 1, id="turns rare"),
    ],
)
def test_every_row_is_predicted_nearly_as_well_as_by_the_true_equation(measured, delay, lags):
    u, both = dynamic_plant(len(ROWS))
    y, model = both[:, 0], new_model(output_lags=lags, delays={"y": delay}, calibration=100)
    steps = sense(model, u, y, measured)
    assert (steps.status[900:] == OK).all()
    assert rmse(steps, y, ROWS > 900) < 1.25 * BEST_ERROR
    assert 0.92 < coverage(steps, y, ROWS > 900) < 0.98
    assert coefficients(model) == pytest.approx({"u1": 0.4, "u2": -0.2, "y[-1]": 0.8}, abs=0.03)
    assert [(change.kind, set(change.support)) for change in steps.changes] == [
        ("initial", {"u1", "u2", "y[-1]"})
    ]


@pytest.mark.parametrize("delay", [0, 12])
def test_a_rare_output_with_no_lags_is_learned_against_its_own_row(delay):
    u, _ = dynamic_plant(len(ROWS))
    y = 2 * u[:, 0] + np.random.default_rng(1).normal(0, 0.05, len(ROWS))
    model = new_model(delays={"y": delay})
    steps = sense(model, u, y, ROWS % 5 == 0)
    assert rmse(steps, y, ROWS > 400) < 0.06
    assert 0.92 < coverage(steps, y, ROWS > 400) < 0.98
    assert coefficients(model) == pytest.approx({"u1": 2}, abs=0.03)


def test_a_result_is_hidden_for_exactly_its_delay():
    u, y = dynamic_plant(300)
    altered = y[:, 0] + 0.1 * (ROWS[:300] == 250)
    first, second = (new_model(output_lags=1, delays={"y": 4}).run(u, v).mean for v in (y[:, 0], altered))
    assert 200 + np.flatnonzero(first[200:] != second[200:])[0] == 254


@pytest.mark.parametrize("term", ["y[-1]", "log(y[-1])", "y[-1]^2/(1 + y[-1])"])
def test_the_interval_widens_with_the_dynamics_and_recovers(term):
    u, y = dynamic_plant(600)
    steps = sense(new_model(degree=1, terms=[term]), u, y[:, 0], (ROWS[:600] < 500) | (ROWS[:600] >= 550))
    sd = steps.sd[:, 0]
    assert sd[501] / sd[500] == pytest.approx(np.sqrt(1 + 0.8**2), rel=0.1)
    assert sd[520:550].mean() / sd[500] == pytest.approx(1 / np.sqrt(1 - 0.8**2), rel=0.25)
    assert sd[560] / sd[500] == pytest.approx(1, rel=0.25)


def test_the_interval_allows_for_rows_that_never_came():
    u, y = dynamic_plant(len(ROWS))
    kept = (ROWS < 300) | (ROWS % 20 < 15)
    steps = new_model(output_lags=1).run(u[kept], y[kept, 0], ROWS[kept])
    after_a_gap = ((ROWS > 300) & (ROWS % 20 == 0))[kept]
    assert coverage(steps, y[kept, 0], after_a_gap) > 0.88


def test_a_sampled_outputs_equation_is_in_its_own_units():
    u, y = dynamic_plant(1500)
    model = new_model(output_lags=2, scaling={"y": (48, 4), "u1": (1, 2)})
    sense(model, u, y[:, 0], ROWS[:1500] % 4 == 0)
    (equation,) = model.equation().outputs
    terms = dict(zip(model.dictionary.names, model.dictionary.evaluate(u, y[:, 0])[2:].T, strict=True))
    errors = y[2:, 0] - equation.intercept - sum(value * terms[term] for term, value, _ in equation.terms)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.03, rel=0.2)
    assert equation.noise_sd == pytest.approx(0.03, rel=0.3)
    assert model.support_sizes == (3,)


def test_a_mistyped_result_and_an_input_spike_do_not_spoil_calibration():
    u, y = dynamic_plant(1500)
    typed = y[:, 0] * np.where(ROWS[:1500] == 200, 10, 1)
    u[302, 0] = 1e30
    model = new_model(output_lags=1, calibration=100)
    sense(model, u, typed, ROWS[:1500] % 5 == 0)
    assert coefficients(model)["y[-1]"] == pytest.approx(0.8, abs=0.03)


def test_a_real_change_in_a_sampled_output_is_announced():
    u, y = dynamic_plant(len(ROWS))
    swapped = np.where(ROWS[:, None] < 1200, u, u[:, [0, 2, 1]])
    changes = sense(new_model(output_lags=1), swapped, y[:, 0], ROWS % 3 == 0).changes
    assert set(changes[-1].support) == {"u1", "u3", "y[-1]"}
    assert all(change.stamp > 1200 for change in changes[1:])


@pytest.mark.parametrize(
    ("measured", "delay"),
    [
        pytest.param((ROWS < 800) | (ROWS > 2200), 0, id="an outage"),
        pytest.param(ROWS >= 0, 5, id="late"),
        pytest.param(ROWS % 5 == 0, 0, id="never adjacent"),
    ],
)
def test_an_output_that_leans_on_anothers_stand_in_stays_true(measured, delay):
    u, y = dynamic_plant(len(ROWS))
    model = new_model(["y", "z"], input_lags=1, output_lags=2, delays={"y": delay}, calibration=100)
    steps = model.run(u, np.column_stack([np.where(measured, y[:, 0], np.nan), y[:, 1]]))
    assert rmse(steps, y[:, 1], ROWS > 800, 1) < 0.05
    assert 0.92 < coverage(steps, y[:, 1], ROWS > 800, 1) < 0.98
    assert coefficients(model, 1) == pytest.approx({"u3": 0.3, "y[-1]": 0.5, "z[-1]": 0.5}, abs=0.04)
    assert [change.kind for change in steps.changes] == ["initial", "initial"]


def test_calibration_ends_though_the_row_after_each_result_lacks_the_other_output():
    u, y = dynamic_plant(1000)
    y[ROWS[:1000] % 8 != 0, 0] = y[ROWS[:1000] % 8 == 1, 1] = np.nan
    steps = new_model(["y", "z"], output_lags=1, calibration=30).run(u, y)
    assert (steps.status[800:] == OK).all()


def test_an_explosive_model_stays_bounded_in_value_and_size_with_no_measurements():
    u, y = dynamic_plant(300, poles=(1, -1.02))
    model = new_model(output_lags=2)
    model.run(u, y[:, 0])
    sizes = []
    for _ in range(2):
        steps = model.run(np.tile(u, (20, 1)), np.full(6000, np.nan))
        assert (np.abs(np.array(steps[1:5])) < 10 * np.ptp(y[:, 0]) + 50).all()
        sizes.append(len(model.to_bytes()))
    assert sizes[1] <= sizes[0] + 8 < model.max_state_bytes


def test_a_long_delay_rolls_a_bounded_number_of_rows(monkeypatch):
    rolled, roll = [], stand_ins.roll
    monkeypatch.setattr(stand_ins, "roll", lambda *args: rolled.append(args[2] - args[1]) or roll(*args))
    u, y = dynamic_plant(4000)
    steps = new_model(output_lags=1, delays={"y": 2700}).run(u, y[:, 0])
    assert 0 < sum(rolled) < 70 * 1300 + 5400
    assert rmse(steps, y[:, 0], np.arange(3000, 4000)) < 2 * BEST_ERROR


@pytest.mark.parametrize("measured", [ROWS < 2500, ROWS % 2 == 0])
def test_stand_ins_follow_a_curve(measured):
    random = np.random.default_rng(0)
    u = lfilter([0.2], [1, -0.98], random.normal(size=(len(ROWS), 3)), axis=0)
    y = lfilter([0.5], [1, -0.5], np.tanh(2 * u[:, 0]) + random.normal(0, 0.02, len(ROWS)))
    steps = sense(new_model(terms=["curve(u1)"], output_lags=1, calibration=300), u, y, measured)
    assert rmse(steps, y, ROWS >= 2500) < 0.05  # a straight line leaves 0.3
    assert coverage(steps, y, ROWS >= 2500) > 0.9
