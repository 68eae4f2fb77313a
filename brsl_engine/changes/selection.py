"""Which terms explain all the rows under review: a local search on the drift model's likelihood."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brsl_engine.changes.constants import USUAL_DRIFT_LEVEL, WEAKEST
from brsl_engine.changes.drift import DriftModel, Fit
from brsl_engine.numerics.compiling import Flags, Floats


@dataclass
class Columns:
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
        return sum(not self.held[column] for column in members[1:]) <= self.room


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
        standing = model.at_best_drift_level(model.fit(members, drift_level))
        drift_level = standing.drift_level
        rivals = [(_odds(fit, known), fit.members.tolist()) for fit in _neighbours(model, known, standing)]
        odds, best = max(rivals, key=lambda rival: rival[0], default=(-math.inf, members))
        gain = odds - _odds(standing, known)
        if not gain > (to_add if len(best) >= len(members) else to_remove):
            break
        members = best
        model.reweigh(model.fit(members, max(drift_level, USUAL_DRIFT_LEVEL)).residuals())
    return Selection(members, drift_level, -gain)


def _neighbours(model: DriftModel, known: Columns, standing: Fit) -> list[Fit]:
    """The best addition, and for each of the weakest terms its removal and its best replacement."""
    members, drift_level = standing.members.tolist(), standing.drift_level
    strength = standing.path[-1] ** 2 / (np.abs(standing.covariance.diagonal()) + 1e-300)
    strength[standing.path[-1] * known.sign[members] < 0] = 0.0
    weakest = [members[place] for place in strength.argsort(kind="stable") if not known.fixed[members[place]]]
    removals = [
        model.fit([kept for kept in members if kept != out], drift_level) for out in weakest[:WEAKEST]
    ]
    fits = list(removals)
    for base in (standing, *removals):
        grown = [*base.members.tolist(), _best_addition(model, known, base, members)]
        if grown[-1] and known.allow(grown):
            fits.append(model.fit(grown, drift_level))
            if base is standing and drift_level:  # a missing term passes for drift
                fits.append(model.fit(grown, drift_level - 1))
    return fits


def _best_addition(model: DriftModel, known: Columns, base: Fit, excluded: list[int]) -> int:
    """The column that gains most if its coefficient is steady, or 0 if none may join."""
    _, products, squares = model.whiten(base)
    gains = model.rows / 2 / base.squares * products**2 / (squares + 1 / model.prior) - known.cost
    gains[products * known.sign < 0] = gains[excluded] = -math.inf
    return int(gains.round(6).argmax())  # rounded, so that the first of two copies always wins


def _odds(fit: Fit, known: Columns) -> float:
    """A term of the wrong sign counts against its model more than any fit can count for it."""
    odds, middle = fit.likelihood, len(fit.path) // 2
    for place, column in enumerate(fit.members.tolist()):
        if not known.fixed[column]:
            odds -= known.cost[column]
            if known.sign[column] and known.sign[column] * fit.path[middle:, place].sum() < 0:
                odds -= 1e9
    return float(odds)
