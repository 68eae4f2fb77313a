import numpy as np
import pytest

from brsl_engine import (
    CALIBRATING,
    MISSING_INPUT,
    OK,
    Dictionary,
    LateResult,
    Learner,
    Model,
    NewerFormatError,
)
from brsl_engine.stored.container import pack
from tests.model.plants import assert_same_in_any_blocks, bits, dynamic_plant, new_model

ROWS = np.arange(700)
CHANCE = np.random.default_rng(5).random((2, len(ROWS)))
# name: (the model's options, when y is measured)
CASES = {
    "no lags": ({"degree": 2}, CHANCE[0] < 0.5),
    "input lags": ({"input_lags": 2}, CHANCE[0] < 0.3),
    "dropouts": ({"output_lags": 2, "input_lags": 1}, CHANCE[0] < 0.9),
    "one far lag": ({"degree": 1, "terms": ["y[-3]", "u1*z[-1]"]}, CHANCE[0] < 0.7),
    "late": ({"output_lags": 2, "delays": {"y": 4}}, CHANCE[0] < 0.95),
    "late, no lags": ({"delays": {"y": 7, "z": 2}}, ROWS % 2 == 0),
    "very late": ({"output_lags": 1, "delays": {"y": 170}}, ROWS >= 0),
    "sampled": ({"output_lags": 2, "scaling": {"y": (50, 2)}}, ROWS % 4 == 0),
    "sampled at random, late": ({"output_lags": 2, "delays": {"y": 9}}, CHANCE[0] < 0.3),
    "turns rare": ({"output_lags": 1}, (ROWS < 200) | (ROWS % 3 == 0)),
}


def rough_history(measured):
    """With missing inputs, spikes, skipped steps and a gap of years."""
    u, y = dynamic_plant(len(ROWS))
    y[~measured, 0] = y[CHANCE[1] < 0.03, 1] = u[CHANCE[1] > 0.99, 1] = np.nan
    u[500, 0], y[540], u[560, 2] = 1e30, 1e30, np.inf
    return u, y, ROWS - 50 + 3 * (ROWS > 300) + 40 * (ROWS > 450) + 10**9 * (ROWS > 600), ROWS % 7 == 0


@pytest.mark.parametrize("case", CASES)
def test_any_split_and_any_restore_give_the_same_bits(case):
    options, measured = CASES[case]
    expected = assert_same_in_any_blocks(
        lambda: new_model(["y", "z"], calibration=30, **options), *rough_history(measured)
    )
    predicted = expected.status == OK
    assert predicted[650:].mean() > 0.9
    assert np.isfinite(np.array(expected[1:5])[:, predicted]).all()
    assert np.isnan(np.array(expected[1:5])[:, ~predicted]).all()


@pytest.mark.parametrize("case", ["no lags", "dropouts", "late", "sampled"])
def test_the_bits_are_also_the_same_while_channels_are_estimated_and_taken_up(case):
    options, measured = CASES[case]
    u, y, steps, snapshots = rough_history(measured)
    u[:100, 2] = u[350:420, 0] = u[400:410] = np.nan
    options = options | {"calibration": 30, "missing_inputs": "estimate"}
    expected = assert_same_in_any_blocks(
        lambda: new_model(["y", "z"], **options), u, y, steps, snapshots, learn=ROWS % 100 < 93
    )
    assert (expected.status[100:] == OK).mean() > 0.99
    assert np.isfinite(np.array(expected[1:5])[:, 610:]).all()


def test_complete_rows_give_just_what_the_learner_gives():
    u, y = dynamic_plant(5000)
    model = new_model(["y", "z"], input_lags=1, output_lags=2)
    learner = Learner(model.dictionary.names, ["y", "z"], model.settings)
    steps = model.run(u, y)
    expected = learner.run(model.dictionary.evaluate(u, y), y)
    expected.status[:2] = CALIBRATING
    assert bits(steps) == bits(expected)


def test_a_lag_does_not_reach_across_skipped_steps():
    u, y = dynamic_plant(200)
    steps = new_model(input_lags=2).run(u, y[:, 0], np.arange(200) + (np.arange(200) >= 100))
    assert steps.status[99:103].tolist() == [OK, MISSING_INPUT, MISSING_INPUT, OK]


def test_a_model_may_have_no_inputs():
    _, y = dynamic_plant(1000)
    model = Model(Dictionary([], ["y"], output_lags=1))
    steps = model.run(np.empty((1000, 0)), y[:, 0])
    assert np.corrcoef(steps.mean[400:, 0], y[400:, 0])[0, 1] > 0.85


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"output_lags": 2},
        {"output_lags": 1, "delays": {"y": 3}},
        {"input_lags": 1, "missing_inputs": "estimate"},
    ],
)
def test_predict_changes_nothing_and_agrees_with_run(options):
    u, y = dynamic_plant(210)
    u[203:206, 0] = np.nan
    model = new_model(**options)
    model.run(u[:200], y[:200, 0])
    before = model.to_bytes()
    prediction = model.predict(u[200:])
    assert model.to_bytes() == before
    assert np.array_equal(prediction, model.run(u[200:], np.full(10, np.nan))[1:5], equal_nan=True)


