"""An edited plant file: what the model keeps, and what subscribers see."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

from app.pipeline import state
from app.pipeline.control import Reset
from app.pipeline.stats import Stats
from app.plant import parse_plant
from app.plant.blueprint import blueprints
from app.rows.aligner import Grid
from tests.pipeline.driver import T0, Partition
from tests.pipeline.edited import AT, ROWS, edited, error, plant, plant_data, send, statuses, story

DATA, KEY = plant_data(), b"boiler/unit-1"
LAGGED = {"output_lags": 1}
SCALED = {"fuel": {"nominal": 5, "scale": 2}, "steam": {"nominal": 3, "scale": 4}}
LATE = {"nox": {"delay": "3s"}}
ANGLES = {"vane": {"angle": 360}, "yaw": {"angle": 360}}
TURNING = {"channels": ANGLES, "inputs": ["fuel", "vane"], "outputs": ["yaw"]}
BOTH = {"outputs": ["steam", "nox"]}
PRODUCT = {"degree": 1, "terms": ["fuel*air"]}

AT_ONCE = {
    "product": ({}, {"degree": 2}),
    "lags": ({}, {"input_lags": 2, "output_lags": 1}),
    "curve": ({}, {"degree": 1, "terms": ["curve(fuel)", "fuel*air"]}),
    "more curves": (
        {"terms": ["curve(fuel)", "air"]},
        {"terms": ["curve(air)", "curve(fuel)", "curve(air[-1])"]},
    ),
    "from samples alone": ({"terms": ["fuel*air", "fuel+air", "fuel-air"]}, PRODUCT),
    "term removed": (PRODUCT, {}),
    "input removed": (PRODUCT, {"inputs": ["fuel"]}),
    "output removed": (BOTH | LAGGED, {"outputs": ["nox"]} | LAGGED),
    "input to output": ({"inputs": ["fuel", "air", "nox"]}, BOTH),
    "order": (BOTH | {"degree": 2}, {"inputs": ["air", "fuel"], "outputs": ["nox", "steam"], "degree": 2}),
    "scaling": ({"degree": 2} | LAGGED, {"degree": 2, "channels": SCALED} | LAGGED),
    "late output": (BOTH | LAGGED | {"channels": LATE}, BOTH | LAGGED | PRODUCT | {"channels": LATE}),
    "new delay": (BOTH, BOTH | {"channels": LATE}),
    "angles": (TURNING, TURNING | {"degree": 2, "input_lags": 1}),
    "estimates": ({"missing_inputs": "estimate"}, {"missing_inputs": "estimate", "input_lags": 1} | PRODUCT),
    "paper": ({"method": "paper"}, {"method": "paper"} | PRODUCT),
    "shared": (BOTH | {"support": "shared"}, BOTH | {"support": "shared"} | PRODUCT),
    "settings": (PRODUCT, PRODUCT | {"window": 60, "always": {"steam": ["air"]}}),
}


@cache
def always(text):
    return edited(text, text, DATA)


@pytest.mark.parametrize(("old", "new"), AT_ONCE.values(), ids=AT_ONCE)
def test_an_edit_that_the_kept_rows_cover_costs_nothing(old, new):
    partition, other = edited(plant(**old), plant(**new), DATA), always(plant(**new))
    assert statuses(partition) == ["ok"] * (ROWS - AT)
    assert (partition.dead_letters, partition.stats.recalibrations) == ([], {})
    output = next(iter(partition.predictions[-1]["outputs"]))
    assert error(partition, output, AT, AT + 60) < 1.25 * error(other, output, AT, AT + 60)
    assert partition.models[-1]["rows"] > ROWS - 10
    if "method" not in new:
        assert all(each["kind"] == "initial" for each in partition.changes)
    for output, terms in story(partition).items():
        if output in partition.models[-1]["outputs"]:
            assert terms == set(partition.models[-1]["outputs"][output]["terms"])


def test_a_term_that_was_missing_is_taken_up_at_once_as_a_refinement():
    partition = edited(plant(), plant(degree=2), DATA)
    (event,) = (each for each in partition.changes if each["ts"] >= T0 + 1000 * AT)
    assert (event["ts"], event["kind"], event["refined"]) == (T0 + 1000 * AT, "initial", True)
    assert [(each["term"], round(each["coefficient"], 1)) for each in event["added"]] == [("fuel*air", 0.5)]


@pytest.mark.parametrize("new", [{"inputs": ["air", "fuel"]}, {"channels": SCALED}], ids=["order", "scaling"])
def test_other_places_and_units_leave_the_predictions_as_they_were(new):
    found, kept = (
        [each["outputs"]["steam"] for each in run.predictions[AT : AT + 15]]
        for run in (edited(plant(), plant(**new), DATA), always(plant()))
    )
    for mine, theirs in zip(found, kept, strict=True):
        assert mine == pytest.approx(theirs, abs=0.02 * theirs["sd"])


def test_what_was_learned_before_the_kept_rows_survives():
    data = plant_data(900)
    data["air"][1][250:700] = 1.0
    data["steam"] = data["steam"][0], 5 + 2 * data["fuel"][1] - data["air"][1] + 0.05 * data["noise"][1]
    partition = edited(plant(), plant(input_lags=1), data, at=650)
    assert error(partition, "steam", 700, 720) < 0.1
    assert len(partition.changes) == 1


def test_a_change_of_the_plant_just_after_an_edit_is_still_a_change():
    data = plant_data(900)
    data["steam"][1][620:] += data["water"][1][620:]
    inputs = ["fuel", "air", "water"]
    partition = edited(plant(inputs=inputs, **PRODUCT), plant(inputs=inputs, degree=2), data, at=600)
    (event,) = partition.changes[1:]
    assert (event["kind"], event["added"][0]["term"]) == ("change", "water")


def test_a_new_input_joins_behind_the_old_model():
    partition = edited(plant(inputs=["fuel"]), plant(**PRODUCT), DATA)
    assert statuses(partition) == ["ok"] * (ROWS - AT)
    assert error(partition, "steam", AT + 70, ROWS) < 0.1
    assert [each.get("refined", False) for each in partition.changes] == [False, True]
    assert story(partition) == {"steam": {"fuel", "air", "fuel*air"}}
    assert partition.models[-1]["rows"] == ROWS


@pytest.mark.parametrize("missing_inputs", ["skip", "estimate"])
def test_a_new_output_is_null_on_an_ok_row_only_where_the_plant_file_allows_that(missing_inputs):
    partition = edited(
        plant(missing_inputs=missing_inputs), plant(missing_inputs=missing_inputs, **BOTH), DATA
    )
    seen = [
        (each["status"], *(output["predicted"] is not None for output in each["outputs"].values()))
        for each in partition.predictions[AT:]
    ]
    waiting = ("calibrating", False, False) if missing_inputs == "skip" else ("ok", True, False)
    assert seen == [waiting] * 50 + [("ok", True, True)] * (ROWS - AT - 50)
    firsts = [each["output"] for each in partition.changes if not each.get("refined")]
    assert firsts == ["steam", "nox"][: len(firsts)]


def test_a_laboratory_s_results_are_not_waited_for_again():
    data = plant_data(900)
    data["nox"] = tuple(each[::8] for each in data["nox"])
    old = {"outputs": ["nox"], "channels": LATE, "grace": "1s", "output_lags": 1}
    partition = edited(
        plant(**old), plant(**old | {"degree": 2, "channels": LATE | {"fuel": {"scale": 2}}}), data, at=500
    )
    assert set(statuses(partition, 500)) == {"ok"}
    predicted = [each["outputs"]["nox"]["predicted"] for each in partition.predictions[500:]]
    assert np.std(predicted - plant_data(900)["nox"][1][500 : 500 + len(predicted)]) < 0.15
    assert partition.models[-1]["outputs"]["nox"]["terms"]["fuel"]["coefficient"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("new", [{"degree": 2}, TURNING | {"degree": 2}], ids=["plain", "angles"])
def test_a_calibration_goes_on(new):
    old, new = plant(**new | {"degree": 1}), plant(**new)
    found, expected = (run.predictions[:60] for run in (edited(old, new, DATA, at=25), always(new)))
    assert [each["status"] for each in found] == [each["status"] for each in expected]


@pytest.mark.parametrize("new", [{"degree": 2, "input_lags": 1}, BOTH | {"inputs": ["fuel", "water"]}])
def test_the_records_do_not_depend_on_restarts_or_blocks(new):
    old, new = plant(baseline=100), plant(baseline=100, **new)
    whole, broken = edited(old, new, DATA), edited(old, new, DATA, stops=(AT + 1, AT + 7, AT + 45, AT + 101))
    for kind in ("predictions", "changes", "conditions", "models"):
        assert broken.distinct(kind) == whole.distinct(kind)
    first, second = (state.open_state(each.states[KEY])[2].to_bytes() for each in (whole, broken))
    assert first == second


def test_a_fitted_model_s_rows_are_not_mixed_with_the_unit_s_own_samples():
    hidden = plant(terms=["fuel+air", "fuel-air"])
    other = {name: (ts, values[::-1].copy()) for name, (ts, values) in DATA.items()}
    partition = Partition(hidden)
    send(partition, DATA, 0, AT)
    partition.write("control", Reset("boiler", T0, edited(hidden, hidden, other).states[KEY]).encode())
    partition.run()
    partition.restart(plant(terms=["fuel+air", "fuel-air", "fuel*air"]))
    send(partition, DATA, AT, ROWS)
    assert set(statuses(partition)) == {"ok"}
    assert error(partition, "steam", AT + 70, ROWS) < 0.1


@pytest.mark.parametrize("name", ["default", "delayed", "paper", "shared", "calibrating"])
def test_a_state_of_the_release_takes_an_edit(name):
    folder = Path(__file__).with_name("stored") / "format-1"
    stored = (folder / f"{name}.state").read_bytes()
    header, _, old = state.open_state(stored)
    meaning = header["meaning"]
    channels = {name: {"delay": f"{rows}s"} for name, rows in meaning["delay"].items()}
    keys = {"inputs": meaning["inputs"][::-1], "outputs": meaning["outputs"], "degree": 3}
    (blueprint,) = blueprints(parse_plant(plant(channels, **keys | header["tuning"])))
    stats = Stats()
    model = state.restore(stored, Grid(blueprint), "unit-1", stats).model
    assert (model.calibrated, model.rows, model.left_out) == (old.calibrated, old.rows, ())
    if old.calibrated:
        inputs = np.array([[0.5, -1.0]])[:, : len(meaning["inputs"])]
        assert model.predict(inputs[:, ::-1]).mean == pytest.approx(old.predict(inputs).mean, abs=0.1)
