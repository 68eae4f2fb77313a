"""The loops behind the long memory. Its sums are kept as a Cholesky root, which single precision can hold."""

import math

from brsl_engine.numerics.compiling import Floats, Singles, entry_point
from brsl_engine.numerics.linear import gram, invert


@entry_point
def sum_with_root(root: Singles, keep: float, design: Floats, rows: int, moments: Floats) -> None:
    """`keep` times the root's sums, plus those of `rows` rows. `design` needs the root's rows + 3 spare."""
    size, place, factor = len(moments), 0, math.sqrt(keep)
    for i in range(size):
        for j in range(i):
            design[rows + i, j] = 0.0
        for j in range(i, size):
            design[rows + i, j], place = factor * root[place], place + 1
    gram(design, rows + size, size, moments)


@entry_point
def take_root(moments: Floats, floors: Floats, root: Singles) -> None:
    """The upper triangle, row by row. A column with only its floor left depends on the earlier ones."""
    size, place = len(moments), 0
    for i in range(size):
        line = moments[i]
        factor = 1 / math.sqrt(line[i]) if line[i] > floors[i] else 0.0
        for j in range(i, size):
            line[j] *= factor
            root[place], place = line[j], place + 1
        for k in range(i + 1, size):
            later, value = moments[k], line[k]
            for j in range(k, size):
                later[j] -= value * line[j]


@entry_point
def solve_normal(system: Floats, solution: Floats, shift: float) -> bool:
    return invert(system, solution, len(system), system.shape[1], shift)
