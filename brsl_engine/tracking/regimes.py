"""The interval's half-width, which depends on where in its range the output is predicted to be.

A few knots span the range that the output has shown. Each has a variance and a multiple of its own,
and a row reads and teaches the two that its prediction lies between.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.numerics.compiling import Floats, compiled
from brsl_engine.numerics.coverage import MISS_RATE, NORMAL_95
from brsl_engine.tracking.constants import (
    AT_LIMIT,
    BEYOND,
    LARGEST_SQUARE,
    LEAST_VARIANCE,
    REGIMES,
    VARIANCE_RATE,
    WIDEST,
    WIDTH_STEP,
)
from brsl_engine.tracking.mixture import Mixture


class Regimes(NamedTuple):
    shown: Floats  # [outputs, 2]: the lowest and highest of the output's trusted values
    variance: Floats  # [outputs, knots]: of the latest errors there
    width: Floats  # [outputs, knots]: the half-width in standard deviations


def new_regimes(outputs: int) -> Regimes:
    return Regimes(
        np.zeros((outputs, 2)), np.ones((outputs, REGIMES)), np.full((outputs, REGIMES), NORMAL_95)
    )


@compiled
def half_width(regimes: Regimes, mixture: Mixture, output: int, prediction: float, inflation: float) -> float:
    """A prediction well beyond all that the output has shown gets an interval that reaches back there."""
    _, _, variance, width = _read(regimes, mixture, output, prediction)
    low, high = regimes.shown[output, 0], regimes.shown[output, 1]
    half, excess = width * math.sqrt(variance * inflation), max(low - prediction, prediction - high)
    return float(max(half, excess) if excess > BEYOND * (high - low) else half)


@compiled
def calibrate_interval(
    regimes: Regimes, mixture: Mixture, output: int, measured: float, prediction: float, inflation: float
) -> float:
    """Take in a row's error. Returns the weight that the row deserves."""
    left, past, variance, width = _read(regimes, mixture, output, prediction)
    square = (measured - prediction) ** 2 / inflation
    # One large error is a spike; two are not.
    counted = min(square, max(LARGEST_SQUARE * variance, mixture.last_square[output]))
    mixture.last_square[output] = min(square, 100 * LARGEST_SQUARE * variance)
    mixture.variance[output] = _follow(mixture.variance[output], counted, 1.0)
    step = WIDTH_STEP * ((square > width * width * variance) - MISS_RATE)
    low, high = regimes.shown[output, 0], regimes.shown[output, 1]
    if step < 0 and min(abs(measured - low), abs(measured - high)) < AT_LIMIT * (high - low):
        step = 0.0  # an output that rests at its limit is easy to hit, and would pay for misses beside it
    for knot in range(left, left + 2):
        share = past if knot > left else 1.0 - past
        regimes.variance[output, knot] = _follow(regimes.variance[output, knot], counted, share)
        regimes.width[output, knot] = min(max(regimes.width[output, knot] * (1 + share * step), 1.0), WIDEST)
    weight = min(LARGEST_SQUARE * variance / max(square, LEAST_VARIANCE), 1.0)
    if weight == 1.0:
        regimes.shown[output, 0], regimes.shown[output, 1] = min(low, measured), max(high, measured)
    return float(weight)


@compiled
def _follow(variance: float, square: float, share: float) -> float:
    return max(variance + share * VARIANCE_RATE * (square - variance), LEAST_VARIANCE)


@compiled
def _read(
    regimes: Regimes, mixture: Mixture, output: int, prediction: float
) -> tuple[int, float, float, float]:
    """The knot below, how far past it the prediction lies, and the variance and the multiple there."""
    low, high = regimes.shown[output, 0], regimes.shown[output, 1]
    place = (prediction - low) / (high - low + 1e-30) * (REGIMES - 1)
    place = min(place, REGIMES - 1.0) if place > 0 else 0.0
    left = min(int(place), REGIMES - 2)
    past, variances, widths = place - left, regimes.variance[output], regimes.width[output]
    local = (1 - past) * variances[left] + past * variances[left + 1]
    return (
        left,
        past,
        (local + mixture.variance[output]) / 2,
        (1 - past) * widths[left] + past * widths[left + 1],
    )
