import numpy as np
import pytest

from tests.pipeline.driver import BOILER, Partition, at, boiler_data

PLANT = BOILER.replace("calibration = 40", "calibration = 1000")
HELD = '[channels.air]\nhold = "30s"\n' + PLANT
LAB = '[channels.steam]\ndelay = "4s"\n' + PLANT


def counts(plant, data, step=1, partition=None):
    """The gauge after each `step` seconds of data, by the last of those seconds."""
    partition, seen = partition or Partition(plant), {}
    for start in range(0, (max(ts[-1] for ts, _ in data.values()) - at(0)) // 1000 + 1, step):
        for name, (ts, values) in data.items():
            if (now := (ts >= at(start)) & (ts < at(start + step))).any():
                partition.send_data({name: (ts, values)}, now)
        partition.run()
        for _ in range(3):
            partition.advance(6)
        seen[start + step - 1] = partition.shard.health().silent_channels
    return seen


def thinned(rows, **kept):
    data = boiler_data(rows)
    return data | {name: tuple(each[rows] for each in data[name]) for name, rows in kept.items()}


def silent_at(seen):
    return [second for second, count in seen.items() if count]


def test_a_held_tag_counts_from_the_fifth_row_that_lacks_it_until_it_is_back():
    partition = Partition(HELD)
    seen = counts(HELD, thinned(70, air=[0, 25, 62]), partition=partition)
    lost = [second for second, row in enumerate(partition.predictions) if row.get("missing")]
    assert (lost, silent_at(seen)) == ([*range(55, 62)], [59, 60, 61])


def test_a_held_tag_that_has_gone_bad_counts_within_its_hold():
    data = thinned(14, air=[0, 5, 11])
    data["air"][1][1] = np.nan
    assert silent_at(counts(HELD, data)) == [9, 10]


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize(("plant", "first"), [(PLANT, 60), (LAB, 64)], ids=["prompt", "delayed"])
def test_a_lab_output_counts_only_after_three_of_its_intervals(plant, first, step):
    seen = counts(plant, thinned(84, steam=slice(0, 31, 10)), step)
    assert silent_at(seen) == [second for second in seen if second >= first]


@pytest.mark.parametrize("sends_nulls", [False, True])
def test_a_measured_output_counts_after_five_rows(sends_nulls):
    data = thinned(20, steam=slice(20 if sends_nulls else 10))
    data["steam"][1][10:] = np.nan
    assert silent_at(counts(PLANT, data)) == [*range(14, 20)]


def test_a_gap_that_has_come_twice_is_a_habit():
    weekdays = [20 * week + day for week in range(4) for day in range(0, 10, 2)]
    seen = counts(PLANT, thinned(90, steam=weekdays))
    assert [second for second in silent_at(seen) if second >= 40] == [86, 87, 88, 89]


def test_an_output_that_never_comes_counts_after_three_days():
    partition = Partition(PLANT.replace('"1s"', '"12h"'))
    seen = []
    for row in range(7):
        partition.write("fuel", {"ts": (40_000 + row) * 43_200_000, "value": 1.0})
        partition.write("air", {"ts": (40_000 + row) * 43_200_000, "value": 1.0})
        partition.run(6)
        seen.append(partition.shard.health().silent_channels)
    assert seen == [0, 0, 0, 0, 0, 1, 1]


def test_a_stop_makes_no_result_overdue():
    running = [*range(25), *range(75, 90)]
    assert not silent_at(counts(PLANT, thinned(90, fuel=running, air=running, steam=[0, 10, 20, 85]), 5))


def test_nothing_counts_while_a_unit_is_off():
    data = thinned(90, air=[*range(25), *range(75, 90)], steam=[0, 10, 20, 85])
    data["fuel"][1][:] = 1
    data["fuel"][1][25:75] = -1
    assert not silent_at(counts(PLANT + 'running = "fuel > 0"', data, 5))


def test_a_channel_of_two_models_counts_once():
    plant = PLANT + PLANT.replace("boiler", "twin")
    assert list(counts(plant, thinned(8, air=slice(2))).values()) == [0] * 6 + [1, 1]
