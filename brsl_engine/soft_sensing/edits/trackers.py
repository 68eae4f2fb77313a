"""One output's filters, errors and terms' records, in another learner's units."""

import numpy as np

from brsl_engine.changes.term_records import EXCESS, LAST, LAST_WEIGHT, MEAN, PAIRS, WEIGHT
from brsl_engine.default.default_state import DefaultState
from brsl_engine.numerics.compiling import Floats
from brsl_engine.soft_sensing.edits.lineage import Lineage

# The power of a coefficient's units in each plane of its record.
RECORD_POWERS = {WEIGHT: -2, MEAN: 1, LAST: 1, LAST_WEIGHT: -2, EXCESS: 0, PAIRS: -2}


def inherit_filters(new: DefaultState, old: DefaultState, units: Lineage, output: int, source: int) -> None:
    """On those of their terms that the new equation has."""
    bank, theirs, support = new.sparse, old.sparse, new.published.support[output]
    held = theirs.terms[source, : theirs.sizes[source]].tolist()
    terms = [term for term in np.flatnonzero(support).tolist() if units.source[term] in held]
    entries = [0, *(1 + held.index(units.source[term]) for term in terms)]
    at, size = len(support) + output, len(entries)
    gain, offset = _as_filters_see(new, units, output)
    # Terms are measured from the operating level, which the two learners put in slightly different places.
    moved = (offset + gain * old.operating.level[units.source] - new.operating.level)[terms]
    carry = np.diag(np.append(1.0, 1 / gain[terms]))
    carry[0, 1:] = -moved / gain[terms]
    bank.sizes[output], bank.terms[output, : len(terms)] = len(terms), terms
    bank.mean[output] = bank.covariance[output] = 0.0
    bank.mean[output, :, :size] = gain[at] * theirs.mean[source][:, entries] @ carry.T
    bank.mean[output, :, 0] += offset[at]
    covariance = carry @ theirs.covariance[source][:, entries][:, :, entries] @ carry.T
    bank.covariance[output, :, :size, :size] = (covariance + covariance.swapaxes(1, 2)) / 2


def inherit_errors(new: DefaultState, old: DefaultState, units: Lineage, output: int, source: int) -> None:
    """How well each part has predicted, and how wide the intervals have had to be."""
    gain = units.gain[new.published.support.shape[1] + output]
    for own, theirs, power in (
        (new.sparse.innovation_variance, old.sparse.innovation_variance, 2),
        (new.sparse.recent_square, old.sparse.recent_square, 2),
        (new.mixture.loss, old.mixture.loss, 0),
        (new.mixture.long_run_variance, old.mixture.long_run_variance, 2),
        (new.mixture.variance, old.mixture.variance, 2),
        (new.mixture.last_square, old.mixture.last_square, 2),
        (new.mixture.cusum, old.mixture.cusum, 0),
        (new.regimes.variance, old.regimes.variance, 2),
        (new.regimes.width, old.regimes.width, 0),
        (new.recall.offset, old.recall.offset, 1),
    ):
        own[output] = theirs[source] * gain**power


def inherit_records(
    new: DefaultState, old: DefaultState, units: Lineage, output: int, source: int, same_equation: bool
) -> None:
    """Beside other terms a coefficient is another, so then its record starts again."""
    count = new.published.support.shape[1]
    at, kept = count + output, np.flatnonzero(units.known[:count])
    new.regimes.shown[output] = units.offset[at] + units.gain[at] * old.regimes.shown[source]
    new.records.proposals[output] = old.records.proposals[source]
    if not same_equation:
        return
    gain, _ = _as_filters_see(new, units, output)
    ratio = gain[at] / gain[kept]
    for plane, power in RECORD_POWERS.items():
        sums = old.records.sums[source, plane, units.source[kept]] * ratio**power
        new.records.sums[output, plane, kept] = sums.clip(-1e30, 1e30)
    seen = units.offset[kept] + units.gain[kept] * old.records.seen[source][:, units.source[kept]]
    new.records.seen[output][:, kept] = np.where(units.gain[kept] > 0, seen, seen[::-1])


def _as_filters_see(new: DefaultState, units: Lineage, output: int) -> tuple[Floats, Floats]:
    """A curve's column holds its shape, which is in the output's units."""
    gain, offset = units.gain.copy(), units.offset.copy()
    gain[new.recall.curves], offset[new.recall.curves] = gain[new.published.support.shape[1] + output], 0.0
    return gain, offset
