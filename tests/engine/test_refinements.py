"""A change of the plant is told from learning more about it, and the equation stays short and sure."""

import numpy as np
import pytest
from scipy.signal import lfilter

from brsl_engine import Dictionary, Learner, Model, Settings
from tests.engine.plants import changes, coefficients, inputs, new_learner, outputs_of, terms_of


def slow(random, shape, correlation):
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], random.normal(size=shape), axis=0)


def many_weak_terms(rows, seed):
    """Every term matters a little, so each window has other favourites."""
    random = np.random.default_rng(seed)
    terms = slow(random, (rows, 16), 0.8) + slow(random, (rows, 1), 0.9)
    return terms, terms @ random.normal(0, 0.15, (16, 3)) + random.normal(size=(rows, 3))


def learner_of(terms, outputs):
    return Learner([f"x{j}" for j in range(terms.shape[1])], [f"y{j}" for j in range(outputs.shape[1])])


def test_weak_terms_that_were_always_there_are_refinements():
    terms, outputs = many_weak_terms(8000, 0)
    steps = learner_of(terms, outputs).run(terms, outputs)
    assert changes(steps) == []
    firsts = {each.output: each for each in reversed(steps.changes)}.values()
    assert [each.refined for each in firsts] == [False] * 3
    refinements = [each for each in steps.changes if each not in firsts]
    assert refinements
    assert all(each.refined and each.kind == "initial" and len(each) == 8 for each in refinements)
    assert refinements[0]._replace(stamp=0).refined


def test_a_new_term_among_them_is_a_change():
    terms, outputs = many_weak_terms(2500, 1)
    terms[:, 7] = np.random.default_rng(2).normal(size=2500)
    outputs = terms[:, :6] @ np.full((6, 1), 0.15) + np.random.default_rng(3).normal(size=(2500, 1))
    outputs[2000:] += 1.5 * terms[2000:, [7]]
    ((_, added, _),) = changes(learner_of(terms, outputs).run(terms, outputs))
    assert "x7" in added


def test_a_term_whose_input_first_moves_is_a_refinement():
    channels = inputs(1500)
    channels[:800, 2] = 0
    terms = terms_of(channels)
    learner = new_learner()
    steps = learner.run(terms, outputs_of(terms))
    assert changes(steps) == []
    assert "c" in coefficients(learner, 1)
    assert [term.term for each in steps.changes if each.refined for term in each.added] == ["c"]


@pytest.mark.parametrize("seed", range(3))
def test_a_load_never_met_before_is_no_change(seed):
    """The valve is linear up to 4 and then wide open, so at the new load its term has no effect."""
    random = np.random.default_rng(seed)
    channels = 0.5 * slow(random, (2200, 2), 0.5)
    channels[1200:, 0] += 7
    flow = np.minimum(channels[:, 0], 4) + channels[:, 1] + random.normal(0, 0.05, 2200)
    steps = Model(Dictionary(["valve", "pump"], ["flow"], degree=2)).run(channels, flow)
    assert changes(steps) == []
    assert np.std((steps.mean[:, 0] - flow)[1700:]) < 0.06


def test_published_coefficients_are_clearly_not_zero_though_the_level_wanders():
    random = np.random.default_rng(0)
    terms = slow(random, (4000, 1), 0.97) + 0.3 * slow(random, (4000, 6), 0.9)
    outputs = terms[:, :3] @ [[1.0], [-0.8], [0.6]] + slow(random, (4000, 1), 0.98)
    outputs += 0.3 * terms[:, :1] ** 2 + random.normal(0, 0.05, (4000, 1))
    steps = learner_of(terms, outputs).run(terms, outputs, snapshots=np.arange(4000) % 10 == 0)
    found = [term for row, equation in steps.equations if row > 1000 for term in equation.outputs[0].terms]
    assert len(found) > 600
    assert np.mean([abs(value) < 2 * sd for _, value, sd in found]) < 0.1


def test_effects_too_weak_for_the_equation_are_in_the_prediction():
    random = np.random.default_rng(0)
    terms = random.normal(size=(4000, 40))
    outputs = terms @ random.choice([-0.15, 0.15], (40, 1)) + random.normal(size=(4000, 1))
    learner = Learner([f"x{j}" for j in range(40)], ["y"], Settings(max_support=4))
    assert np.std((learner.run(terms, outputs).mean - outputs)[2000:]) < 1.05  # four terms leave 1.35
