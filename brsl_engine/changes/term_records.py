"""What each term's coefficient has been, stretch after stretch, whether or not it was in the equation.

Each stretch of rows gives an estimate with drift allowed for. The record holds their weighted mean, and
how much more they differ from one stretch to the next than their errors explain.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.changes.constants import SLIGHT
from brsl_engine.changes.drift import DriftModel
from brsl_engine.changes.verdicts import Case
from brsl_engine.memory.constants import HORIZON, NEW_LOAD
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles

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
    whole = case.model
    model = DriftModel(whole.design[rows], whole.target[rows], whole.weight[rows])
    model.prior = whole.prior
    fit = model.fit(members, drift_level)
    _, products, squares = model.whiten(fit)
    variances = 1 / (squares + 1 / model.prior)
    coefficients, noise = products * variances, fit.squares / model.rows
    coefficients[members], variances[members] = fit.path[-1], np.abs(fit.covariance.diagonal())
    variances = variances * noise + (SLIGHT / 4) ** 2
    return coefficients * case.gains, variances * case.gains**2, noise


def record(
    records: TermRecords, output: int, case: Case, rows: slice, drift_level: int, driving: Flags
) -> None:
    values, seen, target = (
        case.values[rows, : records.seen.shape[2]],
        records.seen[output],
        case.model.target[rows],
    )
    terms = [term for term in case.terms[case.members[1:]].tolist() if driving[term]]
    if familiar(records, output, values, terms, NEW_LOAD).mean() < 0.5:
        records.sums[output, WEIGHT] *= 1e-6  # the coefficients at other loads are no guide here
    records.proposals[output] *= (discount := math.exp(-len(target) / HORIZON))
    seen[0], seen[1] = np.minimum(seen[0], values.min(0)), np.maximum(seen[1], values.max(0))
    if np.count_nonzero(np.diff(target)) < len(target) // 4:  # stuck or saturated: it shows nothing
        return
    found, variance = (each[1:] for each in estimate(case, rows, case.members, drift_level)[:2])
    sums = records.sums[output][:, case.terms[1:]].astype(np.float64)
    sums[[WEIGHT, EXCESS, PAIRS]] *= discount
    pair = sums[LAST_WEIGHT] / (1 + variance * sums[LAST_WEIGHT])
    sums[EXCESS] += (pair > 0) * (pair * (found - sums[LAST]) ** 2 - 1)
    sums[PAIRS] += 2 * pair
    sums[WEIGHT] += 1 / variance
    sums[MEAN] += (found - sums[MEAN]) / (variance * sums[WEIGHT])
    sums[LAST], sums[LAST_WEIGHT] = found, 1 / variance
    records.sums[output][:, case.terms[1:]] = sums.clip(-1e30, 1e30)


def familiar(records: TermRecords, output: int, values: Singles, terms: list[int], margin: float) -> Flags:
    """The rows in which these terms are all within their recorded range, give or take a share of it."""
    (low, high), values = records.seen[output][:, terms], values[:, terms]
    reach = margin * np.maximum(high - low, 0.0)
    return np.asarray(((values >= low - reach) & (values <= high + reach)).all(1))


def usual_coefficient(records: TermRecords, output: int, term: int) -> tuple[float, float]:
    """What another stretch should give, and the variance of that. A term never worth a look gave zero."""
    sums = records.sums[output, :, term].tolist()
    if not sums[WEIGHT]:
        return 0.0, 0.0
    return sums[MEAN], 1 / sums[WEIGHT] + (max(sums[EXCESS], 0.0) / sums[PAIRS] if sums[PAIRS] else 0.0)


def start_again(records: TermRecords, output: int, term: int, coefficient: float, variance: float) -> None:
    """Its scatter stays, and will take in this jump: a term that keeps coming and going is no news."""
    records.sums[output, [WEIGHT, MEAN], term] = np.clip([1 / variance, coefficient], -1e30, 1e30)
