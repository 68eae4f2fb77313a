"""One output's remembered sums. Between reviews they are a Cholesky root, which single precision can hold."""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.memory.constants import JITTER
from brsl_engine.numerics.compiling import Floats, Singles, compiled, entry_point
from brsl_engine.numerics.lanes import LANES, load, store
from brsl_engine.numerics.linear import gram


class Sums(NamedTuple):
    """The columns are the plain terms, each curve's knots, and the output. The squares are of one size."""

    moments: Floats  # the weighted sums of products of a leading 1 and the columns
    table: Floats  # those of the columns, centred and standardised
    work: Floats
    solution: Floats  # of the latest fit
    mean: Floats
    sd: Floats
    per_sd: Floats


def new_sums(size: int) -> Sums:
    return Sums(*np.empty((4, size, size)), *np.empty((3, size - 1)))


@compiled
def rows_in(moments: Floats) -> float:
    return max(float(moments[0, 0]), 1e-30)


@entry_point
def add_products(design: Floats, keep: float, work: Floats, moments: Floats) -> None:
    """`keep` times the moments, plus those of these rows."""
    size = len(moments)
    gram(design, len(design), size, work)
    for i in range(size):
        for j in range(size):
            moments[i, j] = keep * moments[i, j] + work[i, j] if keep else work[i, j]


@entry_point
def unpack_root(root: Singles, rows: Floats) -> None:
    """Into rows whose products are the sums."""
    place = 0
    for i in range(len(rows)):
        for j in range(i):
            rows[i, j] = 0.0
        for j in range(i, len(rows)):
            rows[i, j], place = root[place], place + 1


@entry_point
def take_root(moments: Floats, work: Floats, root: Singles) -> None:
    """The upper triangle, row by row. A column with only its jitter left depends on the earlier ones."""
    size, place = len(moments), 0
    for i in range(size):
        jitter = JITTER * abs(moments[i, i])
        for j in range(i, size, LANES):
            left = load(moments, (i, j), size)
            for k in range(i):
                left = left - work[k, i] * load(work, (k, j), size)
            store(work, (i, j), left, size)
        work[i, i] += jitter
        factor = 1 / math.sqrt(work[i, i]) if work[i, i] > jitter / 2 else 0.0
        for j in range(i, size):
            work[i, j] *= factor
            root[place], place = work[i, j], place + 1


@entry_point
def standardise(
    moments: Floats, places: int, table: Floats, mean: Floats, sd: Floats, per_sd: Floats
) -> None:
    size, rows = len(mean), rows_in(moments)
    for i in range(size):
        mean[i] = moments[0, i + 1] / rows
        variance = (moments[i + 1, i + 1] - mean[i] * moments[0, i + 1]) / rows
        moving = variance > 1000 * JITTER * mean[i] ** 2 + 1e-30
        sd[i] = math.sqrt(variance) if moving else 0.0
        per_sd[i] = 1.0 if places <= i < size - 1 else 1 / sd[i] if moving else 0.0
    for i in range(size):
        for j in range(0, size, LANES):
            centred = load(moments, (i + 1, j + 1), size + 1) - mean[i] * load(moments, (0, j + 1), size + 1)
            store(table, (i, j), centred * (per_sd[i] * load(per_sd, (j,), size)), size)
