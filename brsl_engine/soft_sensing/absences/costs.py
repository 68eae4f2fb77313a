"""Compiled steps that work out what an estimated input costs a prediction.

The estimate's doubt, through the output's slopes, gives a first figure. Where the output is measured
its errors correct that figure, and the last error, of which most persists, corrects the prediction.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, entry_point
from brsl_engine.numerics.coverage import LOWER, MEAN, SD, UPPER, adapt_width
from brsl_engine.soft_sensing.absences.estimates import DOUBT, PERSISTENCE
from brsl_engine.soft_sensing.constants import (
    BLEND_MEMORY,
    CORRECTION_PRIOR,
    COST_MEMORY,
    FIRST_WIDTH,
    LARGEST_SCORE,
    LEAST_COST,
    PRIOR_RESULTS,
    WIDEST,
    WIDTH_STEP,
)
from brsl_engine.soft_sensing.stand_ins import wrapped

SCORED, SCALE, QUANTILE, SUMS = range(4)  # five sums of products follow
ERROR, ERROR_MEAN, ERROR_COST, ERROR_VARIANCE = range(4)
NEWEST_STEP, ERROR_STEP = range(2)


class Costs(NamedTuple):
    # How the outputs depend on the inputs, as last looked at.
    uses: Flags  # [outputs, inputs, lags]: the equation reads that value
    slopes: Floats  # [outputs, inputs, lags]
    carry: Floats  # [outputs]: the share of an error that the output's own lags hand on
    wait: Floats  # [outputs]: the age of a delayed output's newest result; 0 for a prompt one
    # What absences have really cost, by the input that was most to blame, and by whether the row
    # before had a result.
    record: Floats  # [outputs, inputs, 2, SCORED and on]
    # The absence in hand.
    last_error: Floats  # [outputs, ERROR to ERROR_VARIANCE]; that is 0 outside an absence
    steps: Ints  # [outputs, NEWEST_STEP and ERROR_STEP]


def new_costs(outputs: int, inputs: int, lags: int) -> Costs:
    record = np.zeros((outputs, inputs, 2, SUMS + 5))
    record[..., SCALE], record[..., QUANTILE] = 1.0, FIRST_WIDTH
    shape = outputs, inputs, lags + 1
    return Costs(
        np.zeros(shape, np.bool_),
        np.zeros(shape),
        np.zeros(outputs),
        np.zeros(outputs),
        record,
        np.zeros((outputs, 4)),
        np.zeros((outputs, 2), np.int64),
    )


@entry_point
def mark_users(costs: Costs, about: Floats, first: int, estimated: Flags) -> None:
    """Set estimated[row, output] where the equation reads an estimate. Row 0 is row `first` of `about`."""
    outputs, inputs, lags = costs.uses.shape
    for row in range(len(estimated)):
        for channel in range(inputs):
            for lag in range(lags):
                for output in range(outputs if about[DOUBT, first + row - lag, channel] else 0):
                    estimated[row, output] |= costs.uses[output, channel, lag]


@compiled
def _first_figure(costs: Costs, about: Floats, row: int, output: int) -> tuple[float, int, float]:
    """The variance that the estimates add to one step, the input most to blame, and its persistence."""
    _, inputs, lags = costs.slopes.shape
    total, most, culprit, persistence = 0.0, -1.0, 0, 0.0
    for channel in range(inputs):
        variance = reach = fading = newest = 0.0
        for lag in range(lags):  # what was new in each row's error reaches all later rows
            reach = costs.slopes[output, channel, lag] + fading * reach
            fading = about[PERSISTENCE, row - lag, channel]
            older = fading * about[DOUBT, row - lag - 1, channel] if lag + 1 < lags else 0.0
            variance += reach**2 * max(about[DOUBT, row - lag, channel] ** 2 - older**2, 0.0)
            newest = newest or fading
        total += variance
        if variance > most:
            most, culprit, persistence = variance, channel, newest
    return total, culprit, persistence


@compiled
def _build_up(carry: float, persistence: float, rows: float) -> float:
    """How many times one row's variance that many rows add up to: the lesser of two upper bounds."""
    steady = ((1 - carry**rows) / (1 - carry)) ** 2
    fading = (
        (1 - carry ** (2 * rows)) / (1 - carry**2) * (1 + carry * persistence) / (1 - carry * persistence)
    )
    return float(min(steady, fading))


