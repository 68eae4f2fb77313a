"""The loops that take rows into the long memory. Rows are the pool's: terms, then outputs."""

import math

from brsl_engine.memory.constants import FAR, OUTLIER, STRANGE_WEIGHT
from brsl_engine.memory.recall import on_curve
from brsl_engine.numerics.compiling import Floats, Ints, entry_point


@entry_point
def find_errors(
    rows: Floats,
    at: int,
    terms: Ints,
    weights: Floats,
    curves: Ints,
    grid: Floats,
    effects: Floats,
    errors: Floats,
) -> None:
    for t in range(len(rows)):
        errors[t] = rows[t, at] - weights[0]
    for i in range(len(terms)):
        term, weight = terms[i], weights[i + 1]
        for t in range(len(rows)):
            errors[t] -= weight * rows[t, term]
    for curve in range(len(curves)):
        for t in range(len(rows)):
            errors[t] -= on_curve(effects[curve], grid[curve, 0], grid[curve, 1], rows[t, curves[curve]])


@entry_point
def find_nearness(rows: Floats, terms: Ints, level: Floats, spread: Floats, nearness: Floats) -> None:
    """Lower it where one of these terms is out of reach. A term that has never moved may go anywhere."""
    for i in range(len(terms)):
        term, centre, reach = terms[i], level[i], FAR * (spread[i] if spread[i] > 0 else 1e3)
        for t in range(len(rows)):
            if abs(rows[t, term] - centre) > reach:
                nearness[t] = min(nearness[t], (reach / (rows[t, term] - centre)) ** 4)


@entry_point
def weigh_strange(
    errors: Floats, nearness: Floats, usual_square: float, weight: Floats
) -> tuple[bool, float]:
    """Cap each row's weight by its familiarity.

    Returns whether most rows are strange, and the mean of their squared errors, with outliers cut short.
    """
    limit, strange, total = OUTLIER**2 * usual_square, 0, 0.0
    for t in range(len(errors)):
        familiar = nearness[t] * limit / max(errors[t] ** 2, limit)
        weight[t] = min(weight[t], familiar)
        strange, total = strange + (familiar < STRANGE_WEIGHT), total + min(errors[t] ** 2, limit)
    return strange > len(errors) // 2, total / len(errors)


@entry_point
def fill_design(
    rows: Floats, weight: Floats, at: int, terms: Ints, curves: Ints, grid: Floats, knots: int, design: Floats
) -> None:
    """[1, the plain terms, each knot's part in its curve, the output], weighted."""
    for t in range(len(rows)):
        root, row, line = math.sqrt(weight[t]), rows[t], design[t]
        line[0], line[-1] = root, root * row[at]
        for i in range(len(terms)):
            line[i + 1] = root * row[terms[i]]
        for i in range(1 + len(terms), len(line) - 1):
            line[i] = 0.0
        for curve in range(len(curves)):
            place = (row[curves[curve]] - grid[curve, 0]) / grid[curve, 1]
            left = math.floor(min(max(place, 0.0), knots - 2.0))
            first = 1 + len(terms) + curve * knots + left
            line[first], line[first + 1] = root * (1 - (place - left)), root * (place - left)
