"""The records depend on the samples alone: not on interleaving, batches, restarts or the driver."""

import numpy as np
import pytest

from app.pipeline import shard
from app.rows import aligner, sample_queue
from tests.pipeline.driver import BOILER, T0, Partition, backtest, boiler_data

PLANTS = {
    "plain": BOILER,
    "lags": BOILER + "input_lags = 1\noutput_lags = 2",
    "held": '[channels.fuel]\nhold = "9s"\n[channels.air]\nhold = "20s"\n' + BOILER + "input_lags = 2",
    "delayed": '[channels.fuel]\nhold = "9s"\n[channels.air]\nhold = "9s"\ndelay = "2s"\n'
    + '[channels.steam]\ndelay = "4s"\n'
    + BOILER
    + "output_lags = 1",
    "tolerance": '[channels.fuel]\nhold = "9s"\n[channels.air]\nhold = "9s"\n[channels.steam]\ndelay = "4s"\n'
    + BOILER
    + 'tolerance = "700ms"',
    "two models": BOILER
    + '[models.tank]\nperiod = "3s"\ninputs = ["fuel"]\noutputs = ["d(air)"]\ncalibration = 30',
}


def ragged_data(seed):
    """Off the grid, with holes, nulls, and times with no sample at all."""
    rng, data = np.random.default_rng(seed), {}
    awake = rng.random(400) < 0.9
    for name, (ts, values) in boiler_data(400, seed).items():
        kept = awake & (rng.random(400) < 0.93)
        values[rng.random(400) < 0.02] = np.nan
        data[name] = ((ts - rng.choice([0, 0, 300], 400))[kept], values[kept])
    return data


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr(shard, "PARK_ABOVE_SAMPLES", 100)
    monkeypatch.setattr(shard, "HOLD_ABOVE_SAMPLES", 50)
    monkeypatch.setattr(sample_queue, "SEGMENT_SAMPLES", 16)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
@pytest.mark.usefixtures("small_buffers")
def test_any_interleaving_with_crashes_gives_the_records_of_backtest(plant, seed, monkeypatch):
    rng, data = np.random.default_rng(seed), ragged_data(seed)
    expected, _ = backtest(plant, data)
    assert sum(record["status"] == "ok" for record in expected["predictions"]) > 80

    monkeypatch.setattr(aligner, "BLOCK_ROWS", int(rng.integers(1, 40)))
    partition = Partition(plant)
    for channel, (ts, values) in data.items():
        start = 0
        while start < len(ts):
            if rng.random() < 0.7:
                partition.write(channel, {"ts": ts[start], "value": values[start]})
                start += 1
            else:
                block = slice(max(0, start - 2), start := start + int(rng.integers(1, 12)))
                partition.write(channel, {"ts": ts[block], "value": values[block]})
    weights = rng.dirichlet(np.ones(len(partition.shard.topics)))
    for _ in range(150):
        partition.fetch(rng.choice(partition.shard.topics, p=weights), int(rng.integers(1, 12)))
        if rng.random() < 0.8:
            partition.advance()
        match rng.integers(12):
            case 0 | 1:
                partition.checkpoint()
            case 2:
                partition.restart()
            case 3:
                # A crash in mid-checkpoint: some states are stored, and no offset.
                partition.states.update(list(partition.take_checkpoint().states.items())[:1])
                partition.restart()
    partition.run(15)
    partition.shard.close()

    for kind, records in expected.items():
        by_model = sorted(partition.distinct(kind), key=lambda record: record["model"])
        assert by_model == sorted(records, key=lambda record: record["model"])


@pytest.mark.usefixtures("small_buffers")
def test_units_in_opposite_order_neither_deadlock_nor_fill_memory():
    partition, keys = Partition(), [b"unit-1", b"unit-2", b"unit-3"]
    data = boiler_data(600)
    for channel, order in {"fuel": keys, "air": keys[::-1], "steam": keys[1:] + keys[:1]}.items():
        for key in order:
            for start in range(0, 600, 10):
                partition.send_data({channel: data[channel]}, slice(start, start + 10), key)
    most_waiting = most_in_memory = 0
    for _ in range(600):
        held = partition.shard.topics_to_hold()
        for topic in set(partition.shard.topics) - held:
            partition.fetch(topic, 1)
        partition.advance(0.1)
        queues = [queue for running in partition.shard._units for queue in running.pipeline.aligner.queues]
        most_waiting = max(most_waiting, partition.shard.health().waiting_samples)
        most_in_memory = max(most_in_memory, sum(queue.in_memory for queue in queues))
    assert most_waiting > 1000
    assert most_in_memory <= 100
    expected = backtest(BOILER, data, "unit-2")[0]["predictions"]
    assert partition.distinct("predictions", "unit-2") == expected
    assert len(partition.predictions) == 1800


@pytest.mark.usefixtures("small_buffers")
def test_topics_that_are_ahead_are_held_only_while_another_has_a_backlog():
    partition = Partition()
    partition.send_data(boiler_data(100))
    partition.run(but=["air"])
    assert partition.shard.topics_to_hold() == {"brsl.samples.fuel", "brsl.samples.steam"}
    partition.logs["brsl.samples.air"].clear()
    partition.run()
    assert partition.shard.topics_to_hold() == set()
    partition.shard.close()


def test_offsets_stay_behind_samples_that_wait():
    partition = Partition()
    for second in range(3):
        partition.send(second, fuel=1.0, air=1.0)
    partition.send(0, steam=1.0)
    partition.run()
    partition.checkpoint()
    assert partition.committed == {f"brsl.samples.{name}": 1 for name in ("fuel", "air", "steam")}


def test_a_stopped_unit_s_last_result_is_kept_without_holding_the_offset_back():
    partition = Partition('[channels.steam]\ndelay = "2s"\n' + BOILER)
    partition.send(0, fuel=1.0, air=1.0, steam=7.0)
    partition.run()
    partition.checkpoint()
    assert partition.committed["brsl.samples.steam"] == 1
    partition.restart()
    partition.send(2, fuel=1.0, air=1.0)
    partition.run()
    assert partition.predictions[-1]["results"] == [{"output": "steam", "ts": T0, "measured": 7.0}]


def test_samples_on_a_recreated_topic_are_not_taken_for_old_ones():
    data, partition = boiler_data(20), Partition()
    for row in range(10):
        partition.send_data(data, slice(row, row + 1))
    partition.run()
    partition.checkpoint()
    partition.logs.clear()
    partition.committed.clear()
    partition.restart()
    partition.send_data(data, slice(10, None))
    partition.run()
    assert [record["ts"] for record in partition.predictions] == list(range(T0, T0 + 20_000, 1000))
