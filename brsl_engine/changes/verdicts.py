"""What one review concludes, given what the earlier ones did."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.changes.constants import (
    CLEAR_LEAD,
    DECISIVE_IF_GRADUAL,
    FEWEST_SIDE_ROWS,
    MOST_WINDOWS,
    PATIENT_WINDOWS,
    SLOW_TERM_WINDOWS,
)
from brsl_engine.changes.drift import DriftModel
from brsl_engine.changes.review import Finding, Verdict, judge
from brsl_engine.changes.selection import Columns, select
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles
from brsl_engine.tracking.constants import STRIDE

WAITS = {Finding.QUIET: 8 * STRIDE, Finding.DOUBTFUL: 2 * STRIDE}


class Case(NamedTuple):
    """Column 0 is the intercept; then come the output's confirmed terms, then Algorithm 1's candidates."""

    model: DriftModel
    known: Columns
    members: list[int]  # the columns now in the model
    terms: Ints  # the term in each column; for the intercept, a filler
    units: Floats  # what turns each column's coefficient into its raw term's
    latest: float  # the mean square of the model's last errors, in the filters' units
    values: Singles  # the pool's
    places: Ints  # of the rows in it
    gains: Floats  # what turns each column's coefficient into calibration units
    output_spread: float  # by which the target was divided


class ReviewMemory(NamedTuple):
    """What the reviews carry from one to the next. Counts are of an output's own rows."""

    wanted: Flags  # [outputs, terms]: each output's confirmed terms; a shared support is their union
    always: Flags  # [outputs, terms]
    proposed: Flags  # [outputs, terms]: the terms that the last review would have added or removed
    fading: NDArray[np.int8]  # [outputs, terms]: reviews in a row at which the term had no effect
    former: Floats  # [outputs, terms, 2]: the coefficient and sd to report if the term leaves
    since: Ints  # [outputs]: the count at the latest onset; earlier rows are not reviewed
    drift_level: Ints  # [outputs]: of the drift, at the latest quiet review
    steady_since: Ints  # [outputs]: the count when the first support last moved
    ready: Flags  # [outputs]: whether it has been steady and clear for long enough
    calibrated_at: Ints  # [outputs]


def settle(memory: ReviewMemory, output: int, count: int, case: Case, window: int) -> tuple[Verdict, int]:
    """Before the initial event, a support follows the evidence silently. Also returns the rows to wait.

    The longer it has stood, the more it takes to add a term: by the end, as much as it would afterwards.
    """
    needed = DECISIVE_IF_GRADUAL * min((count - memory.steady_since.item(output)) / (3 * window), 1.0)
    chosen = select(
        case.model, case.known, case.members, int(memory.drift_level[output]), needed, 0.0, moves=4
    )
    moved = set(chosen.members) != set(case.members)
    if moved:
        memory.steady_since[output] = count
    steady, waited = count - memory.steady_since.item(output), count - memory.calibrated_at.item(output)
    memory.ready[output] = waited >= MOST_WINDOWS * window or (
        steady >= window
        and (chosen.lead > CLEAR_LEAD or waited >= PATIENT_WINDOWS * window)
        and (count >= SLOW_TERM_WINDOWS * window or not case.model.has_slow_column())
    )
    verdict = Verdict(
        Finding.CHANGED if moved else Finding.QUIET, chosen.drift_level, 0, tuple(chosen.members)
    )
    return verdict, 2 * STRIDE if steady < 2 * STRIDE or window < 6 * STRIDE else 4 * STRIDE


def confirm(memory: ReviewMemory, output: int, case: Case, window: int) -> tuple[Verdict, int]:
    """Afterwards, a change stands when two reviews in a row come to it. Also returns the rows to wait."""
    model, known, members, terms = case[:4]
    drift_level, last = memory.drift_level.item(output), memory.proposed[output].copy()
    memory.proposed[output], target = False, model.target
    if model.rows < 2 or target[-2] == target[-1] or target[0] == target[1]:
        if (target[-FEWEST_SIDE_ROWS:] == target[-1]).all():  # stuck or saturated: these rows show nothing
            return Verdict(Finding.SHIFTED, drift_level, max(model.rows - FEWEST_SIDE_ROWS, 0)), STRIDE
        if (freed := int((target != target[0]).argmax())) >= FEWEST_SIDE_ROWS:
            return Verdict(Finding.SHIFTED, drift_level, freed), STRIDE
    if model.rows < 2 * FEWEST_SIDE_ROWS:
        return Verdict(Finding.PENDING, drift_level), STRIDE
    counts, own = memory.fading[output], terms[: len(members)]
    fading = counts[own]
    verdict = judge(model, known, members, drift_level, fading, window)
    counts[own[1:]] = fading[1:]
    if verdict.finding is not Finding.CHANGED:
        return verdict, WAITS.get(
            verdict.finding, STRIDE if model.rows - verdict.onset < 6 * STRIDE else 2 * STRIDE
        )
    memory.proposed[output, terms[list(set(members) ^ set(verdict.members))]] = True
    if not _is_second_sighting(last, memory.proposed[output]):
        return Verdict(Finding.PENDING, drift_level, verdict.onset), STRIDE
    memory.proposed[output], memory.fading[output] = False, 0
    return verdict, STRIDE


def _is_second_sighting(last: Flags, proposed: Flags) -> bool:
    return bool((last == proposed).all())
