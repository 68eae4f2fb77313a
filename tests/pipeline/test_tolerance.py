"""Stamps that waver around the rows' times."""

import numpy as np
import pytest

from app.rows.split_scans import better_tolerance
from tests.pipeline.driver import BOILER, T0, Partition, backtest, boiler_data

TOLERANT = BOILER + 'tolerance = "200ms"\n'
DATA = boiler_data(200)
SECONDS = T0 + 1000 * np.arange(200)


def jitter(seed, ms=50):
    return np.random.default_rng(seed).integers(-ms, ms + 1, 200)


JITTERED = {name: (ts + jitter(seed), values) for seed, (name, (ts, values)) in enumerate(DATA.items())}


def send_live(partition, rows):
    for row in rows:
        for channel, (ts, values) in JITTERED.items():
            partition.write(channel, {"ts": ts[row], "value": values[row]})
            partition.run()


@pytest.mark.parametrize(
    "channels", ["", '[channels.fuel]\nhold = "3s"\n', '[channels.steam]\ndelay = "4s"\n']
)
def test_jittered_scans_give_the_records_of_exact_ones(channels, caplog):
    expected, _ = backtest(channels + BOILER, DATA)
    assert backtest(channels + TOLERANT, JITTERED)[0] == expected
    partition = Partition(channels + TOLERANT)
    send_live(partition, range(120))
    partition.checkpoint()
    partition.restart()
    send_live(partition, range(120, 200))
    partition.run(6)
    assert partition.predictions == expected["predictions"]
    assert partition.dead_letters == caplog.messages == []


def test_a_row_ends_exactly_at_its_tolerance():
    partition = Partition(TOLERANT)
    partition.send(0.2, fuel=1.0, air=1.0, steam=1.0)
    partition.send(0.201, steam=2.0)
    partition.run()
    assert [record["outputs"]["steam"]["measured"] for record in partition.predictions] == [1]
    partition.run(7)
    assert partition.row_times() == [0, 1]


def test_a_long_row_does_not_wait_a_period_for_the_next_scan():
    partition = Partition(TOLERANT.replace('"1s"', '"100s"'))
    partition.send(-0.05, fuel=1.0, air=1.0)
    partition.send(0.05, steam=1.0)
    partition.run(6)
    assert partition.row_times() == [0]
    assert partition.shard.health().silent_channels == 0


@pytest.mark.parametrize(("before", "after"), [(BOILER, TOLERANT), (TOLERANT, BOILER)])
def test_changing_the_tolerance_keeps_the_model_and_every_sample(before, after):
    hold = '[channels.fuel]\nhold = "1m"\n'
    partition = Partition(hold + before)
    partition.send_data(DATA, slice(100))
    partition.send(99.1, fuel=3.0)
    partition.run(7 if before is TOLERANT else 0)
    partition.checkpoint()
    partition.restart(hold + after)
    partition.send(100, air=0.0, steam=11.0)
    partition.run(7)
    assert partition.row_times() == list(range(101))
    assert partition.predictions[-1]["outputs"]["steam"]["predicted"] == pytest.approx(11, abs=0.3)
    assert partition.dead_letters == []


def test_the_worker_says_once_that_scans_are_split_and_what_mends_it(caplog):
    partition = Partition()
    send_live(partition, range(100))
    (message,) = caplog.messages
    assert 'tolerance = "100ms"' in message


@pytest.mark.parametrize(
    ("offsets", "tolerance_ms", "is_split"),
    [
        ([jitter(0), jitter(1)], 0, True),
        ([jitter(0, 300), jitter(1, 300)], 0, True),
        ([0, 7], 0, True),
        ([jitter(0), jitter(1), jitter(2, 499)], 0, True),
        ([jitter(0), jitter(1)], 20, True),
        ([0, 0], 0, False),
        ([30, 80], 0, False),
        ([500 + jitter(0), 500 + jitter(1)], 0, False),
        ([0, jitter(2, 499)], 0, False),
        ([0, -np.arange(200) * 667], 0, False),
    ],
)
def test_split_scans_are_told_from_other_untidy_stamps(offsets, tolerance_ms, is_split):
    channels = [SECONDS + offset for offset in offsets]
    better = better_tolerance(channels, 1000, tolerance_ms)
    assert (better is not None) == is_split
    if is_split:
        assert better_tolerance(channels, 1000, better) is None
