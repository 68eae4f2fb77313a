"""An edited plant file: the baseline and the standing conditions."""

import pytest

from app.pipeline.control import Accept, Rewind
from tests.pipeline.driver import T0
from tests.pipeline.edited import edited, plant, plant_data, send

AT, ROWS = 300, 700
BOTH = {"outputs": ["steam", "nox"], "baseline": 200, "degree": 1, "terms": ["fuel*air"]}
WATER = BOTH | {"inputs": ["fuel", "air", "water"]}
HARMLESS = {
    "terms": (BOTH, BOTH | {"degree": 2, "output_lags": 1}),
    "order": (BOTH, BOTH | {"inputs": ["air", "fuel"], "outputs": ["nox", "steam"]}),
    "scaling": (BOTH, BOTH | {"channels": {"fuel": {"nominal": 3, "scale": 2}}}),
    "input added": (BOTH, WATER),
    "idle input removed": (WATER, BOTH),
    "output added": (BOTH | {"outputs": ["steam"]}, BOTH),
    "output removed": (BOTH, BOTH | {"outputs": ["steam"]}),
    "another output delayed": (BOTH, BOTH | {"channels": {"nox": {"delay": "2s"}}}),
}


def news(partition):
    return [
        (each["state"], each["kind"], each["channel"], (each["ts"] - T0) // 1000)
        for each in partition.conditions
    ]


def with_fault(channel, rows, shift=1.0):
    data = plant_data(ROWS)
    data[channel][1][rows] += shift
    return data


@pytest.mark.parametrize(("old", "new"), HARMLESS.values(), ids=HARMLESS)
def test_a_deviation_stands_through_an_edit_and_clears_when_it_ends(old, new):
    data = with_fault("steam", slice(260, 340))
    data["steam"][1][600:] -= 1
    raised, cleared, again = news(edited(plant(**old), plant(**new), data, AT))
    assert [each[:3] for each in (raised, cleared, again)] == [
        (state, "deviation", "steam") for state in ("raised", "cleared", "raised")
    ]
    assert raised[3] < AT < 340 < cleared[3] < 600 < again[3] < 610


def test_new_channels_are_watched_once_they_have_a_baseline_of_their_own():
    data = with_fault("nox", slice(560, None))
    data["water"][1][600:] = 0.25
    partition = edited(plant(**BOTH | {"outputs": ["steam"]}), plant(**WATER), data, AT)
    assert [each[:3] for each in news(partition)] == [
        ("raised", "deviation", "nox"),
        ("raised", "stuck", "water"),
    ]
    assert partition.models[-15]["baseline"] == {"rows": 200, "wanted": 200}


def test_an_output_that_leant_on_a_removed_input_learns_a_new_baseline_alone():
    data = with_fault("steam", slice(260, None))
    data["nox"][1][320:] += 1
    partition = edited(plant(**BOTH), plant(**BOTH | {"inputs": ["fuel"], "terms": []}), data, AT)
    assert news(partition)[1] == ("cleared", "deviation", "steam", AT)
    assert [each[:3] for each in news(partition)[2:]] == [("raised", "deviation", "nox")]


@pytest.mark.parametrize("new", [BOTH, BOTH | {"baseline": None}, BOTH | {"period": "2s"}])
def test_a_condition_that_is_no_longer_watched_is_cleared(new):
    data = plant_data(ROWS)
    data["water"][1][250:] = 0.25
    new = {key: value for key, value in new.items() if value is not None}
    found = news(edited(plant(**WATER), plant(**new), data, AT))
    assert [each[:3] for each in found] == [("raised", "stuck", "water"), ("cleared", "stuck", "water")]


@pytest.mark.parametrize("new", [BOTH | {"degree": 2}, BOTH | {"inputs": ["water", "air", "fuel"]}])
def test_an_unfinished_baseline_goes_on(new):
    partition = edited(plant(**BOTH), plant(**new), with_fault("steam", slice(230, None)), 150)
    ((*what, row),) = news(partition)
    assert (what, row < 240) == (["raised", "deviation", "steam"], True)


@pytest.mark.parametrize(
    ("command", "cleared"),
    [(Accept("boiler", T0), ["steam"]), (Rewind("boiler", T0, keeps_held=False), ["air", "steam"])],
)
def test_commands_reach_every_baseline(command, cleared):
    data = with_fault("steam", slice(260, None))
    data["water"][1][:] = data["air"][1][:]
    early = {name: (ts[:400], values[:400]) for name, (ts, values) in data.items()}
    early["air"][1][360:] = 0.25
    partition = edited(plant(**BOTH), plant(**WATER), early, AT)
    assert news(partition)[0][:3] == ("raised", "deviation", "steam")
    partition.conditions.clear()
    partition.write("control", command.encode())
    partition.run()
    partition.restart()
    send(partition, data, 400, 401)
    assert sorted(each[2] for each in news(partition) if each[0] == "cleared") == cleared
