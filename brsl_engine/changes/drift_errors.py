"""The loops that test the errors of one lane of `changes.drift_fit`."""

import math

from brsl_engine.changes.constants import COEFFICIENT_VARIANCE, NEIGHBOURS, ROOT_OF_NORMAL
from brsl_engine.changes.drift_fit import ERROR, GAINS, INDEPENDENCE, LEVERAGE, NOISE, PRECISION, PRIOR
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, entry_point
from brsl_engine.numerics.lanes import LANES, each, larger, largest, load, magnitude, store


@entry_point
def whiten(
    design: Floats, members: Ints, trace: Floats, lane: int, start: int, carry: Floats, white: Floats
) -> None:
    """What the filter would leave of each column, were it switched on at row `start`; then its own error.

    `white` may have no rows, if they are not wanted. `carry` has three rows more than the members, and
    the last two are left with each column's products with the error, and its squares.
    """
    size, columns = len(members), design.shape[1]
    values, products, squares = len(carry) - 3, len(carry) - 2, len(carry) - 1
    for i in range(len(carry)):
        for j in range(0, columns, LANES):
            store(carry, (i, j), each(0.0), columns)
    for t in range(start, len(design)):
        root = math.sqrt(trace[t, PRECISION, lane])
        error = trace[t, ERROR, lane] * root
        for i in range(size):
            carry[values, i] = design[t, members[i]]
        for j in range(0, columns, LANES):
            left = load(design, (t, j), columns)
            for i in range(size):
                left = left - carry[values, i] * load(carry, (i, j), columns)
            for i in range(size):
                store(carry, (i, j), load(carry, (i, j), columns) + trace[t, GAINS + i, lane] * left, columns)
            left = left * root
            store(carry, (products, j), load(carry, (products, j), columns) + left * error, columns)
            store(carry, (squares, j), load(carry, (squares, j), columns) + left * left, columns)
            if len(white):
                store(white, (t - start, j), left, columns)
        if len(white):
            white[t - start, columns] = error


@entry_point
def locate(
    design: Floats, members: Ints, trace: Floats, lane: int, prior: float, sums: Floats
) -> tuple[int, float]:
    """The row at which a jump in one coefficient and the intercept saves the most squares, and how many.

    One backward pass, that of the Kalman smoother, scores them all. `sums` starts as zeros: the
    information on each member, then five rows more.
    """
    size, columns = len(members), design.shape[1]
    scores, diagonal, through, values, factors = size, size + 1, size + 2, size + 3, size + 4
    onset, most = 0, 0.0
    for t in range(len(design) - 1, -1, -1):
        curve = trace[t, PRECISION, lane]
        pull = trace[t, ERROR, lane] * curve
        for j in range(0, columns, LANES):
            total = each(0.0)
            for i in range(size):
                total = total + trace[t, GAINS + i, lane] * load(sums, (i, j), columns)
            store(sums, (through, j), total, columns)
        for i in range(size):
            pull -= trace[t, GAINS + i, lane] * sums[scores, members[i]]
            curve += trace[t, GAINS + i, lane] * sums[through, members[i]]
        for i in range(size):
            sums[values, i] = design[t, members[i]]
            sums[factors, i] = curve * sums[values, i] - sums[through, members[i]]
        first = design[t, 0]
        per_level = 1.0 / (
            abs(sums[diagonal, 0] + first * (curve * first - 2 * sums[through, 0])) + 1 / prior
        )
        score = sums[scores, 0] + pull * first
        best = each(0.0)
        for j in range(0, columns, LANES):
            row, passed, shared = load(design, (t, j), columns), load(sums, (through, j), columns), each(0.0)
            for i in range(size - 1, -1, -1):  # the intercept's comes last, and is kept
                shared = load(sums, (i, j), columns) + (sums[factors, i] * row - sums[values, i] * passed)
                store(sums, (i, j), shared, columns)
            pulled = load(sums, (scores, j), columns) + pull * row
            own = load(sums, (diagonal, j), columns) + row * (curve * row - 2.0 * passed)
            store(sums, (scores, j), pulled, columns)
            store(sums, (diagonal, j), own, columns)
            left = pulled - shared * (score * per_level)
            best = larger(best, left * left / (magnitude(own - shared * shared * per_level) + 1 / prior))
        saved = score * score * per_level + largest(best)
        if saved >= most:
            onset, most = t, saved
    return onset, most


