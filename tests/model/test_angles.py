"""Channels that wrap, and outputs that have a range."""

import numpy as np
import pytest
from scipy.signal import lfilter

from brsl_engine import OK, Dictionary, Model, Settings
from brsl_engine.terms.angles import nearest_turn
from tests.model.plants import assert_same_in_any_blocks

ROWS = np.arange(1500)
RANDOM = np.random.default_rng(0)
WIND, HEADING = RANDOM.normal(0, 12, (2, len(ROWS))).cumsum(1)
LOAD, NOISE = RANDOM.normal(size=(2, len(ROWS)))
INPUTS = np.column_stack([WIND % 360, HEADING % 360, LOAD])


def new_model(delay=0, ranges=None, turn=360, missing_inputs="skip", **options):
    angles = dict.fromkeys(["wind", "heading", "y"], turn)
    dictionary = Dictionary(["wind", "heading", "load"], ["y"], angles=angles, **options)
    return Model(
        dictionary, Settings(calibration=150), {"y": delay}, ranges=ranges, missing_inputs=missing_inputs
    )


def errors_and_coverage(steps, y, turn=360):
    mean, _, lower, upper = np.array(steps[1:5])[:, 700:, 0]
    near = nearest_turn(y[700:], mean, turn)
    assert ((lower < mean) & (mean < upper)).all()
    return np.sqrt(np.mean((near - mean) ** 2)), np.mean((lower <= near) & (near <= upper))


def test_an_angle_enters_terms_by_its_sine_and_cosine_in_its_own_units():
    dictionary = Dictionary(["a"], ["y"], degree=2, input_lags=1, terms=["cos(2*a - 30)"], angles={"a": 360})
    assert dictionary.names == (
        *("sin(a)", "cos(a)", "sin(a)^2", "sin(a)*cos(a)"),
        *("sin(a[-1])", "cos(a[-1])", "cos(2*a-30)"),
    )
    assert dictionary.evaluate([180, 90 + 360])[1] == pytest.approx([1, 0, 1, 0, 0, -1, -(0.75**0.5)])


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"angles": {"c": 360}}, "not an input or an output"),
        ({"angles": {"a": 0}}, "above 0"),
        ({"angles": {"a": 360}, "scaling": {"a": (180, 90)}}, "never scaled"),
        ({"angles": {"a": 360, "b": 400}, "terms": ["sin(a-b)"]}, "full turns differ"),
    ],
)
def test_a_bad_angle_is_refused(options, advice):
    with pytest.raises(ValueError, match=advice):
        Dictionary(["a", "b"], ["y"], **options)


@pytest.mark.parametrize(
    ("truth", "terms"),
    [
        pytest.param(WIND + 5, {"wind": 1}, id="follows an angle"),
        pytest.param(180 + WIND + 6 * LOAD, {"wind": 1, "load": 6}, id="opposite it"),
        pytest.param(WIND - HEADING, {"wind": 1, "heading": -1}, id="a difference"),
        pytest.param(20 * LOAD, {"load": 20}, id="about north"),
    ],
)
def test_an_angle_has_one_plain_equation_and_the_error_of_its_noise(truth, terms):
    y, model = (truth + 2 * NOISE) % 360, new_model()
    steps = model.run(INPUTS, y)
    error, coverage = errors_and_coverage(steps, y)
    assert error < 2.15
    assert 0.93 < coverage < 0.97
    assert (steps.status[150:] == OK).all()
    assert ((steps.mean[150:] >= 0) & (steps.mean[150:] <= 360)).all()
    (equation,) = model.equation().outputs
    assert {term: value for term, value, _ in equation.terms} == pytest.approx(terms, abs=0.6)
    assert [(c.kind, c.output, set(c.support)) for c in steps.changes] == [("initial", "y", set(terms))]


@pytest.mark.parametrize(
    ("measured", "delay", "limit"),
    [(ROWS >= 0, 0, 2.2), (ROWS % 50 < 45, 0, 2.3), (ROWS >= 0, 3, 2.8), (ROWS % 3 == 0, 0, 14)],
)
def test_an_angle_with_dynamics_is_followed_across_the_wrap(measured, delay, limit):
    y = lfilter([1], [1, -0.5], 0.5 * WIND + 2 * NOISE) % 360
    steps = new_model(delay, output_lags=1).run(INPUTS, np.where(measured, y, np.nan))
    error, coverage = errors_and_coverage(steps, y)
    assert error < limit
    assert 0.91 < coverage < 0.99


@pytest.mark.parametrize("ranges", [None, {"y": (-np.pi, np.pi)}])
def test_an_angle_is_published_in_the_turn_in_which_it_is_measured(ranges):
    y = np.radians((WIND + 2 * NOISE + 180) % 360 - 180)
    steps = new_model(ranges=ranges, turn=2 * np.pi).run(np.radians(INPUTS), y)
    assert np.abs(steps.mean[150:]).max() <= np.pi
    assert errors_and_coverage(steps, y, 2 * np.pi)[1] > 0.93


def test_angles_give_the_same_bits_in_any_blocks():
    y, inputs = nearest_turn(WIND + 2 * NOISE, 0, 360)[:400], INPUTS[:400].copy()
    y[ROWS[:400] % 17 == 0] = inputs[ROWS[:400] % 31 == 30, 0] = np.nan
    assert_same_in_any_blocks(lambda: new_model(output_lags=1, missing_inputs="estimate"), inputs, y)


def test_predictions_and_intervals_stay_in_the_range_and_lose_no_coverage():
    y = np.clip(1000 + 900 * LOAD, 0, 2000)
    free, bounded = (Model(Dictionary(["load"], ["y"]), ranges=ranges) for ranges in (None, {"y": (0, 2000)}))
    wild, tame = (np.array(model.run(LOAD, y)[1:5])[:, 300:, 0] for model in (free, bounded))
    assert wild[0].min() < -100
    assert np.array_equal(tame[0], wild[0].clip(0, 2000))
    assert ((tame[2] >= 0) & (tame[2] < tame[3]) & (tame[3] <= 2000)).all()
    covered = [(each[2] <= y[300:]) & (y[300:] <= each[3]) for each in (wild, tame)]
    assert (covered[1] >= covered[0]).all()
    bounded.ranges = {"y": (-np.inf, 1500)}
    assert Model.from_bytes(bounded.to_bytes()).predict([3.0]).mean.tolist() == [[1500]]


@pytest.mark.parametrize("ranges", [{"load": (0, 1)}, {"y": (1, 0)}, {"y": (0, np.nan)}, {"y": (1,)}])
def test_a_bad_range_is_refused(ranges):
    with pytest.raises(ValueError, match="range"):
        Model(Dictionary(["load"], ["y"]), ranges=ranges)
