"""`brsl backtest` and `brsl reset`, as a user runs them."""

import subprocess
import sys

import orjson
import pytest

from app.cli import COMMANDS, main
from tests.pipeline.driver import BOILER, backtest, boiler_data
from tests.support.kafka import free_port, read_json, run_brsl, running_brsl, write_plant

DATA = boiler_data(120)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    columns = [DATA["fuel"][0].tolist(), *(values.tolist() for _, values in DATA.values())]
    lines = [",".join(map(repr, row)) for row in zip(*columns, strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["ts,fuel,air,steam", *lines, ""]))
    (tmp_path / "plant.toml").write_text(BOILER)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def records(path):
    return [orjson.loads(line) for line in path.read_bytes().splitlines()]


def test_backtest_writes_the_topics_records_and_accounts_for_every_line(folder, capsys):
    with open("data.csv", "a") as file:
        file.write(f"{DATA['fuel'][0][5]},1,2,\n")
    assert main(["backtest", "plant.toml", "data.csv", "--out", "out"]) == 0
    expected, _ = backtest(BOILER, DATA)
    assert records(folder / "out/predictions.jsonl") == expected["predictions"]
    assert records(folder / "out/models.jsonl") == expected["models"]
    letters = records(folder / "out/dead-letters.jsonl")
    assert [(each["reason"], each["source"]["line"]) for each in letters] == [("conflict", 122)] * 2
    assert letters[0]["id"] != letters[1]["id"]
    assert "40 calibrating, 80 ok" in capsys.readouterr().out


def test_backtest_says_when_a_model_never_calibrates(folder, capsys):
    (folder / "plant.toml").write_text(BOILER.replace("calibration = 40", "calibration = 500"))
    assert main(["backtest", "plant.toml", "data.csv", "--out", "out"]) == 0
    assert "never finished calibrating" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("backtest nowhere.toml data.csv --out out", "brsl init"),
        ("backtest data.csv plant.toml --out out", "not valid TOML"),
        ("backtest plant.toml data.csv --out data.csv", "another folder"),
        ("backtest few.toml data.csv --out out", "--unit"),
        ("reset few.toml --unit unit-1", "`units`"),
        ("reset plant.toml --unit unit-1 --keep-model", "with --rewind"),
        ("reset plant.toml --unit unit-1 --model boilr", "did you mean 'boiler'"),
        ("reset plant.toml --unit unit-1 --from nowhere", "--out folder"),
        ("reset plant.toml --unit unit-1 --from fit --from-unit unit-9", "'unit-1'"),
        ("reset few.toml --unit mill-1 --from fit", "differs in its terms"),
    ],
)
def test_wrong_input_exits_2_with_the_fix(folder, capsys, words, advice):
    (folder / "few.toml").write_text(BOILER + 'units = ["mill-*"]\ndegree = 2')
    assert main(["backtest", "plant.toml", "data.csv", "--out", "fit"]) == 0
    assert main(words.split()) == 2
    assert advice in capsys.readouterr().err


@pytest.mark.slow
def test_a_unit_starts_from_the_model_that_backtest_fitted(folder, apache_kafka, prefix):
    plant = write_plant(folder, apache_kafka.address, prefix, BOILER)
    for words in (
        ["backtest", "data.csv", "--out", "fit"],
        ["topics"],
        ["reset", "--unit", "new/unit", "--from", "fit"],
        ["replay", "data.csv", "--unit", "new/unit"],
    ):
        assert main([words[0], str(plant), *words[1:]]) == 0
    with running_brsl("worker", plant, "--port", free_port(), log=folder / "worker.log"):
        rows = read_json(apache_kafka.address, f"{prefix}.predictions", until=lambda rows: len(rows) >= 120)
    assert {(row["unit"], row["status"]) for row in rows} == {("new/unit", "ok")}
    assert "spelt right" in run_brsl("reset", plant, "--unit", "new/unti").stderr


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from app.cli import COMMANDS, build_parser\n"
        "print(len([build_parser(name) for name in COMMANDS]), *sys.modules)"
    )
    count, *modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert int(count) == len(COMMANDS)
    assert not {"numpy", "numba", "faust", "pyarrow", "confluent_kafka"} & set(modules)
