"""The default method's work on every row: screen it, predict it, learn it, and call for reviews."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.published import Published, Scaling, write_forecast
from brsl_engine.learning.row_pool import FARTHEST, RowPool, free_place, read_row, remember
from brsl_engine.learning.rules import Rules
from brsl_engine.memory.recall import Recall, recall_row
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles, compiled, pinned
from brsl_engine.numerics.coverage import NORMAL_95
from brsl_engine.results import MISSING_INPUT, OK
from brsl_engine.tracking.constants import AT_REST, CUSUM_LIMIT, OFFSET_RATE, STRIDE
from brsl_engine.tracking.filters import Bank, BankSpace, learn_row, predict_row, recentre, rescue_stragglers
from brsl_engine.tracking.mixture import Mixture, blend, calm_down, score
from brsl_engine.tracking.operating import Operating, full_spread, screen, survey
from brsl_engine.tracking.publishing import publish
from brsl_engine.tracking.regimes import Regimes, calibrate_interval, half_width


class Handover(NamedTuple):
    """What passes between the row loop and the reviews."""

    signs: NDArray[np.int8]  # [outputs, terms]
    robust_weight: Singles  # [outputs, depth]: each row's robust weight, in step with the pool's rings
    due: Ints  # [outputs]: the count of rows at which the next review falls
    called: Flags  # [outputs]: a review is wanted before the next row


class Tracker(NamedTuple):
    """The parts of the state that every row touches."""

    scaling: Scaling
    pool: RowPool
    operating: Operating
    sparse: Bank
    recall: Recall
    mixture: Mixture
    regimes: Regimes
    handover: Handover
    published: Published


class TrackingSpace(NamedTuple):
    row: Floats  # the row in hand, standardised
    shaped: Floats  # the same, with one output's curves applied
    sums: Floats  # [3, terms + outputs]
    weights: Floats  # [filters + recalls]
    sparse: BankSpace


@pinned
def run_rows(
    state: Tracker,
    rules: Rules,
    space: TrackingSpace,
    rows: Floats,
    stamps: Ints,
    pauses: Flags,
    status: NDArray[np.int8],
    forecast: Floats,
    start: int,
    publishing: bool,
) -> int:
    """Take rows from `start` on, and return the index of the first one not taken.

    It stops after a row that calls for a review or is marked in `pauses`, and before one for which
    the pool has no room.
    """
    scaling, pool, row = state.scaling, state.pool, space.row
    outputs, terms = state.published.support.shape
    stop, learned = len(rows), False
    for index in range(start, len(rows)):
        complete, measured = read_row(rows[index], scaling.centre, scaling.scale, terms, row)
        place = free_place(pool) if complete and measured else 0
        if place < 0:
            stop = index
            break
        status[index], called = OK if complete else MISSING_INPUT, False
        if complete:
            # 1. Screen. A plant at rest must not push out all that is known of it running: a repeated
            # row is not kept, and is learned only until it is predicted well.
            glitch, moved = screen(state.operating, pool, row[:terms], measured)
            repeated, fresh = _is_repeat(pool, row), False
            for output in range(outputs):
                # 2. Predict.
                at = terms + output
                prediction, inflation, half = _predict(state, space, output)
                half += glitch * NORMAL_95 * full_spread(state.operating, at)
                write_forecast(forecast, index, output, scaling, at, prediction, half / NORMAL_95)
                # 3. Learn.
                if glitch or not _is_measured(row[at]) or (repeated and abs(row[at] - prediction) < half / 4):
                    row[at] = math.nan
                    continue
                weight, weights = (
                    _learn(state, space, output, prediction, inflation),
                    state.handover.robust_weight,
                )
                if not repeated:
                    weights[output, pool.counts[output] % weights.shape[1]], fresh = weight, True
            state.published.rows[0] += measured
            learned |= measured
            if fresh:
                remember(pool, row, stamps[index], place)
                _follow_operating_point(state, rules, space, row[terms:], moved)
                called = _call_reviews(state.handover, state.mixture, state.sparse, pool.counts, row[terms:])
        if called or pauses[index]:
            stop = index + 1
            break
    # 4. Publish.
    if learned and publishing:
        _publish(state, space)
    return stop


@pinned
def fill_pool(
    state: Tracker, rules: Rules, space: TrackingSpace, rows: Floats, stamps: Ints, start: int
) -> int:
    """Keep calibration rows for as long as the pool has room, and survey them after the last."""
    scaling, terms = state.scaling, state.published.support.shape[1]
    for index in range(start, len(rows)):
        complete, measured = read_row(rows[index], scaling.centre, scaling.scale, terms, space.row)
        if complete and measured:
            place = free_place(state.pool)
            if place < 0:
                return index
            remember(state.pool, space.row, stamps[index], place)
            state.published.rows[0] += 1
    _follow_operating_point(state, rules, space, scaling.scale[terms:], True)  # any numbers: all are surveyed
    return len(rows)


@pinned
def rehearse(state: Tracker, space: TrackingSpace, rows: Floats) -> None:
    """Teach the calibration rows to every filter and to the mixture."""
    scaling, (outputs, terms) = state.scaling, state.published.support.shape
    for index in range(len(rows)):
        complete, _ = read_row(rows[index], scaling.centre, scaling.scale, terms, space.row)
        for output in range(outputs):
            if complete and _is_measured(space.row[terms + output]):
                prediction, inflation, _ = _predict(state, space, output)
                _learn(state, space, output, prediction, inflation)
    _publish(state, space)


@pinned
def relearn(state: Tracker, space: TrackingSpace, rows: Floats) -> None:
    """Teach past rows to filters that have been given new terms, and publish."""
    scaling, operating, (outputs, terms) = state.scaling, state.operating, state.published.support.shape
    for index in range(len(rows)):
        complete, _ = read_row(rows[index], scaling.centre, scaling.scale, terms, space.row)
        for output in range(outputs):
            value = space.row[terms + output]
            if complete and not math.isnan(value):
                recall_row(state.recall, output, space.row, space.shaped)
                predict_row(state.sparse, output, space.shaped, operating.level, space.sparse)
                learn_row(
                    state.sparse, output, value, operating.spread, state.handover.signs[output], space.sparse
                )
    _publish(state, space)


@compiled
def _is_measured(value: float) -> bool:
    """False for a gap and for a fault code."""
    return abs(value) < FARTHEST


@compiled
def _predict(state: Tracker, space: TrackingSpace, output: int) -> tuple[float, float, float]:
    """The prediction, its variance as a multiple of the noise's, and the interval's half-width."""
    mixture, experts = state.mixture, space.sparse
    remembered = recall_row(state.recall, output, space.row, space.shaped)
    predict_row(state.sparse, output, space.shaped, state.operating.level, experts)
    experts.prediction[-2], experts.prediction[-1] = remembered, remembered + state.recall.offset[output]
    experts.leverage[-2] = experts.leverage[-1] = experts.leverage[0]
    prediction, inflation = blend(mixture.loss[output], experts, space.weights)
    return prediction, inflation, half_width(state.regimes, mixture, output, prediction, inflation)


@compiled
def _learn(state: Tracker, space: TrackingSpace, output: int, prediction: float, inflation: float) -> float:
    """Learn the output that `_predict` has just seen. Returns the row's robust weight."""
    at = state.published.support.shape[1] + output
    value = space.row[at]
    if state.mixture.variance[output] < AT_REST and state.operating.usual[at] == 0:
        _wake(state, output, (value - prediction) ** 2)
    calm, spread, signs = (
        state.sparse.innovation_variance[output, 0],
        state.operating.spread,
        state.handover.signs[output],
    )
    score(state.mixture, output, value, prediction, calm, space.sparse)
    weight = calibrate_interval(state.regimes, state.mixture, output, value, prediction, inflation)
    state.recall.offset[output] += OFFSET_RATE * weight * (value - space.sparse.prediction[-1])
    learn_row(state.sparse, output, value, spread, signs, space.sparse)
    return weight


