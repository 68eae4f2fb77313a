"""Small dense linear algebra, on matrices in C order."""

import math

from brsl_engine.numerics.compiling import Flags, Floats, compiled
from brsl_engine.numerics.lanes import LANES, each, load, store


@compiled
def clear(matrix: Floats, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            matrix[i, j] = 0.0


@compiled
def sweep(matrix: Floats, pivot: int, rows: int, columns: int) -> None:
    """One Gauss-Jordan step in place. After all pivots, [A | b] has become [inverse(A) | solution]."""
    inverse, own = 1.0 / matrix[pivot, pivot], pivot - pivot % LANES
    matrix[pivot, pivot] = 1.0
    for j in range(0, columns, LANES):
        lead = load(matrix, (pivot, j), columns) * inverse
        for i in range(rows if j != own else 0):  # the pivot's own column is needed until the last
            store(matrix, (i, j), load(matrix, (i, j), columns) - matrix[i, pivot] * lead, columns)
        store(matrix, (pivot, j), lead, columns)
    lead = load(matrix, (pivot, own), columns)
    for i in range(rows):
        if i != pivot:
            factor = matrix[i, pivot]
            store(matrix, (i, own), load(matrix, (i, own), columns) - factor * lead, columns)
            matrix[i, pivot] = -factor * inverse


@compiled
def invert(source: Floats, target: Floats, size: int, columns: int, shift: float) -> bool:
    """Solve [A + shift I | b] from `source` into `target`; False unless that is positive definite."""
    for i in range(size):
        for j in range(0, columns, LANES):
            store(target, (i, j), load(source, (i, j), columns), columns)
        target[i, i] += shift
    for pivot in range(size):
        if not 0.0 < target[pivot, pivot] < math.inf:
            return False
        sweep(target, pivot, size, columns)
    return True


@compiled
def gram(design: Floats, rows: int, columns: int, moments: Floats) -> None:
    """`moments = design' design`, in square tiles."""
    for i in range(0, columns, LANES):
        second, third, fourth = min(i + 1, columns - 1), min(i + 2, columns - 1), min(i + 3, columns - 1)
        for j in range(0, i + 1, LANES):
            a = b = c = d = each(0.0)
            for t in range(rows):
                values = load(design, (t, j), columns)
                a, b = a + values * design[t, i], b + values * design[t, second]
                c, d = c + values * design[t, third], d + values * design[t, fourth]
            store(moments, (i, j), a, columns)
            store(moments, (second, j), b, columns)
            store(moments, (third, j), c, columns)
            store(moments, (fourth, j), d, columns)
    for i in range(columns):
        for j in range(i):
            moments[j, i] = moments[i, j]


@compiled
def mark_largest(scores: Floats, marked: Flags, count: int) -> None:
    """Mark the `count` unmarked entries of highest score. Ties go to the first; below zero never wins."""
    for _ in range(count):
        best, highest = -1, -1.0
        for j in range(len(marked)):
            if scores[j] > highest and not marked[j]:
                best, highest = j, scores[j]
        if best < 0:
            return
        marked[best] = True
