"""What holds for every method and setting: same bits, finite outputs, bounded state, clear errors."""

import itertools
import warnings

import numpy as np
import pytest

from brsl_engine import CALIBRATING, MISSING_INPUT, OK, Learner, NewerFormatError, Settings
from brsl_engine.stored.container import pack, unpack
from brsl_engine.stored.formats import LEARNER
from tests.engine.plants import TERMS, changes, coefficients, error, new_learner, plant

VARIANTS = [
    {},
    {"support": "shared", "max_candidates": 7, "max_support": 5},
    {"noise": "full", "always": {"y": ["e"]}, "signs": {"z": {"c": 1}}},
    {"method": "paper"},
    {"method": "paper", "support": "shared", "noise": "full", "max_candidates": 7, "max_support": 5},
]
each_variant = pytest.mark.parametrize("settings", VARIANTS, ids=str)
each_method = pytest.mark.parametrize("method", ["default", "paper"])


def rough_plant(rows=900):
    """A change, gaps in each output, missing terms, a spike and a rest."""
    terms, outputs = plant(rows)
    random = np.random.default_rng(1)
    outputs[600:, 0] += 0.5 * terms[600:, 3]
    outputs[random.random(outputs.shape) < 0.1] = np.nan
    terms[random.random(rows) < 0.02, 2] = np.nan
    terms[450, 0], terms[800:840], outputs[800:840] = 1e30, 0, 0
    return terms, outputs


@each_variant
def test_any_split_and_any_restore_give_the_same_bits(settings):
    terms, outputs = rough_plant()
    wanted = np.arange(len(terms)) % 7 == 0
    whole_learner, learner = new_learner(**settings), new_learner(**settings)
    whole = whole_learner.run(terms, outputs, snapshots=wanted)
    random = np.random.default_rng(2)
    cuts = sorted([0, len(terms), *random.integers(0, len(terms), 60), *range(640, 700)])
    parts, equations = [], []
    for start, stop in itertools.pairwise(cuts):
        parts.append(learner.run(terms[start:stop], outputs[start:stop], snapshots=wanted[start:stop]))
        equations += [(start + index, equation) for index, equation in parts[-1].equations]
        if random.random() < 0.5:
            learner = Learner.from_bytes(learner.to_bytes())
    for field in range(5):
        assert np.concatenate([part[field] for part in parts]).tobytes() == whole[field].tobytes()
    assert [change for part in parts for change in part.changes] == whole.changes
    assert changes(whole)
    assert equations == whole.equations
    assert learner.to_bytes() == whole_learner.to_bytes()


@each_variant
def test_predicting_changes_nothing_and_matches_running(settings):
    terms, outputs = rough_plant()
    learner = new_learner(**settings)
    learner.run(terms[:440], outputs[:440])
    for row in range(440, 460):
        before = learner.to_bytes()
        predicted, weights = learner.predict(terms[row : row + 3]), learner.weights()
        assert learner.to_bytes() == before
        steps = learner.run(terms[row : row + 1], outputs[row : row + 1])
        assert [part[0].tobytes() for part in predicted] == [part.tobytes() for part in steps[1:5]]
        if row < 450:
            np.testing.assert_allclose(weights @ np.append(terms[row], 1), steps.mean[0], atol=1e-10)


@each_variant
def test_events_and_equations_tell_one_story(settings):
    terms, outputs = rough_plant()
    steps = new_learner(**settings).run(terms, outputs, snapshots=np.ones(len(terms), bool))
    told = {}
    for row, equation in steps.equations:
        for change in (change for change in steps.changes if change.stamp == row):
            assert (change.kind == "initial" and not change.refined) == (change.output not in told)
            assert change.onset <= change.stamp
            kept = told.get(change.output, set()) - {term for term, _, _ in change.removed}
            told[change.output] = kept | {term for term, _, _ in change.added}
            assert told[change.output] == set(change.support)
        for part in equation.outputs:
            assert told.get(part.output) in (None, {term for term, _, _ in part.terms})
    assert set(told) == {"y", "z"}


