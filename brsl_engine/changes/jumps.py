"""What happened at an onset: the best set of coefficients to have jumped there, and its rivals."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from brsl_engine.changes.constants import MEMBER_COST
from brsl_engine.changes.drift import DriftModel, Fit
from brsl_engine.changes.drift_fit import PRECISION
from brsl_engine.changes.selection import Columns
from brsl_engine.changes.stepwise import climb, tabulate
from brsl_engine.numerics.compiling import Flags, Floats


class JumpMoments(NamedTuple):
    """The evidence at one level of drift."""

    fit: Fit
    white: Floats
    moments: Floats


class Explanation(NamedTuple):
    odds: float  # log posterior, on the scale of `Fit.likelihood`
    table: JumpMoments
    jumped: Flags
    swept: Floats

    @property
    def steps(self) -> Floats:
        return np.where(self.jumped, self.swept[:-1, -1], 0.0)

    def sd(self, column: int) -> float:
        return math.sqrt(
            abs(self.swept[column, column] * self.swept[-1, -1]) / len(self.table.fit.fits.trace)
        )


class Jumps:
    """The explanations of a jump at row `onset`, over several levels of drift."""

    def __init__(self, model: DriftModel, known: Columns, fits: Iterable[Fit], onset: int) -> None:
        self.model, self.onset = model, onset
        self.tables = [self._tabulate(fit, known.origin) for fit in fits]
        present = np.zeros(model.columns, np.bool_)
        present[self.tables[0].fit.members] = True
        self.cost, self.sign = np.where(present, MEMBER_COST, known.cost), np.where(present, 0.0, known.sign)
        # A stepwise search can stick, so it starts from no jump, from the intercept's, and from all.
        self.starts = (np.zeros_like(present), np.arange(model.columns) == 0, present)

    @property
    def odds_of_none(self) -> float:
        return max(table.fit.likelihood for table in self.tables)

    def explain(self, without: Flags | None = None) -> Explanation:
        """The best explanation, leaving out the columns marked in `without`."""
        cost = self.cost if without is None else np.where(without, math.inf, self.cost)
        found, rows, prior = [], self.model.rows, self.model.prior
        for table in self.tables:
            for start in self.starts:
                swept, jumped = table.moments.copy(), np.zeros(len(cost), np.bool_)
                gain = climb(swept, start, cost, self.sign, rows, prior, jumped)
                found.append(Explanation(table.fit.likelihood + gain, table, jumped, swept))
        return max(found, key=lambda explanation: explanation.odds)

    def residuals(self, explanation: Explanation) -> Floats:
        """What an explanation leaves of the filter's errors."""
        fit, white, _ = explanation.table
        jumped = explanation.jumped.nonzero()[0]
        explained = (white[:, jumped] * explanation.swept[jumped, -1]).sum(1)
        return fit.residuals(explained / np.sqrt(fit.traced(PRECISION)[self.onset :]))

    def credibility(self, explanation: Explanation) -> float:
        """The factor by which to discount log odds, for residuals that are correlated or noisier of late."""
        squares = self.model.weight * self.residuals(explanation) ** 2
        late = squares[self.onset :]
        ratio = squares.sum() / len(squares) / (late.sum() / len(late) + 1e-300)
        return self.model.independence * min(float(ratio), 1.0)

    def _tabulate(self, fit: Fit, origin: Floats) -> JumpMoments:
        white, size = self.model.whiten(fit, self.onset), self.model.columns + 1
        moments = np.empty((size, size))
        tabulate(white, origin, self.model.prior, fit.squares, moments)
        return JumpMoments(fit, white, moments)
