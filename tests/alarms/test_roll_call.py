"""Units and workers that stop, on a clock that the tests move."""

import pytest

from app.alarms.roll_call import LastRow, RollCall, Silence
from app.plant import parse_plant
from tests.alarms.support import HOUR, MINUTE, NOW, PLANT, SECOND

WATCHED = PLANT + "baseline = 1000\n"
HOURLY = '[models.slow]\nperiod = "1h"\ninputs = ["fuel"]\noutputs = ["nox"]\nbaseline = 1000\n'


class Floor:
    def __init__(self, text=WATCHED):
        self.roll, self.now = RollCall(parse_plant(text)), NOW

    def run(self, duration, *units, age=0, off=(), model="boiler"):
        """Each unit publishes a row every ten seconds. Gives the news."""
        news = []
        for _ in range(duration // (10 * SECOND)):
            self.now += 10 * SECOND
            for unit in units:
                row = LastRow(self.now - age, self.now, self.now, 0, 0)
                news += self.roll.hear((model, unit), row, off=unit in off)
            news += self.roll.judge(self.now)
        return [(each["unit"], each["kind"], each["state"]) for each in news]


@pytest.mark.parametrize("others", [(), ("b",)])
def test_a_unit_that_stops_is_raised_once_and_clears(others):
    floor = Floor()
    assert floor.run(MINUTE, "a", *others) + floor.run(MINUTE, *others) == []
    assert floor.run(HOUR, *others) == [("a", "silent-unit", "raised")]
    assert floor.run(HOUR, "a", *others) == [("a", "silent-unit", "cleared")]


def test_workers_that_stop_are_one_alarm_and_a_unit_that_stays_away_is_another():
    floor = Floor()
    floor.run(MINUTE, "a", "b", "c")
    assert floor.run(5 * HOUR) == [("all units", "no-rows", "raised")]
    assert floor.run(30 * SECOND, "a", age=4 * HOUR) == [("all units", "no-rows", "cleared")]
    assert floor.run(5 * MINUTE, "a", "b", age=3 * HOUR) == [("c", "silent-unit", "raised")]
    # They are still working off their backlog when they stop again.
    assert floor.run(5 * MINUTE) == [("all units", "no-rows", "raised")]


def test_a_slow_unit_does_not_make_the_plants_alarm_chatter():
    floor, news = Floor(WATCHED + HOURLY), []
    floor.run(MINUTE, "a", "b")
    for _ in range(4):
        news += floor.run(10 * SECOND, "c", model="slow") + floor.run(HOUR)
    assert [kind for _, kind, _ in news] == ["no-rows", "no-rows", "silent-unit", "silent-unit"]


def test_the_end_of_a_replay_and_a_unit_that_is_off_raise_nothing():
    floor = Floor()
    assert floor.run(MINUTE, "a", "b", age=2 * HOUR) + floor.run(HOUR) == []
    assert floor.run(MINUTE, "a", "b") + floor.run(MINUTE, "a", "b", off=["b"]) + floor.run(HOUR, "a") == []
    assert floor.run(MINUTE, "a", age=99 * HOUR) + floor.run(HOUR) == []


@pytest.mark.parametrize(("alarms", "raised"), [("", 0), ('[alarms]\nsilent_after = "10m"', 1)])
def test_a_plant_with_no_baseline_is_watched_only_on_request(alarms, raised):
    floor = Floor(PLANT + alarms)
    assert floor.run(MINUTE, "a") + floor.run(10 * MINUTE) == []
    assert len(floor.run(MINUTE)) == raised


def test_a_silence_outlives_a_restart_until_a_new_row_or_the_units_retirement():
    floor = Floor(WATCHED + 'units = ["a"]')
    for unit in "ab":
        floor.roll.restore(Silence("boiler", unit, NOW), 0, NOW)
    assert [(each["unit"], each["state"]) for each in floor.roll.retire(NOW)] == [("b", "cleared")]
    assert floor.run(MINUTE, "a", age=MINUTE) + floor.run(HOUR) == []
    assert floor.run(MINUTE, "a") == [("a", "silent-unit", "cleared")]


def test_a_removed_unit_is_let_go_until_it_publishes_again():
    floor = Floor()
    floor.run(MINUTE, "a", "b", "c")
    floor.run(HOUR, "b", "c")
    news = [each for unit in "ab" for each in floor.roll.remove(("boiler", unit), floor.now, floor.now)]
    assert [(each["unit"], each["state"]) for each in news] == [("a", "cleared")]
    assert floor.run(HOUR, "c") + floor.run(MINUTE, "a", "c") == []
    assert floor.run(HOUR, "c") == [("a", "silent-unit", "raised")]