@compiled
def _wake(state: Tracker, output: int, square: float) -> None:
    """The first move of an output that has only ever rested is no outlier, but the first sign of its size."""
    if square > AT_REST:
        state.mixture.variance[output] = square
        for member in range(len(state.sparse.memories)):
            state.sparse.innovation_variance[output, member] = state.sparse.recent_square[output, member] = (
                square
            )
            state.mixture.long_run_variance[output, member] = square


@compiled
def _publish(state: Tracker, space: TrackingSpace) -> None:
    level, loss = state.operating.level, state.mixture.loss
    publish(state.published, state.scaling, level, state.sparse, state.recall, loss, space.weights)


@compiled
def _is_turn(counts: Ints, output: int, period: int) -> bool:
    """Outputs take turns, so that no one row pays for all their reviews."""
    return bool((counts[output] + output * STRIDE // len(counts)) % period == 0)


@compiled
def _follow_operating_point(
    state: Tracker, rules: Rules, space: TrackingSpace, measured: Floats, at_once: bool
) -> None:
    """Each output is surveyed in its turn, and the terms with the row's first."""
    operating, pool, weights = state.operating, state.pool, state.handover.robust_weight
    terms, leading, surveyed = len(operating.level) - len(measured), True, False
    for output in range(len(measured)):
        if not math.isnan(measured[output]):
            if at_once or _is_turn(pool.counts, output, 2 * STRIDE):
                survey(
                    operating, pool, weights, output, terms + output, terms + output + 1, rules, space.sums
                )
                if leading:
                    survey(operating, pool, weights, output, 0, terms, rules, space.sums)
                    surveyed = True
            leading = False
    if surveyed:
        recentre(state.sparse, space.sums[0], operating, space.sparse)


@compiled
def _call_reviews(handover: Handover, mixture: Mixture, sparse: Bank, counts: Ints, measured: Floats) -> bool:
    called = False
    for output in range(len(measured)):
        if not math.isnan(measured[output]) and _is_turn(counts, output, STRIDE):
            rescue_stragglers(sparse, output)
            calm_down(mixture, output, sparse.recent_square[output])
            if counts[output] >= handover.due[output] or mixture.cusum[output] > CUSUM_LIMIT:
                handover.called[output] = called = True
    return called


@compiled
def _is_repeat(pool: RowPool, row: Floats) -> bool:
    for j in range(len(row)):
        if not math.isnan(row[j]) and np.float32(row[j]) != pool.values[pool.newest[0], j]:
            return False
    return True
