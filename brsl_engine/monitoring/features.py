"""What the baseline's fits read of a row, and how doubtful each of those values is.

A row of features is: every channel now and at each lag; each input through each low-pass filter;
each input's hinges; the model's own terms; and 1. All are in the baseline's spreads from its means.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.monitoring.constants import COLD, FARTHEST, FILTER_ROWS, KNOT_SHARES, LAGS, UNKNOWN
from brsl_engine.numerics.compiling import Floats, Ints, compiled, entry_point

NEVER = -(2**62)
NOW, LAGGED, FILTERED, HINGE, OWN, CONSTANT = range(6)


class Featuring(NamedTuple):
    centre: Floats  # [channels + own terms]
    scale: Floats
    knots: Floats  # [knots, inputs]
    lagged: Floats  # [1 + LAGS, channels]; NaN where unknown
    filtered: Floats  # [filters, inputs]
    filter_doubt: Floats  # [filters, inputs]
    chill: Floats  # [1]: up to COLD after a pause, and then fading as the slowest filter does
    last_step: Ints  # [1]


def new_featuring(inputs: int, channels: int, own: int) -> Featuring:
    return Featuring(
        centre=np.zeros(channels + own),
        scale=np.ones(channels + own),
        knots=np.zeros((len(KNOT_SHARES), inputs)),
        lagged=np.full((1 + LAGS, channels), np.nan),
        filtered=np.zeros((len(FILTER_ROWS), inputs)),
        filter_doubt=np.zeros((len(FILTER_ROWS), inputs)),
        chill=np.zeros(1),
        last_step=np.full(1, NEVER, np.int64),
    )


def feature_table(inputs: int, channels: int, own: int) -> tuple[Ints, Ints]:
    """The kind of each feature, and the channel that it reads, or -1."""
    slow = (len(FILTER_ROWS) + len(KNOT_SHARES)) * inputs
    counts = [channels, LAGS * channels, len(FILTER_ROWS) * inputs, len(KNOT_SHARES) * inputs, own, 1]
    read = [np.tile(np.arange(channels), 1 + LAGS), np.arange(slow) % max(inputs, 1), np.full(own + 1, -1)]
    return np.repeat([NOW, LAGGED, FILTERED, HINGE, OWN, CONSTANT], counts), np.concatenate(read)


@compiled
def read_features(state: Featuring, step: int, values: Floats, features: Floats, doubt: Floats) -> None:
    """Take the next row. A missing value reads as the mean, with the doubt that this deserves."""
    lagged, channels, inputs = state.lagged, state.lagged.shape[1], state.knots.shape[1]
    first = state.last_step[0] == NEVER
    pause, state.last_step[0] = step - state.last_step[0] - 1, step
    for channel in range(channels):
        for lag in range(LAGS, 0, -1):
            lagged[lag, channel] = lagged[lag - 1 - pause, channel] if lag > pause else math.nan
        lagged[0, channel] = _standardised(state, values, channel)
        for lag in range(1 + LAGS):
            value, at = lagged[lag, channel], lag * channels + channel
            features[at], doubt[at] = (0.0, UNKNOWN) if math.isnan(value) else (value, 0.0)
    at = (1 + LAGS) * channels
    for index in range(len(FILTER_ROWS)):
        rows = FILTER_ROWS[index]
        # Over a short pause a plant does as it did; over a long one it may have gone cold.
        lost = 1 - math.exp(-pause / rows)
        for channel in range(inputs):
            level, unsure = state.filtered[index, channel], state.filter_doubt[index, channel]
            unsure = max(unsure, COLD * lost * lost)
            if not doubt[channel]:
                level += (features[channel] - level) * (1.0 if first else lost + (1 - lost) / rows)
            unsure += (doubt[channel] - unsure) / rows
            features[at] = state.filtered[index, channel] = level
            doubt[at] = state.filter_doubt[index, channel] = unsure
            at += 1
    state.chill[0] = max(state.chill[0], COLD * lost * lost) * (1 - 1 / rows)
    for index in range(len(KNOT_SHARES)):
        side = -1.0 if KNOT_SHARES[index] < 0.5 else 1.0
        for channel in range(inputs):
            features[at] = max(side * (features[channel] - state.knots[index, channel]), 0.0)
            doubt[at] = doubt[channel]
            at += 1
    for column in range(channels, len(values)):
        value = _standardised(state, values, column)
        features[at], doubt[at] = (0.0, UNKNOWN) if math.isnan(value) else (value, 0.0)
        at += 1
    features[at], doubt[at] = 1.0, 0.0


@compiled
def _standardised(state: Featuring, values: Floats, column: int) -> float:
    value = (values[column] - state.centre[column]) / state.scale[column]
    return min(max(value, -FARTHEST), FARTHEST) if math.isfinite(value) else math.nan


@entry_point
def read_all_features(state: Featuring, steps: Ints, values: Floats, features: Floats, doubt: Floats) -> None:
    for row in range(len(steps)):
        read_features(state, steps[row], values[row], features[row], doubt[row])
