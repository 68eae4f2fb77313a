"""A checkpoint that appends a unit's new rows to its stored state."""

import random

import numpy as np
import pytest

from app.pipeline import state
from tests.pipeline.driver import BOILER, Partition, backtest, boiler_data

KEY = b"boiler/unit-1"
PLANTS = {
    "plain": BOILER,
    "watched": BOILER + 'baseline = 60\nrunning = "fuel > -1.5"\nmissing_inputs = "estimate"\ndegree = 2',
    "held and delayed": '[channels]\nfuel.hold = "9s"\nair.hold = "9s"\nsteam.delay = "3s"\n'
    + BOILER
    + "input_lags = 2\nbaseline = 60",
    "rate": BOILER.replace('["steam"]', '["d(steam)"]'),
}


def send_row(partition, data, row, key=b"unit-1"):
    for channel, (ts, values) in data.items():
        partition.write(channel, {"ts": ts[row], "value": values[row]}, key)


def contents(stored):
    header, arrays = state.unpack(stored)
    header.pop("journal", None)
    return header | {name: array.tobytes() for name, array in arrays.items()}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", PLANTS)
def test_a_state_with_additions_opens_as_the_whole_one_would(name, seed):
    chance, partition, data, added = random.Random(seed), Partition(PLANTS[name]), boiler_data(330, seed), 0
    partition.has_time_for_chores = bool(seed)
    data["air"][1][200:230] = 0.5
    for row in range(330):
        heard = [channel for channel in data if chance.random() < 0.95 and not 150 < row < 154]
        send_row(partition, {channel: data[channel] for channel in heard}, row)
        if row > 10 and chance.random() < 0.03:
            partition.send(row - 7.5, fuel=1.0)
        partition.run(20 if chance.random() < 0.1 else 0)
        before = partition.states.get(KEY)
        if chance.random() < 0.3:
            partition.checkpoint()
        if partition.states.get(KEY) != before:
            ((running,),) = partition.shard._units.by_key.values()
            added += "journal" in state.unpack(partition.states[KEY])[0]
            assert contents(partition.states[KEY]) == contents(state.save(running.pipeline))
            if chance.random() < 0.2:
                partition.restart()
    assert added > 15


def test_units_take_turns_to_be_stored_whole_and_the_traffic_is_twice_the_additions():
    partition, data, keys = Partition(), boiler_data(900), [b"unit-%d" % number for number in range(12)]
    whole, added, counts = 0, 0, []
    for stop in range(300, 901, 30):
        for key in keys:
            partition.send_data(data, slice(0 if stop == 300 else stop - 30, stop), key)
        partition.run()
        checkpoint = partition.take_checkpoint()
        if stop > 300:
            whole += sum(map(len, checkpoint.states.values()))
            added += sum(map(len, checkpoint.additions.values()))
            counts.append(len(checkpoint.states))
    assert 1 <= min(counts) <= max(counts) <= 3
    assert 0.9 < whole / added < 1.4


def started(plant=BOILER):
    partition, data = Partition(plant), boiler_data(330)
    for rows in slice(300), slice(300, 310):
        partition.send_data(data, rows)
        partition.run()
        partition.checkpoint()
    assert "journal" in state.unpack(partition.states[KEY])[0]
    return partition, data


def test_a_hand_over_leaves_no_row_to_be_learned_again():
    partition, _ = started()
    before = contents(partition.states[KEY])
    partition.checkpoint(whole=True)
    assert "journal" not in state.unpack(partition.states[KEY])[0]
    assert contents(partition.states[KEY]) == before
    assert not partition.shard.has_additions


@pytest.mark.parametrize(
    ("edit", "is_whole"), [("", False), ("forgetting = 0.9", True), ("baseline = 99", True)]
)
def test_after_a_restart_a_state_is_added_to_unless_the_plant_file_changed_it(edit, is_whole):
    partition, data = started()
    partition.restart(BOILER + edit)
    partition.send_data(data, slice(310, 320))
    partition.run()
    checkpoint = partition.take_checkpoint()
    assert (KEY in checkpoint.states, KEY in checkpoint.additions) == (is_whole, not is_whole)


def test_rows_from_before_and_after_running_is_set_are_learned_again_as_they_were():
    partition, data = started()
    partition.restart(BOILER + 'running = "fuel > 0"')
    partition.send_data(data, slice(310, 320))
    partition.run()
    partition.checkpoint()
    ((running,),) = partition.shard._units.by_key.values()
    assert "journal" in state.unpack(partition.states[KEY])[0]
    assert contents(partition.states[KEY]) == contents(state.save(running.pipeline))


def test_a_backlog_is_stored_whole_and_not_kept_in_memory():
    partition, _ = started()
    partition.send_data(boiler_data(5000), slice(310, None))
    partition.run()
    assert list(partition.take_checkpoint().states) == [KEY]


def test_damage_to_an_addition_never_opens_as_another_state():
    stored, chance, noticed = started()[0].states[KEY], random.Random(0), 0
    sound = contents(stored)
    for _ in range(100):
        damaged = bytearray(stored)
        damaged[-chance.randrange(1, 600)] ^= 1 << chance.randrange(8)
        try:
            assert contents(bytes(damaged)) == sound
        except ValueError:
            noticed += 1
    assert noticed > 90


def test_a_worker_with_no_time_to_fit_a_baseline_predicts_on_and_raises_the_same_conditions_later():
    plant, data = BOILER + "baseline = 200", boiler_data(300)
    data["steam"][1][230:] += 1.0
    expected, partition = backtest(plant, data)[0], Partition(plant)
    partition.has_time_for_chores = False
    for row in range(300):
        send_row(partition, data, row)
        partition.run()
        if row % 25 == 24:
            partition.checkpoint()
            partition.restart()
    assert (partition.predictions, partition.conditions) == (expected["predictions"], [])
    partition.has_time_for_chores = True
    partition.send_data(data, slice(-1, None))
    partition.run()
    assert partition.conditions == expected["conditions"] != []
    assert np.isclose(partition.conditions[0]["amount"], 1.0, atol=0.2)
