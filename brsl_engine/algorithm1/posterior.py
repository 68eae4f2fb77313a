"""Algorithm 1, lines 5 to 8: the Gaussian posterior on the candidate subspace.

Outputs are solved in blocks: one at a time for diagonal noise (the channel-wise solve), all
together for a full covariance. A block's `moments` are the window's weighted sums of products of
[1, the candidates of each output in turn, the outputs]. The intercept has a flat prior, and is
integrated out by centring them.
"""

from typing import NamedTuple

import numpy as np

from brsl_engine.algorithm1.constants import LEAST_NOISE
from brsl_engine.learning.row_pool import RowPool
from brsl_engine.learning.rules import Rules
from brsl_engine.numerics.compiling import Floats, Ints, compiled
from brsl_engine.numerics.linear import invert


class Posterior(NamedTuple):
    terms: Ints  # [outputs, candidates]: the candidates of the latest solve
    mean: Floats  # [outputs, candidates]
    variance: Floats  # [outputs, candidates]
    intercept: Floats  # [outputs]
    noise: Floats  # [outputs, outputs]: Sigma_e


class SolveSpace(NamedTuple):
    columns: Ints  # which values of a row the moments cover, after the leading 1
    moments: Floats
    information: Floats  # [J | h]
    solution: Floats  # [Xi | mu]
    noise_inverse: Floats


def new_posterior(outputs: int, candidates: int) -> Posterior:
    return Posterior(
        terms=np.tile(np.arange(candidates, dtype=np.int64), (outputs, 1)),
        mean=np.zeros((outputs, candidates)),
        variance=np.ones((outputs, candidates)),
        intercept=np.zeros(outputs),
        noise=np.eye(outputs),
    )


def new_solve_space(block: int, candidates: int) -> SolveSpace:
    size = block * candidates
    return SolveSpace(
        columns=np.zeros(size + block, np.int64),
        moments=np.zeros((1 + size + block, 1 + size + block)),
        information=np.zeros((size, size + 1)),
        solution=np.zeros((size, size + 1)),
        noise_inverse=np.zeros((block, block)),
    )


@compiled
def block_size(pool: RowPool, rules: Rules) -> int:
    """Correlated noise can be used only while every output's window holds the same rows."""
    outputs = len(pool.counts)
    for output in range(outputs):
        if not rules.full_noise or pool.complete[0] < min(rules.window, pool.counts[output]):
            return 1
    return outputs


@compiled
def choose_columns(posterior: Posterior, first: int, block: int, terms: int, columns: Ints) -> int:
    candidates = posterior.terms.shape[1]
    for member in range(block):
        for i in range(candidates):
            columns[member * candidates + i] = posterior.terms[first + member, i]
        columns[block * candidates + member] = terms + first + member
    return int(block * candidates + block)


@compiled
def solve(
    posterior: Posterior, precision: Floats, first: int, block: int, rules: Rules, space: SolveSpace
) -> None:
    """From `space.moments`, the posterior of outputs `first` to `first + block`, then their noise."""
    candidates = posterior.terms.shape[1]
    size = block * candidates
    moments = space.moments
    for i in range(1, 1 + size + block):
        row, average = moments[i, 1:], moments[0, i] / moments[0, 0]
        for j in range(size + block):
            row[j] -= average * moments[0, j + 1]
    _form_information(posterior, precision, first, block, rules.shared, space)
    _solve_with_floor(space.information, space.solution, size, rules.information_floor)
    for member in range(block):
        output, offset = first + member, moments[0, 1 + size + member]
        for i in range(candidates):
            at = member * candidates + i
            posterior.mean[output, i] = space.solution[at, size]
            posterior.variance[output, i] = space.solution[at, at]
            offset -= posterior.mean[output, i] * moments[0, 1 + at]
        posterior.intercept[output] = offset / moments[0, 0]
    _estimate_noise(posterior, first, block, moments)


@compiled
def _form_information(
    posterior: Posterior, precision: Floats, first: int, block: int, shared: bool, space: SolveSpace
) -> None:
    """J = inverse(Sigma_e) (x) G + I (x) Lambda and h = vec(Z inverse(Sigma_e)), on the candidates."""
    candidates = posterior.terms.shape[1]
    size = block * candidates
    noise, shift = posterior.noise[first:, first:], 0.0
    for a in range(block):
        for b in range(block):
            space.information[a, b] = noise[a, b]
    while not invert(space.information, space.noise_inverse, block, block, shift) and shift < 1e300:
        shift = 10 * shift + LEAST_NOISE  # rounding, where two outputs are copies of each other
    for a in range(block):
        for i in range(candidates):
            at = a * candidates + i
            row, products = space.information[at], space.moments[1 + at, 1:]
            row[size] = 0.0
            for b in range(block):
                weight = space.noise_inverse[a, b]
                source, target = products[b * candidates :], row[b * candidates :]
                for j in range(candidates):
                    target[j] = weight * source[j]
                row[size] += weight * products[size + b]
            row[at] += precision[0 if shared else first + a, posterior.terms[first + a, i]]


@compiled
def _solve_with_floor(information: Floats, solution: Floats, size: int, floor: float) -> None:
    """Solve J + rho I, where rho = max(0, floor - smallest eigenvalue of J)."""
    if invert(information, solution, size, size + 1, 0.0):
        trace = 0.0
        for i in range(size):
            trace += solution[i, i]
        if trace * floor <= 1.0:  # the trace of the inverse bounds its largest eigenvalue
            return
    # rho is the least shift that leaves J + (rho - floor) I positive definite.
    low, high = 0.0, 0.0
    while not invert(information, solution, size, size, high - floor) and high < 1e300:
        low, high = high, 16 * high + floor
    for _ in range(30 if high > 0 else 0):
        middle = (low + high) / 2
        if invert(information, solution, size, size, middle - floor):
            high = middle
        else:
            low = middle
    while not invert(information, solution, size, size + 1, high) and high < 1e300:
        high = 2 * high + floor  # the floor itself was lost in rounding


@compiled
def _estimate_noise(posterior: Posterior, first: int, block: int, moments: Floats) -> None:
    """The weighted mean products of the window's residuals."""
    candidates = posterior.terms.shape[1]
    measured = 1 + block * candidates
    for a in range(block):
        for other in range(len(posterior.noise)):
            if not first <= other < first + block:
                posterior.noise[first + a, other] = posterior.noise[other, first + a] = 0.0
        for b in range(a + 1):
            total = moments[measured + a, measured + b]
            for i in range(candidates):
                products = moments[1 + a * candidates + i]
                left = products[measured + b]
                for j in range(candidates):
                    left -= products[1 + b * candidates + j] * posterior.mean[first + b, j]
                total -= posterior.mean[first + a, i] * left
                total -= posterior.mean[first + b, i] * moments[1 + b * candidates + i, measured + a]
            total /= moments[0, 0]
            if a == b:
                total = max(total, 0.0) + LEAST_NOISE
            posterior.noise[first + a, first + b] = posterior.noise[first + b, first + a] = total
