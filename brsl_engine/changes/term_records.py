"""What each term's coefficient has been, stretch after stretch, whether or not it was in the equation.

Each stretch of rows gives an estimate with drift allowed for. The record holds their weighted mean, and
how much more they differ from one stretch to the next than their errors explain.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.changes.constants import SLIGHT
from brsl_engine.changes.verdicts import Case
from brsl_engine.memory.constants import HORIZON, NEW_LOAD
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles, compiled, entry_point

WEIGHT, MEAN, LAST, LAST_WEIGHT, EXCESS, PAIRS = range(6)  # the planes of `TermRecords.sums`


class TermRecords(NamedTuple):
    """In calibration units."""

    sums: Singles  # [outputs, 6, terms]
    seen: Singles  # [outputs, 2, terms]: each term's lowest and highest value
    recorded: Ints  # [outputs]: the count of rows up to which they are in the record
    proposals: Floats  # [outputs]: how many times reviews have asked for other terms, discounted by age


def new_term_records(outputs: int, terms: int) -> TermRecords:
    seen = np.empty((outputs, 2, terms), np.float32)
    seen[:, 0], seen[:, 1] = np.inf, -np.inf
    return TermRecords(
        np.zeros((outputs, 6, terms), np.float32), seen, np.zeros(outputs, np.int64), np.zeros(outputs)
    )


def estimate(case: Case, rows: slice, members: list[int], drift_level: int) -> tuple[Floats, Floats, float]:
    """Each column's coefficient on these rows and its variance, and the variance of the residuals.

    A column outside `members` is estimated as if it alone were added.
    """
    model = case.model.part(rows)
    fit = model.fit(members, drift_level)
    sums, noise = model.whitened_sums(fit), fit.squares / model.rows
    _to_estimates(sums, fit.members, fit.coefficients, fit.variances, model.prior, noise, case.gains)
    return sums[0], sums[1], noise


@entry_point
def _to_estimates(
    sums: Floats, members: Ints, found: Floats, variances: Floats, prior: float, noise: float, gains: Floats
) -> None:
    for j in range(len(gains)):
        sums[1, j] = 1 / (sums[1, j] + 1 / prior)
        sums[0, j] *= sums[1, j]
    for i in range(len(members)):
        sums[0, members[i]], sums[1, members[i]] = found[i], variances[i]
    for j in range(len(gains)):
        sums[0, j], sums[1, j] = (
            sums[0, j] * gains[j],
            (sums[1, j] * noise + (SLIGHT / 4) ** 2) * gains[j] ** 2,
        )


def record(
    records: TermRecords, output: int, case: Case, rows: slice, drift_level: int, driving: Flags
) -> None:
    places, own, sums = case.places[rows], case.terms[1 : len(case.members)], records.sums[output]
    known = familiar(records, output, case.values, places, own[driving[own]], NEW_LOAD)
    if 2 * np.count_nonzero(known) < len(places):
        sums[WEIGHT] *= 1e-6  # the coefficients at other loads are no guide here
    records.proposals[output] *= (discount := math.exp(-len(places) / HORIZON))
    moves = _widen(records.seen[output], case.values, places, case.model.target[rows])
    if moves >= len(places) // 4:  # stuck or saturated, it would show nothing
        found, variances, _ = estimate(case, rows, case.members, drift_level)
        _add_stretch(sums, case.terms, found, variances, discount)


@entry_point
def _widen(seen: Singles, values: Singles, places: Ints, target: Floats) -> int:
    """Take these rows into each term's range. Returns how often the target moves."""
    low, high, moves = seen[0], seen[1], 0
    for t in range(len(places)):
        row = values[places[t]]
        for term in range(len(low)):
            low[term], high[term] = min(low[term], row[term]), max(high[term], row[term])
        moves += t > 0 and target[t] != target[t - 1]
    return moves


@entry_point
def _add_stretch(sums: Singles, terms: Ints, found: Floats, variances: Floats, discount: float) -> None:
    for j in range(1, len(terms)):
        own, variance = sums[:, terms[j]], variances[j]
        pair, weight = (
            own[LAST_WEIGHT] / (1 + variance * own[LAST_WEIGHT]),
            discount * own[WEIGHT] + 1 / variance,
        )
        own[EXCESS] = _single(discount * own[EXCESS] + (pair > 0) * (pair * (found[j] - own[LAST]) ** 2 - 1))
        own[PAIRS], own[WEIGHT] = _single(discount * own[PAIRS] + 2 * pair), _single(weight)
        own[MEAN] = _single(own[MEAN] + (found[j] - own[MEAN]) / (variance * weight))
        own[LAST], own[LAST_WEIGHT] = _single(found[j]), _single(1 / variance)


@compiled
def _single(value: float) -> float:
    """Within the range of single precision."""
    return min(max(value, -1e30), 1e30)


def familiar(
    records: TermRecords, output: int, values: Singles, places: Ints, terms: Ints, margin: float
) -> Flags:
    """The rows in which these terms are all within their recorded range, give or take a share of it."""
    inside = np.empty(len(places), np.bool_)
    _mark_inside(records.seen[output], values, places, terms, margin, inside)
    return inside


@entry_point
def _mark_inside(
    seen: Singles, values: Singles, places: Ints, terms: Ints, margin: float, inside: Flags
) -> None:
    for t in range(len(places)):
        inside[t] = True
    for term in terms:
        reach = margin * max(seen[1, term] - seen[0, term], 0.0)
        for t in range(len(places)):
            inside[t] &= seen[0, term] - reach <= values[places[t], term] <= seen[1, term] + reach


def usual_coefficient(records: TermRecords, output: int, term: int) -> tuple[float, float]:
    """What another stretch should give, and the variance of that. A term never worth a look gave zero."""
    sums = records.sums[output, :, term].tolist()
    if not sums[WEIGHT]:
        return 0.0, 0.0
    return sums[MEAN], 1 / sums[WEIGHT] + (max(sums[EXCESS], 0.0) / sums[PAIRS] if sums[PAIRS] else 0.0)


def start_again(records: TermRecords, output: int, term: int, coefficient: float, variance: float) -> None:
    """Its scatter stays, and will take in this jump: a term that keeps coming and going is no news."""
    records.sums[output, [WEIGHT, MEAN], term] = np.clip([1 / variance, coefficient], -1e30, 1e30)
