"""With `missing_inputs = "estimate"`, one bad channel does not stop a model."""

import numpy as np
import pytest
from scipy.signal import lfilter

from brsl_engine import CALIBRATING, MISSING_INPUT, OK, Dictionary, Model, Settings
from tests.model.plants import INPUTS, assert_same_in_any_blocks, dynamic_plant, new_model

ROWS = np.arange(1500)
OUTAGE = (ROWS >= 600) & (ROWS < 1200)


def static_plant(pole=0.0, twin=None):
    """y = 2 u1 and z = u2, each with a noise of 0.1. u3 is idle, or u1 with the noise `twin`."""
    random = np.random.default_rng(0)
    u = lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.normal(size=(len(ROWS), 3)), axis=0)
    if twin:
        u[:, 2] = u[:, 0] + twin * u[:, 2]
    return u + 20, u[:, :2] * [2, 1] + random.normal(0, 0.1, (len(ROWS), 2))


def estimating(outputs=("y", "z"), **options):
    return new_model(outputs, calibration=200, missing_inputs="estimate", **options)


def without(values, rows, column):
    values = values.copy()
    values[rows, column] = np.nan
    return values


def rmse(steps, y, rows):
    return np.sqrt(np.mean((steps.mean - y)[rows] ** 2, 0))


def coverage(steps, y, rows):
    return ((steps.lower <= y) & (y <= steps.upper))[rows].mean(0)


def gains(model):
    return [{term: value for term, value, _ in output.terms} for output in model.equation().outputs]


def test_complete_rows_give_the_same_bits_either_way():
    u, y = dynamic_plant(500)
    skip, estimate = (new_model(["y", "z"], input_lags=1, missing_inputs=m) for m in ("skip", "estimate"))
    assert np.array_equal(skip.run(u, y)[1:5], estimate.run(u, y)[1:5], equal_nan=True)


def test_an_unused_input_costs_nothing():
    u, y = static_plant(0.9)
    whole, steps = (estimating().run(inputs, y) for inputs in (u, without(u, OUTAGE, 2)))
    assert (steps.status[200:] == OK).all()
    assert rmse(steps, y, ROWS > 600) == pytest.approx(rmse(whole, y, ROWS > 600), rel=0.02)
    assert steps.sd[OUTAGE].mean(0) == pytest.approx(whole.sd[OUTAGE].mean(0), rel=0.02)
    assert [change.kind for change in steps.changes] == ["initial", "initial"]


@pytest.mark.parametrize(
    ("plant", "measured", "best"),
    [
        pytest.param({}, True, 2.0, id="nothing tells of it"),
        pytest.param({}, False, 2.0, id="and the output is not measured"),
        pytest.param({"twin": 0.1}, True, 0.223, id="another input does"),
        pytest.param({"twin": 0.1}, False, 0.223, id="only another input does"),
        pytest.param({"pole": 0.98}, True, 0.42, id="the last error does"),
    ],
)
def test_a_used_input_widens_the_interval_by_what_it_costs(plant, measured, best):
    u, y = static_plant(**plant)
    steps = estimating().run(without(u, OUTAGE, 0), y if measured else without(y, OUTAGE, 0))
    assert (steps.status[200:] == OK).all()
    assert rmse(steps, y, OUTAGE) == pytest.approx([best, 0.1], rel=0.12)
    assert steps.sd[OUTAGE].mean(0) == pytest.approx([best, 0.1], rel=0.2)
    assert coverage(steps, y, OUTAGE) == pytest.approx([0.95, 0.95], abs=0.025)
    assert steps.sd[1200:1210, 0].max() < 0.15


def test_an_estimate_is_not_learned_and_other_outputs_go_on_learning():
    u, y = static_plant()
    y[700:] *= 1.5
    model = estimating()
    model.run(without(u, OUTAGE, 0)[:1200], y[:1200])
    assert gains(model) == [{"u1": pytest.approx(2, abs=0.05)}, {"u2": pytest.approx(1.5, abs=0.1)}]


@pytest.mark.parametrize(("measured", "delay"), [(ROWS >= 0, 0), (ROWS >= 0, 5), (ROWS % 3 == 0, 0)])
def test_the_interval_holds_on_a_plant_with_dynamics(measured, delay):
    u, y = dynamic_plant(len(ROWS))
    model = new_model(input_lags=1, output_lags=1, delays={"y": delay}, missing_inputs="estimate")
    steps = model.run(without(u, OUTAGE, 0), np.where(measured, y[:, 0], np.nan))
    assert 0.9 < coverage(steps, y[:, :1], OUTAGE) < 0.995
    assert gains(model) == [pytest.approx({"u1": 0.4, "u2": -0.2, "y[-1]": 0.8}, abs=0.04)]


