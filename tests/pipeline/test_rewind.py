"""`brsl reset --rewind`."""

import pytest

from app.pipeline.control import Reset, Rewind
from tests.pipeline.driver import BOILER, T0, Partition, at, backtest, boiler_data

DATA = boiler_data(300)
AHEAD = {name: (ts + 1_800_000, values) for name, (ts, values) in DATA.items()}


def blinded(plant=BOILER):
    partition = Partition(plant)
    partition.send_data(DATA, slice(100))
    partition.send_data(AHEAD, slice(100, 200))
    partition.run()
    partition.predictions.clear()
    return partition


@pytest.mark.parametrize("keys", ["", "baseline = 60\n", "input_lags = 1\n"])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_unit_goes_on_with_its_model_even_if_the_wrong_samples_are_read_again(keys, restarts):
    partition = Partition(BOILER + keys)
    partition.send(0, key=b"waiting", fuel=1.0, air=1.0)
    partition.send(0.5, key=b"waiting", fuel=1.0, air=1.0, steam=1.0)
    partition.send_data(DATA, slice(100))
    partition.send_data(AHEAD, slice(100, 200))
    partition.run()
    partition.write("control", Rewind("boiler", at(200), keeps_held=True).encode())
    partition.run()
    partition.predictions.clear()
    if restarts:
        assert partition.committed["brsl.samples.steam"] == 0
        partition.restart()
    partition.send_data(DATA, slice(200, None))
    partition.run()
    rows = partition.distinct("predictions")
    assert [row["ts"] for row in rows] == DATA["fuel"][0][200:].tolist()
    cells = [row["outputs"]["steam"] for row in rows[1:]]
    assert all(cell["predicted"] == pytest.approx(cell["measured"], abs=0.3) for cell in cells)
    assert partition.dead_letters == partition.conditions == []


def test_with_a_reset_the_same_data_gives_the_same_rows_again_even_on_topics_made_anew():
    partition = blinded()
    partition.write("control", Reset("boiler", T0).encode())
    partition.write("control", Rewind("boiler", T0, keeps_held=False).encode())
    partition.run()
    partition.logs.clear()
    partition.committed.clear()
    partition.restart()
    partition.send_data(DATA)
    partition.run()
    assert partition.predictions == backtest(BOILER, DATA)[0]["predictions"]
    assert partition.stats.recalibrations == {}


@pytest.mark.parametrize(("second", "status"), [(201, "ok"), (195, "ok"), (-5000, "missing-input")])
def test_a_held_input_goes_on_standing_for_rows_of_the_present(second, status):
    partition = blinded('[channels.air]\nhold = "1h"\n' + BOILER)
    partition.write("control", Rewind("boiler", at(200), keeps_held=True).encode())
    partition.run()
    partition.restart()
    partition.send(second, fuel=1.0, steam=7.0)
    partition.run(20)
    assert [(row["ts"], row["status"]) for row in partition.predictions] == [(at(second), status)]


def test_a_command_read_in_one_round_with_later_samples_comes_first():
    partition = blinded()
    partition.write("control", Rewind("boiler", T0, keeps_held=True).encode())
    partition.send_data(DATA, slice(200, None))
    partition.fetch(partition.plant.topics.control)
    partition.run()
    assert len(partition.predictions) == 100
