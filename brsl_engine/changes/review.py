"""Whether a settled support has changed: locate the onset, then judge the rows after it."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.changes.constants import (
    AMPLE_ROWS,
    DECISIVE,
    DECISIVE_IF_GRADUAL,
    EXCITED,
    FADED_REVIEWS,
    FEWEST_SIDE_ROWS,
    JUMPED,
    PROCESS_NOISES,
    SLIGHT,
    TWINS,
    UPHEAVAL,
    WORTH_A_LOOK,
)
from brsl_engine.changes.drift import DriftModel, Fit
from brsl_engine.changes.jumps import Explanation, Jumps
from brsl_engine.changes.selection import Columns, select
from brsl_engine.numerics.compiling import Flags


class Finding(Enum):
    QUIET = auto()
    DOUBTFUL = auto()  # nothing to confirm, but worth another look soon
    PENDING = auto()  # something has happened, and more rows may tell what
    SHIFTED = auto()  # the same terms, with new coefficients
    CHANGED = auto()


class Verdict(NamedTuple):
    finding: Finding
    drift_level: int
    onset: int = 0  # a row of the model; 0 if the change was gradual
    members: tuple[int, ...] = ()  # the new support, if CHANGED
    leaving: tuple[tuple[int, float, float], ...] = ()  # column, and its coefficient and sd at the onset


def judge(
    model: DriftModel,
    known: Columns,
    members: list[int],
    drift_level: int,
    fading: NDArray[np.int8],
    window: int,
) -> Verdict:
    """`drift_level` is the last quiet review's; `fading` has a count for each member, and is updated."""
    best = model.fit(members, drift_level, climb=True)
    fit = model.at_level(best, min(drift_level, best.drift_level))  # a change passes for fast drift
    onset, saved = model.locate(fit)
    evidence = -model.rows / 2 * math.log(max(1 - saved, 1e-12))
    gradual = _judge_fading(model, known, best, fading)
    if gradual.finding is Finding.CHANGED or not evidence > WORTH_A_LOOK:
        return gradual
    if model.rows - onset < FEWEST_SIDE_ROWS:
        return Verdict(Finding.PENDING, drift_level, onset)
    known.cost[model.twins_of(members[1:], TWINS)] = math.inf
    if onset >= FEWEST_SIDE_ROWS:
        return _judge_jump(model, known, fit, best.drift_level, onset, window)
    return _judge_all_rows(model, known, best, drift_level) or gradual


def _judge_all_rows(model: DriftModel, known: Columns, fit: Fit, drift_level: int) -> Verdict | None:
    """For a change with no onset among these rows: one that crept in, or came with an upheaval."""
    if model.rows < AMPLE_ROWS:
        return Verdict(Finding.PENDING, drift_level)
    members, needed = fit.members.tolist(), DECISIVE_IF_GRADUAL / model.independence
    known.fixed[members] |= ~_excited(model, known, members)
    chosen = select(model, known, members, fit.drift_level, needed, needed, moves=3)
    if set(chosen.members) == set(members):
        return Verdict(Finding.DOUBTFUL, drift_level) if chosen.lead < 0 else None
    last = model.fit(chosen.members, chosen.drift_level).coefficients
    if any(abs(last[i]) < SLIGHT for i, column in enumerate(chosen.members) if column not in members):
        return None
    return Verdict(Finding.CHANGED, chosen.drift_level, 0, tuple(chosen.members))


