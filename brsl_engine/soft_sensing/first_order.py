"""Dynamics for a sampled output: one that is measured too rarely for its own lags ever to be known.

Regressing such an output on its own predictions feeds every error back, and can run away. So it is
given one lag, whose pole `a` is fixed at calibration:

    y[t] = a * y[t-1] + (1 - a) * f(terms[t])

For two measurements n rows apart this says, with no stand-in at all, that

    (y[t] - a^n * y[t-n]) / (1 - a^n) = f(the terms of those n rows, averaged with weights a^k)

and that is the row which the learner is given. It learns `f`, the steady state.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.numerics.compiling import Flags, Floats, entry_point
from brsl_engine.results import INITIAL, Change, Coefficient, OutputEquation, Prediction
from brsl_engine.soft_sensing.constants import FEWEST_TRIALS, TRIAL_BYTES
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.expression import Read, reads_of

# A pole is 1 - 2^-octave. Averages are kept for a few poles, and interpolated for the rest.
KEPT_OCTAVES = np.linspace(0, 10, 16)
TRIED_OCTAVES = np.linspace(0, 10, 101)
TRIAL_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles; taken as straight, a curve would pass for a slow pole
RIDGES = np.logspace(-6, 1, 15)[:, None]


@entry_point
def average_rows(terms: Floats, weights: Floats, averages: Floats) -> None:
    """averages[i] is the mean of the complete rows of `terms` under weights[i], which start at the last."""
    for index in range(len(weights)):
        average, total = averages[index], 0.0
        average[:] = 0.0
        for back in range(len(terms)):
            row, weight, check = terms[len(terms) - 1 - back], weights[index, back], 0.0
            for value in row:
                check += value
            if weight != 0 and np.isfinite(check):
                total += weight
                for term in range(len(row)):
                    average[term] += weight * row[term]
        for term in range(len(average)):
            average[term] /= total


def pole_of(octave: Floats) -> Floats:
    return 1 - 2.0**-octave


class FirstOrder:
    """Translates between one sampled output and the steady state that the learner holds for it."""

    def __init__(self, dictionary: Dictionary, output: int, calibration: int) -> None:
        name, self.names = dictionary.outputs[output], dictionary.names
        trees, self._curves = dictionary._trees, dictionary._curves
        self.own = np.array([any(read.channel == name for read in reads_of(tree)) for tree in trees])
        lagging = Read(name, 1) in trees and name not in dictionary.angles  # angles cannot be averaged
        self.lag = trees.index(Read(name, 1)) if lagging else None
        self.nominal, self.scale = dictionary.scaling.get(name, (0.0, 1.0))
        self.calibration, self.row_bytes = calibration, 8 * len(KEPT_OCTAVES) * len(trees)
        # Terms that read the output are shown to the learner at these values, so it finds no use for them.
        self.frozen: Floats = np.zeros(0)
        self.pole, self.pole_sd, self.noise_ratio = np.nan, 0.0, 1.0
        self.trials: list[tuple[int, float, float, float, Floats]] = []  # step, y, y before, n, averages

    @property
    def wanted(self) -> int:
        """The number of results on which the pole is chosen."""
        return min(self.calibration, max(FEWEST_TRIALS, TRIAL_BYTES // self.row_bytes))

    def most_bytes(self) -> int:
        return max(self.wanted, len(self.trials)) * (self.row_bytes + 32) + 8 * len(self.names) + 1024

    def lessons(
        self, step: int, terms: Floats, value: float, before: float | None
    ) -> tuple[Floats, Floats, list[int]]:
        """From the terms of the rows since `before` was measured: the terms, targets and steps to learn."""
        if not len(self.frozen):
            self.frozen = terms[-1, self.own]
        chosen = not np.isnan(self.pole)
        poles = np.array([self.pole]) if chosen else pole_of(KEPT_OCTAVES)
        weights = np.repeat(poles[:, None], len(terms), 1)
        weights[:, 0] = 1
        averages = np.empty((len(poles), len(self.names)))
        average_rows(terms, weights.cumprod(1), averages)
        rows_apart, before = (np.inf, 0.0) if before is None else (float(len(terms)), before)
        if chosen:
            carried = self.pole**rows_apart
            return self.freeze(averages), np.array([(value - carried * before) / (1 - carried)]), [step]
        if np.abs([value, before, *averages.ravel()]).max() < LARGEST:
            self.trials.append((step, value, before, rows_apart, averages))
        return self._choose_pole() if len(self.trials) >= self.wanted else (averages[:0], np.zeros(0), [])

    def freeze(self, terms: Floats) -> Floats:
        """A copy of these rows as the learner is to see them; an incomplete row stays incomplete."""
        shown = terms.copy()
        shown[:, self.own] = np.where(np.isfinite(terms[:, self.own]), self.frozen, np.nan)
        return shown

    def one_step(self, steady: Prediction, output: int) -> Floats:
        """The learner's forecast with its spread scaled to one row; the mean is for the caller to replace."""
        return np.array(steady)[:, :, output] * self.noise_ratio

    def weights(self, steady: Floats) -> Floats:
        weights = (1 - self.pole) * steady
        weights[-1] += (weights[:-1][self.own] * self.frozen).sum() + self.pole * self.nominal
        weights[:-1][self.own] = 0
        if self.lag is not None:
            weights[self.lag] = self.pole * self.scale
        return weights

    def equation(self, steady: OutputEquation) -> OutputEquation:
        weights = np.zeros(len(self.names) + 1)
        weights[[self.names.index(term.term) for term in steady.terms]] = [
            t.coefficient for t in steady.terms
        ]
        weights[-1] = steady.intercept
        return OutputEquation(
            steady.output,
            float(self.weights(weights)[-1]),
            steady.noise_sd * self.noise_ratio,
            self._scaled(steady.terms) + self._lag_terms(),
        )

    def change(self, steady: Change) -> Change:
        support = [name for name in steady.support if not self.own[self.names.index(name)]]
        first = steady.kind == INITIAL and not steady.refined
        return steady._replace(
            added=self._scaled(steady.added) + (self._lag_terms() if first else ()),
            removed=self._scaled(steady.removed),
            support=(*support, *(term.term for term in self._lag_terms())),
        )

    def saved(self) -> dict[str, NDArray[Any]]:
        return {
            "frozen": self.frozen,
            "fit": np.array([self.pole, self.pole_sd, self.noise_ratio]),
            "steps": np.array([trial[0] for trial in self.trials], np.int64),
            "results": np.array([trial[1:4] for trial in self.trials]),
            "averages": np.array([trial[4] for trial in self.trials]),
        }

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.frozen = arrays["frozen"]
        self.pole, self.pole_sd, self.noise_ratio = arrays["fit"].tolist()
        columns = arrays["steps"].tolist(), arrays["results"].tolist(), arrays["averages"]
        self.trials = [(step, *results, averages) for step, results, averages in zip(*columns, strict=True)]

    def _scaled(self, terms: tuple[Coefficient, ...]) -> tuple[Coefficient, ...]:
        share = 1 - self.pole
        return tuple(
            term._replace(coefficient=share * term.coefficient, sd=share * term.sd)
            for term in terms
            if not self.own[self.names.index(term.term)]
        )

    def _lag_terms(self) -> tuple[Coefficient, ...]:
        if self.lag is None or self.pole == 0:
            return ()
        return (Coefficient(self.names[self.lag], self.pole * self.scale, self.pole_sd * self.scale),)

    def _choose_pole(self) -> tuple[Floats, Floats, list[int]]:
        """Take the pole under which a ridge regression on the other terms predicts best."""
        from scipy.interpolate import CubicSpline

        steps, values, befores, rows_apart, averages = map(np.array, zip(*self.trials, strict=True))
        self.trials = []
        between = CubicSpline(KEPT_OCTAVES, np.eye(len(KEPT_OCTAVES)))
        octaves = TRIED_OCTAVES if self.lag is not None else TRIED_OCTAVES[:1]
        poles = pole_of(octaves)

        def rows_for(index: int) -> tuple[Floats, Floats, Floats]:
            carried = poles[index] ** rows_apart
            terms = np.einsum("k,nkp->np", between(octaves[index]), averages)
            return terms, (values - carried * befores) / (1 - carried), 1 - carried

        def errors_for(index: int, kept: Flags) -> Floats:
            terms, targets, weights = rows_for(index)
            curved = terms[kept][:, self._curves]
            bends = (
                [np.maximum(curved, knots) for knots in np.quantile(curved, TRIAL_KNOTS, axis=0)]
                if curved.size
                else []
            )
            return left_out_errors(
                np.hstack([terms[kept][:, ~self.own], *bends]), targets[kept], weights[kept]
            )

        # Leave out spikes, and then results that the best fit misses by far, as a mistyped lab value.
        kept = _ordinary(averages[:, -1, ~self.own], 10) & _ordinary(values[:, None], 2)
        kept &= np.isinf(rows_apart) | _ordinary(befores[:, None], 2)
        kept |= kept.sum() < len(kept) / 2
        for last_pass in (False, True):
            sizes = np.abs([errors_for(index, kept) for index in range(len(poles))])
            losses = (sizes**2).mean(1) + 1e-300
            if not last_pass:
                kept[kept] = sizes[losses.argmin()] <= 8 * np.median(sizes[losses.argmin()])
        likelihood = np.exp(kept.sum() / 2 * (np.log(losses.min()) - np.log(losses)))
        # No lag at all, unless the data clearly prefers one.
        best = 0 if likelihood[0] > 0.02 else int(likelihood.argmax())
        self.pole = float(poles[best])
        grid_variance = ((1 - self.pole) * np.log(2) * TRIED_OCTAVES[1]) ** 2 / 12
        self.pole_sd = float(
            np.sqrt(np.average((poles - self.pole) ** 2, weights=likelihood) + grid_variance)
        )
        terms, targets, weights = rows_for(best)
        # A target carries the noise of n rows, each faded by the pole, over 1 - a^n.
        self.noise_ratio = float(np.median(weights * np.sqrt((1 - self.pole**2) / (1 - (1 - weights) ** 2))))
        return self.freeze(terms), targets, steps.tolist()


def left_out_errors(terms: Floats, targets: Floats, weights: Floats) -> Floats:
    """Weighted leave-one-out errors of the best of several ridge regressions with an intercept."""
    share = weights**2 / (weights**2).sum()
    design = (terms - share @ terms) * weights[:, None]
    response = (targets - share @ targets) * weights
    lengths = np.linalg.norm(design, axis=0)
    varying = lengths > 1e-10 * np.linalg.norm(terms * weights[:, None], axis=0)
    basis, singular, _ = np.linalg.svd(design[:, varying] / lengths[varying], full_matrices=False)
    shrinkage = singular**2 / (singular**2 + RIDGES)
    residuals = response - (shrinkage * (response @ basis)) @ basis.T
    errors: Floats = residuals / np.maximum(1 - share - shrinkage @ (basis**2).T, 1e-9)
    return np.asarray(errors[(errors**2).sum(1).argmin()])


def _ordinary(rows: Floats, margin: float) -> Flags:
    """The rows with no value further from its column's bulk than `margin` times the bulk's width."""
    low, high = np.quantile(rows, [0.05, 0.95], axis=0)
    far = (high > low) & (np.abs(rows - (low + high) / 2) > margin * (high - low))
    return np.asarray(~far.any(1))
