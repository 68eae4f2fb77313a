"""What the long memory has concluded, in the form that every row reads. All is in calibration units."""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.numerics.compiling import Floats, Ints, compiled


class Recall(NamedTuple):
    terms: Ints  # [outputs, places]: the plain terms remembered
    weights: Floats  # [outputs, 1 + places]: the intercept, then their coefficients
    curves: Ints  # [curves]: the terms that are curves
    grid: Floats  # [outputs, curves, 2]: the first knot, and the step between knots
    effects: Floats  # [outputs, curves, knots]: each curve beside all other terms, for the prediction
    shapes: Floats  # [outputs, curves, knots]: each curve beside the equation's terms, as the filters see it
    offset: Floats  # [outputs]: the mean of the latest errors
    share: Floats  # [outputs]: the long memory's weight in the prediction, when last published


def new_recall(outputs: int, plain: Ints, curves: Ints, knots: int) -> Recall:
    return Recall(
        terms=np.tile(plain, (outputs, 1)),
        weights=np.zeros((outputs, 1 + len(plain))),
        curves=curves.copy(),
        grid=np.ones((outputs, len(curves), 2)),
        effects=np.zeros((outputs, len(curves), knots)),
        shapes=np.zeros((outputs, len(curves), knots)),
        offset=np.zeros(outputs),
        share=np.zeros(outputs),
    )


@compiled
def recall_row(recall: Recall, output: int, row: Floats, shaped: Floats) -> float:
    """The long memory's prediction. `shaped` is left with the row, each curve's value for its channel's."""
    weights, terms = recall.weights[output], recall.terms[output]
    prediction = weights[0]
    for i in range(len(terms)):
        prediction += weights[i + 1] * row[terms[i]]
    for j in range(len(row)):
        shaped[j] = row[j]
    for curve, term in enumerate(recall.curves):
        first, step = recall.grid[output, curve, 0], recall.grid[output, curve, 1]
        prediction += on_curve(recall.effects[output, curve], first, step, row[term])
        shaped[term] = on_curve(recall.shapes[output, curve], first, step, row[term])
    return float(prediction)


@compiled
def on_curve(table: Floats, first: float, step: float, value: float) -> float:
    """The end pieces go on straight."""
    place = (value - first) / step
    left = math.floor(min(max(place, 0.0), len(table) - 2.0))
    return float(table[left] + (place - left) * (table[left + 1] - table[left]))
