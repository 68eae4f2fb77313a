"""`method = "paper"` against the paper's own formulae."""

import numpy as np
import pytest

from brsl_engine.algorithm1.bound import error_bound
from tests.engine.plants import TERMS, new_learner, plant
from tests.engine.reference import Reference

HEAD, WINDOW = 60, 50


def pair(terms, outputs, rules=None, **settings):
    """The engine and the reference, calibrated on the same rows."""
    learner = new_learner(method="paper", calibration=HEAD, window=WINDOW, forgetting=0.98, **settings)
    learner._rules = learner._rules._replace(**rules or {})
    learner.run(terms[:HEAD], outputs[:HEAD])
    return learner, Reference(terms[:HEAD], outputs[:HEAD], learner._rules, learner._shape.candidates)


def correlated_plant(rows):
    terms, outputs = plant(rows)
    outputs += 0.1 * np.random.default_rng(5).normal(size=(rows, 1))
    outputs[rows // 2 :, 0] += 0.5 * terms[rows // 2 :, 3]
    return terms, outputs


@pytest.mark.parametrize("support", ["shared", "per-output"])
@pytest.mark.parametrize("noise", ["diagonal", "full"])
@pytest.mark.parametrize(("candidates", "budget"), [(9, 9), (7, 5), (5, 2)])
def test_every_step_agrees_with_the_kronecker_form(support, noise, candidates, budget):
    terms, outputs = correlated_plant(220)
    learner, reference = pair(
        terms, outputs, support=support, noise=noise, max_candidates=candidates, max_support=budget
    )
    for row in range(HEAD, len(terms)):
        mean, sd = reference.predict(terms[row])
        reference.learn(terms[row], outputs[row])
        steps = learner.run(terms[row : row + 1], outputs[row : row + 1])
        np.testing.assert_allclose(steps.mean[0], mean, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(steps.sd[0], sd, rtol=1e-7)
        horseshoe = learner._method.state.horseshoe
        assert horseshoe.candidates.tolist() == reference.candidates
        np.testing.assert_allclose(horseshoe.precision, reference.precision, rtol=1e-6)
        published = np.zeros((len(TERMS), 2))
        for output, equation in enumerate(learner.equation().outputs):
            for term, value, _ in equation.terms:
                published[TERMS.index(term), output] = value
        np.testing.assert_allclose(published, reference.coefficients(), rtol=1e-6)


def test_the_recursion_equals_the_direct_sum_and_survives_a_huge_value():
    terms, outputs = plant(400)
    terms[200, 1] = 1e12
    learner, reference = pair(terms, outputs)
    rows = np.column_stack([np.ones(400), (np.hstack([terms, outputs]) - reference.centre) / reference.scale])
    weights = 0.98 ** np.arange(WINDOW)[::-1]
    for row in range(HEAD, 400):
        learner.run(terms[row : row + 1], outputs[row : row + 1])
        if not 200 <= row < 200 + 2 * WINDOW:
            window = rows[row + 1 - WINDOW : row + 1]
            direct = window.T @ (weights[:, None] * window)
            np.testing.assert_allclose(learner._method.state.window.gram[0], direct, atol=1e-10)


@pytest.mark.parametrize("floor", [30.0, 3000.0])
def test_the_information_floor_holds_when_two_terms_are_copies(floor):
    terms, outputs = correlated_plant(120)
    terms[:, 4] = terms[:, 0]
    learner, reference = pair(terms, outputs, {"information_floor": floor}, support="shared", noise="full")
    for row in range(HEAD, 120):
        learner.run(terms[row : row + 1], outputs[row : row + 1])
        reference.learn(terms[row], outputs[row])
        state = learner._method.state
        assert reference.shift > 0
        assert np.linalg.eigvalsh(state.window.covariance).max() <= (1 + 1e-6) / floor
        np.testing.assert_allclose(state.posterior.mean.T, reference.mean, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_bound_holds_under_drift(seed):
    rows, random = 160, np.random.default_rng(seed)
    terms = random.normal(size=(rows, len(TERMS)))
    truth = random.normal(size=(len(TERMS), 2)) + random.normal(0, 0.002, (rows, len(TERMS), 2)).cumsum(0)
    noise = random.normal(0, 0.01, (rows, 2))
    learner, reference = pair(terms, np.einsum("np,npm->nm", terms, truth) + noise, support="shared")
    outputs = np.einsum("np,npm->nm", terms, truth) + noise
    scale, output_scale = np.split(reference.scale, [len(TERMS)])
    standard = truth * scale[:, None] / output_scale
    psi = (terms - reference.centre[: len(TERMS)]) / scale
    roots = np.sqrt(0.98 ** np.arange(WINDOW)[::-1])[:, None]
    for row in range(HEAD, rows):
        least_noise, window = np.diag(reference.noise).min(), slice(row + 1 - WINDOW, row + 1)
        learner.run(terms[row : row + 1], outputs[row : row + 1])
        reference.learn(terms[row], outputs[row])
        bound = error_bound(
            window=WINDOW,
            forgetting=0.98,
            drift=np.linalg.norm(np.diff(standard, axis=0), axis=(1, 2)).max(),
            largest_coefficients=np.linalg.norm(standard, axis=(1, 2)).max(),
            residual=np.linalg.norm(roots * noise[window] / output_scale),
            residual_gain=np.linalg.norm(roots * psi[window], 2) / least_noise,
            drift_gain=np.linalg.norm(terms[window] / scale, axis=1).max(),
            most_precision=reference.prior.max(),
            most_floor_shift=reference.shift,
            least_information=np.linalg.eigvalsh(reference.likelihood + np.diag(reference.prior))[0],
        )
        assert np.linalg.norm(learner._method.state.posterior.mean.T - standard[row]) <= bound < 10


def test_the_error_bound_is_the_papers_formula():
    sizes = {"drift": 0.1, "largest_coefficients": 2, "residual": 3, "residual_gain": 5, "drift_gain": 7}
    sizes |= {"most_precision": 11, "most_floor_shift": 1, "window": 3, "forgetting": 0.5}
    expected = (12 * 2 + 5 * (3 + 7 * np.sqrt(0.5 + 0.25 * 4) * 0.1)) / 4
    assert error_bound(**sizes, least_information=4) == pytest.approx(expected)
    with pytest.raises(ValueError, match="least_information > 0"):
        error_bound(**sizes, least_information=0)


def test_the_default_method_runs_the_same_step_on_its_window():
    """With every row trusted, its direct sums give the posterior that the Kronecker form does."""
    terms, outputs = correlated_plant(HEAD)
    learner = new_learner(calibration=HEAD, window=WINDOW, forgetting=0.98, support="shared", noise="full")
    learner.run(terms, outputs)
    method, state = learner._method, learner._method.state
    state.handover.robust_weight[:] = state.operating.spread[:] = state.operating.usual[:] = 1
    reference = Reference(terms, outputs, method.rules, len(TERMS), settling_steps=0)
    reference.precision, reference.noise = state.horseshoe.precision.copy(), state.posterior.noise.copy()
    method._propose(0, 1)
    reference.solve()
    np.testing.assert_allclose(state.posterior.mean.T, reference.mean, atol=1e-6)
