"""A regression on one output's recent rows, in which the coefficients follow a random walk.

Drift is what makes a plain regression see terms that are not there. Here it is part of the null
hypothesis: a Kalman filter whitens the rows, and any further effect is tested on what is left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brsl_engine.changes import drift_errors
from brsl_engine.changes.constants import NEIGHBOURS, PROCESS_NOISES, SLOW
from brsl_engine.changes.drift_fit import (
    COEFFICIENTS,
    ERROR,
    GAINS,
    INDEPENDENCE,
    LIKELIHOOD,
    NOISE,
    PRIOR,
    SQUARES,
    VARIANCES,
    DriftRows,
    Fits,
    fit_rows,
    new_fits,
)
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.numerics.lanes import LANES

_FIRST_SCALES, _NO_ROWS = np.array([1.0, 1e6, 1.0]), np.empty((0, 0))


class Fit(NamedTuple):
    """One pass of the filter."""

    members: Ints  # the columns in the model, the intercept first
    drift_level: int
    likelihood: float  # log marginal
    squares: float
    fits: Fits  # the passes that were run with it
    lane: int

    @classmethod
    def among(cls, fits: Fits, lane: int, members: Ints) -> "Fit":
        likelihood, squares = fits.scores.item(LIKELIHOOD, lane), fits.scores.item(SQUARES, lane)
        return cls(members, fits.levels.item(lane), likelihood, squares, fits, lane)

    @property
    def coefficients(self) -> Floats:
        """After the last row."""
        return self.fits.ends[self.lane, COEFFICIENTS, :]

    @property
    def variances(self) -> Floats:
        """Of those, in units of the noise variance."""
        return self.fits.ends[self.lane, VARIANCES, :]

    def traced(self, what: int) -> Floats:
        """`ERROR` or `PRECISION`, for each row."""
        return self.fits.trace[:, what, self.lane]

    def coefficients_before(self, row: int) -> Floats:
        trace = self.fits.trace[:row, :, self.lane]
        found: Floats = (trace[:, GAINS:] * trace[:, ERROR, None]).sum(0)
        return found

    def residuals(self, explained: Floats | None = None) -> Floats:
        """The errors, less what has been `explained` of the last of them, scaled to the size of the noise."""
        errors = self.traced(ERROR).copy()
        if explained is not None:
            errors[-len(explained) :] -= explained
        drift_errors.scale_errors(errors, self.fits.trace, self.lane, len(self.members))
        return errors


class DriftModel:
    """Standardised rows, oldest first, in C order. Column 0 of `design` is the intercept."""

    def __init__(
        self, design: Floats, target: Floats, weight: Floats, scales: Floats = _FIRST_SCALES
    ) -> None:
        self.design, self.target, self.weight = design, target, weight
        self.rows, self.columns = design.shape
        self.arrays = DriftRows(design, target, weight, scales.copy(), PROCESS_NOISES)

    @property
    def noise(self) -> float:
        return self.arrays.scales.item(NOISE)

    @property
    def prior(self) -> float:
        """A coefficient's variance, in units of the noise's."""
        return self.arrays.scales.item(PRIOR)

    @property
    def independence(self) -> float:
        """The share of the rows that counts as evidence."""
        return self.arrays.scales.item(INDEPENDENCE)

    def part(self, rows: slice) -> "DriftModel":
        return DriftModel(self.design[rows], self.target[rows], self.weight[rows], self.arrays.scales)

    def fit(self, members: Sequence[int] | Ints, drift_level: int, climb: bool = False) -> Fit:
        """At this level of drift; or, with `climb`, at the likeliest that can be climbed to from it."""
        columns, fits = np.array(members, np.int64), new_fits(self.rows, len(members))
        return Fit.among(fits, fit_rows(self.arrays, fits, columns, drift_level, climb), columns)

    def at_level(self, fit: Fit, drift_level: int) -> Fit:
        """The same members at another level, which is free if it was run beside `fit`."""
        lane = fit.lane + drift_level - fit.drift_level
        return (
            Fit.among(fit.fits, lane, fit.members)
            if 0 <= lane < LANES
            else self.fit(fit.members, drift_level)
        )

    def reweigh(self, residuals: Floats) -> None:
        """Weigh down spikes, bursts and noisy stretches."""
        roots = np.zeros(self.rows + 2 * NEIGHBOURS)
        drift_errors.weigh_residuals(residuals, roots, self.weight, self.arrays.scales)

    def whiten(self, fit: Fit, start: int) -> Floats:
        """What the filter leaves of each column from row `start` on, and last its own errors."""
        white = np.empty((self.rows - start, self.columns + 1))
        carry = np.empty((len(fit.members) + 3, self.columns))
        drift_errors.whiten(self.design, fit.members, fit.fits.trace, fit.lane, start, carry, white)
        return white

    def whitened_sums(self, fit: Fit) -> Floats:
        """Of what it leaves of each column: the products with its errors, and the squares."""
        carry = np.empty((len(fit.members) + 3, self.columns))
        drift_errors.whiten(self.design, fit.members, fit.fits.trace, fit.lane, 0, carry, _NO_ROWS)
        return carry[-2:]

    def locate(self, fit: Fit) -> tuple[int, float]:
        """The likeliest row for a jump in the intercept and one term, and the share of squares it saves."""
        sums = np.zeros((len(fit.members) + 5, self.columns))
        onset, saved = drift_errors.locate(
            self.design, fit.members, fit.fits.trace, fit.lane, self.prior, sums
        )
        return onset, saved / fit.squares

    def has_slow_column(self) -> bool:
        """Whether some term moves so smoothly that these rows hold only a few independent values of it."""
        return drift_errors.has_slow_column(self.design, SLOW)

    def twins_of(self, columns: list[int], correlation: float) -> Flags:
        """Which other columns are all but copies of one of these."""
        sums, alike = np.empty((3, self.columns)), np.zeros(self.columns, np.bool_)
        drift_errors.mark_twins(self.design, np.array(columns, np.int64), correlation, sums, alike)
        return alike
