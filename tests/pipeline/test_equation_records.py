"""Refinements, curves and the channels' own units, as the records tell them."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest

import topics
from app.pipeline.plain_equation import plain_equation
from brsl_engine import Coefficient, OutputEquation
from tests.pipeline.driver import BOILER, backtest, boiler_data

SCALED = "[channels.fuel]\nnominal = 100.0\nscale = 20.0\n[channels.air]\nnominal = 50.0\nscale = 5.0\n"


def check(record, schema):
    jsonschema.validate(
        record, json.loads(Path(topics.__file__).with_name("schemas").joinpath(schema).read_text())
    )


def test_a_curve_is_published_in_its_channels_units_and_adds_up():
    ts, fuel = boiler_data(900)["fuel"]
    air = 50 + 5 * boiler_data(900)["air"][1]
    steam = 30 * np.tanh(fuel) + 2 * air + np.random.default_rng(1).normal(0, 0.1, 900)
    data = {"fuel": (ts, 100 + 20 * fuel), "air": (ts, air), "steam": (ts, steam)}
    record = backtest(SCALED + BOILER + 'degree = 1\nterms = ["curve(fuel)"]', data)[0]["models"][-1]
    check(record, "model.json")
    fit = record["outputs"]["steam"]
    curve, terms = fit["curves"]["curve(fuel)"], fit["terms"]
    total = fit["intercept"] + terms["air"]["coefficient"] * (air - 50) / 5
    total += terms["curve(fuel)"]["coefficient"] * np.interp(100 + 20 * fuel, curve["x"], curve["y"])
    assert np.abs(total - steam).mean() < 0.15
    assert float(fit["plain_equation"].split("*air")[0].split()[-1]) == pytest.approx(2, abs=0.02)


def test_a_refinement_is_an_initial_event_that_says_so():
    data = boiler_data(1000)
    data["steam"][1][:600] += data["air"][1][:600]
    data["air"][1][:600] = 0.0
    first, later = backtest(BOILER, data)[0]["changes"]
    assert "refined" not in first
    assert (later["kind"], later["refined"], later["support"]) == ("initial", True, ["fuel", "air"])
    check(later, "support-change.json")


def test_the_plain_equation_has_the_value_of_the_scaled_one():
    scaling = {"fuel": {"nominal": 100.0, "scale": 20.0}, "e": {"nominal": -3.0, "scale": 1.0}}
    names = ["fuel", "fuel*air", "e^2", "exp(e)", "1e-1*fuel-air", "air"]
    terms = tuple(Coefficient(name, value, 0.0) for value, name in enumerate(names, 1))
    text = plain_equation(OutputEquation("y", 7.0, 0.0, terms), scaling)
    fuel, air, e = (110 - 100) / 20, 0.5, -2.5 + 3
    expected = 7 + np.dot(range(1, 7), [fuel, fuel * air, e**2, np.exp(e), fuel / 10 - air, air])
    found = eval(
        text.removeprefix("y = ").replace("^", "**"), {"fuel": 110, "air": 0.5, "e": -2.5, "exp": np.exp}
    )
    assert found == pytest.approx(expected)
