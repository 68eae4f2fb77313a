import json

import numpy as np
import pytest

from app.pipeline import state
from app.plant import parse_plant
from app.plant.blueprint import Blueprint
from app.status.model_status import model_status
from app.upkeep.standing import ConditionHistory
from app.upkeep.stored import OpenState
from app.upkeep.stored_progress import StoredProgress
from app.upkeep.topic_access import publisher_for
from tests.pipeline.driver import BOILER, at, backtest, boiler_data
from tests.upkeep.stand_in import unbroken

HELD = BOILER + 'baseline = 200\n[channels.air]\nhold = "30s"\n'
SLY = "x\u202ey"


def progress_of(data, saved_rows):
    """From a state of the first rows, and the records of them all."""
    saved = None
    if saved_rows:
        first = {
            name: (ts[ts < at(saved_rows)], values[ts < at(saved_rows)])
            for name, (ts, values) in data.items()
        }
        saved = OpenState(b"boiler/unit-1", state.save(backtest(HELD, first)[1].pipelines[0]))
    progress = StoredProgress(Blueprint(parse_plant(HELD), "boiler"), "unit-1", saved)
    for row in backtest(HELD, data)[0]["predictions"]:
        progress.take_row(row, 0)
    return progress


def status_of(stored):
    return model_status(stored.progress, stored.conditions.values(), 0, damaged=False)


@pytest.mark.parametrize("saved_rows", [0, 10, 30])
def test_progress_does_not_depend_on_the_last_checkpoint(saved_rows):
    data = boiler_data(30)
    data["steam"][1][[3, 20]] = np.nan
    status = status_of(progress_of(data, saved_rows))
    assert (status["calibration"]["rows"], status["baseline"]["rows"]) == (28, 30)
    assert status["last_row"]["ts"] == at(29)


@pytest.mark.parametrize("saved_rows", [0, 70, 100])
@pytest.mark.parametrize(
    ("channel", "kept", "silent"),
    [
        ("air", slice(80), []),
        ("air", slice(60), ["air"]),
        ("fuel", slice(98), []),
        ("fuel", slice(90), ["fuel"]),
        ("steam", slice(90), ["steam"]),
        ("steam", slice(0, 100, 10), []),
        ("steam", slice(0, 60, 10), ["steam"]),
    ],
)
def test_a_channel_is_silent_beyond_its_hold_and_its_usual_interval(saved_rows, channel, kept, silent):
    data = boiler_data(100)
    data[channel] = tuple(each[kept] for each in data[channel])
    assert status_of(progress_of(data, saved_rows))["silent_channels"] == silent


@pytest.mark.parametrize(("raised_at", "stands"), [(10, False), (25, True)])
def test_the_state_overrules_older_news_of_a_condition(raised_at, stands):
    progress = progress_of(boiler_data(30), saved_rows=20)
    raised = {"id": "x", "ts": at(raised_at), "kind": "silent", "channel": "air", "state": "raised"}
    progress.take_conditions(ConditionHistory([raised]))
    assert status_of(progress)["silent_channels"] == ["air"] * stands


@pytest.mark.slow
def test_with_no_worker_it_tells_of_every_unit(deploy, capsys):
    site = deploy()
    site.send(0, 300, ["unit-1"])
    site.send(0, 25, [SLY])
    with publisher_for(site.plant.kafka, None) as publisher:
        for key in (b"unit-1", b"unit-1", None):
            publisher.send(site.plant.sample_topics["air"], key, b"\x1b[2J")
    site.work()
    assert site.brsl("status", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    (old,), (young,) = (unit["models"] for unit in report["units"])
    assert young["calibration"] == {"rows": 25, "wanted": 40, "done": False}
    assert young["baseline"] == {"rows": 25, "wanted": 200, "done": False}
    assert (old["status"], old["last_row"]["ts"], old["baseline"]["done"]) == ("ok", at(299), True)
    told = [each for each in unbroken("unit-1")["conditions"] if each["ts"] < at(300)]
    assert [each["summary"] for each in old["conditions"]] == [told[-1]["summary"]]
    (letters,) = report["units"][0]["dead_letters"]
    assert (letters["reason"], letters["count"], letters["channels"]) == ("malformed", 2, ["air"])
    assert (report["workers"], report["dead_letters"][0]["reason"]) == (0, "missing-key")

    site.overwrite({b"boiler/unit-1": b"rubbish"})
    assert site.brsl("status") == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("x\\u202ey", "25 of 40 rows", letters["fix"], "boiler: damaged"))
    assert text.replace("\n", "").isprintable()
    assert site.brsl("status", "--unit", "unit-2") == 2
