"""The latest rows of each output.

Outputs may be measured on different rows, so each has a ring of its own. The rings point into one
pool, where a row that several outputs share is held once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Floats, Ints, compiled

GLITCH = 1000.0  # spreads from the level; no process moves that far in a row
FARTHEST = 1e25  # in calibration standard deviations; values are cut here, so that squares stay finite
ABSURD = 1e15  # a raw value this large, and unlike the calibration's, is a fault code such as 1e30


class RowPool(NamedTuple):
    values: NDArray[Any]  # [pool, terms + outputs], standardised; 0 for an output not measured
    stamps: Ints  # [pool]
    users: NDArray[np.int32]  # [pool]: how many rings hold the row
    rings: NDArray[np.int32]  # [outputs, depth]: places in the pool
    counts: Ints  # [outputs]: rows ever added
    complete: Ints  # [1]: how many of the latest rows had every output
    newest: Ints  # [1]: the place last filled


def new_pool(terms: int, outputs: int, depth: int, dtype: type) -> RowPool:
    return RowPool(
        values=np.zeros((depth + 1, terms + outputs), dtype),
        stamps=np.zeros(depth + 1, np.int64),
        users=np.zeros(depth + 1, np.int32),
        rings=np.zeros((outputs, depth), np.int32),
        counts=np.zeros(outputs, np.int64),
        complete=np.zeros(1, np.int64),
        newest=np.full(1, depth, np.int64),
    )


def with_larger_pool(pool: RowPool) -> RowPool:
    """A quarter more room, up to the most that the rings can use."""
    extra = min(len(pool.stamps) // 4 + 1, pool.rings.size + 1 - len(pool.stamps))
    return pool._replace(
        values=np.pad(pool.values, ((0, extra), (0, 0))),
        stamps=np.pad(pool.stamps, (0, extra)),
        users=np.pad(pool.users, (0, extra)),
    )


@compiled
def read_row(raw: Floats, centre: Floats, scale: Floats, terms: int, row: Floats) -> tuple[bool, bool]:
    """Standardise into `row`, with NaN for gaps. Returns whether all terms, and any output, are known."""
    complete, measured = True, False
    for j in range(len(raw)):
        finite, value = math.isfinite(raw[j]), (raw[j] - centre[j]) / scale[j]
        if abs(value) > FARTHEST or (abs(raw[j]) >= ABSURD and abs(value) > 1e6):
            value = math.copysign(FARTHEST, value)
        row[j] = value if finite else math.nan
        complete &= finite or j >= terms
        measured |= finite and j >= terms
    return complete, measured


@compiled
def free_place(pool: RowPool) -> int:
    """Where the next row can go, or -1 if the pool must grow first."""
    place = int(pool.newest[0])
    for _ in range(len(pool.users)):
        place = place + 1 if place + 1 < len(pool.users) else 0
        if pool.users[place] == 0:
            return place
    return -1


@compiled
def remember(pool: RowPool, row: Floats, stamp: int, place: int) -> None:
    """Add a row (terms, then outputs) to the ring of each output that it measures."""
    outputs, depth = pool.rings.shape
    terms = len(row) - outputs
    for j in range(len(row)):
        pool.values[place, j] = 0.0 if math.isnan(row[j]) else row[j]
    pool.stamps[place] = stamp
    pool.newest[0] = place
    for output in range(outputs):
        if not math.isnan(row[terms + output]):
            slot = pool.counts[output] % depth
            if pool.counts[output] >= depth:
                pool.users[pool.rings[output, slot]] -= 1
            pool.rings[output, slot] = place
            pool.users[place] += 1
            pool.counts[output] += 1
    pool.complete[0] = pool.complete[0] + 1 if pool.users[place] == outputs else 0


@compiled
def place_of(pool: RowPool, output: int, age: int) -> int:
    """The place in the pool of an output's row; age 0 is its newest."""
    return int(pool.rings[output, (pool.counts[output] - 1 - age) % pool.rings.shape[1]])
