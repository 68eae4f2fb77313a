"""Small dense linear algebra, written as whole-row updates so that it vectorises without fast-math."""

import math

from brsl_engine.numerics.compiling import Flags, Floats, compiled


@compiled
def clear(matrix: Floats, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            matrix[i, j] = 0.0


@compiled
def sweep(matrix: Floats, pivot: int, rows: int, columns: int) -> None:
    """One Gauss-Jordan step in place. After all pivots, [A | b] has become [inverse(A) | solution]."""
    lead = matrix[pivot]
    inverse = 1.0 / lead[pivot]
    lead[pivot] = 1.0
    for j in range(columns):
        lead[j] *= inverse
    for i in range(rows):
        if i != pivot:
            row = matrix[i]
            factor = row[pivot]
            for j in range(columns):
                row[j] -= factor * lead[j]
            row[pivot] = -factor * inverse


@compiled
def invert(source: Floats, target: Floats, size: int, columns: int, shift: float) -> bool:
    """Solve [A + shift I | b] from `source` into `target`; False unless that is positive definite."""
    for i in range(size):
        for j in range(columns):
            target[i, j] = source[i, j]
        target[i, i] += shift
    for pivot in range(size):
        if not 0.0 < target[pivot, pivot] < math.inf:
            return False
        sweep(target, pivot, size, columns)
    return True


@compiled
def gram(design: Floats, rows: int, columns: int, moments: Floats) -> None:
    """`moments = design' design`. Rows go four at a time, so `design` needs three to spare."""
    clear(design[rows:], -rows % 4, columns)
    clear(moments, columns, columns)
    for first in range(0, rows, 4):
        a, b, c, d = design[first], design[first + 1], design[first + 2], design[first + 3]
        for i in range(columns):
            row, ai, bi, ci, di = moments[i], a[i], b[i], c[i], d[i]
            for j in range(i + 1):
                row[j] += ai * a[j] + bi * b[j] + ci * c[j] + di * d[j]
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
