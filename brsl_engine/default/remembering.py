"""The long memory's part in a review: it takes the rows in, and has the last word on the equation's terms."""

import math

import numpy as np

from brsl_engine.changes.review import Finding, Verdict
from brsl_engine.changes.term_records import record
from brsl_engine.changes.verdicts import WAITS, Case
from brsl_engine.default.cases import latest_places
from brsl_engine.default.default_state import DefaultState
from brsl_engine.memory.constants import (
    CURVE_ROWS,
    HORIZON,
    NEWS,
    OUTLIER,
    RECORD_LAG,
    RECORD_ROWS,
    SURE,
    TIDY_ROWS,
    WORTH_A_CURVE,
    WORTH_ADDING,
    WORTH_KEEPING,
)
from brsl_engine.memory.long_memory import LongMemory
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles, entry_point
from brsl_engine.tracking.constants import STRIDE


def memory_of(state: DefaultState, output: int) -> LongMemory:
    return LongMemory(state.remembered, state.recall, output, state.handover.signs[output])


def latest_rows(state: DefaultState, output: int, rows: int) -> tuple[Floats, Floats]:
    """With their robust weights."""
    places, weight = latest_places(state, output, rows)
    return state.pool.values.take(places, 0).astype(np.float64), weight


def catch_up(state: DefaultState, memory: LongMemory) -> bool:
    """Take in the rows since the last time, if they are enough. Says whether it is time to tidy."""
    output = memory.output
    count, taken = state.pool.counts.item(output), state.remembered.taken.item(output)
    if not _is_due(state, memory, count - taken):
        return False
    rows, weight = latest_rows(state, output, count - taken)
    (memory.take_in if memory.rows else memory.start)(rows, weight)
    memory.reshape(state.published.support[output])
    state.remembered.taken[output] = count
    _bound_regimes(state, memory, len(rows))
    return count // TIDY_ROWS > taken // TIDY_ROWS or not state.published.settled[output]


def _is_due(state: DefaultState, memory: LongMemory, rows: int) -> bool:
    """When the rows are news, or the next review would find some of them gone from the pool."""
    last_chance = state.pool.rings.shape[1] - WAITS[Finding.QUIET] - STRIDE
    if rows >= min(max(NEWS * memory.rows, 2 * STRIDE), last_chance):
        return True
    curves = state.recall.curves
    if rows < STRIDE or not len(curves) or not state.published.support[memory.output, curves].any():
        return False
    errors = memory.errors(latest_rows(state, memory.output, STRIDE)[0])  # a curve may have met a new bend
    return bool((errors**2).mean() > OUTLIER**2 / 4 * state.remembered.usual_square[memory.output])


def _bound_regimes(state: DefaultState, memory: LongMemory, rows: int) -> None:
    """An upset must not stay in the range shown, or in the variance of a regime that is seldom visited."""
    output, sums = memory.output, memory.sums
    shown, variance = state.regimes.shown[output], state.regimes.variance[output]
    lowest, highest = _trusted_range(state.pool.values, memory.at, *latest_places(state, output, RECORD_LAG))
    mean, reach, rate = sums.mean.item(-1), 10 * sums.sd.item(-1), min(rows / HORIZON, 1.0) / 4
    low, high = (min(max(end, mean - reach), mean + reach) for end in shown.tolist())
    shown[0], shown[1] = min(low + rate * (mean - low), lowest), max(high + rate * (mean - high), highest)
    most = max(OUTLIER**2 * state.remembered.usual_square.item(output), state.mixture.variance.item(output))
    np.minimum(variance, most, out=variance)


@entry_point
def _trusted_range(values: Singles, column: int, places: Ints, weight: Floats) -> tuple[float, float]:
    heaviest, low, high = 0.0, math.inf, -math.inf
    for t in range(len(places)):
        heaviest = max(heaviest, weight[t])
    for t in range(len(places)):
        if weight[t] >= heaviest / 2:
            low, high = min(low, values[places[t], column]), max(high, values[places[t], column])
    return low, high


def record_old_rows(
    state: DefaultState, output: int, case: Case, verdict: Verdict, wait: int, driving: Flags
) -> None:
    """Put on record the rows that the next review will no longer see."""
    count, rows = int(state.pool.counts[output]), case.model.rows
    start = max(int(state.records.recorded[output]) - count + rows, 0)
    stop = rows + wait + STRIDE - min(state.pool.rings.shape[1], RECORD_LAG)
    if verdict.onset and verdict.finding in (Finding.SHIFTED, Finding.CHANGED):
        stop = verdict.onset
    elif stop > start:
        stop = max(stop, start + RECORD_ROWS)
        if verdict.onset and verdict.finding is Finding.PENDING:
            stop = min(stop, verdict.onset)
    if start + RECORD_ROWS // 2 <= stop <= rows:
        record(state.records, output, case, slice(start, stop), verdict.drift_level, driving)
        state.records.recorded[output] = count - rows + stop


def is_better(memory: LongMemory, old: Flags, new: Flags) -> bool:
    """Over all that is remembered, and by enough to pay for its terms."""
    extra = int(new.sum()) - int(old.sum())
    price = extra * WORTH_KEEPING if extra < 0 else (extra + 0.5 * (old & ~new).any()) * WORTH_ADDING
    return memory.unexplained(old) - memory.unexplained(new) > price


def with_best_curves(
    state: DefaultState, memory: LongMemory, twins: dict[int, int], room: int
) -> Flags | None:
    """The output's terms with one curve in place of its plain twin, or the reverse, if that pays."""
    if not twins:
        return None
    wanted, always = state.reviews.wanted[memory.output], state.reviews.always[memory.output]
    best, most, standing = None, 0.0, memory.unexplained(wanted)
    price = WORTH_A_CURVE * max(CURVE_ROWS / max(memory.rows, RECORD_LAG), 1.0)
    for curve, twin in twins.items():
        curved, straight = wanted.copy(), wanted.copy()
        curved[curve], straight[curve] = True, False
        if twin >= 0:
            curved[twin], straight[twin] = always[twin], True
        if not wanted[curve] and curved.sum() - wanted.sum() <= room:
            left = memory.unexplained(curved) + price
            trial, gain = curved, (memory.unexplained(straight) if left < standing else standing) - left
        elif wanted[curve] and twin >= 0 and not always[curve]:
            trial, gain = straight, standing + WORTH_A_CURVE / 2 - memory.unexplained(straight)
        else:
            continue
        if gain > most:
            best, most = trial, gain
    return best


def without_idlest(state: DefaultState, memory: LongMemory) -> Flags | None:
    """The output's terms less the one that neither the filters nor the long memory would miss."""
    output, published, best = memory.output, state.published, None
    wanted = state.reviews.wanted[output]
    unsure = np.abs(published.coefficient[output]) < SURE * published.sd[output]
    unsure[state.recall.curves] = True  # a curve is fitted to its rows, so the filters always believe it
    if not (idle := (wanted & unsure & ~state.reviews.always[output]).nonzero()[0].tolist()):
        return None
    least = memory.unexplained(wanted) + WORTH_KEEPING
    for term in idle:
        trial = wanted.copy()
        trial[term] = False
        if (left := memory.unexplained(trial)) < least:
            best, least = trial, left
    return best
