"""The loops behind `changes.drift`: a Kalman filter on drifting coefficients, and tests on its errors.

Column 0 of a design is the intercept, and `members` are the columns in the model. Variances are in
units of the noise variance.
"""

import math

from brsl_engine.changes.constants import NEIGHBOURS, ROOT_OF_NORMAL
from brsl_engine.numerics.compiling import Floats, Ints, Singles, entry_point

ERROR, PRECISION, LEVERAGE = 0, 1, 2  # the rows of `errors`


@entry_point
def gather(
    values: Singles, places: Ints, terms: Ints, level: Floats, per_spread: Floats, design: Floats
) -> None:
    for t in range(len(places)):
        row, line = values[places[t]], design[t]
        for j in range(len(terms)):
            line[j] = (row[terms[j]] - level[j]) * per_spread[j]
        line[0] = 1.0


@entry_point
def run_filter(
    design: Floats,
    target: Floats,
    weight: Floats,
    members: Ints,
    drift: float,
    prior: float,
    covariance: Floats,
    path: Floats,
    gains: Floats,
    errors: Floats,
) -> tuple[float, float]:
    """Fill the last four arrays, which start as zeros.

    Returns the log marginal likelihood, with the noise variance at its best, and the sum of squares.
    """
    size = len(members)
    for i in range(size):
        covariance[i, i] = prior if i else 100 * prior
    squares, product, logs = 1e-14, 1.0, 0.0
    for t in range(len(target)):
        gain, vector, error, leverage = gains[t], path[t + 1], target[t], 0.0
        for i in range(size):
            vector[i] = design[t, members[i]]
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += covariance[i, j] * vector[j]
            gain[i] = total
            leverage += total * vector[i]
            error -= path[t, i] * vector[i]
        leverage = max(leverage, 0.0)
        inflation = 1.0 + weight[t] * leverage
        precision = weight[t] / inflation
        for i in range(size):
            for j in range(i + 1):
                covariance[i, j] = covariance[j, i] = covariance[i, j] - gain[i] * precision * gain[j]
            covariance[i, i] += drift
        for i in range(size):
            gain[i] *= precision
            path[t + 1, i] = path[t, i] + gain[i] * error
        errors[ERROR, t], errors[PRECISION, t], errors[LEVERAGE, t] = error, precision, leverage
        squares += error * error * precision
        product *= inflation
        if product > 1e100:
            product, logs = 1.0, logs + math.log(product)
    return -(len(target) * math.log(squares) + logs + math.log(product)) / 2, squares


@entry_point
def whiten(
    design: Floats, members: Ints, gains: Floats, errors: Floats, start: int, carry: Floats, white: Floats
) -> None:
    """What the filter would leave of each column, were it switched on at row `start`; then its own error.

    The last two rows of `carry` are left with each column's products with the error, and its squares.
    """
    columns = design.shape[1]
    for t in range(start, len(design)):
        left, values = white[t - start], design[t]
        for j in range(columns):
            left[j] = values[j]
        for i in range(len(members)):
            value = values[members[i]]
            for j in range(columns):
                left[j] -= value * carry[i, j]
        for i in range(len(members)):
            gain = gains[t, i]
            for j in range(columns):
                carry[i, j] += gain * left[j]
        left[columns], root = errors[ERROR, t], math.sqrt(errors[PRECISION, t])
        for j in range(columns + 1):
            left[j] *= root
        for j in range(columns):
            carry[-2, j] += left[j] * left[columns]
            carry[-1, j] += left[j] * left[j]


@entry_point
def locate(
    design: Floats,
    members: Ints,
    gains: Floats,
    errors: Floats,
    prior: float,
    information: Floats,
    saved: Floats,
) -> None:
    """For each row and column, the squares saved by a jump there in that coefficient and the intercept.

    One backward pass, that of the Kalman smoother, scores them all.
    """
    size, columns = len(members), design.shape[1]
    scores, diagonal, through = information[size], information[size + 1], information[size + 2]
    for t in range(len(design) - 1, -1, -1):
        values, gain = design[t], gains[t]
        pull, curve = errors[ERROR, t] * errors[PRECISION, t], errors[PRECISION, t]
        for j in range(columns):
            through[j] = information[0, j] * gain[0]
        for i in range(1, size):
            factor = gain[i]
            for j in range(columns):
                through[j] += factor * information[i, j]
        for i in range(size):
            pull -= gain[i] * scores[members[i]]
            curve += gain[i] * through[members[i]]
        for i in range(size):
            value = values[members[i]]
            factor = curve * value - through[members[i]]
            for j in range(columns):
                information[i, j] += factor * values[j] - value * through[j]
        for j in range(columns):
            scores[j] += pull * values[j]
            diagonal[j] += values[j] * (curve * values[j] - 2 * through[j])
        per_level = 1.0 / (abs(diagonal[0]) + 1 / prior)
        level, by_level = scores[0] * per_level, scores[0] ** 2 * per_level
        for j in range(columns):
            left = scores[j] - information[0, j] * level
            room = abs(diagonal[j] - information[0, j] ** 2 * per_level) + 1 / prior
            saved[t, j] = by_level + left * left / room


@entry_point
def weigh_residuals(residuals: Floats, roots: Floats, weight: Floats) -> tuple[float, float]:
    """Weigh down spikes, bursts and noisy stretches; `roots` is sqrt(|residuals|).

    Returns the noise variance, and the share of the rows that counts as independent evidence.
    """
    count, typical = len(roots), math.inf
    for _ in range(5):
        total = 0.0
        for t in range(count):
            total += min(roots[t], 2.2 * typical)
        typical = total / count
    noise = max((typical / ROOT_OF_NORMAL) ** 4, 1e-12)
    squares, products, previous = 1e-300, 0.0, 0.0
    for t in range(count):
        first, last = max(t - NEIGHBOURS, 0), min(t + NEIGHBOURS + 1, count)
        total = largest = 0.0
        for near in range(first, last):
            total, largest = total + roots[near], max(largest, roots[near])
        local = ((total - largest) / max(last - first - 1, 1) / ROOT_OF_NORMAL) ** 4
        weight[t] = noise / max(noise, max(local / 1.5, residuals[t] ** 2 / 7))
        value = residuals[t] * math.sqrt(weight[t])
        squares, products, previous = squares + value * value, products + value * previous, value
    correlation = max(products / squares, 0.0)
    return noise, (1 - correlation) / (1 + correlation)
