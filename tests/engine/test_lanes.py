"""Compiled lanes give the bits of their Python forms, and touch nothing past a row's end."""

import numba
import numpy as np

from brsl_engine.numerics.lanes import LANES, each, join, larger, largest, load, magnitude, store


def arithmetic(source, target, end):
    best = each(0.0)
    for j in range(0, end, LANES):
        values = 2.0 * load(source, (1, j), end) / 3.0 - join(1.0, 2.0, 3.0, 4.0) + load(source, (0, 0))
        store(target, (j,), magnitude(values), end)
        best = larger(best, values)
    return largest(best)


def test_every_length_of_row():
    source, compiled = (
        np.random.default_rng(0).normal(0, 9, (2, 12)).astype(np.float32),
        numba.njit(arithmetic),
    )
    for end in range(1, 13):
        expected, found = np.full((2, 12), -1.0)
        assert compiled(source, found, end) == arithmetic(source, expected, end)
        assert found.tolist() == expected.tolist()
        assert (found >= 0).tolist() == [place < end for place in range(12)]
