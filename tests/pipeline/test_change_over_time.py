"""A changed plant file, an operator's reset, and state from another release."""

import cramjam
import pytest

from app.pipeline import state
from app.pipeline.control import Reset
from brsl_engine.stored.container import pack
from tests.pipeline.driver import BOILER, T0, Partition, backtest, boiler_data
from topics.errors import RunError

OTHER = '[models.other]\nperiod = "1s"\ninputs = ["fuel"]\noutputs = ["air"]\ncalibration = 40\n'
DATA = boiler_data(200)


def halfway(plant=BOILER):
    partition = Partition(plant)
    partition.send_data(DATA, slice(100))
    partition.run()
    partition.checkpoint()
    partition.predictions.clear()
    return partition


def finish(partition):
    partition.send_data(DATA, slice(100, None))
    partition.run()
    return {
        record["model"]: record["status"] for record in partition.predictions if record["ts"] == T0 + 110_000
    }


@pytest.mark.parametrize(
    "plant",
    [
        BOILER + 'grace = "1m"\nunits = ["unit-*"]',
        BOILER.replace("snapshot_every = 10", "snapshot_every = 7").replace('"1s"', '"1000ms"'),
        '[channels.fuel]\ntag = "FI-101"\nhold = "1m"\nrange = [-99, 99]\n' + BOILER + "degree = 1",
        BOILER + OTHER,
    ],
)
def test_a_harmless_change_keeps_the_state(plant):
    partition = halfway()
    partition.restart(plant)
    finish(partition)
    kept = [record for record in partition.predictions if record["model"] == "boiler"]
    assert kept == backtest(BOILER, DATA)[0]["predictions"][100:]


def test_retuning_keeps_what_was_learned():
    partition = halfway()
    partition.restart(BOILER + "forgetting = 0.98")
    assert finish(partition) == {"boiler": "ok"}


@pytest.mark.parametrize(
    ("plant", "named"),
    [
        (BOILER.replace('"1s"', '"2s"'), "period"),
        ("[channels.steam]\nangle = 360\n" + BOILER, "angle"),
    ],
)
def test_a_model_of_which_nothing_applies_recalibrates_alone_and_says_so(plant, named, caplog):
    partition = halfway(BOILER + OTHER)
    partition.restart(plant + OTHER)
    partition.send_data(DATA, slice(100))
    assert finish(partition) == {"boiler": "calibrating", "other": "ok"}
    assert min(partition.row_times()) == 100
    (message,) = caplog.messages
    assert "'boiler'" in message
    assert named in message


def test_a_new_input_s_history_is_no_fault_and_its_last_value_stands():
    partition = halfway()
    partition.restart('[channels.water]\nhold = "1h"\n' + BOILER.replace('"air"', '"air", "water"'))
    partition.send_data({"water": DATA["air"]}, slice(100))
    partition.send_data(DATA, slice(100, None))
    partition.run(6)
    assert partition.dead_letters == []
    assert {record["status"] for record in partition.predictions} == {"ok"}


def test_a_reset_recalibrates_one_unit_once():
    partition = halfway()
    partition.write("control", Reset("boiler", T0).encode())
    assert finish(partition) == {"boiler": "calibrating"}
    partition.checkpoint()
    partition.committed.pop(partition.plant.topics.control)
    partition.restart()
    partition.send(200, fuel=1.0, air=1.0, steam=6.0)
    partition.run()
    assert partition.predictions[-1]["status"] == "ok"


def fitted(plant):
    return state.save(backtest(plant, boiler_data(300, seed=1), "elsewhere")[1].pipelines[0])


def test_a_unit_starts_from_a_fitted_model_even_if_its_samples_are_read_first():
    partition = Partition()
    partition.write("control", Reset("boiler", T0, fitted(BOILER)).encode())
    partition.send_data(DATA)
    partition.run(1, but=["control"])
    partition.run()
    assert {record["status"] for record in partition.predictions} == {"ok"}
    cell = partition.predictions[0]["outputs"]["steam"]
    assert cell["predicted"] == pytest.approx(cell["measured"], abs=0.3)


@pytest.mark.parametrize(
    "command",
    [
        lambda: Reset("boiler", T0, fitted(BOILER + "degree = 2")).encode(),
        lambda: Reset("boiler", T0, b"not a model").encode(),
        lambda: Reset("turbine", T0).encode(),
        lambda: b'{"command": "rewind"}',
    ],
)
def test_a_bad_command_is_a_dead_letter_and_changes_nothing(command):
    partition = halfway()
    partition.write("control", command())
    assert finish(partition) == {"boiler": "ok"}
    assert partition.reasons() == ["bad-command"]


def test_a_newer_releases_state_is_refused_untouched():
    partition, newer = Partition(), pack(state.UNIT.kind, state.UNIT.version + 1, {}, {})
    partition.states[b"boiler/unit-1"] = bytes(cramjam.zstd.compress(newer))
    with pytest.raises(RunError, match="newer release"):
        finish(partition)
    assert partition.take_checkpoint().states == {}
