"""`brsl backtest` as a command: its models, its summary, its progress and its tables."""

import csv
import io
import re
import sys
from collections import Counter
from datetime import timedelta

import numpy as np
import orjson
import pyarrow.parquet
import pytest

from app.backtest import table
from app.cli import main
from app.commands import backtest as command
from app.commands import progress
from tests.files.exports import START, ms, write
from tests.support.kafka import wait_until

BOILER = """
[models.boiler]
units = ["*"]
period = "1s"
inputs = ["fuel"]
outputs = ["steam"]
calibration = 40
"""
TURBINE = """
[models.turbine]
units = ["t-*"]
period = "1s"
inputs = ["inlet"]
outputs = ["power"]
"""


def export(units=("b-1",), rows=60, header="unit,time,fuel,steam", jitter_ms=0):
    random = np.random.default_rng(0)
    lines = []
    for unit in units:
        for row, fuel in enumerate(random.normal(size=rows)):
            time = START + timedelta(seconds=row, milliseconds=jitter_ms * random.uniform(-1, 1))
            lines.append(f"{unit},{time},{fuel},{2 * fuel + 0.1 * random.normal()}")
    return [header, *lines]


@pytest.fixture
def backtest(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(plant, lines, *flags, status=0):
        write(tmp_path, plant, "plant.toml")
        words = ["backtest", "plant.toml", write(tmp_path, lines).name, "--out", ".", *flags]
        assert main(words) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return run


def predictions():
    with open("predictions.jsonl", "rb") as file:
        return [orjson.loads(line) for line in file]


def test_only_the_models_of_the_datas_units_need_their_tags(backtest):
    said = backtest(BOILER + TURBINE, export())
    assert "warning" not in said
    assert re.search(r"\nverdict: \w.*\nreport: report.html\n", said)
    assert Counter(record["model"] for record in predictions()) == {"boiler": 60}


def test_a_model_can_be_chosen(backtest):
    plant, lines = BOILER + TURBINE, export(["t-1"], header="unit,time,inlet,power")
    assert backtest(plant, lines, status=2).endswith("add --model turbine\n")
    backtest(plant, lines, "--model", "turbine")
    assert Counter(record["model"] for record in predictions()) == {"turbine": 60}
    assert "did you mean 'turbine'" in backtest(plant, lines, "--model", "turbin", status=2)
    assert "'fuel'" in backtest(plant, lines, "--model", "turbine", "--model", "boiler", status=2)
    no_unit = [line.partition(",")[2] for line in lines]
    assert "['t-*']. Name one of those with --unit" in backtest(plant, no_unit, status=2)
    assert "no file has the tag 'fuel'" in backtest(plant, export(header="unit,time,a,b"), status=2)


def test_split_scans_are_warned_of_with_a_tolerance_that_mends_them(backtest):
    lines = export(rows=100, jitter_ms=50)
    setting = re.search(r'warning: .* Set (tolerance = "\w+")', backtest(BOILER, lines))[1]
    assert "warning" not in backtest(BOILER + setting, lines)
    assert [record["ts"] for record in predictions()] == [ms(START) + 1000 * row for row in range(100)]


def test_conditions_are_counted(backtest):
    assert "conditions" not in backtest(BOILER, export())
    assert "model boiler: conditions raised: none" in backtest(BOILER + "baseline = 1000", export())
    counts = {("stuck", "raised"): 3, ("stuck", "cleared"): 2, ("deviation", "raised"): 1}
    counts |= {("deviation", "updated"): 4}
    line = command.conditions_line("m", Counter({("m", *key): count for key, count in counts.items()}))
    assert line == "model m: conditions raised: 1 deviation, 3 stuck; standing at the end: 2"


def test_very_many_units_are_warned_of(backtest, monkeypatch):
    monkeypatch.setattr(command, "MANY_UNITS", 2)
    assert "the files name 3 units" in backtest(BOILER, export("abc", rows=2))


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_while_the_work_says_nothing(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "SHORTEST_GAP_S", 0.01)
    with progress.Progress("backtest", first_line_s=0.01) as shown:
        for _ in shown.track(range(2), "learning", 2, "units"):
            wait_until(lambda: " of 2 units" in screen.getvalue())
        shown.begin("writing the report")
        wait_until(lambda: "writing the report" in screen.getvalue())
    assert ("\x1b" in screen.getvalue()) == is_terminal


def test_the_tables_hold_the_records_numbers(backtest, monkeypatch):
    monkeypatch.setattr(table, "LINES_A_WRITE", 7)
    backtest(BOILER, export(["Süd", "Nord"]), "--predictions", "csv", "--predictions", "parquet")
    right = [
        {"time": r["ts"], "output": "steam", "departure": None}
        | {key: r[key] for key in ("model", "unit", "status")}
        | r["outputs"]["steam"]
        for r in predictions()
    ]
    assert {row["status"] for row in right} == {"calibrating", "ok"}
    stored = pyarrow.parquet.read_table("predictions.parquet").to_pylist()
    assert [row | {"time": ms(row["time"])} for row in stored] == right
    with open("predictions.csv", encoding="utf-8-sig", newline="") as file:
        written = list(csv.DictReader(file))
    assert written[0]["time"] == str(START)
    numbers = [{key: float(row[key]) if row[key] else None for key in table.NUMBERS} for row in written]
    assert [row | own | {"time": 0} for row, own in zip(written, numbers, strict=True)] == [
        row | {"time": 0} for row in right
    ]


def test_a_delayed_result_has_a_line_at_its_own_time(backtest):
    backtest('[channels.steam]\ndelay = "5s"' + BOILER, lines := export(), "--predictions", "parquet")
    stored = pyarrow.parquet.read_table("predictions.parquet").to_pylist()
    results = {ms(row["time"]): row["measured"] for row in stored if row["status"] == "result"}
    assert results == {ms(START) + 1000 * n: float(line.split(",")[3]) for n, line in enumerate(lines[1:56])}


def test_no_cell_of_the_csv_is_a_formula_at_any_delimiter(backtest):
    units = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "a;=1+1", '"b,=1+1"', '"c;""=1"', "\uff1d1", "unit-1"]
    plant = BOILER.replace("[models.boiler]", '[models." =cmd"]')
    backtest(plant, export(units, rows=2), "--predictions", "csv", "--predictions", "parquet")
    assert "=1+1" in pyarrow.parquet.read_table("predictions.parquet")["unit"].to_pylist()
    for delimiter in ",;":
        with open("predictions.csv", encoding="utf-8-sig", newline="") as file:
            cells = {cell.lstrip(' "') for row in csv.reader(file, delimiter=delimiter) for cell in row}
        risky = [cell for cell in cells if cell.startswith((*"=+-@", "\uff1d"))]
        assert all(re.fullmatch(r"-[\d.e-]+", cell) for cell in risky)
        assert any("unit-1" in cell for cell in cells)