@entry_point
def charge(
    costs: Costs,
    about: Floats,
    first: int,
    estimated: Flags,
    steps: Ints,
    measured: Floats,
    turns: Floats,
    forecast: Floats,
) -> None:
    """Correct and widen `forecast`, [MEAN to UPPER, rows, outputs], where `estimated` says so."""
    for row in range(len(estimated)):
        for output in range(len(turns)):
            times, last, cell = costs.steps[output], costs.last_error[output], forecast[:, row, output]
            if not estimated[row, output]:
                last[ERROR_VARIANCE] = 0.0
            elif not math.isnan(cell[MEAN]):
                if not last[ERROR_VARIANCE]:  # an absence begins
                    times[ERROR_STEP] = steps[row] - 1
                    last[ERROR], last[ERROR_COST], last[ERROR_VARIANCE] = 0.0, 0.0, 1.0
                times[NEWEST_STEP] = steps[row]
                _charge_one(costs, about, first + row, output, measured[row, output], turns[output], cell)


@compiled
def _charge_one(
    costs: Costs, about: Floats, row: int, output: int, value: float, turn: float, cell: Floats
) -> None:
    times, last = costs.steps[output], costs.last_error[output]
    cost, culprit, persistence = _first_figure(costs, about, row, output)
    age = float(times[NEWEST_STEP] - times[ERROR_STEP])
    unchecked = min(age, costs.wait[output] or age)  # rows over which the error has built up in stand-ins
    cost = min(cost * _build_up(costs.carry[output], persistence, unchecked), LARGEST**2)
    noise = min(cell[SD], LARGEST) ** 2 + 1 / LARGEST**2
    shared = persistence**age * math.sqrt(last[ERROR_COST]) * math.sqrt(min(last[ERROR_COST], cost))
    share = shared / last[ERROR_VARIANCE]
    variance = noise + max(cost - share * shared, LEAST_COST * cost)

    # With a result on the row before, a regression on its error and on the move that the equation
    # foresees can reach anything from trusting the equation to holding that result.
    fresh = age == 1 and last[ERROR_COST] > 0
    record = costs.record[output, culprit, int(fresh)]
    before, move = (last[ERROR], wrapped(cell[MEAN] - last[ERROR_MEAN], turn)) if fresh else (0.0, 0.0)
    on_error, on_move = _solve(record)
    shift = min(max(share + on_error, -1.0), 1.0) * last[ERROR] + min(max(on_move, -1.0), 1.0) * move
    sd = math.sqrt(max(record[SCALE] * variance, noise))
    half_width = max(record[QUANTILE] * sd, (cell[UPPER] - cell[LOWER]) / 2)

    error = wrapped(value - cell[MEAN], turn)
    if abs(error) < LARGEST:
        record[SCORED] += 1
        square = min((error - shift) ** 2 / variance, LARGEST_SCORE * record[SCALE])
        rate = 1 / min(record[SCORED] + PRIOR_RESULTS, COST_MEMORY)
        record[SCALE] = min(max(record[SCALE] + rate * (square - record[SCALE]), 1e-6), 1e12)
        record[QUANTILE] = adapt_width(record[QUANTILE], abs(error - shift) > half_width, WIDTH_STEP, WIDEST)
        reach = LARGEST_SCORE * sd  # a spike in the output is not carried into the next row
        error = min(max(error, shift - reach), shift + reach)
        if abs(move) < LARGEST_SCORE * reach:
            _add_to_sums(record, before / sd, move / sd, (error - share * before) / sd)
        last[ERROR], last[ERROR_MEAN] = error, cell[MEAN]
        last[ERROR_COST], last[ERROR_VARIANCE] = cost + 1 / LARGEST**2, cost + noise
        times[ERROR_STEP] = times[NEWEST_STEP]
    cell[MEAN], cell[SD] = cell[MEAN] + shift, sd
    cell[LOWER], cell[UPPER] = cell[MEAN] - half_width, cell[MEAN] + half_width


@compiled
def _add_to_sums(record: Floats, first: float, second: float, target: float) -> None:
    products = first * first, first * second, second * second, first * target, second * target
    for place in range(5):
        record[SUMS + place] += products[place] - record[SUMS + place] / BLEND_MEMORY


@compiled
def _solve(record: Floats) -> tuple[float, float]:
    """The two weights of a ridge regression."""
    first, both, second = (
        record[SUMS] + CORRECTION_PRIOR,
        record[SUMS + 1],
        record[SUMS + 2] + CORRECTION_PRIOR,
    )
    by_first, by_second, determinant = record[SUMS + 3], record[SUMS + 4], first * second - both**2
    return (second * by_first - both * by_second) / determinant, (
        first * by_second - both * by_first
    ) / determinant