@each_variant
@pytest.mark.parametrize("seed", range(4))
def test_outputs_stay_finite_and_state_bounded_whatever_comes(settings, seed):
    random = np.random.default_rng(seed)
    rows = np.hstack(plant(900, seed))
    for _ in range(25):
        start, length, column = random.integers(900), random.choice([1, 5, 200]), random.integers(11)
        span = rows[start : start + length, column]
        huge = random.choice([0, 1e-300, 1e-9, 9999, 1e12, 1e30, -1e308])
        with np.errstate(all="ignore"):
            span[:] = [huge, span * huge, span + huge, span[0], np.inf if length < 9 else 1.0][
                random.integers(5)
            ]
    learner = new_learner(**settings)
    steps = learner.run(rows[:, :9], rows[:, 9:], snapshots=np.ones(900, bool))
    good = steps.status == OK
    assert good.sum() > 100
    assert all(np.isfinite(part[good]).all() and np.isnan(part[~good]).all() for part in steps[1:5])
    assert (steps.lower[good] <= steps.upper[good]).all()
    for _, equation in steps.equations:
        for _, intercept, noise, found in equation.outputs:
            assert np.isfinite([intercept, noise, *(value for term in found for value in term[1:])]).all()
    assert all(np.isfinite(change.size) for change in steps.changes)
    assert len(learner.to_bytes()) <= new_learner(**settings).max_state_bytes


@each_method
def test_statuses_and_counts(method):
    terms, outputs = plant(130)
    terms[[5, 120], 0], outputs[[6, 121]] = np.nan, np.nan
    learner = new_learner(method=method)
    with pytest.raises(ValueError, match="no equation yet"):
        learner.equation()
    assert np.isnan(learner.predict(terms[:1]).mean).all()
    status = learner.run(terms, outputs).status
    assert status[[4, 5, 6, 101]].tolist() == [CALIBRATING, MISSING_INPUT, CALIBRATING, CALIBRATING]
    assert status[[102, 120, 121]].tolist() == [OK, MISSING_INPUT, OK]
    assert learner.rows == learner.equation().rows == 126


@each_variant
def test_outputs_that_are_never_measured_together(settings):
    terms, outputs = plant(1500)
    seen = outputs.copy()
    seen[::3, 0] = seen[1::3, 1] = seen[2::3, 1] = np.nan
    learner = new_learner(**settings)
    steps = learner.run(terms, seen)
    assert steps.status.tolist().index(OK) == 298
    assert error(steps, outputs, 300) < 1.2
    assert len(learner.to_bytes()) <= learner.max_state_bytes


@each_method
def test_units_do_not_matter(method):
    terms, outputs = plant(600)
    scales = np.logspace(-8, 8, 9)
    plain, scaled = new_learner(method=method), new_learner(method=method)
    expected = plain.run(terms, outputs)
    steps = scaled.run(terms * scales, 1e5 + 1e-3 * outputs)
    np.testing.assert_allclose((steps.mean - 1e5) * 1e3, expected.mean, atol=0.005)
    assert coefficients(scaled)["b"] == pytest.approx(-0.5e-3 / scales[1], rel=0.05)


@each_method
@pytest.mark.parametrize(("count", "calibration", "window"), [(1, 10, 10), (120, 10, 10), (60, 400, 30)])
def test_extreme_shapes(method, count, calibration, window):
    random = np.random.default_rng(0)
    terms = random.normal(size=(900, count))
    outputs = 3 * terms[:, -1:] + random.normal(0, 0.05, (900, 1))
    settings = Settings(method=method, calibration=calibration, window=window)
    steps = Learner([f"x{j}" for j in range(count)], ["y"], settings).run(terms, outputs)
    assert np.isfinite(steps.mean[calibration:]).all()
    if method == "default":
        assert error(steps, outputs, 700) < 1.3