def test_late_results_equal_a_delayed_column():
    u, y = dynamic_plant(300)
    by_column, by_results = (new_model(output_lags=1, delays={"y": 5}) for _ in range(2))
    results = [LateResult(row + 5, row, 0, y[row, 0]) for row in range(295)]
    useless = [LateResult(200, step, 0, 99.0) for step in (-1, 100, 193, 200, 10**6)]
    steps = by_results.run(u, np.full(300, np.nan), results=results + useless)
    assert bits(steps) == bits(by_column.run(u, y[:, 0]))


def test_results_that_come_together_give_one_change_a_step():
    u, _ = dynamic_plant(1200)
    y = np.where(np.arange(1200) < 500, u[:, 0], u[:, 1]) + np.random.default_rng(1).normal(0, 0.05, 1200)
    results = [LateResult(row // 400 * 400 + 400, row, 0, y[row]) for row in range(1200)]
    inputs, model = np.vstack([u, u[:1]]), new_model(delays={"y": 300})
    changes = model.run(inputs, np.full(1201, np.nan), results=results).changes
    stamps, support = [change.stamp for change in changes], set()
    assert stamps == sorted(set(stamps) & {400, 800, 1200})
    for change in changes:
        support = support - {term.term for term in change.removed} | {term.term for term in change.added}
        assert support == set(change.support)
    assert support == {"u2"}


def test_forgetting_the_history_keeps_the_equation():
    u, y = dynamic_plant(300)
    model = new_model(output_lags=1)
    model.run(u, y[:, 0], np.arange(1000, 1300))
    equation = model.equation()
    model.forget_history()
    assert model.equation() == equation
    steps = model.run(u[:20], y[:20, 0], np.arange(20))
    assert steps.status.tolist() == [MISSING_INPUT] + [OK] * 19
    assert np.abs(steps.mean[1:, 0] - y[1:20, 0]).max() < 0.15


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"inputs": np.zeros((2, 2))}, "with the columns"),
        ({"outputs": np.zeros(3)}, r"give \[3, 3\]"),
        ({"steps": [20, 20]}, "one to a step"),
        ({"steps": [9, 20]}, "already run"),
        ({"steps": [20.5, 21.5]}, "whole number"),
        ({"snapshots": [True]}, "each of the 2 rows"),
        ({"results": [LateResult(2, 5, 0, 1.0)]}, "a row of this block"),
        ({"results": [LateResult(0, 5, 1, 1.0)]}, "has a delay"),
    ],
)
def test_a_refused_block_changes_nothing(arguments, advice):
    u, y = dynamic_plant(12)
    model = new_model(output_lags=1, delays={"y": 3})
    model.run(u[:10], y[:10, 0])
    before = model.to_bytes()
    with pytest.raises(ValueError, match=advice):
        model.run(**{"inputs": u[10:], "outputs": y[10:, 0]} | arguments)
    assert model.to_bytes() == before


@pytest.mark.parametrize("delays", [{"u1": 3}, {"y": -1}, {"y": 2.5}, {"y": 10**9}])
def test_a_bad_delay_is_refused(delays):
    with pytest.raises(ValueError, match="delay"):
        new_model(delays=delays)


def test_a_newer_format_is_refused():
    with pytest.raises(NewerFormatError):
        Model.from_bytes(pack("model", 99, {}, {}))


@pytest.mark.parametrize("seed", range(4))
def test_predicting_the_next_row_gives_what_running_it_unmeasured_would_and_changes_nothing(seed):
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(420, 2))
    outputs = np.column_stack([inputs.sum(1), 40 * inputs[:, 0] % 360]) + random.normal(0, 0.1, (420, 2))
    inputs[300:][random.random((120, 2)) < 0.04] = outputs[300:][random.random((120, 2)) < 0.06] = np.nan
    dictionary = Dictionary(
        ["a", "b"], ["y", "z"], output_lags=2, input_lags=1, angles={"z": 360} if seed > 1 else {}
    )
    model = Model(dictionary, ranges={"y": (-2, 2)}, missing_inputs=["skip", "estimate"][seed % 2])
    model.run(inputs[:300], outputs[:300])
    for row in range(300, 420):
        before, given = model.to_bytes(), inputs[row : row + 1]
        expected = Model.from_bytes(before).run(given, np.full((1, 2), np.nan))
        assert np.array_equal(model.predict(given), expected[1:5], equal_nan=True)
        assert model.to_bytes() == before
        model.run(given, outputs[row : row + 1])
