"""Bayesian regressions on one output's remembered sums, with priors whose strength the evidence sets.

The update of the priors is MacKay's: "Bayesian interpolation", Neural Computation 4(3), 1992.
A fit of n columns is left in `Sums.solution` as [their covariance over the noise's | their coefficients].
"""

from brsl_engine.memory.constants import LEAST_NOISE, LEAST_PRECISION, MOST_PRECISION
from brsl_engine.memory.sums import Sums, rows_in
from brsl_engine.numerics.compiling import Floats, Ints, compiled, entry_point, pinned
from brsl_engine.numerics.linear import clear, invert

SECOND_DIFFERENCE = (1.0, -2.0, 1.0)


@pinned
def solve(
    sums: Sums, columns: Ints, precision: Floats, smoothness: Floats, knots: int, noise: float
) -> tuple[float, float]:
    """Fit a plain term for each `precision`, then a curve for each `smoothness`; both count against `noise`.

    Returns the share of the output's variance that is left, and the effective number of parameters.
    """
    size, plain, last, rows = len(columns), len(precision), len(sums.mean) - 1, rows_in(sums.moments)
    table, system, solution = sums.table, sums.work, sums.solution
    for i in range(size):
        for j in range(size):
            system[i, j] = table[columns[i], columns[j]]
        system[i, size] = table[columns[i], last]
        system[i, i] += noise * (precision[i] if i < plain else LEAST_PRECISION)
    for curve in range(len(smoothness)):
        for first in range(plain + curve * knots, plain + (curve + 1) * knots - 2):
            for i in range(3):
                for j in range(3):
                    bend = SECOND_DIFFERENCE[i] * SECOND_DIFFERENCE[j]
                    system[first + i, first + j] += noise * smoothness[curve] * bend
    shift = 1e-11
    while not invert(system, solution, size, size + 1, shift * rows):
        shift *= 1e4
        if shift > 1e-2:
            clear(solution, size, size + 1)
            break
    explained = freedom = 0.0
    for i in range(size):
        prior = noise * (precision[i] if i < plain else LEAST_PRECISION)
        explained += solution[i, size] * (system[i, size] + prior * solution[i, size])
        for j in range(size):
            freedom += solution[i, j] * table[columns[i], columns[j]]
    for curve in range(len(smoothness)):
        explained += noise * smoothness[curve] * _bends(solution, size, plain + curve * knots, knots)
    return max((table[last, last] - explained) / rows, LEAST_NOISE), freedom


@compiled
def _bends(solution: Floats, size: int, first: int, knots: int) -> float:
    """The sum of a curve's squared second differences."""
    total = 0.0
    for i in range(first, first + knots - 2):
        total += (solution[i, size] - 2 * solution[i + 1, size] + solution[i + 2, size]) ** 2
    return total


@entry_point
def better_priors(
    solution: Floats, sd: Floats, precision: Floats, smoothness: Floats, knots: int, noise: float
) -> None:
    """One step towards the priors of greatest evidence, in place, from a fit of every column."""
    size, places = len(sd) - 1, len(precision)
    for i in range(places):
        determined = min(max(1 - noise * precision[i] * solution[i, i], 0.0), 1.0)
        strength = (determined + 0.02) / (solution[i, size] ** 2 + 1e-4 * noise)
        precision[i] = min(max(strength, LEAST_PRECISION), MOST_PRECISION) if sd[i] > 0 else 1.0
    for curve in range(len(smoothness)):
        start, fixed = places + curve * knots, 0.0
        for first in range(start, start + knots - 2):
            for i in range(3):
                for j in range(3):
                    fixed += solution[first + i, first + j] * SECOND_DIFFERENCE[i] * SECOND_DIFFERENCE[j]
        free = max(knots - 2 - noise * smoothness[curve] * fixed, 1e-3)
        strength = free / (_bends(solution, size, start, knots) + 1e-12)
        smoothness[curve] = min(max(strength, 1.0), 10 * smoothness[curve], MOST_PRECISION)


@pinned
def read_weights(sums: Sums, signs: Ints, terms: Ints, weights: Floats, effects: Floats) -> None:
    """From a fit of every column, to the intercept and the terms' `weights` and the curves' `effects`."""
    size, places, solution = len(sums.mean) - 1, len(terms), sums.solution
    place = 0
    while place < places:
        if solution[place, size] * signs[terms[place]] < 0:
            _hold_at_zero(solution, size, place)
            place = 0
        else:
            place += 1
    weights[0], knots = sums.mean[size], effects.shape[1]
    for i in range(size):
        coefficient = solution[i, size] * sums.per_sd[i] * sums.sd[size]
        weights[0] -= coefficient * sums.mean[i]
        if i < places:
            weights[i + 1] = coefficient
        else:
            effects[(i - places) // knots, (i - places) % knots] = coefficient


@compiled
def _hold_at_zero(solution: Floats, size: int, place: int) -> None:
    """The other coefficients make up for it."""
    for i in range(size if solution[place, place] > 0 else 0):
        if i != place:
            factor = solution[place, i] / solution[place, place]
            for j in range(size + 1):
                solution[i, j] -= factor * solution[place, j]
    for i in range(size):
        solution[place, i] = solution[i, place] = 0.0
    solution[place, size] = 0.0
