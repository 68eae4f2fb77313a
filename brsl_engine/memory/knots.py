"""Piecewise-linear functions on evenly spaced knots. A grid is its first knot and its step."""

import math
import re
from collections.abc import Sequence

import numpy as np

from brsl_engine.memory.constants import EMPTY_KNOT, FEWEST_KNOTS, GRID_MARGIN, KNOT_BUDGET, MOST_KNOTS
from brsl_engine.numerics.compiling import Floats, compiled, entry_point


def curves_among(terms: Sequence[str]) -> dict[int, int]:
    """The place of each `curve(x)`, with that of the plain `x`, or -1."""
    places = {term: place for place, term in enumerate(terms)}
    found = ((place, re.fullmatch(r"curve\((.+)\)", term)) for term, place in places.items())
    return {place: places.get(match[1], -1) for place, match in found if match}


def knots_each(curves: int) -> int:
    return min(max(KNOT_BUDGET // max(curves, 1), FEWEST_KNOTS), MOST_KNOTS)


def positions(grid: Floats, knots: int) -> Floats:
    found: Floats = grid[..., :1] + grid[..., 1:] * np.arange(knots)
    return found


def hats(values: Floats, grid: Floats, knots: int) -> Floats:
    """[values, knots]: each knot's part in the function's value. The end pieces go on straight."""
    place = (values - grid[0]) / grid[1]
    left, rows = place.clip(0, knots - 2).astype(np.int64), np.arange(len(values))
    parts = np.zeros((len(values), knots))
    parts[rows, left], parts[rows, left + 1] = 1 - (place - left), place - left
    return parts


def evaluate(table: Floats, grid: Floats, values: Floats) -> Floats:
    place = (values - grid[0]) / grid[1]
    left = place.clip(0, len(table) - 2).astype(np.int64)
    found: Floats = table[left] + (place - left) * (table[left + 1] - table[left])
    return found


@compiled
def spanning(low: float, high: float, knots: int) -> tuple[float, float]:
    return low, max(high - low, 1e-3 * max(abs(low), 1.0)) / (knots - 1)


@entry_point
def better_grid(
    grid: Floats, occupancy: Floats, rows: Floats, term: int, nearness: Floats
) -> tuple[float, float]:
    """A new grid, if the near rows lie outside the old, or much of it is forgotten; else a step of 0."""
    first, step, knots, low, high = grid[0], grid[1], len(occupancy), math.inf, -math.inf
    for knot in range(knots):
        if abs(occupancy[knot]) > EMPTY_KNOT:
            low, high = min(low, first + step * knot), max(high, first + step * knot)
    for t in range(len(rows)):
        if nearness[t] > 0.5:
            low, high = min(low, rows[t, term]), max(high, rows[t, term])
    below, above = low < first - step / 4, high > first + step * (knots - 1) + step / 4
    margin = GRID_MARGIN * (high - low)
    better = spanning(low - margin * below, high + margin * above, knots)
    return better if low <= high and (below or above or better[1] < 0.6 * step) else (0.0, 0.0)
