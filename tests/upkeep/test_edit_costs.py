import pytest

from app.pipeline import state
from app.plant import parse_plant
from app.upkeep.edit_costs import EditCosts
from app.upkeep.stored import OpenState
from tests.pipeline.driver import backtest, boiler_data
from tests.pipeline.edited import edited, plant, plant_data
from tests.upkeep.stand_in import MODEL


@pytest.fixture(scope="module")
def states():
    rows = {"old": 220, "young": 100}
    return {unit: state.save(backtest(MODEL, boiler_data(rows[unit]))[1].pipelines[0]) for unit in rows}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MODEL + "forgetting = 0.99\n[channels.fuel]\nmeasure = 't/h'", []),
        (MODEL.replace("200", "300") + "degree = 2\ninput_lags = 1\n[channels.air]\nscale = 3", []),
        (
            MODEL.replace('"air"', '"air", "water"'),
            [("2 units", "go on without water", "40 rows"), ("2 units", "watch water only", "200 rows")],
        ),
        (
            MODEL.replace('"steam"', '"steam", "nox"'),
            [("predict nothing until nox", "40 rows", '"estimate"'), ("watch nox only",)],
        ),
        (MODEL.replace('"fuel", ', ""), [("('old')", "lose the baseline of steam", "200 rows")]),
        (MODEL.replace("baseline = 200", ""), [("2 units", "lose the baseline", "no `baseline`")]),
        (MODEL + "units = ['old']", [("('young')", "not be run", "`units`")]),
        (MODEL.replace("boiler", "kiln"), [("2 units", "not be run", "no model of this name")]),
        (
            MODEL.replace('"1s"', '"1h"').replace('grace = "1h"', ""),
            [
                ("('young')", "lose an unfinished baseline", "its period"),
                ("('old')", "lose the baseline", "200 rows, at least 8 days", "its period"),
                ("2 units", "recalibrate", "40 rows, at least 40 h", "its period"),
            ],
        ),
    ],
)
def test_each_loss_is_named_with_its_units_and_its_cause(states, text, expected, caplog):
    costs = EditCosts(parse_plant(text))
    for unit, stored in states.items():
        costs.add(OpenState(f"boiler/{unit}".encode(), stored))
    for line, parts in zip(costs.lines(), expected, strict=True):
        assert all(part in line for part in parts), line
    assert caplog.messages == []


def test_wider_limits_and_cleared_conditions_are_costs_too():
    data = plant_data()
    data["steam"][1][:] += 0.02 * data["water"][1]
    data["water"][1][-50:] = 0.25
    keys = {"baseline": 400, "degree": 1, "terms": ["fuel*air"]}
    old = plant(inputs=["fuel", "air", "water"], **keys)
    costs = EditCosts(parse_plant(plant(**keys)))
    costs.add(OpenState(b"boiler/unit-1", edited(old, old, data).states[b"boiler/unit-1"]))
    cleared, wider = costs.lines()
    assert cleared.endswith("no longer watched: stuck water")
    assert "baseline of steam with wider limits" in wider
