"""A bank of robust Kalman filters that follow one set of coefficients, each with its own memory.

A filter's vector is [intercept, coefficients], for terms measured from the operating level.
Covariances are in units of the noise variance.

Running several filters and weighing them by their errors is multiple-model adaptive estimation:
Magill, "Optimal adaptive estimation of sampled stochastic processes", IEEE Transactions on
Automatic Control 10(4), 1965. Here the weights forget, so that the lead can change hands.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Floats, Ints, compiled
from brsl_engine.numerics.lanes import LANES, load, store
from brsl_engine.numerics.linear import clear
from brsl_engine.tracking.constants import (
    BEHIND,
    CALM,
    LARGEST_SQUARE,
    LEAST_VARIANCE,
    RECALLS,
    VAGUE,
)
from brsl_engine.tracking.operating import Operating

PROCESS_NOISE, OFFSET_NOISE, OPENING = range(3)  # the columns of `Bank.memories`


class Bank(NamedTuple):
    memories: Floats  # [filters, 3]: see `constants.SPARSE_MEMORIES`
    sizes: Ints  # [outputs]: how many terms
    terms: Ints  # [outputs, most terms]
    mean: Floats  # [outputs, filters, 1 + most terms]
    covariance: Floats  # [outputs, filters, 1 + most terms, 1 + most terms]
    innovation_variance: (
        Floats  # [outputs, filters]: the variance of recent errors, by which outliers are judged
    )
    recent_square: Floats  # [outputs, filters]: the mean square of the last few errors


class BankSpace(NamedTuple):
    """What predicting a row leaves for learning it."""

    vector: Floats  # [1 + most terms]
    gain: Floats  # [filters, 1 + most terms]: covariance times vector
    prediction: Floats  # [filters + recalls]
    leverage: Floats  # [filters + recalls]


def new_bank(outputs: int, terms: int, memories: Floats) -> Bank:
    filters = len(memories)
    return Bank(
        memories=memories.copy(),
        sizes=np.zeros(outputs, np.int64),
        terms=np.zeros((outputs, terms), np.int64),
        mean=np.zeros((outputs, filters, 1 + terms)),
        covariance=np.zeros((outputs, filters, 1 + terms, 1 + terms)),
        innovation_variance=np.ones((outputs, filters)),
        recent_square=np.ones((outputs, filters)),
    )


def new_bank_space(terms: int, filters: int) -> BankSpace:
    return BankSpace(
        np.zeros(1 + terms),
        np.zeros((filters, 1 + terms)),
        np.zeros(filters + RECALLS),
        np.zeros(filters + RECALLS),
    )


@compiled
def predict_row(bank: Bank, output: int, row: Floats, level: Floats, space: BankSpace) -> None:
    size, vector = bank.sizes[output] + 1, space.vector
    vector[0] = 1.0
    for i in range(size - 1):
        term = bank.terms[output, i]
        vector[i + 1] = row[term] - level[term]
    for member in range(len(bank.memories)):
        gain, covariance, mean = (
            space.gain[member],
            bank.covariance[output, member],
            bank.mean[output, member],
        )
        for j in range(0, size, LANES):
            total = load(covariance, (0, j), size)
            for i in range(1, size):
                total = total + vector[i] * load(covariance, (i, j), size)
            store(gain, (j,), total, size)
        prediction = leverage = 0.0
        for j in range(size):
            prediction += mean[j] * vector[j]
            leverage += gain[j] * vector[j]
        space.prediction[member], space.leverage[member] = prediction, leverage


@compiled
def learn_row(
    bank: Bank,
    output: int,
    measured: float,
    spread: Floats,
    signs: NDArray[np.int8],
    space: BankSpace,
) -> None:
    """Update each filter with the row that `predict_row` has just seen.

    An error beyond three standard deviations counts for less the larger it is. Each filter's
    idea of a standard deviation opens at its own pace, so a lasting shift soon moves the fast
    filters while a burst leaves the slow ones as they were.
    """
    size, terms = bank.sizes[output] + 1, bank.terms[output]
    signed = False
    for i in range(size - 1):
        space.vector[i + 1] = 1.0 / spread[terms[i]] ** 2
        signed |= signs[terms[i]] != 0
    for member in range(len(bank.memories)):
        gain, covariance, mean = (
            space.gain[member],
            bank.covariance[output, member],
            bank.mean[output, member],
        )
        error, total = measured - space.prediction[member], 1.0 + space.leverage[member]
        if not 1.0 <= total < math.inf:  # rounding has spoilt the covariance
            forget(covariance, terms, size, spread)
            continue
        square, innovation_variance = error * error / total, bank.innovation_variance[output, member]
        limit = LARGEST_SQUARE * innovation_variance
        if square > limit:
            total *= max(math.sqrt(square / limit), square / limit / 4)  # Huber's weight, then a steeper one
        innovation_variance += bank.memories[member, OPENING] * (min(square, limit) - innovation_variance)
        bank.innovation_variance[output, member] = max(innovation_variance, LEAST_VARIANCE)
        recent_square = bank.recent_square[output, member]
        rate = 0.5 if error * error < recent_square / 1000 else 0.1  # an upset is over: forget it quickly
        bank.recent_square[output, member] = max(
            recent_square + rate * (min(error * error, 100 * recent_square) - recent_square), LEAST_VARIANCE
        )
        process_noise = bank.memories[member, PROCESS_NOISE]
        step, root = error / total, math.sqrt(1.0 / total)
        for j in range(0, size, LANES):
            gains = load(gain, (j,), size)
            store(mean, (j,), load(mean, (j,), size) + step * gains, size)
            for i in range(size):
                store(
                    covariance, (i, j), load(covariance, (i, j), size) - gain[i] * root * (gains * root), size
                )
        covariance[0, 0] += bank.memories[member, OFFSET_NOISE]
        for i in range(1, size):
            covariance[i, i] += process_noise * space.vector[i]
        if signed:
            _keep_signs(mean, covariance, terms, size, signs)


@compiled
def _keep_signs(mean: Floats, covariance: Floats, terms: Ints, size: int, signs: NDArray[np.int8]) -> None:
    """Move a coefficient of the wrong sign to zero, and let those correlated with it make up for it."""
    for attempt in range(4):
        for i in range(1, size):
            if mean[i] * signs[terms[i - 1]] < 0:
                if attempt < 3 and covariance[i, i] > 0:
                    step = mean[i] / covariance[i, i]
                    for j in range(size):
                        mean[j] -= step * covariance[i, j]
                mean[i] = 0.0


@compiled
def forget(covariance: Floats, terms: Ints, size: int, spread: Floats) -> None:
    clear(covariance, len(covariance), len(covariance))
    for i in range(size):
        covariance[i, i] = VAGUE / spread[terms[i - 1]] ** 2 if i else VAGUE


@compiled
def recentre(bank: Bank, moves: Floats, operating: Operating, space: BankSpace) -> None:
    """Follow the level's `moves` exactly, and stop the variance of an idle term from winding up."""
    line = space.vector
    for output in range(len(bank.sizes)):
        size, terms = bank.sizes[output] + 1, bank.terms[output]
        for member in range(len(bank.memories)):
            covariance, mean = bank.covariance[output, member], bank.mean[output, member]
            first = covariance[0]
            for i in range(1, size):
                move = moves[terms[i - 1]]
                mean[0] += move * mean[i]
                for j in range(size):
                    first[j] += move * covariance[i, j]
            for i in range(1, size):
                first[0] += moves[terms[i - 1]] * first[i]
                covariance[i, 0] = first[i]
            for i in range(1, size):
                excess = covariance[i, i] * operating.spread[terms[i - 1]] ** 2 / VAGUE
                if not excess > 0:
                    forget(covariance, terms, size, operating.spread)
                elif excess > 2:
                    _narrow(covariance, size, i, excess, line)


