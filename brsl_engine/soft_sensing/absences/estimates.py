"""Compiled steps that estimate a missing input from the other inputs, and from its own last value.

It is regressed on the inputs that are there. What they did not explain of its last value fades
at the rate at which such a remainder usually does, and the estimate's variance grows to match.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, pinned
from brsl_engine.soft_sensing.constants import (
    DIFFERENCING,
    FEWEST_INPUT_ROWS,
    INPUT_MEMORY,
    INPUT_RIDGE,
    LARGEST_DEVIATION,
)
from brsl_engine.soft_sensing.lag_buffer import NEVER
from brsl_engine.soft_sensing.stand_ins import wrapped

# The planes of [3, rows, inputs]: an estimate's standard deviation (0 for a measured value), the share
# of its error that carries into the next row, and the input's usual standard deviation.
DOUBT, PERSISTENCE, USUAL = range(3)
ROWS, PAIRS, LAST_STEP = range(3)
LEAST_DOUBT = 1e-150  # so that even the estimate of a constant is known for an estimate


class InputStatistics(NamedTuple):
    """Of complete rows only, so no estimate ever feeds another."""

    counts: Ints  # ROWS, PAIRS of them in a row, and the LAST_STEP of any row
    mean: Floats
    levels: Floats  # [inputs, inputs], lower triangle: the covariance; 0 for an angle
    moves: Floats  # the same, of the change since the row before
    last: Floats  # the newest row, with its estimates
    last_variance: Floats


def new_statistics(inputs: int) -> InputStatistics:
    square = (inputs, inputs)
    return InputStatistics(
        np.array([0, 0, NEVER], np.int64),
        np.zeros(inputs),
        np.zeros(square),
        np.zeros(square),
        np.full(inputs, np.nan),
        np.zeros(inputs),
    )


@pinned
def fill_inputs(
    known: InputStatistics,
    turns: Floats,
    values: Floats,
    steps: Ints,
    learn: Flags,
    work: Floats,
    about: Floats,
) -> bool:
    """Put estimates in the gaps of `values`, and describe them in `about`. Say whether it tells of any.

    `about` may begin with earlier rows.
    """
    estimated, first = False, about.shape[1] - len(values)
    for row in range(first):
        for channel in range(values.shape[1]):
            estimated |= about[DOUBT, row, channel] > 0
    for row in range(len(values)):
        now, said, complete = values[row], about[:, first + row], True
        for channel in range(len(now)):
            complete &= math.isfinite(now[channel])
            said[DOUBT, channel] = said[PERSISTENCE, channel] = 0.0
            said[USUAL, channel] = turns[channel] / 12 + math.sqrt(known.levels[channel, channel])
        if complete and learn[row]:
            _learn(known, turns, now, work)
        elif not complete and known.counts[ROWS] >= FEWEST_INPUT_ROWS:
            _estimate(known, turns, now, float(steps[row] - known.counts[LAST_STEP]), work, said)
            estimated = True
        for channel in range(len(now)):
            known.last[channel] = now[channel] if math.isfinite(now[channel]) else math.nan
            known.last_variance[channel] = said[DOUBT, channel] ** 2
        known.counts[LAST_STEP] = steps[row]
    return estimated


@compiled
def _limited(known: InputStatistics, channel: int, difference: float) -> float:
    """Until an input has been seen to move, only its own size says what is absurd."""
    reach = LARGEST_DEVIATION * math.sqrt(known.levels[channel, channel])
    if reach == 0 or known.counts[ROWS] < FEWEST_INPUT_ROWS:
        reach = max(reach, 1e3 * (1 + abs(known.mean[channel])))
    return min(max(difference, -reach, -LARGEST), reach, LARGEST)


@compiled
def _learn(known: InputStatistics, turns: Floats, now: Floats, work: Floats) -> None:
    levels, moves, paired = work[0], work[1], True
    for i in range(len(now)):
        if known.counts[ROWS] == 0:
            known.mean[i] = min(max(now[i], -LARGEST), LARGEST)
        paired &= known.last_variance[i] == 0 and not math.isnan(known.last[i])
        move = now[i] - known.last[i]
        levels[i] = 0.0 if turns[i] else _limited(known, i, now[i] - known.mean[i])
        moves[i] = wrapped(move, turns[i]) if turns[i] else _limited(known, i, move)
    known.counts[ROWS] += 1
    known.counts[PAIRS] += paired
    rate = 1 / min(known.counts[ROWS], INPUT_MEMORY)
    pair_rate = 1 / min(max(known.counts[PAIRS], 1), INPUT_MEMORY)
    for i in range(len(now)):
        known.mean[i] += rate * levels[i]
        for j in range(i + 1):
            known.levels[i, j] = (1 - rate) * (known.levels[i, j] + rate * levels[i] * levels[j])
        for j in range(i + 1 if paired else 0):
            known.moves[i, j] += pair_rate * (moves[i] * moves[j] - known.moves[i, j])


@compiled
def _regress(known: InputStatistics, now: Floats, work: Floats) -> None:
    """Gauss-Jordan on the inputs that are there: work[j, m] becomes j's weight for a missing input m."""
    count = len(now)
    for i in range(count):
        for j in range(count):
            at = max(i, j), min(i, j)
            work[i, j] = (1 - DIFFERENCING) ** 2 * known.levels[at] + DIFFERENCING * known.moves[at]
        if math.isfinite(now[i]):
            work[i, i] *= 1 + INPUT_RIDGE
    for pivot in range(count):
        if math.isfinite(now[pivot]) and work[pivot, pivot] > 0:
            size = work[pivot, pivot]
            for j in range(count):
                work[pivot, j] /= size
            for i in range(count):
                factor = work[i, pivot]
                for j in range(count if i != pivot else 0):
                    work[i, j] -= factor * work[pivot, j]


