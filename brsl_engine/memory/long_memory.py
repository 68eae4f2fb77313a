"""One output's long memory: it takes rows in, a block at a time, and keeps `Recall` up to date.

Rows are the pool's: terms, then outputs, in calibration units.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from brsl_engine.memory.constants import (
    FAR,
    FIRST_SMOOTHNESS,
    HORIZON,
    JITTER,
    KEPT_AFTER_CHANGE,
    LEAST_NOISE,
    LEAST_PRECISION,
    NOISE_ROWS,
    OUTLIER,
    PATIENCE,
    STRANGE_WEIGHT,
)
from brsl_engine.memory.knots import better_grid, evaluate, hats, positions, spanning
from brsl_engine.memory.recall import Recall
from brsl_engine.memory.regression import Solution, Sums, keep_signs
from brsl_engine.memory.roots import sum_with_root, take_root
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles


class Remembered(NamedTuple):
    root: Singles  # [outputs, triangle]: of the weighted sums over [1, plain terms, knots, output]
    precision: Floats  # [outputs, places]
    smoothness: Floats  # [outputs, curves]
    noise: Floats  # [outputs]: the share of the variance that the last fit left
    usual_square: Floats  # [outputs]: of the errors on rows not yet taken in
    strange: Ints  # [outputs]: the length of the present run of strange rows
    taken: Ints  # [outputs]: the count of rows when it last took some in


def new_remembered(recall: Recall) -> Remembered:
    (outputs, places), (_, curves, knots) = recall.terms.shape, recall.shapes.shape
    size = places + curves * knots + 2
    return Remembered(
        root=np.zeros((outputs, size * (size + 1) // 2), np.float32),
        precision=np.ones((outputs, places)),
        smoothness=np.full((outputs, curves), FIRST_SMOOTHNESS),
        noise=np.ones(outputs),
        usual_square=np.ones(outputs),
        strange=np.zeros(outputs, np.int64),
        taken=np.zeros(outputs, np.int64),
    )


class LongMemory:
    """A view of one output's part of the state, for the length of one review."""

    def __init__(self, kept: Remembered, recall: Recall, output: int, signs: Floats) -> None:
        self.kept, self.recall, self.output, self.signs = kept, recall, output, signs
        self.terms, self.grid = recall.terms[output], recall.grid[output]
        self.at, self.knots = len(signs) + output, recall.shapes.shape[2]
        self.size = len(self.terms) + len(recall.curves) * self.knots + 2

    @property
    def rows(self) -> float:
        """How many rows' worth it holds."""
        return float(self.kept.root[self.output, 0]) ** 2

    @cached_property
    def sums(self) -> Sums:
        return Sums(self._moments(1.0, np.zeros((0, self.size))), len(self.terms), self.knots)

    def errors(self, rows: Floats) -> Floats:
        weights = self.recall.weights[self.output]
        errors: Floats = rows[:, self.at] - weights[0] - (rows[:, self.terms] * weights[1:]).sum(1)
        for term, effect, grid in zip(
            self.recall.curves, self.recall.effects[self.output], self.grid, strict=True
        ):
            errors -= evaluate(effect, grid, rows[:, term])
        return errors

    def start(self, rows: Floats, weight: Floats) -> None:
        """Forget everything, and begin with these rows."""
        kept, output = self.kept, self.output
        kept.precision[output], kept.smoothness[output], kept.noise[output] = 1.0, FIRST_SMOOTHNESS, 0.1
        low, high = np.quantile(rows, [0.05, 0.95], axis=0)
        weight = weight * self._nearness(rows, (low + high) / 2, (high - low) / 2)
        near = rows[weight >= weight.max() / 2]
        for curve, term in enumerate(self.recall.curves):
            self._move_knots(curve, spanning(near[:, term].min(), near[:, term].max(), self.knots))
        design, robust = self._design(rows), weight
        for _ in range(4):
            self._keep(self._moments(0.0, design * np.sqrt(robust)[:, None]))
            self._refit()
            squares = self.errors(rows) ** 2
            usual = float(np.minimum(squares, np.quantile(squares, 0.9)).mean()) * 1.5
            kept.usual_square[output] = usual = max(usual, LEAST_NOISE)
            robust = np.minimum(weight, OUTLIER**2 * usual / (squares + 1e-300))
        kept.strange[output] = 0

    def take_in(self, rows: Floats, weight: Floats) -> None:
        """Rows count for less the stranger they are, unless strange rows have outlasted the familiar."""
        kept, output, sums = self.kept, self.output, self.sums
        squares, limit = self.errors(rows) ** 2, OUTLIER**2 * kept.usual_square[output]
        level, spread = np.zeros((2, rows.shape[1]))
        level[self.terms], spread[self.terms] = sums.mean[: sums.places], sums.sd[: sums.places]
        spread[self.recall.curves] = self.grid[:, 1] * (self.knots - 1) / 4
        level[self.recall.curves] = self.grid[:, 0] + 2 * spread[self.recall.curves]
        nearness = self._nearness(rows, level, spread)
        familiar = nearness * limit / np.maximum(squares, limit)
        strange = np.sort(familiar)[len(rows) // 2] < STRANGE_WEIGHT
        kept.strange[output] = strange * (kept.strange[output] + len(rows))
        if kept.strange[output] > min(sums.rows, PATIENCE):
            return self.start(rows, weight)
        rate = min(len(rows) / min(sums.rows + len(rows), NOISE_ROWS), 1.0) * (0.02 if strange else 1.0)
        kept.usual_square[output] += rate * (np.minimum(squares, limit).mean() - kept.usual_square[output])
        kept.usual_square[output] = max(kept.usual_square[output], LEAST_NOISE)
        for curve, term in enumerate(self.recall.curves):
            occupancy = sums.mean[sums.knots_of(curve)] * sums.rows
            if (grid := better_grid(self.grid[curve], occupancy, rows[nearness > 0.5, term])) is not None:
                self._move_knots(curve, grid)
        design = self._design(rows) * np.sqrt(np.minimum(weight, familiar))[:, None]
        self._keep(self._moments(math.exp(-len(rows) / HORIZON), design))
        return self._refit()

    def fade(self, rows: Floats) -> None:
        """The plant has changed to that of these rows, which have yet to be taken in."""
        self._keep(self._moments(KEPT_AFTER_CHANGE, np.zeros((0, self.size))))
        usual = self.kept.usual_square
        usual[self.output] = max(usual[self.output], float(np.median(self.errors(rows) ** 2)))
        self.kept.precision[self.output], self.kept.strange[self.output] = 1.0, 0

    def admit(self, wanted: Flags, level: Floats) -> None:
        """Give each wanted term the place of the least useful. It is taken to have stood at its level."""
        missing, precision = wanted.copy(), self.kept.precision[self.output]
        missing[self.terms] = missing[self.recall.curves] = False
        if not missing.any():
            return
        moments = self._moments(1.0, np.zeros((0, self.size)))
        for term in missing.nonzero()[0][: (~wanted[self.terms]).sum()]:
            place = int(np.where(wanted[self.terms], -1.0, precision).argmax())
            self.terms[place], precision[place] = term, 1.0
            moments[place + 1] = level[term] * moments[0]
            moments[:, place + 1] = level[term] * moments[:, 0]
        self._keep(moments)
        self._refit()

    def unexplained(self, support: Flags) -> float:
        """The log of the variance that these terms leave, over all that is remembered."""
        return self.sums.unexplained(self._fit(support))

    def reshape(self, support: Flags) -> None:
        """Fit the curves in the equation beside its other terms alone."""
        curves = support[self.recall.curves].nonzero()[0]
        if len(curves):
            sums, shapes = self.sums, self.recall.shapes[self.output]
            tables = self._fit(support).coefficients[-len(curves) * self.knots :] * sums.sd[-1]
            for curve, table in zip(curves.tolist(), tables.reshape(-1, self.knots), strict=True):
                # The filters' intercepts fit the old shape, so the new one keeps its mean.
                shapes[curve] = table + ((shapes[curve] - table) * sums.mean[sums.knots_of(curve)]).sum()

    def _fit(self, support: Flags) -> Solution:
        kept, plain = self.kept, support[self.terms].nonzero()[0]
        curves = support[self.recall.curves].nonzero()[0].tolist()
        smoothness = {curve: float(kept.smoothness[self.output, curve]) for curve in curves}
        precision = np.full(len(plain), LEAST_PRECISION)
        return self.sums.solve(plain, precision, smoothness, kept.noise[self.output])

    def _refit(self) -> None:
        kept, output, sums, places = self.kept, self.output, self.sums, len(self.terms)
        precision, smoothness, noise = kept.precision[output], kept.smoothness[output], kept.noise[output]
        fit = sums.solve(np.arange(places), precision, dict(enumerate(smoothness.tolist())), noise)
        sums.better_priors(fit, precision, smoothness, noise)
        kept.noise[output] = min(fit.noise * sums.rows / max(sums.rows - fit.freedom, 1.0), 1.0)
        coefficients = keep_signs(fit, self.signs[self.terms]) * sums.per_sd[:-1] * sums.sd[-1]
        weights = self.recall.weights[output]
        weights[0], weights[1:] = sums.mean[-1] - (coefficients * sums.mean[:-1]).sum(), coefficients[:places]
        self.recall.effects[output] = coefficients[places:].reshape(-1, self.knots)

    def _nearness(self, rows: Floats, level: Floats, spread: Floats) -> Floats:
        """1 for a row whose terms are all within reach. A term that has never moved may go anywhere."""
        terms = np.append(self.terms, self.recall.curves)
        reach = FAR * np.where(spread[terms] > 0, spread[terms], 1e3)
        nearness: Floats = (np.abs(rows[:, terms] - level[terms]) / reach).max(1, initial=1.0) ** -4.0
        return nearness

    def _design(self, rows: Floats) -> Floats:
        pairs = zip(self.recall.curves, self.grid, strict=True)
        knots = [hats(rows[:, term], grid, self.knots) for term, grid in pairs]
        return np.column_stack([np.ones(len(rows)), rows[:, self.terms], *knots, rows[:, self.at]])

    def _move_knots(self, curve: int, grid: Floats) -> None:
        """The rows remembered are taken to have lain on the old knots."""
        moments, old = self._moments(1.0, np.zeros((0, self.size))), self.grid[curve].copy()
        first = 1 + len(self.terms) + curve * self.knots
        part, carry = slice(first, first + self.knots), hats(positions(old, self.knots), grid, self.knots)
        moments[part] = np.einsum("ik,ij->kj", carry, moments[part])
        moments[:, part] = np.einsum("ji,ik->jk", moments[:, part], carry)
        self._keep(moments)
        for tables in (self.recall.effects, self.recall.shapes):
            tables[self.output, curve] = evaluate(
                tables[self.output, curve], old, positions(grid, self.knots)
            )
        self.grid[curve] = grid

    def _moments(self, keep: float, design: Floats) -> Floats:
        room, moments = np.empty((len(design) + self.size + 3, self.size)), np.empty((self.size, self.size))
        room[: len(design)] = design
        sum_with_root(self.kept.root[self.output], keep, room, len(design), moments)
        return moments

    def _keep(self, moments: Floats) -> None:
        self.sums = Sums(moments, len(self.terms), self.knots)
        jitter = JITTER * np.abs(moments.diagonal())
        take_root(moments + np.diag(jitter), jitter / 2, self.kept.root[self.output])
