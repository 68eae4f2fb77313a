"""The loops behind `default.cases`."""

import math

import numpy as np
from numpy.typing import NDArray

from brsl_engine.changes.constants import FARTHEST_ORIGIN, TERM_COST
from brsl_engine.changes.drift_fit import DriftRows
from brsl_engine.learning.row_pool import RowPool
from brsl_engine.memory.recall import Recall, on_curve
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles, compiled, entry_point, pinned
from brsl_engine.tracking.constants import LEAST_SPREAD
from brsl_engine.tracking.operating import Operating

# The rows of a table of the columns. The first five are those of `Columns`, and the next two a `Case`'s.
COST, SIGN, ORIGIN, USUAL, FORMER, UNITS, GAINS, LEVEL, SPREAD = range(9)
FIXED, HELD, CURVED = range(3)


@compiled
def straighten(terms: Flags, wanted: Flags, curves: Ints, twins: Ints) -> None:
    """A window cannot judge a curve, so one outside the equation is offered as its twin, or as a line."""
    for place in range(len(curves)):
        curve, twin = curves[place], twins[place]
        if twin >= 0:
            terms[twin], terms[curve] = (terms[twin] or terms[curve]) and not wanted[curve], False


@entry_point
def choose_terms(
    wanted: Flags, candidates: Ints, curves: Ints, twins: Ints, offered: Flags, terms: Ints
) -> tuple[int, int]:
    """Fill `terms` as `Case` has them. Returns the number of members, and of columns."""
    for term in candidates:
        offered[term] = True
    straighten(offered, wanted, curves, twins)
    terms[0], columns = candidates[0], 1
    for term in range(len(wanted)):
        if wanted[term]:
            terms[columns], columns = term, columns + 1
    members = columns
    for term in range(len(wanted)):
        if offered[term] and not wanted[term]:
            terms[columns], columns = term, columns + 1
    return members, columns


@entry_point
def list_latest(
    rings: NDArray[np.int32], robust_weight: Singles, output: int, count: int, places: Ints, weight: Floats
) -> None:
    """The places in the pool of an output's latest rows, oldest first, and their robust weights."""
    slot = (count - len(places)) % rings.shape[1]
    for t in range(len(places)):
        places[t], weight[t] = rings[output, slot], robust_weight[output, slot] + 1e-30
        slot = slot + 1 if slot + 1 < rings.shape[1] else 0


@pinned
def gather(
    pool: RowPool,
    operating: Operating,
    recall: Recall,
    output: int,
    places: Ints,
    terms: Ints,
    members: int,
    rows: DriftRows,
    table: Floats,
    flags: Flags,
) -> float:
    """Fill the design and the target, and say how the columns were scaled. Returns the output's spread."""
    values, design, at = pool.values, rows.design, pool.values.shape[1] - len(pool.counts) + output
    level, per_spread = table[LEVEL], table[GAINS]
    for j in range(len(terms)):
        level[j], table[SPREAD, j] = operating.level[terms[j]], operating.spread[terms[j]]
        table[USUAL, j], per_spread[j] = operating.usual[terms[j]], 1 / table[SPREAD, j]
    total = weight = 0.0
    for t in range(len(places)):
        row, line = values[places[t]], design[t]
        for j in range(len(terms)):
            line[j] = (row[terms[j]] - level[j]) * per_spread[j]
        line[0] = 1.0
        total, weight = total + rows.weight[t] * row[at], weight + rows.weight[t]
    output_spread = max(operating.usual[at], operating.spread[at])
    for t in range(len(places)):
        rows.target[t] = (values[places[t], at] - total / weight) / output_spread
    for curve in range(len(recall.curves)):
        for j in range(1, members):
            if terms[j] == recall.curves[curve]:
                shape, grid = recall.shapes[output, curve], recall.grid[output, curve]
                for t in range(len(places)):
                    design[t, j] = on_curve(shape, grid[0], grid[1], 1.0 * values[places[t], terms[j]])
                mean, sd = _mean_and_sd(design[:, j])
                usual = table[USUAL, j] = max(_mean_and_sd(shape[::-1])[1], 1e-6)
                table[SPREAD, j], flags[CURVED, j] = max(sd, LEAST_SPREAD * usual), True
                for t in range(len(places)):
                    design[t, j] = (design[t, j] - mean) / table[SPREAD, j]
    return float(output_spread)


@compiled
def _mean_and_sd(values: Floats) -> tuple[float, float]:
    total = squares = 0.0
    for t in range(len(values)):
        total += values[t]
    for t in range(len(values)):
        squares += (values[t] - total / len(values)) ** 2
    return total / len(values), math.sqrt(squares / len(values))


@entry_point
def describe_columns(
    terms: Ints,
    wanted: Flags,
    always: Flags,
    signs: NDArray[np.int8],
    former: Floats,
    centre: Floats,
    scale: Floats,
    output: int,
    shared: bool,
    settled: bool,
    output_spread: float,
    table: Floats,
    flags: Flags,
) -> int:
    """Finish what `gather` began. Returns how many terms the other outputs hold in a shared support."""
    outputs, width = wanted.shape
    for j in range(len(terms)):
        term, spread, curved = terms[j], table[SPREAD, j], flags[CURVED, j]
        origin = (table[LEVEL, j] + centre[term] / scale[term]) / spread
        table[ORIGIN, j] = 0.0 if abs(origin) > FARTHEST_ORIGIN or curved or not j else origin
        table[COST, j] = TERM_COST
        table[SIGN, j] = signs[output, term] if j else 0.0
        table[USUAL, j] = table[USUAL, j] / spread if table[USUAL, j] > 0 else 1.0
        table[GAINS, j] = output_spread / spread
        table[UNITS, j] = output_spread * scale[width + output] / (spread * scale[term])
        table[FORMER, j] = abs(former[output, term, 0]) / table[UNITS, j]
        flags[FIXED, j] = always[output, term] or not j or (curved and not settled)
        flags[HELD, j] = shared and _is_held(wanted, output, term)
    held = 0
    for term in range(width if shared and outputs > 1 else 0):
        held += _is_held(wanted, output, term)
    return held


@compiled
def _is_held(wanted: Flags, output: int, term: int) -> bool:
    held = False
    for other in range(len(wanted)):
        held |= other != output and wanted[other, term]
    return held
