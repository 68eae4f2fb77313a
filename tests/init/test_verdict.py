"""What the verdict says of made-up records."""

import re

import numpy as np
import pytest

from app.backtest.report.unit_history import UnitHistory
from app.backtest.report.verdict import accuracy_of, verdict_of
from brsl_engine.results import OFF
from tests.init.plants import noise, table, wander
from tests.page.support import make_batch, make_plant, unpredicted, with_change
from tests.page.test_report import split

ROWS = 1200
SUPPORT = "These results support deploying"


def histories_of(*batches, **keys):
    histories = [UnitHistory(batch, make_plant(**keys)) for batch in batches]
    for history, batch in zip(histories, batches, strict=True):
        history.add(batch, 100)
        history.settle(1000, final=True)
    return histories


def verdict(*batches, **keys):
    histories = histories_of(*batches, **keys)
    said = verdict_of(histories, accuracy_of(histories))
    assert (said["level"] == "good") == (said["headline"] == SUPPORT)
    return said["headline"], " ".join(said["points"])


def batch_of(measured, predicted, half_width):
    batch = make_batch("u", ROWS)
    batch.measured[:], batch.predicted[:] = measured[:, None], predicted[:, None]
    batch.lower, batch.upper = batch.predicted - half_width, batch.predicted + half_width
    return batch


def condition(batch, kind, state, row, channel="pressure"):
    ts = int(batch.ts[row])
    record = {"kind": kind, "state": state, "channel": channel, "ts": ts, "onset_ts": ts - 20_000}
    batch.conditions.append(record | {"unit": batch.unit, "summary": f"{channel} is {kind}"})


def test_the_rivals_equal_a_direct_reckoning():
    y = 1e6 + wander(0, ROWS)
    [row, _] = accuracy_of(histories_of(batch_of(y, y + 0.1, 1)))
    means = y.cumsum()[:-1] / np.arange(1, ROWS)
    assert row["mean_rmse"] == pytest.approx(np.sqrt(np.mean((y[1:] - means) ** 2)), rel=1e-4)
    lags = np.column_stack([np.ones(ROWS - 3), *(y[lag : lag - 3] - 1e6 for lag in range(3))])
    squared = np.linalg.lstsq(lags, y[3:] - 1e6, rcond=None)[1][0]
    assert row["autoregression_rmse"] == pytest.approx(np.sqrt(squared / ROWS), rel=0.01)


def test_to_beat_only_the_last_value_is_not_enough():
    slow = wander(0, ROWS, memory=0.5)
    for batch in (batch_of(noise(0, ROWS), np.zeros(ROWS), 2), batch_of(slow, 0.5 * np.roll(slow, 1), 1.8)):
        headline, points = verdict(batch)
        assert headline == "Nothing among the inputs explains pressure, nox"
        assert "No input explains pressure" in points


def test_an_equation_without_inputs_explains_nothing():
    batch = with_change(make_batch("u", ROWS), 90)
    for snapshot in batch.snapshots:
        snapshot["outputs"]["pressure"]["terms"] = {"pressure[-1]": {"coefficient": 1, "sd": 0.1}}
    assert "No input explains pressure" in verdict(batch)[1]


def test_stops_are_neither_missing_nor_scored_and_do_not_flatter():
    stopped = np.arange(ROWS) % 100 < 40
    batch = unpredicted(batch_of(np.where(stopped, 0, 50 + noise(0, ROWS)), np.full(ROWS, 50), 2), stopped)
    batch.status[stopped] = OFF
    headline, points = verdict(batch)
    assert headline.startswith("Nothing among the inputs")
    assert "off on 480 of 1,200 rows" in points
    assert "lack an input" not in points


def test_coverage_that_holds_only_on_average_is_a_doubt():
    level = np.random.default_rng(0).uniform(0, 90, ROWS)
    headline, points = verdict(batch_of(level + noise(1, ROWS) * np.where(level > 60, 1.5, 0.1), level, 2))
    assert headline != SUPPORT
    assert re.search(r"100% in the lowest, \d+% in the middle, 8\d% in the highest", points)


