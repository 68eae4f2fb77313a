"""A scan that is stamped too far ahead."""

import numpy as np
import pytest

from tests.pipeline.driver import BOILER, CLOCK_MS, T0, Partition, at, backtest, boiler_data

DATA = boiler_data(400)


def partition_with_clock(is_live):
    partition = Partition(clock_ms=lambda: at(partition.now) if is_live else CLOCK_MS)
    return partition


def send_scan(partition, row, ahead_s=0):
    partition.send(row + ahead_s, **{name: values[row] for name, (_, values) in DATA.items()})


@pytest.mark.parametrize(
    ("is_live", "wrong"),
    [
        (True, {50: 1800}),
        (False, {50: 1800}),
        (True, {0: 1800}),
        (True, dict.fromkeys(range(50, 60), 1800)),
        (True, {30: 1800, 50: 1800, 70: 600}),
        (False, {30: 1800, 50: 1800, 70: 600}),
    ],
)
def test_each_wrong_scan_costs_its_own_row_across_a_pause_and_a_restart(is_live, wrong):
    partition = partition_with_clock(is_live)
    for row in range(100):
        send_scan(partition, row, wrong.get(row, 0))
        partition.run(1)
        if row == 80:
            partition.run(60)
            partition.checkpoint()
            partition.restart()
    kept = [row for row in range(100) if row not in wrong]
    data = {name: (ts[kept], values[kept]) for name, (ts, values) in DATA.items()}
    assert partition.predictions == backtest(BOILER, data)[0]["predictions"]
    assert partition.dead_letters == []


def test_a_wrong_scan_takes_the_row_of_its_stamp_when_that_comes():
    partition = partition_with_clock(is_live=True)
    for row in range(100):
        send_scan(partition, row, 20 * (row == 50))
        partition.run(1)
    assert partition.row_times() == [row for row in range(100) if row != 50]
    assert partition.reasons() == ["conflict"] * 3


def test_a_backlog_whose_fetch_ends_on_the_wrong_scan_loses_nothing_more():
    partition = Partition()
    for row in range(100):
        send_scan(partition, row, 1800 * (row == 50))
    partition.fetch(partition.topic("fuel"), 51)
    partition.run(20, but=["fuel"])
    partition.run()
    assert len(partition.predictions) == 99
    assert partition.dead_letters == []


@pytest.mark.parametrize("as_block", [False, True])
def test_a_true_gap_is_believed_at_the_next_scan_or_after_a_short_wait(as_block):
    partition = Partition()
    seconds = np.array([0, 1, 5000])
    if as_block:
        partition.send_data(dict.fromkeys(DATA, (T0 + 1000 * seconds, np.ones(3))))
    for second in [] if as_block else seconds.tolist():
        partition.send(second, fuel=1.0, air=1.0, steam=1.0)
    partition.run(9)
    assert partition.row_times() == [0, 1]
    partition.run(1)
    for second in (9000, 9001):
        partition.send(second, fuel=1.0, air=1.0, steam=1.0)
    partition.run()
    assert partition.row_times() == [0, 1, 5000, 9000, 9001]


def test_the_clock_vouches_for_a_live_unit_that_comes_back():
    partition = partition_with_clock(is_live=True)
    send_scan(partition, 0)
    partition.run()
    partition.now = 300
    send_scan(partition, 300)
    partition.run()
    assert partition.row_times() == [0, 300]


def test_a_clock_that_stays_ahead_is_followed_with_no_row_lost():
    partition = partition_with_clock(is_live=True)
    for row in range(100):
        send_scan(partition, row, 1800 * (row >= 20))
        partition.run(1)
    assert len(partition.predictions) == 100
