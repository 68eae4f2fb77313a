"""Where the compiled loop leaves its equations and events for Python to read."""

from typing import NamedTuple

import numpy as np

from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled
from brsl_engine.numerics.coverage import LOWER, MEAN, NORMAL_95, SD, UPPER

NO_EVENT, INITIAL_EVENT, CHANGE_EVENT, REFINED_EVENT = 0, 1, 2, 3


class Published(NamedTuple):
    """In the units of the raw terms and outputs."""

    support: Flags  # [outputs, terms]
    announced: Flags  # [outputs, terms]: the support in the latest event
    coefficient: Floats  # [outputs, terms]; a term that has left keeps the value it had
    sd: Floats  # [outputs, terms]
    intercept: Floats  # [outputs]
    noise_sd: Floats  # [outputs]
    predictor: Floats  # [outputs, terms + 1]: the dense weights behind the prediction, the intercept last
    spread: Floats  # [terms + outputs]: the standard deviations by which a change is sized
    settled: Flags  # [outputs]: whether the initial event has been raised
    event: Ints  # [outputs]: waiting to be read
    onset: Ints  # [outputs]: that event's stamp of origin
    rows: Ints  # [1]: rows learned


class Scaling(NamedTuple):
    """The calibration's mean and standard deviation of each term, then of each output."""

    centre: Floats
    scale: Floats


def new_published(terms: int, outputs: int) -> Published:
    return Published(
        support=np.zeros((outputs, terms), np.bool_),
        announced=np.zeros((outputs, terms), np.bool_),
        coefficient=np.zeros((outputs, terms)),
        sd=np.zeros((outputs, terms)),
        intercept=np.zeros(outputs),
        noise_sd=np.zeros(outputs),
        predictor=np.zeros((outputs, terms + 1)),
        spread=np.ones(terms + outputs),
        settled=np.zeros(outputs, np.bool_),
        event=np.zeros(outputs, np.int64),
        onset=np.zeros(outputs, np.int64),
        rows=np.zeros(1, np.int64),
    )


def new_scaling(terms: int, outputs: int) -> Scaling:
    return Scaling(np.zeros(terms + outputs), np.ones(terms + outputs))


@compiled
def write_forecast(
    forecast: Floats, index: int, output: int, scaling: Scaling, at: int, mean: float, sd: float
) -> None:
    """From standardised units; `at` is the output's place in a row."""
    mean, sd = scaling.centre[at] + scaling.scale[at] * mean, scaling.scale[at] * sd
    forecast[MEAN, index, output], forecast[SD, index, output] = mean, sd
    forecast[LOWER, index, output], forecast[UPPER, index, output] = (
        mean - NORMAL_95 * sd,
        mean + NORMAL_95 * sd,
    )
