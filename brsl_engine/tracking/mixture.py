"""The prediction: the filters and the long memory, mixed by their recent errors.

The filters follow the confirmed terms, and give the published equation. The long memory holds the many
weak effects that no short equation can, and what the plant does at loads that it has not been at lately.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.numerics.compiling import Floats, compiled
from brsl_engine.tracking.constants import (
    CALM,
    EAGERNESS,
    LARGEST_LOSS,
    LARGEST_SQUARE,
    LEAST_VARIANCE,
    LONG_RUN_RATE,
    LOSS_MEMORY,
    RECALLS,
    SPARSE_MEMORIES,
)
from brsl_engine.tracking.filters import BankSpace


class Mixture(NamedTuple):
    """The filters come first, then the long memory."""

    loss: Floats  # [outputs, filters + recalls]: discounted, from the best
    long_run_variance: Floats  # [outputs, filters]: long-run error variance
    variance: Floats  # [outputs]: of the mixture's recent errors
    last_square: Floats  # [outputs]
    cusum: Floats  # [outputs]: a cumulative sum of errors beyond the usual


def new_mixture(outputs: int) -> Mixture:
    return Mixture(
        loss=np.zeros((outputs, len(SPARSE_MEMORIES) + RECALLS)),
        long_run_variance=np.ones((outputs, len(SPARSE_MEMORIES))),
        variance=np.ones(outputs),
        last_square=np.zeros(outputs),
        cusum=np.zeros(outputs),
    )


@compiled
def weigh(loss: Floats, count: int, weights: Floats) -> None:
    """Weights that sum to 1 for the first `count` filters."""
    total = 0.0
    for member in range(count):
        # At the largest loss a filter may be any distance out, so no weight is small enough.
        used = loss[member] < LARGEST_LOSS
        weights[member] = math.exp(-EAGERNESS * loss[member]) if used else 0.0
        total += weights[member]
    for member in range(count):
        weights[member] = weights[member] / total if total else member == count // 2


@compiled
def blend(loss: Floats, space: BankSpace, weights: Floats) -> tuple[float, float]:
    """The prediction, and its variance as a multiple of the noise's."""
    weigh(loss, len(loss), weights)
    prediction = narrowness = 0.0
    for member in range(len(loss)):
        prediction += weights[member] * space.prediction[member]
        narrowness += weights[member] / (1.0 + max(space.leverage[member], 0.0))
    return prediction, 1.0 / narrowness


@compiled
def score(
    mixture: Mixture,
    output: int,
    measured: float,
    prediction: float,
    calm: float,
    sparse: BankSpace,
) -> None:
    """Charge each filter for its error, and watch for errors beyond the usual.

    `calm` is a variance that a burst has not raised, so that the filters it spared soon lead again.
    """
    loss, long_run_variance, count = (
        mixture.loss[output],
        mixture.long_run_variance[output],
        mixture.long_run_variance.shape[1],
    )
    unit = max(min(mixture.variance[output], 2 * calm), (measured - prediction) ** 2 / LARGEST_SQUARE)
    least = math.inf
    for member in range(len(loss)):
        error = measured - sparse.prediction[member]
        loss[member] = LOSS_MEMORY * loss[member] + error * error / unit
        least = min(least, loss[member])
    for member in range(len(loss)):
        loss[member] = min(loss[member] - least, LARGEST_LOSS)
    best = 0
    for member in range(count):
        best = member if long_run_variance[member] < long_run_variance[best] else best
    for member in range(count):
        ratio = min((measured - sparse.prediction[member]) ** 2 / long_run_variance[member], LARGEST_SQUARE)
        long_run_variance[member] = max(
            long_run_variance[member] * (1 + LONG_RUN_RATE * (ratio - 1)), LEAST_VARIANCE
        )
        if member == best:
            mixture.cusum[output] = max(mixture.cusum[output] + ratio - 2.0, 0.0)


@compiled
def calm_down(mixture: Mixture, output: int, recent_square: Floats) -> None:
    """Once an upset is over, do not wait for the slow averages to forget it."""
    worst = 0.0
    for member in range(len(recent_square)):
        mixture.long_run_variance[output, member] = min(
            mixture.long_run_variance[output, member], CALM * recent_square[member]
        )
        worst = max(worst, recent_square[member])
    mixture.variance[output] = min(mixture.variance[output], CALM / 4 * worst)
