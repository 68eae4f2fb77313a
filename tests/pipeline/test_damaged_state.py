"""One unit's stored state cannot be read."""

import random

import pytest

from app.pipeline import state
from app.pipeline.control import Reset, Rewind
from tests.pipeline.driver import BOILER, T0, Partition, backtest, boiler_data

PLANT = BOILER + '[models.other]\nperiod = "1s"\ninputs = ["fuel"]\noutputs = ["air"]\ncalibration = 40\n'
DATA, KEY = boiler_data(200), b"boiler/unit-1"


def flipped(stored, place):
    return stored[:place] + bytes([stored[place] ^ 0xFF]) + stored[place + 1 :]


@pytest.fixture
def partition():
    partition = Partition(PLANT)
    for key in (b"unit-1", b"unit-2"):
        partition.send_data(DATA, slice(100), key)
    partition.run()
    partition.checkpoint()
    partition.states[KEY] = flipped(partition.states[KEY], 500)
    partition.restart()
    for key in (b"unit-1", b"unit-2"):
        partition.send_data(DATA, slice(100, 150), key)
    return partition


def rows_of(partition, model, unit):
    return [record for record in partition.distinct("predictions", unit) if record["model"] == model]


def test_it_is_kept_and_named_and_every_other_model_runs(partition, caplog):
    damaged = partition.states[KEY]
    partition.run(6)
    partition.checkpoint()
    assert partition.states[KEY] == damaged
    assert caplog.messages == partition.shard.problems()
    assert "brsl reset PLANT --unit unit-1 --model boiler" in caplog.text
    assert rows_of(partition, "boiler", "unit-2") == backtest(BOILER, DATA, "unit-2")[0]["predictions"][:150]
    assert [len(rows_of(partition, model, "unit-1")) for model in ("boiler", "other")] == [100, 150]
    assert partition.reasons() == ["damaged-state"] * 3
    assert partition.committed["brsl.samples.fuel"] == 4


def test_a_reset_brings_it_back_and_keeps_the_damaged_bytes(partition):
    damaged = partition.states[KEY]
    partition.run()
    partition.write("control", Reset("boiler", T0).encode())
    partition.run()
    assert partition.shard.problems() == []
    assert partition.states[b"/damaged/" + KEY] == damaged
    partition.restart()
    partition.send_data(DATA, slice(150, None))
    partition.run()
    rest = {name: (ts[150:], values[150:]) for name, (ts, values) in DATA.items()}
    assert rows_of(partition, "boiler", "unit-1")[100:] == backtest(BOILER, rest)[0]["predictions"]


def test_no_other_command_replaces_it(partition):
    partition.write("control", Rewind("boiler", T0, keeps_held=True).encode())
    partition.run()
    assert "bad-command" in partition.reasons()
    assert len(partition.shard.problems()) == 1


def test_any_damage_is_either_noticed_or_harmless():
    stored = state.save(backtest(BOILER, DATA)[1].pipelines[0])
    sound, chance, noticed = state.open_state(stored)[2].to_bytes(), random.Random(0), 0
    places = [*range(40), *chance.sample(range(len(stored)), 200)]
    for damaged in [*(flipped(stored, place) for place in places), *(stored[:place] for place in places)]:
        try:
            assert state.open_state(damaged)[2].to_bytes() == sound
        except ValueError:
            noticed += 1
    assert noticed > 450
