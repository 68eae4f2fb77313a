"""Which terms explain all the rows under review: a local search on the drift model's likelihood."""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.changes.constants import USUAL_DRIFT_LEVEL, WEAKEST
from brsl_engine.changes.drift import DriftModel, Fit
from brsl_engine.changes.drift_errors import whiten
from brsl_engine.changes.drift_fit import (
    COEFFICIENTS,
    ERROR,
    GAINS,
    LIKELIHOOD,
    PRIOR,
    SQUARES,
    VARIANCES,
    DriftRows,
    Fits,
    choose,
    new_fits,
    run_filters,
)
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, pinned
from brsl_engine.numerics.lanes import LANES


class Columns(NamedTuple):
    """What is known beforehand of each column under review."""

    fixed: Flags  # may not leave the support
    held: Flags  # in the equation whatever this output decides, because the support is shared
    cost: Floats  # log prior odds against being in the support; infinite if it may not join
    sign: Floats  # that its coefficient must have, or 0
    origin: Floats  # add this to the column to measure the term from its own zero
    usual: Floats  # the term's usual standard deviation, in the column's units
    former: Floats  # the size of its coefficient when it was announced, likewise
    room: int  # for terms that are not held

    def allow(self, members: list[int]) -> bool:
        return _unheld(self.held, np.array(members)) <= self.room


class Selection(NamedTuple):
    members: list[int]
    drift_level: int
    lead: float  # in log odds, over the nearest rival; negative if that was better, but not by enough


def select(
    model: DriftModel,
    known: Columns,
    members: list[int],
    drift_level: int,
    to_add: float,
    to_remove: float,
    moves: int,
) -> Selection:
    """Make the best addition, removal or swap for as long as it gains the log odds asked of it."""
    gain = 0.0
    for _ in range(moves):
        standing = model.fit(members, drift_level, climb=True)
        drift_level = standing.drift_level
        gain, best = _best_neighbour(model, known, standing)
        if not gain > (to_add if len(best) >= len(members) else to_remove):
            break
        members = best
        model.reweigh(model.fit(members, max(drift_level, USUAL_DRIFT_LEVEL)).residuals())
    return Selection(members, drift_level, -gain)


def _best_neighbour(model: DriftModel, known: Columns, standing: Fit) -> tuple[float, list[int]]:
    """The log odds that it gains, and its members."""
    most = len(standing.members) + 1
    best, carry = np.empty(most, np.int64), np.empty((most + 3, model.columns))
    trials = new_fits(model.rows, most)
    gain, size = _try_neighbours(model.arrays, known, standing.fits, standing.lane, trials, carry, best)
    return gain, best[:size].tolist()


@pinned
def _try_neighbours(
    rows: DriftRows, known: Columns, standing: Fits, lane: int, trials: Fits, carry: Floats, best: Ints
) -> tuple[float, int]:
    """First the removal of each of the weakest terms; then the best addition, and their best replacements."""
    members, level = standing.members[lane, : standing.sizes[lane]], standing.levels[lane]
    size, highest, removals = 0, -math.inf, _choose_removals(known, standing, lane, trials)
    for adding in range(2):
        if adding:
            for trial in range(removals + 1):
                fits, base = (trials, trial) if trial < removals else (standing, lane)
                added = _best_addition(rows, known, fits, base, members, carry)
                kept = fits.members[base, : fits.sizes[base]]
                choose(trials, trial, kept, level, 0, added)
                if trial == removals and level:  # a missing term passes for drift
                    choose(trials, trial + 1, kept, level - 1, 0, added)
                    trials.sizes[trial + 1] *= added > 0
                trials.sizes[trial] *= added > 0
        run_filters(rows, trials)
        for trial in range(LANES):
            odds = _odds(known, trials, trial)
            if trials.sizes[trial] and (odds > highest or not size):
                size, highest = trials.sizes[trial], odds
                for place in range(size):
                    best[place] = trials.members[trial, place]
    return highest - _odds(known, standing, lane), size


@compiled
def _choose_removals(known: Columns, standing: Fits, lane: int, trials: Fits) -> int:
    members, ends = standing.members[lane, : standing.sizes[lane]], standing.ends[lane]
    floor, last = -1.0, -1
    for trial in range(WEAKEST):
        least, weakest = math.inf, -1
        for place in range(len(members)):
            coefficient = ends[COEFFICIENTS, place]
            strength = coefficient**2 / (ends[VARIANCES, place] + 1e-300)
            strength = 0.0 if coefficient * known.sign[members[place]] < 0 else strength
            untried = strength > floor or (strength == floor and place > last)
            if untried and strength < least and not known.fixed[members[place]]:
                least, weakest = strength, place
        if weakest < 0:
            return trial
        floor, last = least, weakest
        choose(trials, trial, members, standing.levels[lane], members[weakest], 0)
    return WEAKEST


@compiled
def _best_addition(
    rows: DriftRows, known: Columns, fits: Fits, lane: int, excluded: Ints, carry: Floats
) -> int:
    """The column that gains most if its coefficient is steady, or 0 if none may join."""
    members, (count, columns) = fits.members[lane, : fits.sizes[lane]], rows.design.shape
    whiten(rows.design, members, fits.trace, lane, np.intp(0), carry, carry[:0])  # type: ignore[arg-type]
    for column in excluded:
        carry[-2, column] = math.nan
    best, most, scale = 0, -math.inf, count / 2 / fits.scores[SQUARES, lane]
    for column in range(columns):
        product = carry[-2, column]
        gain = scale * product**2 / (carry[-1, column] + 1 / rows.scales[PRIOR]) - known.cost[column]
        if gain > most + 1e-6 and not product * known.sign[column] < 0:  # the first of two copies wins
            best, most = column, gain
    return best if _unheld(known.held, members) + (not known.held[best]) <= known.room else 0


@compiled
def _unheld(held: Flags, members: Ints) -> int:
    count = 0
    for place in range(1, len(members)):
        count += not held[members[place]]
    return count


@compiled
def _odds(known: Columns, fits: Fits, lane: int) -> float:
    """A term of the wrong sign over the later rows costs its model more than any fit can gain."""
    odds, trace = fits.scores[LIKELIHOOD, lane], fits.trace
    for place in range(fits.sizes[lane]):
        column, coefficient, total = fits.members[lane, place], 0.0, 0.0
        if not known.fixed[column]:
            for t in range(len(trace) if known.sign[column] else 0):
                coefficient += trace[t, GAINS + place, lane] * trace[t, ERROR, lane]
                total += coefficient * (t + 1 >= (len(trace) + 1) // 2)
            odds -= known.cost[column] + 1e9 * (known.sign[column] * total < 0)
    return float(odds)