def test_an_angle_is_scored_across_its_wrap():
    heading = 40 * wander(0, ROWS)
    batch = batch_of((heading + noise(1, ROWS)) % 360, heading % 360, 2)
    [row, plain] = accuracy_of(histories_of(batch, channels={"pressure": {"angle": 360}}))
    assert (row["rmse"], row["coverage"]) == pytest.approx((1, 0.95), rel=0.05)
    assert row["baseline_rmse"] < 20 < plain["baseline_rmse"]


def test_a_rescaled_leak_is_too_exact_to_trust():
    y = noise(0, ROWS)
    headline, points = verdict(batch_of(y, y + 1e-6 * noise(1, ROWS), 2e-6))
    assert headline != SUPPORT
    assert "An input may leak it" in points


def test_each_channel_is_charged_with_its_rows():
    batch = unpredicted(make_batch("u", ROWS), slice(100, 130), missing="air")
    batch.notes |= {row: {"missing": ["fuel"]} for row in range(500, 570)}
    batch.measured[800:850, 1] = np.nan
    points = verdict(batch)[1]
    for point in ("an input: air (30 rows)", "was missing: fuel (70 rows)", "measurement: nox (50 rows)"):
        assert point in points


def test_a_term_that_is_never_finite_is_named():
    batch = make_batch("u", ROWS)
    batch.notes = {row: {"undefined": ["log(air)"]} for row in range(ROWS)}
    headline, points = verdict(batch)
    assert headline != SUPPORT
    assert "Never a finite number: log(air)" in points


def test_conditions_are_named_and_make_a_weekly_rate():
    batch = make_batch("u", ROWS)
    batch.departure = np.where(np.arange(ROWS) < 600, np.nan, 0.5)
    assert verdict(batch, baseline=600)[0] == SUPPORT
    assert "expect under 3,000 a week" in verdict(batch, baseline=600)[1]
    condition(batch, "deviation", "raised", 700, "nox")
    condition(batch, "deviation", "cleared", 750, "nox")
    assert verdict(batch, baseline=600)[0] == "Check these points before deploying"
    batch.measured[880:, 0] = 10
    condition(batch, "stuck", "raised", 900)
    headline, points = verdict(batch, baseline=600)
    assert headline.endswith("pressure got stuck")
    assert "`stuck` condition was raised 1 time, on pressure; 1 still stood" in points
    assert "about 2,000 alarms a week" in points
    assert "On every output" in points


def test_alarms_that_were_never_tried_are_not_vouched_for():
    batch = make_batch("u", ROWS)
    assert "With no `baseline`" in verdict(batch)[1]
    batch.departure = np.full(ROWS, np.nan)
    headline, points = verdict(batch, baseline=5000)
    assert headline != SUPPORT
    assert "alarms are untested" in points


def test_white_noise_from_init_to_the_verdict(brsl):
    run = brsl(table({"feed": 50 + noise(0, 600), "level": 80 + 7 * noise(1, 600)}), "--outputs", "level")
    assert run.verdict().startswith("Nothing among the inputs explains level")


@pytest.mark.parametrize("size", [7, ROWS])
def test_a_frozen_output_is_a_doubt_even_with_no_baseline(size):
    level = wander(0, ROWS)
    level[100:400], level[700:900] = level.min(), 0.5
    batch = batch_of(level, level + 0.05 * noise(1, ROWS), 0.1)
    history = UnitHistory(batch, make_plant())
    for part in split(batch, size):
        history.add(part, 100)
        history.settle(1000)
    said = verdict_of([history], accuracy_of([history]))
    assert said["headline"] != SUPPORT
    assert said["points"][0].startswith("pressure stood at 0.5 for 200 rows")
