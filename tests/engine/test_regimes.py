"""Intervals hold in each part of the output's range, and not only on average."""

import numpy as np
import pytest

from brsl_engine import Learner


def run(terms, output):
    steps = Learner([f"x{j}" for j in range(terms.shape[1])], ["y"]).run(terms, output[:, None])
    return steps, (steps.lower[:, 0] <= output) & (output <= steps.upper[:, 0])


def test_by_day_as_by_night():
    random, rows = np.random.default_rng(0), np.arange(6000)
    sun = np.maximum(np.sin(2 * np.pi * rows / 96), 0) * random.uniform(0.5, 1, 6000)
    power = 200 * sun * random.normal(1, 0.03, 6000)
    steps, inside = run(np.c_[sun, random.normal(size=6000)], power)
    assert 0.93 < inside[(power > 0) & (rows > 500)].mean() < 0.97
    width = (steps.upper - steps.lower)[500:, 0]
    assert np.median(width[power[500:] == 0]) < np.median(width[power[500:] > 100]) / 2


def test_in_each_third_when_the_load_jumps_about():
    random = np.random.default_rng(0)
    load = random.uniform(0, 1, 5000)
    _, inside = run(load[:, None], 10 * load + (0.02 + load**2) * random.normal(0, 0.3, 5000))
    assert all(inside[1000:][third].mean() > 0.92 for third in np.array_split(load[1000:].argsort(), 3))


def test_a_unit_that_calibrated_at_rest_is_unsure_as_soon_as_it_starts():
    random = np.random.default_rng(0)
    terms = random.normal(40, 5, (600, 2)) * (np.arange(600) >= 400)[:, None]
    _, inside = run(terms, (terms @ [1.5, 0.5] + random.normal(size=600)) * (terms[:, 0] > 0))
    assert inside[401:431].mean() > 0.85


def test_a_prediction_beyond_all_that_was_shown_has_an_interval_that_reaches_back():
    random = np.random.default_rng(0)
    wind = np.append(random.uniform(0, 10, 600), 20)
    power = 100 * np.minimum(wind, 10) + random.normal(size=601)
    steps, _ = run(wind[:, None], power)
    assert steps.mean[-1, 0] > 1900
    assert steps.lower[-1, 0] == pytest.approx(power.max(), rel=0.02)
    assert steps.sd[-2, 0] < 2
