"""`curve(x)`: a smooth function that the long memory learns over the whole range."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from brsl_engine import Learner, Settings
from tests.engine.plants import changes

TERMS = ["wind", "heat", "idle", "curve(wind)", "curve(heat)", "curve(idle)"]
NOISE = 10.0


def power_curve(wind):
    return 2000 / (1 + np.exp(-(wind - 9) / 1.2))


def turbine(rows, seed=0):
    """The wind is low at first, so that the curve must grow with its range."""
    random = np.random.default_rng(seed)
    wind, heat, idle = lfilter([0.2], [1, -0.98], random.normal(size=(3, rows)))
    wind = np.abs(4 * wind + np.minimum(np.arange(rows) / 80, 9))
    power = power_curve(wind) - 30 * heat + random.normal(0, NOISE, rows)
    return np.column_stack([wind, heat, idle] * 2), power[:, None]


@pytest.mark.parametrize("columns", [slice(None), slice(3, None)], ids=["with plain terms", "alone"])
def test_a_curve_is_learned_once_over_its_whole_range(columns):
    terms, power = turbine(4000)
    learner = Learner(TERMS[columns], ["power"])
    steps = learner.run(terms[:, columns], power)
    assert np.std((steps.mean - power)[2500:]) < 1.2 * NOISE
    assert changes(steps) == []
    found = {term.term: term for term in learner.equation().outputs[0].terms}
    assert set(found) == {"curve(wind)", "heat" if columns.start is None else "curve(heat)"}
    curve, wind = found["curve(wind)"], np.linspace(2, 16, 30)
    assert curve.coefficient == pytest.approx(1, abs=0.05)
    assert np.std(np.interp(wind, curve.x, curve.y) - power_curve(wind)) < NOISE
    assert curve._replace(sd=0.0).y == curve.y


def test_the_equation_and_the_weights_both_give_the_output():
    terms, power = turbine(1520)
    learner = Learner(TERMS, ["power", "loss"])
    learner.run(terms[:1500], np.hstack([power, 5 - terms[:, [1]] ** 2])[:1500])
    columns, knots, slopes = learner.bends()
    rows = np.vstack([terms[1500:], 3 * terms[1500:]])
    mean = np.c_[rows, np.ones(40)] @ learner.weights().T + np.maximum(rows[:, columns] - knots, 0) @ slopes.T
    np.testing.assert_allclose(mean, learner.predict(rows).mean, rtol=1e-8, atol=1e-6)
    part = learner.equation().outputs[0]
    values = [terms[1500:, TERMS.index(term.term)] for term in part.terms]
    values = [
        np.interp(x, t.x, t.y) if hasattr(t, "x") else x for x, t in zip(values, part.terms, strict=True)
    ]
    by_equation = part.intercept + np.dot([term.coefficient for term in part.terms], values)
    assert np.abs(by_equation - power[1500:, 0]).mean() < 2 * NOISE


def test_any_split_and_any_restore_give_the_same_bits_whatever_comes():
    terms, power = turbine(1500)
    terms[700, [0, 3]], terms[900:960, [1, 4]], terms[1100:1200, [2, 5]] = 1e30, 9999, 0.0
    power[::17], power[1300] = np.nan, 1e12
    whole_learner, learner, parts = Learner(TERMS, ["power"]), Learner(TERMS, ["power"]), []
    whole = whole_learner.run(terms, power)
    for start, stop in itertools.pairwise(sorted([0, 1500, *np.random.default_rng(0).integers(0, 1500, 40)])):
        parts.append(learner.run(terms[start:stop], power[start:stop]).upper)
        learner = Learner.from_bytes(learner.to_bytes())
    assert np.concatenate(parts).tobytes() == whole.upper.tobytes()
    assert np.isfinite(whole.upper[350:]).all()
    assert learner.to_bytes() == whole_learner.to_bytes()
    assert len(learner.to_bytes()) <= learner.max_state_bytes


@pytest.mark.parametrize("upset", ["wind", "power"])
def test_a_fault_code_does_not_erase_a_curve(upset):
    terms, power = turbine(3600)
    if upset == "wind":
        terms[2500:2800, [0, 3]] = 9999
    else:
        power[2500:2800] = 9999
    steps = Learner(TERMS, ["power"]).run(terms, power)
    assert np.std((steps.mean - power)[3000:]) < 1.5 * NOISE


def test_a_curve_leaves_as_one_term_when_the_plant_changes():
    random = np.random.default_rng(0)
    wind, heat = random.uniform(0, 18, 2000), random.normal(size=2000)
    power = power_curve(wind) * (np.arange(2000) < 1500) - 300 * heat + random.normal(0, NOISE, 2000)
    steps = Learner(["wind", "heat", "curve(wind)"], ["power"]).run(np.c_[wind, heat, wind], power[:, None])
    assert changes(steps) == [("power", [], ["curve(wind)"])]


def test_the_papers_method_refuses_a_curve():
    with pytest.raises(ValueError, match=r"cannot learn curve\(wind\); remove"):
        Learner(TERMS, ["power"], Settings(method="paper"))
