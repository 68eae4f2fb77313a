"""Run a dictionary's program on rows of channel values.

One value at a time: NumPy's vectorised functions may round differently by position in a block.
"""

import math

import numpy as np

from brsl_engine.numerics.compiling import Floats, compiled, entry_point
from brsl_engine.terms import program as op
from brsl_engine.terms.program import Program

COMPLETE, LAG_MISSING, INCOMPLETE = 0, 1, 2


@compiled
def apply(operator: int, left: float, right: float) -> float:
    if operator == op.MULTIPLY:
        return left * right
    if operator == op.ADD:
        return left + right
    if operator == op.SUBTRACT:
        return left - right
    if operator == op.DIVIDE:
        return left / right
    if operator == op.POWER:  # C's pow gives 1 for NaN^0 and 1^NaN
        return math.nan if math.isnan(left + right) else math.pow(left, right)
    if operator == op.SQRT:
        return math.sqrt(left)
    if operator == op.LOG:
        return math.log(left)
    if operator == op.EXP:
        return math.exp(left)
    if operator == op.ABS:
        return abs(left)
    if operator == op.TANH:
        return math.tanh(left)
    return math.sin(left) if operator == op.SIN else math.cos(left)


@compiled
def evaluate_row(program: Program, values: Floats, row: int, registers: Floats, terms: Floats) -> int:
    """Fill `terms`, and say whether they are all finite and, if not, whether only a lag is to blame."""
    length = len(program) - len(terms)
    lag_missing = present_missing = False
    for index in range(length):
        step = program[index]
        if step["operator"] == op.READ:
            value = values[row - step["right"], step["left"]] if row >= step["right"] else math.nan
            if not math.isfinite(value):
                value = math.nan
                lag_missing |= step["right"] > 0
                present_missing |= step["right"] == 0
            registers[index] = (value - step["number"]) / step["scale"]
        elif step["operator"] == op.NUMBER:
            registers[index] = step["number"]
        else:
            registers[index] = apply(step["operator"], registers[step["left"]], registers[step["right"]])
    complete = True
    for term in range(len(terms)):
        terms[term] = registers[program[length + term]["left"]]
        complete &= math.isfinite(terms[term])
    if complete:
        return COMPLETE
    return LAG_MISSING if lag_missing and not present_missing else INCOMPLETE


@entry_point
def evaluate_into(program: Program, values: Floats, first: int, registers: Floats, terms: Floats) -> None:
    for row in range(len(terms)):
        evaluate_row(program, values, first + row, registers, terms[row])


def evaluate_rows(program: Program, values: Floats, first: int, count: int, width: int) -> Floats:
    """The terms of `count` rows of `values`, from row `first`."""
    terms = np.empty((count, width))
    evaluate_into(program, values, first, np.empty(len(program)), terms)
    return terms


@compiled
def partial_derivatives(operator: int, left: float, right: float) -> tuple[float, float]:
    if operator == op.MULTIPLY:
        return right, left
    if operator == op.ADD:
        return 1.0, 1.0
    if operator == op.SUBTRACT:
        return 1.0, -1.0
    # These only size an interval, so a difference quotient is exact enough.
    value = apply(operator, left, right)
    left_step, right_step = 1e-7 * (abs(left) + 1e-9), 1e-7 * (abs(right) + 1e-9)
    return (
        (apply(operator, left + left_step, right) - value) / left_step,
        (apply(operator, left, right + right_step) - value) / right_step,
    )


@compiled
def output_slopes(
    program: Program, registers: Floats, weights: Floats, first_output: int, adjoints: Floats, slopes: Floats
) -> None:
    """slopes[output, lag]: how `weights @ terms` moves with that value, at the row last evaluated."""
    length = len(program) - (len(weights) - 1)
    adjoints[:length] = 0.0
    slopes[:] = 0.0
    for term in range(len(weights) - 1):
        adjoints[program[length + term]["left"]] += weights[term]
    for index in range(length - 1, -1, -1):
        step, adjoint = program[index], adjoints[index]
        if adjoint == 0 or not math.isfinite(adjoint) or step["operator"] == op.NUMBER:
            continue
        left, right = step["left"], step["right"]
        if step["operator"] != op.READ:
            by_left, by_right = partial_derivatives(step["operator"], registers[left], registers[right])
            adjoints[left] += adjoint * by_left
            adjoints[right] += adjoint * by_right
        elif left >= first_output:
            slopes[left - first_output, right] += adjoint / step["scale"]
