"""Where the plant runs now, and how much each value moves.

Real channels leave their calibration range, freeze, or wake after being constant. So the default
method centres and scales by the latest window, and keeps a slow record of what is usual.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.learning.row_pool import FARTHEST, GLITCH, RowPool
from brsl_engine.learning.rules import Rules
from brsl_engine.numerics.compiling import Floats, Singles, compiled
from brsl_engine.numerics.lanes import LANES, each, load, magnitude, store
from brsl_engine.tracking.constants import IDLE, LEAST_SPREAD, STRIKE_MEMORY, STRIKES_TO_BELIEVE, USUAL_STEP


class Operating(NamedTuple):
    """One entry for each term, then each output, in calibration units."""

    level: Floats
    spread: Floats
    usual: Floats  # 0 until the value has been seen to move
    strikes: Floats


def new_operating(width: int) -> Operating:
    return Operating(np.zeros(width), np.ones(width), np.zeros(width), np.zeros(width))


@compiled
def screen(operating: Operating, pool: RowPool, values: Floats, count: bool) -> tuple[bool, bool]:
    """Replace a term that is absurdly far out by its last good value, unless it keeps coming.

    Returns whether any was replaced, and whether any was believed.
    """
    far = False
    for j in range(len(values)):
        far |= abs(values[j] - operating.level[j]) > GLITCH * operating.spread[j]
    replaced = believed = False
    for j in range(len(values) if far else 0):
        level, reach = operating.level[j], GLITCH * operating.spread[j]
        if abs(values[j] - level) > reach:
            if operating.strikes[j] < STRIKES_TO_BELIEVE or abs(values[j]) >= FARTHEST:
                values[j], replaced = pool.values[pool.newest[0], j], True
                operating.strikes[j] += count
            else:
                values[j], believed = min(max(values[j], level - reach), level + reach), True
    return replaced, believed


@compiled
def survey(
    operating: Operating,
    pool: RowPool,
    robust_weight: Singles,
    output: int,
    first: int,
    last: int,
    rules: Rules,
    sums: Floats,
) -> None:
    """Measure values `first` to `last` on an output's window. `sums[0]` is left with each level's move."""
    rows, count = min(rules.window, pool.counts[output]), last - first
    level, spread, usual = operating.level[first:], operating.spread[first:], operating.usual[first:]
    means, squares, distances = sums[0, first:], sums[1, first:], sums[2, first:]
    depth, total = robust_weight.shape[1], 0.0
    newest = (pool.counts[output] - 1) % depth  # older slots may be negative, and count from the end
    for j in range(first, last, LANES):
        mean, square, distance, total = each(0.0), each(0.0), each(0.0), 0.0
        for slot in range(newest, newest - rows, -1):
            weight = robust_weight[output, slot] + 1e-30
            mean = mean + weight * load(pool.values, (pool.rings[output, slot], j), last)
            total += weight
        mean = mean / total
        for slot in range(newest, newest - rows, -1):
            weight = robust_weight[output, slot] + 1e-30
            offset = load(pool.values, (pool.rings[output, slot], j), last) - mean
            square, distance = square + weight * (offset * offset), distance + weight * magnitude(offset)
        store(sums, (0, j), mean, last)
        store(sums, (1, j), square, last)
        store(sums, (2, j), distance, last)
    for j in range(count):
        sd = math.sqrt(squares[j] / total)
        spiky = distances[j] / total < 0.3 * sd  # a few rows make up the whole spread
        if sd > max(IDLE * usual[j], 1e-9 * abs(means[j]), 1e-12) and not spiky:
            usual[j] = min(max(sd, usual[j] / USUAL_STEP), usual[j] * USUAL_STEP) if usual[j] else sd
        spread[j] = max(sd, LEAST_SPREAD * usual[j] if usual[j] else 1.0)
        means[j], level[j] = means[j] - level[j], means[j]
        operating.strikes[first + j] *= STRIKE_MEMORY


@compiled
def full_spread(operating: Operating, column: int) -> float:
    """The usual spread, or the present one if that is larger."""
    return float(max(operating.usual[column], operating.spread[column]))
