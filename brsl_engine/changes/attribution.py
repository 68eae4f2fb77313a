"""Whether the terms that a review would add or remove mean that the plant has changed."""

from typing import NamedTuple

import numpy as np

from brsl_engine.changes.constants import FEWEST_SIDE_ROWS
from brsl_engine.changes.review import Verdict
from brsl_engine.changes.term_records import TermRecords, estimate, familiar, usual_coefficient
from brsl_engine.changes.verdicts import Case
from brsl_engine.memory.constants import (
    ABSENT,
    DEPARTED,
    FEWEST_FAMILIAR,
    MOST_UNUSUAL,
    OUTSIDE,
    RESTLESS,
    UNUSUAL,
)
from brsl_engine.numerics.compiling import Flags, Floats, Ints


class Attribution(NamedTuple):
    departure: float  # the long memory's error variance since the onset, over the new equation's
    changed: dict[int, tuple[float, float]]  # the terms that the plant gained or lost: coefficient, variance


def attribute(
    records: TermRecords, output: int, case: Case, verdict: Verdict, errors: Floats, driving: Flags
) -> Attribution:
    """`errors` are the long memory's on the case's rows. `driving` marks the terms that read no output."""
    since, columns = slice(verdict.onset, None), sorted({*case.members, *verdict.members})
    found, variances, noise = estimate(case, since, columns, verdict.drift_level)
    variances /= case.model.independence
    terms = [term for term in case.terms[columns[1:]].tolist() if driving[term]]
    weight, errors = case.model.weight, errors / case.output_spread
    departure = _mean_square(errors, weight, since, since) / noise
    # Nothing is known of other loads, so the long memory must fail at a familiar one too.
    at_home = familiar(records, output, case.values, case.places[since], np.array(terms, np.int64), OUTSIDE)
    known = verdict.onset + at_home.nonzero()[0]
    before = slice(max(verdict.onset - FEWEST_SIDE_ROWS, 0), verdict.onset) if verdict.onset else known
    if len(known) < FEWEST_FAMILIAR or not (
        min(departure, _mean_square(errors, weight, known, before) / noise) > DEPARTED
    ):
        return Attribution(departure, {})
    # Where reviews keep wanting other terms, the plant obeys no one equation, and it takes more to convince.
    changed, limit = {}, min(UNUSUAL + RESTLESS * records.proposals[output], MOST_UNUSUAL)
    for column in sorted(set(case.members) ^ set(verdict.members)):
        term, now, variance = int(case.terms[column]), float(found[column]), float(variances[column])
        usual, scatter = usual_coefficient(records, output, term)
        absent, present = (now, usual) if column in case.members else (usual, now)
        is_zero = column in case.members or abs(absent) < ABSENT * abs(present)
        if is_zero and abs(absent) < abs(present) and (now - usual) ** 2 > limit**2 * (variance + scatter):
            changed[term] = now, variance
    return Attribution(departure, changed)


def _mean_square(errors: Floats, weight: Floats, rows: slice | Ints, reference: slice | Ints) -> float:
    """Of the errors in `rows`, about their mean in `reference`."""
    centre = (weight * errors)[reference].sum() / weight[reference].sum()
    return float((weight[rows] * (errors[rows] - centre) ** 2).mean())
