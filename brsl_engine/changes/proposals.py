"""Algorithm 1 as the default method runs it: every so many rows, on robustly weighted rows.

It sums the window directly, for the candidates alone. That gives the recursion's matrices without
keeping a number for every pair of terms.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.algorithm1.horseshoe import Horseshoe
from brsl_engine.algorithm1.posterior import Posterior
from brsl_engine.algorithm1.step import StepSpace, new_step_space, step_with
from brsl_engine.changes.constants import PROPOSAL_DAMPING
from brsl_engine.learning.row_pool import RowPool
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.numerics.compiling import Flags, Floats, Singles, compiled, pinned
from brsl_engine.numerics.linear import gram
from brsl_engine.tracking.operating import Operating, full_spread


class Weighing(NamedTuple):
    robust_weight: Singles
    design: Floats


class Proposer(NamedTuple):
    """The parts of the state that a step touches."""

    pool: RowPool
    robust_weight: Singles
    operating: Operating
    posterior: Posterior
    horseshoe: Horseshoe
    keep: Flags  # [outputs, terms]: these stay among the candidates


class ProposalSpace(NamedTuple):
    design: Floats
    no_covariances: Floats
    stepping: StepSpace


def new_proposal_space(shape: Shape, rules: Rules) -> ProposalSpace:
    stepping = new_step_space(shape, rules)
    design = np.zeros((rules.window, len(stepping.solving.moments)))
    return ProposalSpace(design, np.zeros((0, 0, 0)), stepping)


@compiled
def _sum_window(
    source: Weighing, pool: RowPool, first: int, block: int, count: int, rules: Rules, space: StepSpace
) -> None:
    rows, columns, discount = min(rules.window, pool.counts[first]), space.solving.columns, 1.0
    weights, design = source
    depth, slot = weights.shape[1], pool.counts[first] % weights.shape[1]
    for age in range(rows):
        slot = slot - 1 if slot else depth - 1
        weight = min(1.0, weights[first, slot])
        for output in range(first + 1, first + block):
            weight = min(weight, weights[output, (pool.counts[output] - 1 - age) % depth])
        values, line = pool.values[pool.rings[first, slot]], design[age]
        line[0] = root = math.sqrt(discount * max(weight, 1e-30))
        for i in range(count):
            column = columns[i]
            line[i + 1] = root * (values[column] - space.level[column]) * space.per_spread[column]
        discount *= rules.forgetting
    gram(design, rows, count + 1, space.solving.moments)


_step = step_with(_sum_window)


@pinned
def propose(state: Proposer, output: int, steps: int, rules: Rules, space: ProposalSpace) -> None:
    """Steps for the group that holds `output`."""
    pool, robust_weight, operating, posterior, horseshoe, keep = state
    terms, stepping = keep.shape[1], space.stepping
    for column in range(len(operating.level)):
        spread = operating.spread[column] if column < terms else full_spread(operating, column)
        stepping.level[column], stepping.per_spread[column] = operating.level[column], 1.0 / spread
    source = Weighing(robust_weight, space.design)
    for _ in range(steps):
        _step(
            source,
            pool,
            posterior,
            horseshoe,
            space.no_covariances,
            keep,
            output,
            PROPOSAL_DAMPING,
            rules,
            stepping,
        )
