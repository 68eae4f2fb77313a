"""The report's figures and size, read from the data in its file."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import orjson
import pytest

from app.backtest.report import Report
from app.backtest.report import report as report_module
from tests.page.support import delayed, make_batch, make_plant, unpredicted, with_change

MATRICES = ("ts", "status", "measured", "predicted", "sd", "lower", "upper")


@pytest.fixture
def data_of(tmp_path):
    def build(batches, plant=None, notes=()):
        report, path = Report(plant or make_plant()), tmp_path / "report.html"
        for batch in batches:
            report.add(batch)
        report.write(path, notes)
        text = path.read_text(encoding="utf-8")
        return orjson.loads(re.search(r'id="data">(.*?)</script>', text)[1]) | {"bytes": path.stat().st_size}

    return build


def split(batch, size):
    for start in range(0, len(batch.ts), size):
        rows = slice(start, start + size)
        notes = [batch.notes[row] for row in range(start, start + size) if row in batch.notes]
        results = [(each["ts"], 1, each["measured"]) for note in notes for each in note.get("results", ())]
        yield replace(batch, **{name: getattr(batch, name)[rows] for name in MATRICES}, results=results)


@pytest.mark.parametrize("size", [1, 37, 5000])
@pytest.mark.parametrize(("delay_rows", "every"), [(0, 1), (0, 7), (45, 1), (45, 20)])
def test_figures_equal_a_row_by_row_reckoning(data_of, monkeypatch, size, delay_rows, every):
    monkeypatch.setattr(report_module, "SETTLE_UNIT_ROWS", 30)
    batch = unpredicted(make_batch("u", 900), slice(0, 100))
    batch.measured[::9, 1] += 1
    batch.measured[np.arange(900) % every > 0, 1] = np.nan
    measured, errors, baseline_errors = batch.measured[:, 1].copy(), [], []
    for row in range(100, 900 - delay_rows):
        if not np.isnan(measured[row]):
            known = [value for value in measured[: row + 1 - max(delay_rows, 1)] if not np.isnan(value)]
            errors.append(measured[row] - batch.predicted[row, 1])
            baseline_errors.append(measured[row] - known[-1])
    plant = make_plant(channels={"nox": {"delay": f"{delay_rows}s"}} if delay_rows else None)
    nox = data_of(split(delayed(batch, delay_rows, every) if delay_rows else batch, size), plant)["accuracy"][
        1
    ]
    assert nox["scored"] == len(errors)
    assert nox["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-4)
    assert nox["baseline_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(baseline_errors))), rel=1e-4)
    assert nox["baseline_mae"] == pytest.approx(np.mean(np.abs(baseline_errors)), rel=1e-4)
    assert nox["coverage"] == pytest.approx(np.mean(np.abs(errors) <= 0.2), abs=1e-4)


def test_a_year_stays_small_and_keeps_its_spikes_gaps_and_events(data_of):
    def year():
        for block in range(128):
            batch = make_batch("u", 4096, first=4096 * block, seed=block)
            batch.measured[1234, 0] = {3: 77.0, 50: -77.0}.get(block, batch.measured[1234, 0])
            batch.predicted[999, 0] = 55.0 if block == 90 else batch.predicted[999, 0]
            if block == 20:
                unpredicted(batch, missing="air").measured[:] = np.nan
            yield with_change(batch, 2000) if block % 8 == 0 else batch

    data = data_of(year())
    [unit] = data["units"]
    chart = unit["outputs"][0]["chart"]
    assert data["bytes"] < 1_000_000
    assert {77.0, -77.0, None} <= set(chart["measured"])
    assert 55.0 in chart["predicted"]
    assert len(unit["events"]) == 16
    assert unit["outputs"][0]["scored"] == 127 * 4096 - 1


def test_memory_is_flat_in_rows():
    report, peaks = Report(make_plant()), []
    tracemalloc.start()
    try:
        for block in range(300):
            report.add(make_batch("u", 4096, first=4096 * block))
            peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    assert peaks[-1] < 1.3 * peaks[30]


def test_many_units_are_all_scored_and_those_that_need_attention_are_charted(data_of):
    batches = [make_batch(f"unit-{number}", 400, seed=number) for number in range(1000)]
    batches[-1].measured += 3
    data = data_of(batches)
    first, *_, last = data["units"]
    assert data["bytes"] < 4_000_000
    assert (sum(not unit["conditions"] for unit in data["units"]), data["verdict"]["level"]) == (999, "check")
    assert (first["unit"], bool(first["outputs"][0]["chart"])) == ("unit-999", True)
    assert (last["outputs"][0]["chart"], last["outputs"][0]["scored"]) == (None, 399)


def shifted(columns, by):
    batch = make_batch("u", 500)
    batch.measured[:, columns] += by
    return batch


def restless():
    batch = make_batch("u", 500)
    for row in range(100, 500, 20):
        with_change(batch, row)
    return batch


def constant():
    batch = make_batch("u", 500)
    batch.measured[:] = 10
    return batch


@pytest.mark.parametrize(
    ("batches", "headline", "point"),
    [
        ([make_batch("u", 500)], "These results support deploying", "On every output"),
        ([shifted([1], 0.2)], "Check these points", "under 90% of measurements: nox"),
        ([shifted([1], 9)], "Check these points", "no better than by the last value: nox"),
        ([shifted([0, 1], 9)], "No better than holding the last value", "pressure, nox"),
        ([restless()], "Check these points", "too often to alarm"),
        ([with_change(make_batch("u", 150), 90)], "These results support deploying", "1 time in 150 rows"),
        ([constant()], "No better than holding the last value", "pressure, nox"),
        ([make_batch("u", 500), unpredicted(make_batch("v", 50))], "Check these points", "1 unit never"),
        ([unpredicted(make_batch("u", 250))], "Not enough data", "No unit got past calibration in 250 rows"),
        ([unpredicted(make_batch("u", 250), missing="air")], "Not enough data", "Set `hold`"),
        ([make_batch("u", 50)], "Not enough data", "Give a longer history"),
        ([make_batch("u", 0)], "Not enough data", "no rows"),
        ([], "Not enough data", "no rows"),
    ],
)
def test_verdict(data_of, batches, headline, point):
    verdict = data_of(batches)["verdict"]
    assert verdict["headline"].startswith(headline)
    assert point in " ".join(verdict["points"])


@pytest.mark.parametrize("wild", [1e30, 1e300])
def test_one_wild_value_is_named_as_the_cause_of_a_poor_figure(data_of, wild):
    batch = make_batch("u", 500)
    batch.measured[250, 0] = wild
    data = data_of([batch], notes=["file \udcff.csv"])
    assert data["verdict"]["level"] == "check"
    assert "`range`" in " ".join(data["verdict"]["points"])
    assert data["units"][0]["outputs"][0]["chart"]["measured"][250] == pytest.approx(wild)
    assert data["notes"] == ["file ?.csv"]
