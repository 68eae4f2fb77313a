"""The Kalman filter behind `changes.drift`. It runs four fits at once, for little more than the cost of one.

Column 0 of a design is the intercept, and `members` are the columns in a fit. Variances are in
units of the noise variance.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.numerics.compiling import Floats, Ints, compiled, pinned
from brsl_engine.numerics.lanes import LANES, each, join, larger, largest, load, store

NOISE, PRIOR, INDEPENDENCE = range(3)  # the entries of `DriftRows.scales`
ERROR, PRECISION, LEVERAGE, GAINS = range(4)  # along a row of `Fits.trace`; there is a gain for each member
LIKELIHOOD, SQUARES = range(2)  # the rows of `Fits.scores`
COEFFICIENTS, VARIANCES = range(2)  # the middle axis of `Fits.ends`


class DriftRows(NamedTuple):
    design: Floats
    target: Floats
    weight: Floats
    scales: Floats
    process_noises: Floats  # for each level of drift


class Fits(NamedTuple):
    """One in each lane."""

    members: Ints  # [lanes, most]
    sizes: Ints  # [lanes]
    levels: Ints  # [lanes]
    scores: Floats  # [2, lanes]: the log marginal likelihood with the noise at its best, and the squares
    ends: Floats  # [lanes, 2, most]: after the last row
    trace: Floats  # [rows, 3 + most, lanes]
    work: Floats  # [most + 4, most, lanes]: the covariance, then the mean, the row, the gain and the drift


def new_fits(rows: int, most: int) -> Fits:
    return Fits(
        np.empty((LANES, most), np.int64),
        np.zeros(LANES, np.int64),
        np.zeros(LANES, np.int64),
        np.empty((2, LANES)),
        np.empty((LANES, 2, most)),
        np.empty((rows, GAINS + most, LANES)),
        np.empty((most + 4, most, LANES)),
    )


@compiled
def choose(fits: Fits, lane: int, members: Ints, level: int, without: int, added: int) -> None:
    """Set a lane's members: these, less the column `without`, and then `added`. Either may be 0, for none."""
    size = 0
    for column in members:
        if column != without or not column:
            fits.members[lane, size], size = column, size + 1
    if added:
        fits.members[lane, size], size = added, size + 1
    fits.sizes[lane], fits.levels[lane] = size, level


@compiled
def _reset(rows: DriftRows, fits: Fits) -> int:
    """A lane with fewer members than the most is filled up with coefficients that are surely zero."""
    size, work, prior = 0, fits.work, rows.scales[PRIOR]
    for lane in range(LANES):
        size = max(size, fits.sizes[lane])
    for i in range(size + 1):
        for j in range(size):
            store(work, (i, j, 0), each(0.0))
    for lane in range(LANES):
        for i in range(size):
            if i < fits.sizes[lane]:
                work[i, i, lane] = prior if i else 100 * prior
                work[size + 3, i, lane] = rows.process_noises[fits.levels[lane]]
            else:
                fits.members[lane, i], work[size + 3, i, lane] = 0, 0.0
        fits.scores[LIKELIHOOD, lane] = 0.0
    return size


@compiled
def run_filters(rows: DriftRows, fits: Fits) -> None:
    size, design, members = _reset(rows, fits), rows.design, fits.members
    work, trace, scores = fits.work, fits.trace, fits.scores
    mean, vector, gain, drift = size, size + 1, size + 2, size + 3
    squares, product = each(1e-14), each(1.0)
    for t in range(len(design)):
        error, leverage = each(rows.target[t]), each(0.0)
        for i in range(size):
            a, b, c, d = members[0, i], members[1, i], members[2, i], members[3, i]
            store(work, (vector, i, 0), join(design[t, a], design[t, b], design[t, c], design[t, d]))
        for i in range(size):
            total, value = each(0.0), load(work, (vector, i, 0))
            for j in range(size):
                total = total + load(work, (i, j, 0)) * load(work, (vector, j, 0))
            store(work, (gain, i, 0), total)
            leverage, error = leverage + total * value, error - load(work, (mean, i, 0)) * value
        leverage = larger(leverage, each(0.0))
        inflation = 1.0 + rows.weight[t] * leverage
        precision = rows.weight[t] / inflation
        for i in range(size):
            step = load(work, (gain, i, 0)) * precision
            for j in range(i):
                entry = load(work, (i, j, 0)) - step * load(work, (gain, j, 0))
                store(work, (i, j, 0), entry)
                store(work, (j, i, 0), entry)
            entry = load(work, (i, i, 0)) - step * load(work, (gain, i, 0))
            store(work, (i, i, 0), entry + load(work, (drift, i, 0)))
            store(work, (mean, i, 0), load(work, (mean, i, 0)) + step * error)
            store(trace, (t, GAINS + i, 0), step)
        store(trace, (t, ERROR, 0), error)
        store(trace, (t, PRECISION, 0), precision)
        store(trace, (t, LEVERAGE, 0), leverage)
        squares, product = squares + error * error * precision, product * inflation
        if largest(product) > 1e100 or t == len(design) - 1:
            store(scores, (SQUARES, 0), product)
            product = each(1.0)
            for lane in range(LANES):
                scores[LIKELIHOOD, lane] -= math.log(scores[SQUARES, lane]) / 2
    store(scores, (SQUARES, 0), squares)
    for lane in range(LANES):
        scores[LIKELIHOOD, lane] -= len(design) * math.log(scores[SQUARES, lane]) / 2
        for i in range(size):
            fits.ends[lane, COEFFICIENTS, i] = work[mean, i, lane]
            fits.ends[lane, VARIANCES, i] = abs(work[i, i, lane])


@compiled
def fit_level(rows: DriftRows, fits: Fits, members: Ints, level: int, climb: bool) -> int:
    """Fit this level of drift and those beside it. Returns its lane, or that of the likeliest level."""
    start, levels, step = level, len(rows.process_noises), 1
    first, wanted = -2 * LANES, level
    while True:
        if not first <= wanted < first + LANES:
            first = min(max(level - 1, 0), levels - LANES)
            for lane in range(LANES):
                choose(fits, lane, members, first + lane, 0, 0)
            run_filters(rows, fits)
        if fits.scores[LIKELIHOOD, wanted - first] > fits.scores[LIKELIHOOD, level - first]:
            level = wanted
        elif wanted != level and (step < 0 or level != start):
            break
        elif wanted != level:
            step = -1
        if level == start == levels - 1:
            step = -1
        wanted = level + step
        if not (climb and 0 <= wanted < levels):
            break
    return level - first


@pinned
def fit_rows(rows: DriftRows, fits: Fits, members: Ints, level: int, climb: bool) -> int:
    return fit_level(rows, fits, members, level, climb)
