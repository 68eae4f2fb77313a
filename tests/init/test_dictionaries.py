"""The dictionary that the trials choose."""

import numpy as np

from app.init.excerpt import Excerpt
from app.init.trials import Trials
from brsl_engine import Settings
from tests.init.plants import noise, rmse, table, wander


def chosen(y, **inputs):
    steps = np.arange(len(y))
    return Trials(Excerpt(steps, steps >= 0, inputs, {"y": y}, ["y"], {}, {}, {}), Settings()).best


def test_a_dead_time_is_found():
    x = noise(0)
    design = chosen(np.roll(x, 12) + 0.1 * noise(1), x=x)
    assert (design.picked, design.input_lags, design.output_lags) == (("x[-12]",), 0, 0)


def test_of_many_products_only_the_one_that_matters_is_offered():
    inputs = {f"x{n}": noise(n, 600) for n in range(6)}
    design = chosen(inputs["x1"] * inputs["x4"] + 0.1 * noise(9, 600), **inputs)
    assert (design.picked, design.degree) == (("x1*x4",), 1)


def test_own_lags_need_a_clear_gain_only_where_the_inputs_explain_the_output():
    x, error = noise(0, 3000), wander(1, 3000, memory=0.27)
    assert chosen(10 * x + error, x=x).output_lags == 0
    assert chosen(0.3 * x + error, x=x).output_lags > 0


def test_an_angle_is_marked_and_followed_across_its_wrap(brsl):
    mast = 40 * wander(0)
    run = brsl(
        table({"mast": mast % 360, "nacelle": (mast + 5 + 2 * noise(1)) % 360}), "--outputs", "nacelle"
    )
    assert run.channels["mast"]["angle"] == run.channels["nacelle"]["angle"] == 360
    cells = [record["outputs"]["nacelle"] for record in run.predictions()]
    assert np.std([(cell["measured"] - cell["predicted"] + 180) % 360 for cell in cells]) < 2.2


def test_inputs_that_come_late_or_die_do_not_stop_the_model(brsl):
    rows, feed = np.arange(1200), wander(0, 1200)
    late, dying = np.where(rows > 400, noise(1, 1200), np.nan), np.where(rows < 1050, noise(2, 1200), np.nan)
    columns = {"feed": feed, "late": late, "dying": dying, "y": 2 * feed + 0.1 * noise(3, 1200)}
    run = brsl(table(columns), "--outputs", "y")
    records = run.predictions()
    assert run.model["inputs"] == ["feed", "late", "dying"]
    assert len(records) > 1200 - run.model["calibration"] - 30
    assert rmse(records, "y") < 0.11


def test_a_saturating_output_gets_a_curve_and_stays_within_its_limits(brsl):
    wind = np.clip(8 + 4 * wander(0, 1500), 0, None)
    power = np.clip(2000 * ((wind - 3) / 9).clip(-1, 2) ** 3 + 15 * noise(1, 1500) * (wind > 3), 0, 2000)
    run = brsl(table({"wind": wind, "power": power}), "--outputs", "power")
    assert "curve(wind)" in run.model["terms"]
    assert (run.channels["power"]["range"], "running" in run.model) == ([0, 2000], False)
    records = run.predictions()
    assert all(0 <= record["outputs"]["power"]["predicted"] <= 2000 for record in records)
    assert rmse(records, "power") < 0.1 * power.std()
