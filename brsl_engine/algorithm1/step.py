"""One step of Algorithm 1, lines 5 to 13, for both methods. They differ only in how they sum the window."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from brsl_engine.algorithm1.constants import RESIDUAL_ROWS
from brsl_engine.algorithm1.horseshoe import (
    Horseshoe,
    RefreshSpace,
    choose_candidates,
    new_refresh_space,
    refresh_shrinkage,
    score_residuals,
    select_support,
)
from brsl_engine.algorithm1.posterior import (
    Posterior,
    SolveSpace,
    block_size,
    choose_columns,
    new_solve_space,
    solve,
)
from brsl_engine.learning.row_pool import RowPool
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.numerics.compiling import Flags, Floats, compiled

# (source, pool, first output, outputs in the block, columns, rules, space): fills `space.solving.moments`.
SumWindow = Callable[[Any, RowPool, int, int, int, Rules, "StepSpace"], None]


class StepSpace(NamedTuple):
    level: Floats  # the pool's values are read as (value - level) * per_spread
    per_spread: Floats
    solving: SolveSpace
    refreshing: RefreshSpace


def new_step_space(shape: Shape, rules: Rules) -> StepSpace:
    width = shape.terms + shape.outputs
    solving = new_solve_space(shape.outputs if rules.full_noise else 1, shape.candidates)
    return StepSpace(np.zeros(width), np.ones(width), solving, new_refresh_space(shape.terms))


def step_with(sum_window: SumWindow) -> Callable[..., int]:
    @compiled
    def step(
        source: Any,
        pool: RowPool,
        posterior: Posterior,
        horseshoe: Horseshoe,
        covariances: Floats,
        keep: Flags,
        output: int,
        damping: float,
        rules: Rules,
        space: StepSpace,
    ) -> int:
        """Step `output` and those solved with it, and return the next output that was not among them.

        The terms in `keep` stay candidates. `covariances` may be empty.
        """
        outputs, candidates = posterior.terms.shape
        terms = horseshoe.active.shape[1]
        members, block = outputs if rules.shared else 1, block_size(pool, rules)
        first, last = (0, outputs) if rules.shared or block > 1 else (output, output + 1)
        for member in range(first, last):
            for i in range(candidates):
                posterior.terms[member, i] = horseshoe.candidates[member // members, i]
        for member in range(first, last, block):
            count = choose_columns(posterior, member, block, terms, space.solving.columns)
            sum_window(source, pool, member, block, count, rules, space)
            solve(posterior, horseshoe.precision, member, block, rules, space.solving)
            _keep_covariances(space.solving.solution, covariances[member : member + block])
        for group in range(first // members, last // members):
            refresh_shrinkage(horseshoe, posterior, group, members, damping, space.refreshing.energy)
            select_support(horseshoe.active[group], posterior, group, members, rules, space.refreshing.scores)
            if candidates < terms:
                _refresh_candidates(pool, posterior, horseshoe, keep[group], group, members, rules, space)
        return int(last)

    return step


@compiled
def _refresh_candidates(
    pool: RowPool,
    posterior: Posterior,
    horseshoe: Horseshoe,
    keep: Flags,
    group: int,
    members: int,
    rules: Rules,
    space: StepSpace,
) -> None:
    refreshing, room = space.refreshing, posterior.terms.shape[1]
    for term in range(len(keep)):
        refreshing.scores[term], refreshing.chosen[term] = 0.0, keep[term]
        room -= keep[term]
    for term in range(len(keep)):
        if horseshoe.active[group, term] and not keep[term] and room:
            refreshing.chosen[term], room = True, room - 1
    recent = min(RESIDUAL_ROWS, rules.window)
    for member in range(group, group + members):
        score_residuals(pool, posterior, member, recent, space.level, space.per_spread, refreshing)
    choose_candidates(horseshoe.candidates[group], refreshing.chosen, refreshing.scores)


@compiled
def _keep_covariances(solution: Floats, covariances: Floats) -> None:
    block, size, _ = covariances.shape
    for member in range(block):
        for i in range(size):
            for j in range(i + 1):
                value = solution[member * size + i, member * size + j]
                covariances[member, i, j] = covariances[member, j, i] = value
