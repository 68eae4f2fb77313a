"""`method = "paper"`: Algorithm 1 on every row, and an event at every move of its support."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.algorithm1.constants import DAMPING, SETTLING_STEPS
from brsl_engine.algorithm1.horseshoe import (
    Horseshoe,
    new_horseshoe,
)
from brsl_engine.algorithm1.posterior import (
    Posterior,
    new_posterior,
)
from brsl_engine.algorithm1.step import StepSpace, new_step_space, step_with
from brsl_engine.learning.published import (
    CHANGE_EVENT,
    INITIAL_EVENT,
    Published,
    Scaling,
    new_published,
    new_scaling,
    write_forecast,
)
from brsl_engine.learning.row_pool import RowPool, free_place, new_pool, place_of, read_row, remember
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, pinned
from brsl_engine.numerics.linear import clear
from brsl_engine.results import MISSING_INPUT, OK


class Window(NamedTuple):
    gram: Floats  # [outputs, n, n] over [1, terms, outputs]: G and Z in one matrix
    covariance: Floats  # [outputs, candidates, candidates]: Xi


class PaperState(NamedTuple):
    scaling: Scaling
    pool: RowPool
    window: Window
    posterior: Posterior
    horseshoe: Horseshoe
    published: Published


class PaperSpace(NamedTuple):
    row: Floats
    vector: Floats
    nothing_kept: Flags
    stepping: StepSpace


def new_state(shape: Shape, rules: Rules) -> PaperState:
    terms, outputs, candidates = shape
    width = 1 + terms + outputs
    return PaperState(
        new_scaling(terms, outputs),
        new_pool(terms, outputs, rules.window + 1, np.float64),
        Window(np.zeros((outputs, width, width)), np.zeros((outputs, candidates, candidates))),
        new_posterior(outputs, candidates),
        new_horseshoe(1 if rules.shared else outputs, terms, candidates),
        new_published(terms, outputs),
    )


def new_space(shape: Shape, rules: Rules) -> PaperSpace:
    width = shape.terms + shape.outputs
    nothing_kept = np.zeros((shape.outputs, shape.terms), np.bool_)
    return PaperSpace(np.zeros(width), np.zeros(1 + width), nothing_kept, new_step_space(shape, rules))


@pinned
def run_rows(
    state: PaperState,
    rules: Rules,
    space: PaperSpace,
    rows: Floats,
    stamps: Ints,
    pauses: Flags,
    status: NDArray[np.int8],
    forecast: Floats,
    start: int,
) -> int:
    """Take rows from `start` on, and return the index of the first one not taken.

    It stops after a row that raises an event or is marked in `pauses`, and before one for which
    the pool has no room.
    """
    scaling, published, row = state.scaling, state.published, space.row
    terms = published.support.shape[1]
    for index in range(start, len(rows)):
        complete, measured = read_row(rows[index], scaling.centre, scaling.scale, terms, row)
        status[index] = OK if complete else MISSING_INPUT
        if complete:
            _predict(state.window, state.posterior, scaling, row, space.vector, forecast, index)
        if complete and measured:
            if not _add_to_window(state, rules, space, stamps[index]):
                return index
            _step_outputs(state, rules, space, row[terms:])
            _publish(published, scaling, state.posterior, state.horseshoe.active, rules.shared)
            if _raise_events(published, stamps[index]):
                return index + 1
        if pauses[index]:
            return index + 1
    return len(rows)


@pinned
def fill_window(
    state: PaperState, rules: Rules, space: PaperSpace, rows: Floats, stamps: Ints, start: int
) -> int:
    """Take calibration rows for as long as the pool has room, and settle on them after the last."""
    scaling, terms = state.scaling, state.published.support.shape[1]
    for index in range(start, len(rows)):
        complete, measured = read_row(rows[index], scaling.centre, scaling.scale, terms, space.row)
        if complete and measured and not _add_to_window(state, rules, space, stamps[index]):
            return index
    for _ in range(SETTLING_STEPS):
        _step_outputs(state, rules, space, scaling.scale[terms:])  # any numbers: every output is stepped
    _publish(state.published, scaling, state.posterior, state.horseshoe.active, rules.shared)
    return len(rows)


@compiled
def _add_to_window(state: PaperState, rules: Rules, space: PaperSpace, stamp: int) -> bool:
    """False if the pool must grow first."""
    place = free_place(state.pool)
    if place < 0:
        return False
    remember(state.pool, space.row, stamp, place)
    state.published.rows[0] += 1
    _slide(state.window.gram, state.pool, rules, space.row[state.published.support.shape[1] :], space.vector)
    return True


@compiled
def _slide(grams: Floats, pool: RowPool, rules: Rules, outputs: Floats, vector: Floats) -> None:
    """Line 4: discount, add the new row, take away the expired one."""
    for output in range(len(outputs)):
        if math.isnan(outputs[output]):
            continue
        gram, count = grams[output], pool.counts[output]
        if count % rules.window == 0:  # start afresh, before the rounding in the subtractions adds up
            clear(gram, len(gram), len(gram))
            for age in range(rules.window - 1, -1, -1):
                _add_row(gram, rules.forgetting, 1.0, pool.values[place_of(pool, output, age)], vector)
            continue
        _add_row(gram, rules.forgetting, 1.0, pool.values[place_of(pool, output, 0)], vector)
        if count > rules.window:
            expired = pool.values[place_of(pool, output, rules.window)]
            _add_row(gram, 1.0, -(rules.forgetting**rules.window), expired, vector)


@compiled
def _add_row(gram: Floats, discount: float, weight: float, values: Floats, vector: Floats) -> None:
    vector[0] = 1.0
    for j in range(len(values)):
        vector[j + 1] = values[j]
    for i in range(len(vector)):
        row, value = gram[i], vector[i]
        for j in range(len(vector)):
            row[j] = discount * row[j] + weight * (value * vector[j])


@compiled
def _restrict(
    grams: Floats, pool: RowPool, first: int, block: int, count: int, rules: Rules, space: StepSpace
) -> None:
    """The candidates' part of the running sums."""
    columns, moments = space.solving.columns, space.solving.moments
    for i in range(count + 1):
        source = grams[first, columns[i - 1] + 1 if i else 0]
        moments[i, 0] = source[0]
        for j in range(count):
            moments[i, j + 1] = source[columns[j] + 1]


