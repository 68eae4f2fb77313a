"""Piecewise-linear functions on evenly spaced knots. A grid is its first knot and its step."""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np

from brsl_engine.memory.constants import EMPTY_KNOT, FEWEST_KNOTS, GRID_MARGIN, KNOT_BUDGET, MOST_KNOTS
from brsl_engine.numerics.compiling import Floats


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


def spanning(low: float, high: float, knots: int) -> Floats:
    return np.array([low, max(high - low, 1e-3 * max(abs(low), 1.0)) / (knots - 1)])


def better_grid(grid: Floats, occupancy: Floats, values: Floats) -> Floats | None:
    """A new grid, if these values lie outside the old, or much of it has been forgotten."""
    knots = len(occupancy)
    places = positions(grid, knots)
    seen = np.append(places[np.abs(occupancy) > EMPTY_KNOT], values)
    if not len(seen):
        return None
    low, high = float(seen.min()), float(seen.max())
    below, above = low < places[0] - grid[1] / 4, high > places[-1] + grid[1] / 4
    margin = GRID_MARGIN * (high - low)
    better = spanning(low - margin * below, high + margin * above, knots)
    return better if below or above or better[1] < 0.6 * grid[1] else None


@cache
def roughness(knots: int) -> Floats:
    """The quadratic form that sums a table's squared second differences."""
    bends = np.diff(np.eye(knots), 2, axis=0)
    form: Floats = np.einsum("ti,tj->ij", bends, bends)
    return form