def _judge_jump(
    model: DriftModel, known: Columns, fit: Fit, fastest: int, onset: int, window: int
) -> Verdict:
    members, drift_level = fit.members.tolist(), fit.drift_level
    jumps = Jumps(model, known, [fit], onset)
    first = jumps.explain()
    if (evidence := jumps.credibility(first) * (first.odds - jumps.odds_of_none)) < JUMPED:
        doubtful = evidence > 0 and first.jumped.any()  # an empty explanation gains nothing but rounding
        return Verdict(Finding.DOUBTFUL, drift_level) if doubtful else Verdict(Finding.QUIET, fastest)
    # The rows after a change have been weighed down as noisy, which is cautious. Weigh them again
    # by what the first explanation leaves, so that they can tell the rivals apart.
    model.reweigh(jumps.residuals(first))
    levels = range(max(drift_level - 1, 0), min(max(fastest, drift_level + 1) + 1, len(PROCESS_NOISES)))
    fit = model.fit(members, drift_level)
    onset = model.locate(fit)[0]
    if not FEWEST_SIDE_ROWS <= onset <= model.rows - FEWEST_SIDE_ROWS:
        return Verdict(Finding.PENDING, drift_level, onset)
    jumps = Jumps(model, known, [model.at_level(fit, each) for each in levels], onset)
    best = jumps.explain()
    share = jumps.credibility(best)
    if share * (best.odds - jumps.odds_of_none) < JUMPED:
        return Verdict(Finding.DOUBTFUL, drift_level)
    age = model.rows - onset
    if _is_upheaval(model, onset):
        return Verdict(Finding.SHIFTED if age >= AMPLE_ROWS else Finding.PENDING, drift_level, onset)
    support, undecided = list(members), False
    for column in sorted(np.flatnonzero(best.jumped).tolist(), key=lambda column: column not in members):
        if not _is_structural(model, known, best, column, onset):
            continue
        rivals = np.arange(model.columns) == column
        if column not in members:
            rivals |= model.twins_of([column], TWINS)
            rivals[members] = False
        changed = [kept for kept in support if kept != column] if column in members else [*support, column]
        if share * (best.odds - jumps.explain(rivals).odds) < DECISIVE:
            undecided = True
        elif known.allow(changed):
            support = changed
    if support != members and (not undecided or age >= AMPLE_ROWS):  # wait a little, to tell it in one event
        before = best.table.fit.coefficients_before(onset)
        leaving = tuple((c, float(before[i]), best.sd(c)) for i, c in enumerate(members) if c not in support)
        return Verdict(Finding.CHANGED, drift_level, onset, tuple(support), leaving)
    expiring = onset < AMPLE_ROWS and age > window
    return Verdict(Finding.SHIFTED if expiring else Finding.PENDING, drift_level, onset)


def _is_upheaval(model: DriftModel, onset: int) -> bool:
    """A shutdown, a restart or a failed sensor: the rows before say nothing of the rows after."""
    before, after = (np.sort(part)[len(part) // 2] for part in (model.weight[:onset], model.weight[onset:]))
    return bool(max(before, after) > UPHEAVAL * min(before, after))


def _is_structural(model: DriftModel, known: Columns, best: Explanation, column: int, onset: int) -> bool:
    """Whether a jump brings a term in at a size that matters, or takes one to zero, while the term moves."""
    if known.fixed[column]:
        return False
    fit, step, sd = best.table.fit, best.steps[column], best.sd(column)
    moving, usual = float(model.design[onset:, column].std()), known.usual[column]
    if column not in fit.members:
        return bool(moving > EXCITED / 2 * usual and abs(step) * max(moving, min(usual, 1.0)) > SLIGHT)
    before = fit.coefficients_before(onset)[fit.members.tolist().index(column)]
    after = 0.0 if (before + step) * known.sign[column] < 0 else abs(before + step)
    gone = after < max(3 * sd, 0.1 * abs(before)) and after + 2 * sd < 0.4 * abs(before)
    return bool(gone and moving > EXCITED * usual)


def _judge_fading(model: DriftModel, known: Columns, fit: Fit, fading: NDArray[np.int8]) -> Verdict:
    """Remove a term that has surely been without effect for a long time. It must have been moving."""
    members, noise = fit.members.tolist(), math.sqrt(fit.squares / model.rows)
    coefficients, variances = fit.coefficients.tolist(), fit.variances.tolist()
    signs, former, counts = known.sign.tolist(), known.former.tolist(), fading.tolist()
    for place, column in enumerate(members):
        size = 0.0 if coefficients[place] * signs[column] < 0 else abs(coefficients[place])
        sd = noise * math.sqrt(variances[place])
        absent = size < 2.5 * sd and size + 2 * sd < former[column] / 2 and not known.fixed[column]
        absent = absent and _excited(model, known, members)[place]
        fading[place] = counts[place] = counts[place] + 1 if absent else 0
        if counts[place] >= FADED_REVIEWS:
            fading[place] = FADED_REVIEWS
            return Verdict(
                Finding.CHANGED, fit.drift_level, 0, tuple(kept for kept in members if kept != column)
            )
    return Verdict(Finding.DOUBTFUL if any(counts) else Finding.QUIET, fit.drift_level)


def _excited(model: DriftModel, known: Columns, members: list[int]) -> Flags:
    """Which members move enough to show that they have no effect.

    None does while the plant is at rest, its output and some term idle: a product of noises may still move.
    """
    moving: Flags = model.design[-AMPLE_ROWS:, members].std(0) > EXCITED / 2 * known.usual[members]
    return moving & bool(moving[1:].all() or model.target[-AMPLE_ROWS:].std() > EXCITED / 2)
