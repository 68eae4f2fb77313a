"""The monitor as a library, and the `running` key."""

import doctest

import numpy as np
import pytest

from app.plant import parse_plant
from app.plant.running import RunningRule
from brsl_engine import Condition, Detector, Dictionary, Monitor
from brsl_engine.monitoring import monitor
from tests.conditions.boiler import PLANT, wander
from topics.errors import UserError

LINE = Dictionary(["fuel"], ["steam"])


def line(rows, seed=0):
    random = np.random.default_rng(seed)
    fuel = wander(random, 0.9, rows)
    return np.column_stack([fuel, 2 * fuel + random.normal(0, 0.1, rows)])


def test_the_docstrings_example():
    assert doctest.testmod(monitor) == (0, 6)


def test_a_detector_of_your_own_sees_the_running_rows_and_joins_the_news():
    class TooHot:
        def update(self, steps, values):
            return [
                Condition(step, step, "deviation", "raised", "steam") for step in steps[values[:, 1] > 50]
            ]

    values, running = line(20), np.arange(20) != 3
    values[[3, 7, 9], 1] = 99
    watching = Monitor(LINE, 100, detectors=[TooHot()])
    assert isinstance(watching, Detector)
    assert [each.stamp for each in watching.run(np.arange(20), values, running).conditions] == [7]
    assert len(Monitor.from_bytes(watching.to_bytes()).standing) == 1


def test_a_long_baseline_takes_bounded_memory_and_still_finds_a_fault():
    rows = 200_000
    values, watching = line(rows + 1000), Monitor(LINE, rows)
    values[-100:, 1] += 0.5
    watching.update(np.arange(rows - 1), values[: rows - 1])
    assert len(watching.to_bytes()) < 500_000
    (fault,) = watching.update(np.arange(rows - 1, len(values)), values[rows - 1 :])
    assert fault.stamp >= len(values) - 100
    assert len(watching.to_bytes()) < 20_000


def test_a_gain_on_a_curve_is_named_and_outlasts_a_spell_at_which_it_cannot_show():
    random = np.random.default_rng(0)
    wind = 7 + 3 * wander(random, 0.9, 3000)
    wind[2300:2700] = 2 + 0.3 * wander(random, 0.9, 400)
    power = 1000 / (1 + np.exp(7 - wind)) * np.where(np.arange(3000) < 2000, 1, 0.7) + random.normal(
        0, 10, 3000
    )
    watching = Monitor(Dictionary(["wind"], ["power"], terms=["curve(wind)"]), 1500)
    news = watching.update(np.arange(3000), np.column_stack([wind, power]))
    assert [each.state for each in news if each.state != "updated"] == ["raised"]
    ((term, before, now),) = news[-1].terms
    assert (term, now / before) == ("curve(wind)", pytest.approx(0.7, abs=0.05))


@pytest.mark.parametrize("seed", range(12))
def test_no_table_of_gaps_constants_and_wild_values_breaks_it(seed):
    random, rows = np.random.default_rng(seed), 500
    values = random.normal(size=(rows, 4)).round(random.integers(0, 3))
    for _ in range(6):
        start, filler = random.integers(rows), random.choice([np.nan, np.inf, 0.0, 1e300, -1e30])
        values[start * random.integers(2) : start + random.integers(rows), random.integers(4)] = filler
    steps = random.choice([1, 1, 1, 2, 500], rows).cumsum() if seed % 2 else np.arange(rows)
    dictionary = Dictionary(["a", "b"], ["y", "z"], output_lags=1, degree=2, terms=["log(a)", "curve(b)"])
    whole, parts = Monitor(dictionary, 120), Monitor(dictionary, 120)
    news = []
    for part in np.array_split(np.arange(rows), 7):
        news += parts.update(steps[part], values[part])
        parts = Monitor.from_bytes(parts.to_bytes())
    assert news == whole.update(steps, values)


def test_the_models_own_terms_are_part_of_the_baseline_and_a_new_term_is_named():
    random = np.random.default_rng(0)
    flow, heat, air = (wander(random, 0.98, 4000) for _ in range(3))
    duty = flow * heat + np.roll(air, 9) + random.normal(0, 0.01, 4000)
    duty[3500:] += 0.2 * flow[3500:]
    dictionary = Dictionary(["flow", "heat", "air"], ["duty"], degree=2, terms=["air[-9]"])
    news = Monitor(dictionary, 1500).update(np.arange(4000), np.column_stack([flow, heat, air, duty]))
    assert [each.state for each in news if each.state != "updated"] == ["raised"]
    assert 3500 <= news[0].stamp < 3550
    assert news[-1].terms == (("flow", 0.0, pytest.approx(0.2, abs=0.02)),)


def test_wrong_rows_are_refused_and_change_nothing():
    watching = Monitor(LINE, 100)
    watching.update([5], [[1, 2]])
    before = watching.to_bytes()
    for steps, values, words in (
        ([5], [[1, 2]], "must increase"),
        ([6], [[1]], "columns"),
        ([6.5], [[1, 2]], "whole"),
    ):
        with pytest.raises(ValueError, match=words):
            watching.update(steps, values)
    assert watching.to_bytes() == before


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a > 5", [0, 1, 1, 0, 0, 0]),
        ("a>5 and b<=1", [0, 1, 0, 0, 0, 0]),
        ("a > 5 or b == 2", [0, 1, 1, 0, 1, 1]),
        ("a != 0", [0, 1, 1, 0, 0, 0]),
    ],
)
def test_running_keeps_its_state_where_a_value_is_missing(text, expected):
    values = np.array([[0, 1], [9, 1], [np.nan, 2], [0, 0], [np.nan, 2], [np.nan, np.nan]])
    assert RunningRule(text, ["a", "b"]).evaluate(values, before=True).tolist() == expected


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("fuel > 5", "feul > 5", "did you mean 'fuel'"),
        ("fuel > 5", "fuel", "a number"),
        ("fuel > 5", "fuel > 1.2.3", "a number"),
        ("fuel > 5", "__import__('os') > 1", "a number"),
        ("= 1500", "= 5", "baseline is 5"),
    ],
)
def test_a_wrong_key_is_refused_with_the_fix(old, new, words):
    with pytest.raises(UserError, match=words):
        parse_plant(PLANT.replace(old, new))


@pytest.mark.parametrize("seed", range(6))
def test_whenever_a_put_off_fit_is_made_the_news_and_the_suspects_are_the_same(seed):
    random, values, steps = np.random.default_rng(seed), line(700, seed), np.arange(700)
    values[330:, 1] += 1.5
    values[[slice(380, 420), slice(0, 0)][seed % 2], 0] = 0.25
    values[340:370, 1] = [values[340:370, 1], values[:300, 1].min()][seed % 3 == 0]
    whole = Monitor(LINE, 300).run(steps, values)
    watching, news, parts, rows_behind = Monitor(LINE, 300, fit_within=150), [], [], 0
    for rows in np.split(steps, np.sort(random.integers(280, 470, 60))):
        parts.append(watching.run(rows, values[rows]))
        news += parts[-1].conditions
        rows_behind += len(rows) * watching.behind
        if random.random() < 0.2:
            watching = Monitor.from_bytes(watching.to_bytes())
        if seed > 3 and rows_behind > 60:
            news += watching.catch_up()
    assert rows_behind > 30
    assert news == whole.conditions != []
    assert np.array_equal(np.vstack([part.suspect for part in parts]), whole.suspect)
    departure = np.concatenate([part.departure for part in parts])
    assert np.array_equal(departure, np.where(steps < 450, np.nan, whole.departure), equal_nan=True)
