"""Inputs that give an output away, and outputs that have frozen."""

import numpy as np

from app.init.interpolation import resolution
from producers.historian.sheet import Flags, Floats

FEWEST_VALUES = 20
EQUAL_SHARE, RESCALED_SHARE = 0.6, 0.95
SHORTEST_FREEZE = 50


def leak_in(given: Floats, output: Floats) -> str | None:
    """How an input is the output under another name, as the start of a sentence about the output."""
    both = (np.abs(given) < 1e100) & (np.abs(output) < 1e100)
    # Each value counts once, since any two channels agree while both are at rest.
    y, firsts = np.unique(output[both], return_index=True)
    x = given[both][firsts]
    if len(y) < FEWEST_VALUES:
        return None
    if (x == y).mean() >= EQUAL_SHARE:
        equal = (given == output)[both]
        return "a copy of" if equal.all() else f"in {equal.sum():,} of {len(equal):,} rows a copy of"
    coarser = max(resolution(x), resolution(y))
    if coarser < 0.1 * y.std() and (np.abs(x - y) <= 0.501 * coarser).mean() >= RESCALED_SHARE:
        return "a rounded copy of"
    half = len(y) // 2
    runs = x[half : 2 * half] - x[:half]
    if not runs.all():
        return None
    slope = np.median((y[half : 2 * half] - y[:half]) / runs)
    misses = y - slope * x
    rounding = min(resolution(y) + abs(slope) * resolution(x), 0.003 * y.std())
    if (np.abs(misses - np.median(misses)) <= rounding).mean() >= RESCALED_SHARE:
        return "to the last digit a rescaled copy of"
    return None


def frozen_rows(column: Floats) -> Flags:
    """Runs of one value, far longer than the channel's others, and not at either end of its span."""
    rows = np.flatnonzero(np.isfinite(column))
    frozen = np.zeros(len(column), np.bool_)
    if not len(rows):
        return frozen
    values = column[rows]
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    lengths = np.diff(starts, append=len(values))
    inner = (values[starts] > values.min()) & (values[starts] < values.max())
    if inner.sum() >= 100:
        too_long = inner & (lengths >= max(SHORTEST_FREEZE, 10 * np.quantile(lengths[inner], 0.95)))
        frozen[rows] = np.repeat(too_long, lengths)
    return frozen
