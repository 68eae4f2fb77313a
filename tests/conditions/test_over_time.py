"""Conditions through restarts, commands and edits of the plant file."""

import numpy as np
import pytest

from app.pipeline import state
from app.pipeline.control import Accept, Reset
from tests.conditions.boiler import BASELINE, ONSET, PLANT, ROWS, boiler, row_of, stamped, story
from tests.pipeline.driver import KINDS, Partition, backtest

FOULED = [("raised", "deviation", "pressure")]
ENDED = [*FOULED, ("cleared", "deviation", "pressure")]
HALFWAY = ONSET + 200


def fouled(data):
    partition = Partition(PLANT)
    partition.send_data(data, slice(HALFWAY))
    partition.run()
    partition.checkpoint()
    assert story(partition.conditions) == FOULED
    return partition


def finish(partition, data):
    partition.send_data(data, slice(HALFWAY, None))
    partition.run()
    return story(partition.distinct("conditions"))


@pytest.mark.parametrize("keys", ["", '[channels.nox]\ndelay = "7s"\n'])
def test_any_batches_and_restarts_give_the_records_of_backtest(keys):
    channels, random = boiler(stops=[(900, 950), (2900, 2950)]), np.random.default_rng(1)
    channels["pressure"][1600:1800] += 4.0
    channels["nox"][2300:2500] += 5.0
    channels["air"][2100:2150], channels["ambient"][2200:2240] = channels["air"][2100], np.nan
    data, partition, row = stamped(channels), Partition(keys + PLANT), 0
    while row < ROWS:
        partition.send_data(data, slice(row, row := row + int(random.choice([1, 2, 30, 170]))))
        partition.run()
        if random.random() < 0.5:
            partition.checkpoint()
        if random.random() < 0.4:
            partition.restart()
    partition.run(6)
    expected = backtest(keys + PLANT, data)[0]
    assert {record["kind"] for record in expected["conditions"]} == {"deviation", "stuck", "silent"}
    assert {record["channel"] for record in expected["conditions"]} >= {"pressure", "nox"}
    for kind in KINDS:
        assert partition.distinct(kind) == expected[kind], kind


def test_accept_clears_the_deviation_once_and_watches_the_new_plant():
    channels = boiler(gain=0.7, rows=4500)
    channels["nox"][4200:] += 4.0
    data = stamped(channels)
    partition = fouled(data)
    partition.write("control", Accept("boiler", 1).encode())
    partition.run()
    partition.committed.pop(partition.topic("control"))
    partition.restart()
    assert finish(partition, data) == [*ENDED, ("raised", "deviation", "nox")]
    assert [row_of(record) for record in partition.conditions if record["state"] == "cleared"] == [HALFWAY]
    assert {record["status"] for record in partition.predictions[HALFWAY:]} == {"ok"}


def test_accept_without_a_baseline_is_a_dead_letter():
    partition = Partition()
    partition.write("control", Accept("boiler", 1).encode())
    partition.run()
    assert partition.reasons() == ["bad-command"]


def test_a_reset_clears_what_stood():
    data = stamped(boiler(gain=0.7))
    partition = fouled(data)
    partition.write("control", Reset("boiler", 1).encode())
    partition.run()
    partition.restart()
    assert finish(partition, data) == ENDED


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (PLANT + "degree = 2", FOULED),
        (PLANT.replace(f"= {BASELINE}", "= 900"), FOULED),
        (PLANT.replace(f"baseline = {BASELINE}", ""), ENDED),
        (PLANT.replace(', "ambient"', ""), FOULED),
    ],
)
def test_an_edit_keeps_the_baseline_or_clears_what_stood(plant, expected):
    data = stamped(boiler(gain=0.7))
    partition = fouled(data)
    partition.restart(plant)
    assert finish(partition, {name: data[name] for name in partition.plant.channels}) == expected


def test_a_fitted_baseline_watches_a_unit_from_its_first_row():
    _, driver = backtest(PLANT, stamped(boiler(seed=1, gain=0.7)))
    channels, partition = boiler(seed=2, rows=200), Partition(PLANT)
    channels["nox"][100:] += 5.0
    partition.write("control", Reset("boiler", 1, state.save(driver.pipelines[0])).encode())
    partition.send_data(stamped(channels))
    partition.run()
    assert story(partition.conditions) == [("raised", "deviation", "nox")]
