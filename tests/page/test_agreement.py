"""The gauge, `brsl status` and the page, on the same rows."""

import random

import numpy as np
import orjson
import pytest

from app.page.board import Board
from app.plant.blueprint import Blueprint
from app.status.model_status import model_status
from app.status.row_set import RowSet
from app.upkeep.standing import ConditionHistory
from app.upkeep.stored import OpenState
from app.upkeep.stored_progress import StoredProgress
from tests.pipeline.driver import BOILER, Partition, at, boiler_data

KEY, ROWS, STEP = b"boiler/unit-1", 420, 20
RUNNING = '[channels.air]\nhold = "4s"\n' + BOILER + 'running = "fuel > -9"\n'
PLANTS = {
    "plain": RUNNING,
    "lab": '[channels.steam]\ndelay = "3s"\n' + RUNNING,
    "estimated": RUNNING + 'missing_inputs = "estimate"\n',
    "baseline": RUNNING + "baseline = 200\n",
    "lab-beside": '[channels.nox]\ndelay = "3s"\n' + RUNNING.replace('["steam"]', '["steam", "nox"]'),
    "angle": "[channels.steam]\nangle = 360\n" + RUNNING,
}


def untidy_data(seed):
    """Each channel drops out twice, and the unit stops once."""
    data, chance = boiler_data(ROWS, seed), np.random.default_rng(seed)
    data["fuel"][1][chance.integers(100, 200) :][:25] = -10
    for name, every in (("fuel", 1), ("air", 3), ("steam", int(chance.integers(1, 5)))):
        kept = np.arange(ROWS) % every == 0
        # The first is within the baseline, whose monitor then allows gaps of three times its length.
        kept[chance.integers(60, 150) :][:18] = kept[chance.integers(240, 290) :][:115] = False
        data[name] = tuple(each[kept] for each in data[name])
    return data


def by_status(partition):
    saved = OpenState(KEY, partition.states[KEY]) if partition.states else None
    stored = StoredProgress(Blueprint(partition.plant, "boiler"), "unit-1", saved)
    for row in partition.predictions:
        stored.take_row(row, 0)
    for record in partition.models[-1:]:
        stored.take_equation(record, 0)
    stored.take_conditions(ConditionHistory(partition.conditions))
    return model_status(stored.progress, stored.conditions.values(), 0, damaged=False)


def by_page(partition):
    """It reads the newest records first."""
    board = Board(partition.plant)
    for kind in ("predictions", "models", "conditions"):
        topic = getattr(board, kind)
        for offset, record in reversed(list(enumerate(getattr(partition, kind)))):
            if not board.is_stale(topic, KEY if kind == "models" else b"unit-1", offset):
                board.add(topic, 0, offset, orjson.dumps(record), 0)
    pulse = board.pulses["boiler", "unit-1"]
    return model_status(pulse.progress, pulse.standing, 0, damaged=False)


@pytest.mark.parametrize(("seed", "plant"), [*enumerate(PLANTS.values())], ids=PLANTS)
def test_all_three_say_the_same_through_dropouts_stops_and_restarts(seed, plant):
    data, partition, named = untidy_data(seed), Partition(plant), set()
    if "nox" in plant:
        data["nox"] = tuple(each[::5] for each in boiler_data(ROWS)["steam"])
    for turn, start in enumerate(range(0, ROWS, STEP)):
        for name, (ts, values) in data.items():
            if (now := (ts >= at(start)) & (ts < at(start + STEP))).any():
                partition.send_data({name: (ts, values)}, now)
        partition.run()
        for _ in range(3):
            partition.advance(6)
        status, page = by_status(partition), by_page(partition)
        for each in (*status["conditions"], *page["conditions"]):
            del each["amount"], each["measure"], each["ts"]
        assert page == status
        if (health := partition.shard.health()).units:  # after a restart, once the unit has sent anything
            assert health.silent_channels == len(status["silent_channels"])
        named.update(status["silent_channels"])
        if turn % 4 == 3:
            partition.checkpoint()
            partition.restart()
    assert named == {"fuel", "air", "steam"}


def test_a_row_set_is_a_set():
    chance, rows, plain = random.Random(0), RowSet(10, 1000), set()
    for _ in range(200):
        first, after = 10 * chance.randrange(600), chance.randrange(6000)
        times = range(first, first + 10 * chance.randint(1, 6), 10)
        rows.add(times[0], times[-1])
        plain.update(times)
        assert rows.count_after(after) == sum(ts > after for ts in plain)
        assert rows.count_within(first - 90, first) == sum(first - 90 <= ts <= first for ts in plain)
        assert len(rows) == len(plain)
        assert rows.latest(30).tolist() == sorted(plain, reverse=True)[:30]
