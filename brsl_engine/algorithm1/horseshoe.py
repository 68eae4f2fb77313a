"""Algorithm 1, lines 9 to 13: shrinkage, the active support and the next candidates.

A group is the outputs that share a support: all of them, or each one alone.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.algorithm1.constants import (
    EPSILON,
    LEAST_PRECISION,
    MOST_PRECISION,
    SCORE_TO_ENTER,
    SCORE_TO_STAY,
)
from brsl_engine.algorithm1.posterior import Posterior
from brsl_engine.learning.row_pool import RowPool, place_of
from brsl_engine.learning.rules import Rules
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled
from brsl_engine.numerics.linear import mark_largest


class Horseshoe(NamedTuple):
    precision: Floats  # [groups, terms]: Lambda
    local: Floats  # [groups, terms]: r
    overall: Floats  # [groups]: g
    active: Flags  # [groups, terms]: S
    candidates: Ints  # [groups, candidates]: C for the next solve, ascending


class RefreshSpace(NamedTuple):
    """Each array has one entry a term."""

    energy: Floats
    scores: Floats
    products: Floats
    squares: Floats
    chosen: Flags


def new_horseshoe(groups: int, terms: int, candidates: int) -> Horseshoe:
    return Horseshoe(
        precision=np.ones((groups, terms)),
        local=np.ones((groups, terms)),
        overall=np.ones(groups),
        active=np.zeros((groups, terms), np.bool_),
        candidates=np.tile(np.arange(candidates, dtype=np.int64), (groups, 1)),
    )


def new_refresh_space(terms: int) -> RefreshSpace:
    return RefreshSpace(*np.zeros((4, terms)), chosen=np.zeros(terms, np.bool_))  # type: ignore[misc]


@compiled
def refresh_shrinkage(
    horseshoe: Horseshoe, posterior: Posterior, group: int, members: int, damping: float, energy: Floats
) -> None:
    """One empirical-Bayes step on the local and global scales, clipped and damped. tau_0 is 1."""
    terms, overall = posterior.terms[group], horseshoe.overall[group]
    local, precision = horseshoe.local[group], horseshoe.precision[group]
    total = 0.0
    for i in range(len(terms)):
        energy[i] = 0.0
        for output in range(group, group + members):
            energy[i] += posterior.mean[output, i] ** 2 + posterior.variance[output, i]
        term = terms[i]
        local[term] = (members + 1) / 2 / (1 / (1 + local[term]) + overall * energy[i] / 2)
        total += local[term] * energy[i]
    overall = (len(terms) * members + 1) / 2 / (1 / (1 + overall) + total / 2)
    horseshoe.overall[group] = overall
    for term in terms:
        target = min(max(overall * local[term], LEAST_PRECISION), MOST_PRECISION)
        precision[term] += damping * (target - precision[term])


@compiled
def select_support(
    active: Flags, posterior: Posterior, group: int, members: int, rules: Rules, scores: Floats
) -> None:
    """Hysteresis on the relevance score, then the budget."""
    for term in range(len(scores)):
        scores[term] = -1.0
    for i, term in enumerate(posterior.terms[group]):
        square, variance = 0.0, EPSILON
        for output in range(group, group + members):
            square += posterior.mean[output, i] ** 2
            variance += posterior.variance[output, i]
        score = math.sqrt(square / variance)
        if score >= (SCORE_TO_STAY if active[term] else SCORE_TO_ENTER):
            scores[term] = score
    for term in range(len(active)):
        active[term] = False
    mark_largest(scores, active, rules.support_limit)


@compiled
def score_residuals(
    pool: RowPool,
    posterior: Posterior,
    output: int,
    rows: int,
    level: Floats,
    per_spread: Floats,
    space: RefreshSpace,
) -> None:
    """Add an output's share of eta squared to `space.scores`. Values are read as (v - level) / spread."""
    terms = len(space.scores)
    products, squares, values = space.products, space.squares, space.energy
    for term in range(terms):
        products[term] = squares[term] = 0.0
    for age in range(min(rows, pool.counts[output])):
        row = pool.values[place_of(pool, output, age)]
        for term in range(terms):
            values[term] = (row[term] - level[term]) * per_spread[term]
        at = terms + output
        residual = (row[at] - level[at]) * per_spread[at] - posterior.intercept[output]
        for i, term in enumerate(posterior.terms[output]):
            residual -= posterior.mean[output, i] * values[term]
        for term in range(terms):
            products[term] += values[term] * residual
            squares[term] += values[term] ** 2
    for term in range(terms):
        space.scores[term] += (products[term] / (math.sqrt(squares[term]) + EPSILON)) ** 2


@compiled
def choose_candidates(candidates: Ints, chosen: Flags, scores: Floats) -> None:
    """The terms already `chosen`, then those that best match the residuals."""
    room = len(candidates)
    for flag in chosen:
        room -= flag
    mark_largest(scores, chosen, room)
    count = 0
    for term in range(len(chosen)):
        if chosen[term] and count < len(candidates):
            candidates[count] = term
            count += 1