@compiled
def _sum_neighbours(roots: Floats, sums: Floats) -> None:
    """Each row's root and its neighbours', less the largest. `roots` has zeros for those beyond the ends."""
    for t in range(0, len(sums), LANES):
        total, most = each(0.0), each(0.0)
        for near in range(t, t + 2 * NEIGHBOURS + 1):
            values = load(roots, (near,), len(roots))
            total, most = total + values, larger(most, values)
        store(sums, (t,), total - most, len(sums))


@entry_point
def scale_errors(errors: Floats, trace: Floats, lane: int, size: int) -> None:
    """Only the first rows are excused for the filter's ignorance; a spike in a term is not."""
    for t in range(min(2 * size, len(errors))):
        errors[t] /= math.sqrt(1 + trace[t, LEVERAGE, lane])


@entry_point
def weigh_residuals(residuals: Floats, roots: Floats, weight: Floats, scales: Floats) -> None:
    """Weigh down spikes, bursts and noisy stretches. `roots` is zeros, for the rows and their neighbours."""
    count, typical = len(residuals), math.inf
    for t in range(count):
        roots[NEIGHBOURS + t] = math.sqrt(abs(residuals[t]))
    for _ in range(5):
        total = 0.0
        for t in range(count):
            total += min(roots[NEIGHBOURS + t], 2.2 * typical)
        typical = total / count
    noise = max((typical / ROOT_OF_NORMAL) ** 4, 1e-12)
    _sum_neighbours(roots, weight)
    squares, products, previous = 1e-300, 0.0, 0.0
    for t in range(count):
        neighbours = min(t + NEIGHBOURS, count - 1) - max(t - NEIGHBOURS, 0)
        local = (weight[t] / (max(neighbours, 1) * ROOT_OF_NORMAL)) ** 4
        worst = max(local * (1 / 1.5), residuals[t] ** 2 * (1 / 7))
        weight[t], value = 1.0, residuals[t]
        if worst > noise:
            weight[t] = noise / worst
            value *= math.sqrt(weight[t])
        squares, products, previous = squares + value * value, products + value * previous, value
    correlation = max(products / squares, 0.0)
    scales[NOISE], scales[INDEPENDENCE] = noise, (1 - correlation) / (1 + correlation)
    scales[PRIOR] = min(max(COEFFICIENT_VARIANCE / noise, COEFFICIENT_VARIANCE), 1e7)


@entry_point
def mark_twins(design: Floats, chosen: Ints, correlation: float, sums: Floats, alike: Flags) -> None:
    """Mark the columns that are all but copies of a chosen one. `sums` has three rows."""
    rows, columns = design.shape
    for j in range(0, columns, LANES):
        mean, squares = each(0.0), each(0.0)
        for t in range(rows):
            mean = mean + load(design, (t, j), columns)
        mean = mean / rows
        for t in range(rows):
            centred = load(design, (t, j), columns) - mean
            squares = squares + centred * centred
        store(sums, (0, j), mean, columns)
        store(sums, (1, j), squares, columns)
    for column in chosen:
        for j in range(0, columns, LANES):
            mean, products, centre = load(sums, (0, j), columns), each(0.0), sums[0, column]
            for t in range(rows):
                products = products + (design[t, column] - centre) * (load(design, (t, j), columns) - mean)
            store(sums, (2, j), products, columns)
        for j in range(columns):
            alike[j] |= sums[2, j] ** 2 > correlation**2 * sums[1, j] * sums[1, column]
    for column in chosen:
        alike[column] = False


@entry_point
def has_slow_column(design: Floats, slow: float) -> bool:
    """Whether the variance of some column's steps is under `slow` times its own."""
    rows, columns = design.shape
    for j in range(0, columns, LANES):
        first = previous = load(design, (0, j), columns)
        total, squares, steps = each(0.0), each(0.0), each(0.0)
        for t in range(1, rows):
            values = load(design, (t, j), columns)
            total, squares = total + (values - first), squares + (values - first) * (values - first)
            steps, previous = steps + (values - previous) * (values - previous), values
        mean, mean_step = total / rows, (previous - first) / (rows - 1)
        if largest(slow * (squares / rows - mean * mean) - (steps / (rows - 1) - mean_step * mean_step)) > 0:
            return True
    return False
