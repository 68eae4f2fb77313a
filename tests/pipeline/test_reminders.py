"""What a unit's rows owe is published after a restart, even if the unit sends nothing more."""

import pytest

from app.pipeline.reminders import REMINDER_KEY
from tests.pipeline.driver import BOILER, Partition, backtest, boiler_data

PLANT = BOILER + "baseline = 150\n"
KEY = b"boiler/unit-1"


def faulty_data():
    data = boiler_data(220)
    data["steam"][1][170:] += 3
    return data


def stopped_before_the_fit(*stops):
    partition, start = Partition(PLANT), 0
    partition.has_time_for_chores = False
    for stop in stops:
        partition.send_data(faulty_data(), slice(start, start := stop))
        partition.run()
        partition.checkpoint()
    assert not partition.conditions
    partition.restart()
    return partition


@pytest.mark.parametrize("stops", [(220,), (140, 220), (140, 160, 220)], ids=str)
@pytest.mark.parametrize("busy_owners", [0, 1])
def test_an_alarm_among_rows_that_wait_for_the_fit_outlasts_its_worker(stops, busy_owners):
    partition = stopped_before_the_fit(*stops)
    for _ in range(busy_owners):
        partition.run()
        partition.checkpoint()
        partition.restart()
    partition.has_time_for_chores = True
    partition.run()
    assert partition.conditions == backtest(PLANT, faulty_data())[0]["conditions"] != []

    partition.checkpoint()
    assert list(partition.states) == [KEY]
    partition.restart()
    assert not partition.shard.has_chores


def test_a_reminder_of_a_state_that_is_gone_makes_no_unit():
    partition = stopped_before_the_fit(220)
    del partition.states[KEY]
    partition.has_time_for_chores = True
    partition.run()
    partition.checkpoint()
    assert (list(partition.states), partition.shard.health().units) == ([REMINDER_KEY + KEY], 0)