def test_a_row_after_a_gap_in_time_is_predicted():
    u, y = dynamic_plant(len(ROWS))
    kept = (ROWS < 300) | (ROWS % 10 < 7)
    model = new_model(input_lags=2, output_lags=1, missing_inputs="estimate")
    steps = model.run(u[kept], y[kept, 0], ROWS[kept])
    assert (steps.status[70:] == OK).all()
    assert coverage(steps, y[kept, :1], ((ROWS > 300) & (ROWS % 10 == 0))[kept]) > 0.88


@pytest.mark.parametrize("late", [0, 2])
def test_an_input_that_is_absent_at_first_is_taken_up_when_it_comes(late):
    u, y = static_plant()
    model, inputs = estimating(), without(u, ROWS < 700, late)
    first = model.run(inputs[:700], y[:700])
    assert first.status[10:].tolist() == [CALIBRATING] * 200 + [OK] * 490
    assert model.left_out == (INPUTS[late],)
    second = model.run(inputs[700:], y[700:])
    assert (second.status == OK).all()
    assert model.left_out == ()
    assert rmse(second, y[700:], slice(270, None)) == pytest.approx([0.1, 0.1], rel=0.1)
    assert [(change.kind, change.refined) for change in first.changes] == [("initial", False)] * 2
    news = [(c.output, c.refined, [term.term for term in c.added]) for c in second.changes]
    assert news == ([("y", True, ["u1"])] if late == 0 else [])


def test_a_successor_announces_what_it_found_before_it_took_over():
    u, y = static_plant()
    settings = Settings(method="paper", calibration=33, window=10)
    steps = assert_same_in_any_blocks(
        lambda: Model(Dictionary(INPUTS, ["y", "z"]), settings, missing_inputs="estimate"),
        u[:400],
        without(y, ROWS < 150, 0)[:400],
    )
    firsts = [(c.output, c.support) for c in steps.changes if c.kind == "initial" and not c.refined]
    assert firsts == [("z", ("u2",)), ("y", ("u1",))]


def test_a_fitful_input_does_not_keep_the_model_from_starting():
    u, y = static_plant()
    steps = estimating().run(without(u, ROWS % 100 < 75, 2), y)
    assert (steps.status[210:] == OK).all()


def test_an_output_that_is_not_measured_does_not_hold_up_the_others():
    u, y = static_plant()
    settings = Settings(calibration=200, always={"y": ["u3"]}, signs={"z": {"y[-1]": 1}})
    model = Model(Dictionary(INPUTS, ["y", "z"], output_lags=1), settings, missing_inputs="estimate")
    steps = model.run(u[:600], without(y, ROWS < 600, 0)[:600])
    assert np.isnan(steps.mean[:, 0]).all()
    assert np.isfinite(steps.mean[215:, 1]).all()
    assert (model.left_out, model.support_sizes) == (("y",), (0, 1))
    model = Model.from_bytes(model.to_bytes())
    assert model.settings == settings
    assert np.isfinite(model.run(u[600:], y[600:]).mean[270:]).all()
    assert set(gains(model)[0]) == {"u1", "u3"}


@pytest.mark.parametrize(("missing_inputs", "status"), [("skip", MISSING_INPUT), ("estimate", OK)])
def test_a_term_that_is_never_finite_is_named(missing_inputs, status):
    u, y = static_plant()
    u[:, 2] = np.where(ROWS < 300, -1, 1) * u[:, 2]
    u[:3, 2] = np.nan

    def new():
        terms = ["u1", "log(u3[-1])", "1/(u2 - u2[-1])"]
        return new_model(terms=terms, missing_inputs=missing_inputs)

    model = new()
    assert model.run(u[:300], y[:300, 0]).status[-1] == status
    assert model.undefined_terms() == ("log(u3[-1])",)
    model.run(u[300:500], y[300:500, 0])
    assert (model.undefined_terms(), model.left_out, model.calibrated) == ((), (), True)
    assert model.undefined_spans == {"log(u3[-1])": (4, 301)}
    assert_same_in_any_blocks(new, u[:450], y[:450, 0])


def test_the_choice_may_change_without_a_loss():
    u, y = static_plant()
    model = new_model(["y", "z"])
    model.run(u[:300], y[:300])
    model.missing_inputs = "estimate"
    assert (model.run(without(u, OUTAGE, 0)[300:700], y[300:700]).status == OK).all()
    model.missing_inputs = "skip"
    assert model.run([[np.nan, 20, 20]], y[:1]).status == MISSING_INPUT
    with pytest.raises(ValueError, match="choose 'skip' or 'estimate'"):
        model.missing_inputs = "guess"
