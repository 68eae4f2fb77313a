"""A regression on one output's recent rows, in which the coefficients follow a random walk.

Drift is what makes a plain regression see terms that are not there. Here it is part of the null
hypothesis: a Kalman filter whitens the rows, and any further effect is tested on what is left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brsl_engine.changes import drift_fit
from brsl_engine.changes.constants import COEFFICIENT_VARIANCE, PROCESS_NOISES, SLOW
from brsl_engine.changes.drift_fit import ERROR, LEVERAGE
from brsl_engine.numerics.compiling import Flags, Floats, Ints


class Fit(NamedTuple):
    """One pass of the filter."""

    members: Ints  # the columns in the model, the intercept first
    drift_level: int
    likelihood: float  # log marginal
    squares: float
    covariance: Floats  # after the last row, in units of the noise variance
    path: Floats  # [rows + 1, members]: the coefficients before each row
    gains: Floats  # [rows, members]
    errors: Floats  # [3, rows]

    def residuals(self, errors: Floats | None = None) -> Floats:
        """The errors, or what is left of them, each scaled to the size of the noise."""
        scaled = (self.errors[ERROR] if errors is None else errors).copy()
        # Only the first rows are excused for the filter's ignorance; a spike in a term is not.
        first = 2 * len(self.members)
        scaled[:first] /= np.sqrt(1 + self.errors[LEVERAGE, :first])
        return scaled


class Whitened(NamedTuple):
    rows: Floats  # [rows and three of zeros, columns and the target]
    products: Floats  # of each column with the target
    squares: Floats


class DriftModel:
    """Standardised rows, oldest first. Column 0 of `design` is the intercept."""

    def __init__(self, design: Floats, target: Floats, weight: Floats) -> None:
        self.design, self.target, self.weight = design, target, weight
        self.rows, self.columns = design.shape
        self.noise = 1.0
        self.prior = 1e6  # a coefficient's variance, in units of the noise's
        self.independence = 1.0  # the share of the rows that counts as evidence

    def fit(self, members: Sequence[int] | Ints, drift_level: int) -> Fit:
        columns, size = np.array(members, np.int64), len(members)
        covariance, path = np.zeros((size, size)), np.zeros((self.rows + 1, size))
        gains, errors = np.empty((self.rows, size)), np.empty((3, self.rows))
        likelihood, squares = drift_fit.run_filter(
            self.design,
            self.target,
            self.weight,
            columns,
            PROCESS_NOISES[drift_level],
            self.prior,
            covariance,
            path,
            gains,
            errors,
        )
        return Fit(columns, drift_level, likelihood, squares, covariance, path, gains, errors)

    def at_best_drift_level(self, fit: Fit) -> Fit:
        """Climb to the most likely level of drift."""
        start = fit
        for step in (1, -1):
            while 0 <= fit.drift_level + step < len(PROCESS_NOISES):
                other = self.fit(fit.members, fit.drift_level + step)
                if not other.likelihood > fit.likelihood:
                    break
                fit = other
            if fit is not start:
                break
        return fit

    def reweigh(self, residuals: Floats) -> None:
        """Weigh down spikes, bursts and noisy stretches."""
        self.noise, self.independence = drift_fit.weigh_residuals(
            residuals, np.sqrt(np.abs(residuals)), self.weight
        )
        self.prior = min(max(COEFFICIENT_VARIANCE / self.noise, COEFFICIENT_VARIANCE), 1e7)

    def whiten(self, fit: Fit, start: int = 0) -> Whitened:
        """What the filter leaves of each column from row `start` on."""
        white = np.zeros((self.rows - start + 3, self.columns + 1))
        carry = np.zeros((len(fit.members) + 2, self.columns))
        drift_fit.whiten(self.design, fit.members, fit.gains, fit.errors, start, carry, white)
        return Whitened(white, carry[-2], carry[-1])

    def locate(self, fit: Fit) -> tuple[int, float]:
        """The likeliest row for a jump in the intercept and one term, and the share of squares it saves."""
        saved, information = np.empty_like(self.design), np.zeros((len(fit.members) + 3, self.columns))
        drift_fit.locate(self.design, fit.members, fit.gains, fit.errors, self.prior, information, saved)
        place = int(saved.argmax())
        return place // self.columns, float(saved.flat[place]) / fit.squares

    def has_slow_column(self) -> bool:
        """Whether some term moves so smoothly that these rows hold only a few independent values of it."""
        return bool((np.diff(self.design, axis=0).var(0) < SLOW * self.design.var(0)).any())

    def twins_of(self, columns: list[int], correlation: float) -> Flags:
        """Which other columns are all but copies of one of these."""
        centred = self.design - self.design.mean(0)
        products, squares = (
            np.einsum("ti,tj->ij", centred[:, columns], centred),
            np.einsum("tj,tj->j", centred, centred),
        )
        alike: Flags = np.any(products**2 > correlation**2 * squares * squares[columns, None], 0)
        alike[columns] = False
        return alike