@compiled
def _estimate(
    known: InputStatistics, turns: Floats, now: Floats, elapsed: float, work: Floats, about: Floats
) -> None:
    _regress(known, now, work)
    count = len(now)
    remainder, estimates = work[count], work[count + 1]
    for m in range(count):
        estimates[m] = now[m]
        if math.isfinite(now[m]):
            continue
        explained = carried = left = moves = 0.0
        for j in range(count):
            remainder[j] = 1.0 if j == m else -work[j, m] if math.isfinite(now[j]) else 0.0
            if remainder[j]:
                carried += remainder[j] * (known.last[j] - known.mean[j])
                explained -= remainder[j] * (now[j] - known.mean[j]) if j != m else 0.0
                for k in range(j + 1):
                    both = (1 if k == j else 2) * remainder[j] * remainder[k]
                    left, moves = left + both * known.levels[j, k], moves + both * known.moves[j, k]
        left, moves = max(left, 0.0), max(moves, 0.0)
        if turns[m]:  # an angle is held, and wanders round the circle
            persistence, widest = 1.0, turns[m] ** 2 / 12
            lost = math.isnan(known.last[m])
            estimates[m] = known.mean[m] if lost else known.last[m]
            variance = widest if lost else min(known.last_variance[m] + elapsed * moves, widest)
        else:
            persistence = min(max(1 - moves / (2 * left), 0.0), 1.0) if left and known.counts[PAIRS] else 0.0
            # A last value that is far out was more likely the sensor failing than the plant.
            kept = persistence**elapsed if _limited(known, m, carried) == carried else 0.0
            estimates[m] = known.mean[m] + _limited(known, m, explained) + (kept * carried if kept else 0.0)
            variance = kept**2 * known.last_variance[m] + (1 - kept**2) * left
        about[DOUBT, m], about[PERSISTENCE, m] = max(math.sqrt(variance), LEAST_DOUBT), persistence
    for m in range(count):
        now[m] = estimates[m]
