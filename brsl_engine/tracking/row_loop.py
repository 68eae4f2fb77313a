"""The default method's work on every row: screen it, predict it, learn it, and call for reviews."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.published import Published, Scaling, write_forecast
from brsl_engine.learning.row_pool import FARTHEST, RowPool, free_place, read_row, remember
from brsl_engine.learning.rules import Rules
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles, compiled, pinned
from brsl_engine.numerics.coverage import NORMAL_95
from brsl_engine.results import MISSING_INPUT, OK
from brsl_engine.tracking.constants import CUSUM_LIMIT, STRIDE
from brsl_engine.tracking.filters import Bank, BankSpace, learn_row, predict_row, recentre, rescue_stragglers
from brsl_engine.tracking.mixture import Mixture, blend, calibrate_interval, calm_down, score
from brsl_engine.tracking.operating import Operating, full_spread, screen, survey
from brsl_engine.tracking.publishing import publish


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
    dense: Bank
    mixture: Mixture
    handover: Handover
    published: Published


class TrackingSpace(NamedTuple):
    row: Floats  # the row in hand, standardised
    sums: Floats  # [3, terms + outputs]
    weights: Floats  # [filters]
    sparse: BankSpace
    dense: BankSpace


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
    if learned:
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
    """Teach past rows to sparse filters that have been given new terms, and publish."""
    scaling, operating, (outputs, terms) = state.scaling, state.operating, state.published.support.shape
    for index in range(len(rows)):
        complete, _ = read_row(rows[index], scaling.centre, scaling.scale, terms, space.row)
        for output in range(outputs):
            value = space.row[terms + output]
            if complete and not math.isnan(value):
                predict_row(state.sparse, output, space.row, operating.level, space.sparse)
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
    mixture, level = state.mixture, state.operating.level
    predict_row(state.sparse, output, space.row, level, space.sparse)
    predict_row(state.dense, output, space.row, level, space.dense)
    prediction, inflation = blend(mixture.loss[output], space.sparse, space.dense, space.weights)
    return prediction, inflation, mixture.width[output] * math.sqrt(mixture.variance[output] * inflation)


@compiled
def _learn(state: Tracker, space: TrackingSpace, output: int, prediction: float, inflation: float) -> float:
    """Learn the output that `_predict` has just seen. Returns the row's robust weight."""
    value = space.row[state.published.support.shape[1] + output]
    calm, spread, signs = (
        state.sparse.innovation_variance[output, 0],
        state.operating.spread,
        state.handover.signs[output],
    )
    score(state.mixture, output, value, prediction, calm, space.sparse, space.dense)
    weight = calibrate_interval(state.mixture, output, (value - prediction) ** 2 / inflation)
    learn_row(state.dense, output, value, spread, signs, space.dense)
    learn_row(state.sparse, output, value, spread, signs, space.sparse)
    return weight


@compiled
def _publish(state: Tracker, space: TrackingSpace) -> None:
    level, loss = state.operating.level, state.mixture.loss
    publish(state.published, state.scaling, level, state.sparse, state.dense, loss, space.weights)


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
        recentre(state.dense, space.sums[0], operating, space.dense)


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