@compiled
def _narrow(covariance: Floats, size: int, entry: int, excess: float, line: Floats) -> None:
    """Divide one variance by `excess`, as if that coefficient had been observed at its present value."""
    root = math.sqrt((1 - 1 / excess) / covariance[entry, entry])
    for j in range(size):
        line[j] = covariance[entry, j]
    for i in range(size):
        for j in range(size):
            covariance[i, j] -= (root * line[i]) * (root * line[j])
    for j in range(size):
        covariance[entry, j] = covariance[j, entry] = line[j] / excess


@compiled
def rescue_stragglers(bank: Bank, output: int) -> None:
    """A filter left far behind by a lasting change starts again from the best of the faster ones."""
    size, innovation_variance, recent_square = (
        bank.sizes[output] + 1,
        bank.innovation_variance[output],
        bank.recent_square[output],
    )
    best = len(recent_square) - 1
    for member in range(len(recent_square) - 1, -1, -1):
        innovation_variance[member] = min(innovation_variance[member], CALM * recent_square[member])
        if recent_square[member] < recent_square[best]:
            best = member
        elif min(innovation_variance[member], recent_square[member]) > BEHIND * recent_square[best]:
            innovation_variance[member] = recent_square[member] = recent_square[best]
            for i in range(size):
                bank.mean[output, member, i] = bank.mean[output, best, i]
                for j in range(size):
                    bank.covariance[output, member, i, j] = bank.covariance[output, best, i, j]
