"""Which changes of support the default method confirms, and the physics that it is told."""

import numpy as np
import pytest

from brsl_engine import Learner, Settings
from brsl_engine.changes.constants import PROCESS_NOISES
from brsl_engine.changes.drift import DriftModel
from tests.engine.plants import changes, coefficients, error, inputs, new_learner, outputs_of, plant, terms_of

ONSET = 700


@pytest.mark.parametrize(
    ("steps_in_y", "expected"),
    [({3: 0.3}, (["d"], [])), ({1: 0.5}, ([], ["b"])), ({5: -0.3, 6: 0.3}, (["b*c"], ["a*b"]))],
)
def test_a_switch_gives_one_prompt_event_with_its_onset(steps_in_y, expected):
    terms, outputs = plant(1500)
    for column, step in steps_in_y.items():
        outputs[ONSET:, 0] += step * terms[ONSET:, column]
    steps = new_learner().run(terms, outputs, stamps=5000 + np.arange(1500))
    assert changes(steps) == [("y", *expected)]
    change = steps.changes[-1]
    assert change.onset == pytest.approx(5000 + ONSET, abs=10)
    assert change.stamp <= 5000 + ONSET + 100
    truth = {"d": 0.3, "b": -0.5, "a*b": 0.3, "b*c": 0.3}
    for term, value, sd in change.added + change.removed:
        assert value == pytest.approx(truth[term], abs=0.06)
        assert 0 < sd < 0.05
    assert change.size == pytest.approx(max(map(abs, steps_in_y.values())), rel=0.5)


def test_a_term_that_creeps_in_and_one_that_fades_are_both_reported():
    terms, outputs = plant(4000)
    ramp = np.clip((np.arange(4000) - ONSET) / 2000, 0, 1)
    outputs += ramp[:, None] * np.column_stack([0.3 * terms[:, 3], -0.4 * terms[:, 5]])
    assert changes(new_learner().run(terms, outputs)) == [("y", ["d"], []), ("z", [], ["a*b"])]


def test_a_swap_between_near_copies_is_no_change():
    terms, outputs = plant(1800)
    terms[:, 4] = terms[:, 0] + 0.05 * terms[:, 4]
    outputs[ONSET:, 0] += 0.8 * (terms[ONSET:, 4] - terms[ONSET:, 0])
    assert changes(new_learner().run(terms, outputs)) == []


def test_of_two_copies_that_enter_only_one_is_named():
    terms, outputs = plant(1500)
    terms[:, 4] = terms[:, 3]
    outputs[ONSET:, 0] += 0.3 * terms[ONSET:, 3]
    assert changes(new_learner().run(terms, outputs)) == [("y", ["d"], [])]


def test_a_shared_support_changes_for_every_output_at_once():
    terms, outputs = plant(2200)
    outputs[ONSET:, 0] += 0.3 * terms[ONSET:, 3]
    outputs[1200:, 0] -= 0.3 * terms[1200:, 5]  # z still needs it
    outputs[1700:, 1] -= 0.4 * terms[1700:, 5]
    steps = new_learner(support="shared").run(terms, outputs)
    assert changes(steps) == [("y", ["d"], []), ("z", ["d"], []), ("y", [], ["a*b"]), ("z", [], ["a*b"])]
    assert steps.changes[-1].stamp == steps.changes[-2].stamp > 1700


@pytest.mark.parametrize("support", ["shared", "per-output"])
def test_the_support_keeps_to_its_budget(support):
    terms, outputs = plant(1500)
    outputs[ONSET:] += 0.5 * terms[ONSET:, [3, 4]]
    steps = new_learner(support=support, max_support=2).run(terms, outputs, snapshots=np.ones(1500, bool))
    assert max(len(part.terms) for _, equation in steps.equations for part in equation.outputs) == 2


def test_a_term_outside_the_candidates_is_found():
    random = np.random.default_rng(0)
    terms = random.normal(size=(1200, 300))
    outputs = terms[:, [250]] + random.normal(0, 0.05, (1200, 1))
    outputs[ONSET:] += 0.3 * terms[ONSET:, [177]]
    steps = Learner([f"x{j}" for j in range(300)], ["y"], Settings(max_candidates=10)).run(terms, outputs)
    assert changes(steps) == [("y", ["x177"], [])]
    assert steps.changes[0].support == ("x250",)


def test_a_term_that_is_always_in_never_leaves():
    terms, outputs = plant(1800)
    outputs[ONSET:, 0] += 0.5 * terms[ONSET:, 1]
    learner = new_learner(always={"y": ["b", "e"]})
    assert changes(learner.run(terms, outputs)) == []
    assert coefficients(learner) == pytest.approx({"a": 0.8, "b": 0, "e": 0, "a*b": 0.3}, abs=0.03)


def test_a_required_sign_is_kept_in_every_equation_and_prediction():
    terms, outputs = plant(1500)
    outputs[ONSET:, 0] -= 1.2 * terms[ONSET:, 0]
    learner = new_learner(signs={"y": {"a": 1, "b": 1}, "z": {"c": 1}})
    steps = learner.run(terms, outputs, snapshots=np.ones(1500, bool))
    for _, equation in steps.equations:
        found = {term: value for term, value, _ in equation.outputs[0].terms}
        assert "b" not in found
        assert found.get("a", 0) >= 0
    assert ("y", [], ["a"]) in changes(steps)
    assert (learner.weights()[0, :2] >= 0).all()
    assert coefficients(learner, 1)["c"] == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(("period", "largest"), [(1e9, 1.05), (3000, 1.25), (300, 2.5)])
def test_the_memory_adapts_to_the_drift(period, largest):
    terms = terms_of(inputs(2000))
    outputs = outputs_of(terms)
    outputs[:, 0] += 0.4 * np.sin(2 * np.pi * np.arange(2000) / period) * terms[:, 0]
    steps = new_learner().run(terms, outputs)
    assert error(steps, outputs, 300) < largest
    assert changes(steps) == []


def test_the_drift_model_equals_generalised_least_squares():
    rows, drift_level, random = 40, 3, np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), random.normal(size=(rows, 3))])
    target, weight = random.normal(size=rows), random.uniform(0.2, 1, rows)
    target[25:] += 4 * design[25:, 3]
    model = DriftModel(design, target, weight, scales=np.array([1.0, 10.0, 1.0]))
    fit, used, age = model.fit([0, 1], drift_level), design[:, :2], np.arange(rows)
    covariance = (used * [1000, 10]) @ used.T + PROCESS_NOISES[drift_level] * np.minimum.outer(age, age) * (
        used @ used.T
    )
    covariance += np.diag(1 / weight)
    inverse = np.linalg.inv(covariance)
    squares, volume = target @ inverse @ target, np.linalg.slogdet(covariance)[1] + np.log(weight).sum()
    assert fit.likelihood == pytest.approx(-(rows * np.log(squares) + volume) / 2)

    onset, saved = model.locate(fit)
    jumps = design[:, [0, 3]] * (age >= onset)[:, None]
    information, scores = jumps.T @ inverse @ jumps, jumps.T @ inverse @ target
    assert onset == pytest.approx(25, abs=2)
    assert saved == pytest.approx(scores @ np.linalg.solve(information + np.eye(2) / 10, scores) / squares)
    white = model.whiten(fit, onset)[:, [0, 3]]
    np.testing.assert_allclose(white.T @ white, information)
