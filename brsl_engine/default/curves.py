"""Curve terms as they are published: in the units of their channels and outputs."""

import numpy as np

from brsl_engine.default.default_state import DefaultState
from brsl_engine.memory.knots import positions
from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.results import CurveCoefficient


def curve_coefficient(state: DefaultState, output: int, term: int, name: str) -> CurveCoefficient:
    """The curve is the long memory's, and the coefficient says how much of it the plant shows now."""
    curve, published = state.recall.curves.tolist().index(term), state.published
    scale = state.scaling.scale[published.support.shape[1] + output]
    units = state.scaling.scale[term] / scale
    value, sd = float(published.coefficient[output, term] * units), float(published.sd[output, term] * units)
    x, y = _knots(state)[output, curve], scale * state.recall.shapes[output, curve]
    return CurveCoefficient(name, value, sd).through(tuple(x.tolist()), tuple(y.tolist()))


def intercepts(state: DefaultState) -> Floats:
    """To go with `curve_coefficient`."""
    published, curves = state.published, state.recall.curves
    held = published.coefficient[:, curves] * published.support[:, curves]
    found: Floats = published.intercept + (held * state.scaling.centre[curves]).sum(1)
    return found


def straight_weights(state: DefaultState) -> Floats:
    """The predictor, with each curve as the line through its first two knots."""
    weights, curves, knots, values = state.published.predictor.copy(), state.recall.curves, *_tables(state)
    weights[:, curves] = slopes = (values[..., 1] - values[..., 0]) / (knots[..., 1] - knots[..., 0])
    weights[:, -1] += (values[..., 0] - slopes * knots[..., 0]).sum(1)
    return weights


def bends(state: DefaultState) -> tuple[Ints, Floats, Floats]:
    """What the curves add to `straight_weights`; see `Learner.bends`."""
    knots, values = _tables(state)
    turns, outputs = np.diff(np.diff(values) / np.diff(knots)), np.arange(len(knots))
    slopes = np.zeros((len(knots), *turns.shape))
    slopes[outputs, outputs] = turns
    columns = np.broadcast_to(state.recall.curves[:, None], turns.shape)
    return columns.flatten(), knots[..., 1:-1].flatten(), slopes.reshape(len(knots), -1)


def _knots(state: DefaultState) -> Floats:
    recall, (centre, scale) = state.recall, (each[state.recall.curves, None] for each in state.scaling)
    knots: Floats = centre + scale * positions(recall.grid, recall.shapes.shape[2])
    return knots


def _tables(state: DefaultState) -> tuple[Floats, Floats]:
    """[outputs, curves, knots]: the knots, and each curve's part in the prediction there."""
    recall, (centre, scale) = state.recall, (each[state.recall.curves, None] for each in state.scaling)
    filtered = state.published.predictor[:, recall.curves, None] * (centre + scale * recall.shapes)
    share = recall.share * state.scaling.scale[-len(recall.share) :]
    return _knots(state), filtered + share[:, None, None] * recall.effects