def test_any_layout_or_number_type_is_taken():
    terms, outputs = np.hsplit(np.round(100 * np.hstack(plant(200))), [9])
    expected = new_learner().run(terms, outputs).mean
    frozen = np.asfortranarray(terms)
    frozen.flags.writeable = False
    for given in (frozen, terms.astype(np.int32), terms.tolist()):
        steps = new_learner().run(given, outputs.astype(np.float32), np.arange(400)[::2], [0] * 200)
        np.testing.assert_array_equal(steps.mean, expected)


def test_retuning_keeps_what_was_learned_or_refuses():
    terms, outputs = plant(300)
    learner = new_learner()
    learner.run(terms[:50], outputs[:50])
    assert learner.retune(Settings(calibration=60, window=80))
    assert learner.run(terms[50:], outputs[50:]).status.tolist().index(OK) == 10
    equation = learner.equation()
    assert learner.retune(Settings(window=80, forgetting=0.99, max_candidates=50))
    assert learner.equation() == equation
    before = learner.to_bytes()
    for change in ({"window": 81}, {"max_support": 2}, {"support": "shared"}, {"always": {"y": ["e"]}}):
        assert not learner.retune(Settings(**{"window": 80} | change))
    assert learner.to_bytes() == before
    restored = Learner.from_bytes(before)
    assert restored.run(terms, outputs).mean.tobytes() == learner.run(terms, outputs).mean.tobytes()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "best"}, "choose 'default' or 'paper'"),
        ({"window": 5}, "whole number from 10"),
        ({"calibration": 99.5}, "whole number"),
        ({"forgetting": float("nan")}, "from 0.5 to 1"),
        ({"max_support": 9, "max_candidates": 8}, "above max_candidates"),
        ({"always": {"y": "a"}}, "must be a list"),
        ({"always": {"y": ["a", "b"]}, "max_support": 1}, "raise max_support"),
        ({"always": {"x": ["a"]}}, "not an output"),
        ({"signs": {"y": {"q": 1}}}, "not a term"),
        ({"signs": {"y": {"a": 0}}}, "give 1 or -1"),
        ({"method": "paper", "signs": {"y": {"a": 1}}}, "has no always or signs"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        new_learner(**settings)


def test_wrong_calls_are_refused_and_change_nothing():
    terms, outputs = plant(20)
    learner = new_learner()
    before = learner.to_bytes()
    for call in (
        (terms[0], outputs),
        (terms[:, 1:], outputs),
        (terms, outputs[1:]),
        (terms, outputs, [1]),
        (terms, None),
    ):
        with pytest.raises(ValueError, match="has shape"):
            learner.run(*call)
    assert learner.to_bytes() == before
    with pytest.raises(ValueError, match="'a' is named twice"):
        Learner([*TERMS, "a"], ["y"])


def test_settings_may_hold_numpy_numbers():
    with warnings.catch_warnings(action="error"):
        learner = new_learner(window=np.int32(50), forgetting=np.float32(0.99))
    assert Learner.from_bytes(learner.to_bytes()).settings == learner.settings


def test_damaged_foreign_and_newer_states_are_refused():
    learner = new_learner()
    learner.run(*plant(150))
    data = learner.to_bytes()
    version, header, arrays = unpack(data, "learner", LEARNER.version)
    flipped = data[:5000] + bytes([data[5000] ^ 1]) + data[5001:]
    misshapen = pack("learner", version, header, arrays | {"sparse.mean": np.zeros(3)})
    cases = {b"": "not a saved", data[:-9]: "damaged", flipped: "damaged", misshapen: "does not fit"}
    for wrong, message in (cases | {pack("model", 1, {}, {}): "saved model"}).items():
        with pytest.raises(ValueError, match=message):
            Learner.from_bytes(wrong)
    with pytest.raises(NewerFormatError, match="upgrade brsl"):
        Learner.from_bytes(pack("learner", version + 1, header, arrays))
