"""The loop behind `changes.jumps`: Bayesian stepwise regression on a table of moments."""

import math

from brsl_engine.changes.constants import MOST_STEPS
from brsl_engine.numerics.compiling import Flags, Floats, entry_point
from brsl_engine.numerics.linear import gram, sweep


@entry_point
def tabulate(white: Floats, origin: Floats, prior: float, squares: float, moments: Floats) -> None:
    """The moments of whitened columns, for `climb`. A term that switches on does so from its own zero."""
    for t in range(len(white)):
        first, line = white[t, 0], white[t]
        for j in range(len(origin)):
            line[j] += first * origin[j]
    gram(white, len(white), len(moments), moments)
    for j in range(len(origin)):
        moments[j, j] += 1 / prior
    moments[-1, -1] = squares


@entry_point
def climb(
    table: Floats, start: Flags, cost: Floats, sign: Floats, rows: int, prior: float, chosen: Flags
) -> float:
    """Take in the `start` columns, then toggle the best column for as long as that gains.

    `table` holds the moments of the columns and, last, the target, and is swept in place. A column
    of infinite cost stays out. Returns the gain in log posterior odds.
    """
    last, total, waiting = len(cost), 0.0, 0
    for _ in range(last + MOST_STEPS):
        while waiting < last and not start[waiting]:
            waiting += 1
        forced = waiting < last
        best, most = -1, -math.inf if forced else 0.0
        for j in range(waiting if forced else 0, waiting + 1 if forced else last):
            pivot = table[j, j]
            left = 1.0 - table[j, last] * table[last, j] / pivot / table[last, last]
            if pivot > 0 and left > 0 and (chosen[j] or table[j, last] * sign[j] >= 0):
                occam = (
                    math.log(pivot / prior) / 2 - cost[j]
                    if chosen[j]
                    else math.log(pivot * prior) / 2 + cost[j]
                )
                gain = -rows / 2 * math.log(left) - occam
                if gain > most + 1e-6:
                    best, most = j, gain
        waiting += forced
        if best >= 0:
            sweep(table, best, last + 1, last + 1)
            chosen[best], total = not chosen[best], total + most
        elif not forced:
            break
    return total