_step = step_with(_restrict)


@compiled
def _step_outputs(state: PaperState, rules: Rules, space: PaperSpace, measured: Floats) -> None:
    window, stepped = state.window, 0
    for output in range(len(measured)):
        if output >= stepped and not math.isnan(measured[output]):
            stepped = _step(
                window.gram,
                state.pool,
                state.posterior,
                state.horseshoe,
                window.covariance,
                space.nothing_kept,
                output,
                DAMPING,
                rules,
                space.stepping,
            )


@compiled
def _predict(
    window: Window,
    posterior: Posterior,
    scaling: Scaling,
    row: Floats,
    centred: Floats,
    forecast: Floats,
    index: int,
) -> None:
    """The posterior mean, and the variance of the coefficients, the intercept and the noise."""
    outputs, candidates = posterior.terms.shape
    for output in range(outputs):
        sums, mean, spread = window.gram[output, 0], posterior.intercept[output], 0.0
        for i, term in enumerate(posterior.terms[output]):
            mean += posterior.mean[output, i] * row[term]
            centred[i] = row[term] - sums[term + 1] / sums[0]
        for i in range(candidates):
            for j in range(candidates):
                spread += centred[i] * window.covariance[output, i, j] * centred[j]
        at = len(row) - outputs + output
        noise = posterior.noise[output, output] * (1 + 1 / sums[0])
        write_forecast(forecast, index, output, scaling, at, mean, math.sqrt(max(spread, 0.0) + noise))


@compiled
def _publish(
    published: Published, scaling: Scaling, posterior: Posterior, active: Flags, shared: bool
) -> None:
    """Line 12: project the posterior mean on the support."""
    outputs, terms = published.support.shape
    for output in range(outputs):
        scale = scaling.scale[terms + output]
        intercept = posterior.intercept[output] * scale + scaling.centre[terms + output]
        predictor = published.predictor[output]
        predictor[terms] = intercept
        for term in range(terms):
            published.support[output, term], predictor[term] = active[0 if shared else output, term], 0.0
        for i, term in enumerate(posterior.terms[output]):
            units = scale / scaling.scale[term]
            predictor[term] = units * posterior.mean[output, i]
            predictor[terms] -= predictor[term] * scaling.centre[term]
            if published.support[output, term]:
                published.coefficient[output, term] = units * posterior.mean[output, i]
                published.sd[output, term] = units * math.sqrt(posterior.variance[output, i])
                intercept -= published.coefficient[output, term] * scaling.centre[term]
        published.intercept[output] = intercept
        published.noise_sd[output] = scale * math.sqrt(posterior.noise[output, output])


@compiled
def _raise_events(published: Published, stamp: int) -> bool:
    raised = False
    for output in range(len(published.event)):
        moved = False
        for term in range(published.support.shape[1]):
            moved |= published.support[output, term] != published.announced[output, term]
        if moved or not published.settled[output]:
            published.event[output] = CHANGE_EVENT if published.settled[output] else INITIAL_EVENT
            published.onset[output], published.settled[output], raised = stamp, True, True
    return raised
