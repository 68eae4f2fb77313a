"""One output's long memory: it takes rows in, a block at a time, and keeps `Recall` up to date.

Rows are the pool's: terms, then outputs, in calibration units.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.memory.constants import (
    FIRST_SMOOTHNESS,
    HORIZON,
    KEPT_AFTER_CHANGE,
    LEAST_NOISE,
    LEAST_PRECISION,
    NOISE_ROWS,
    OUTLIER,
    PATIENCE,
)
from brsl_engine.memory.knots import better_grid, evaluate, hats, positions, spanning
from brsl_engine.memory.new_rows import fill_design, find_errors, find_nearness, weigh_strange
from brsl_engine.memory.recall import Recall
from brsl_engine.memory.regression import better_priors, read_weights, solve
from brsl_engine.memory.sums import Sums, add_products, new_sums, rows_in, standardise, take_root, unpack_root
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

    def __init__(self, kept: Remembered, recall: Recall, output: int, signs: Ints) -> None:
        self.kept, self.recall, self.output, self.signs = kept, recall, output, signs
        self.terms, self.grid = recall.terms[output], recall.grid[output]
        self.at, self.knots = len(signs) + output, recall.shapes.shape[2]
        self.size = len(self.terms) + len(recall.curves) * self.knots + 2
        self._sums: Sums | None = None

    @property
    def rows(self) -> float:
        """How many rows' worth it holds."""
        return self.kept.root.item(self.output, 0) ** 2

    @property
    def sums(self) -> Sums:
        if self._sums is None:
            sums = self._sums = new_sums(self.size)
            unpack_root(self.kept.root[self.output], sums.table)
            add_products(sums.table, 0.0, sums.work, sums.moments)
            self._standardise(sums)
        return self._sums

    def errors(self, rows: Floats) -> Floats:
        recall, output, errors = self.recall, self.output, np.empty(len(rows))
        weights, effects = recall.weights[output], recall.effects[output]
        find_errors(rows, self.at, self.terms, weights, recall.curves, self.grid, effects, errors)
        return errors

    def start(self, rows: Floats, weight: Floats) -> None:
        """Forget everything, and begin with these rows."""
        kept, output, nearness = self.kept, self.output, np.ones(len(rows))
        kept.precision[output], kept.smoothness[output], kept.noise[output] = 1.0, FIRST_SMOOTHNESS, 0.1
        terms = np.concatenate([self.terms, self.recall.curves])
        low, high = quantiles(rows[:, terms], 0.05, 0.95)
        find_nearness(rows, terms, (low + high) / 2, (high - low) / 2, nearness)
        robust = weight = weight * nearness
        for curve, term in enumerate(self.recall.curves):
            near = rows[weight >= weight.max() / 2, term]
            self._move_knots(curve, spanning(near.min(), near.max(), self.knots))
        for _ in range(4):
            self._add(rows, robust, 0.0)
            self._refit()
            squares = self.errors(rows) ** 2
            usual = float(np.minimum(squares, *quantiles(squares, 0.9)).sum()) / len(rows) * 1.5
            kept.usual_square[output] = usual = max(usual, LEAST_NOISE)
            robust = np.minimum(weight, OUTLIER**2 * usual / (squares + 1e-300))
        kept.strange[output] = 0

    def take_in(self, rows: Floats, weight: Floats) -> None:
        """Rows count for less the stranger they are, unless strange rows have outlasted the familiar."""
        kept, output, count, held = self.kept, self.output, len(rows), rows_in(self.sums.moments)
        nearness, familiar, usual = self._nearness(rows), weight.copy(), kept.usual_square.item(output)
        strange, square = weigh_strange(self.errors(rows), nearness, usual, familiar)
        kept.strange[output] = run = strange * (kept.strange.item(output) + count)
        if run > min(held, PATIENCE):
            return self.start(rows, weight)
        rate = min(count / min(held + count, NOISE_ROWS), 1.0) * (0.02 if strange else 1.0)
        kept.usual_square[output] = max(usual + rate * (square - usual), LEAST_NOISE)
        for curve, term in enumerate(self.recall.curves.tolist()):
            occupancy = self.sums.moments[0, 1:][self._knots_of(curve)]
            if (grid := better_grid(self.grid[curve], occupancy, rows, term, nearness))[1]:
                self._move_knots(curve, grid)
        self._add(rows, familiar, math.exp(-count / HORIZON))
        return self._refit()

    def fade(self, rows: Floats) -> None:
        """The plant has changed to that of these rows, which have yet to be taken in."""
        self.sums.moments[:] *= KEPT_AFTER_CHANGE
        self._keep()
        usual = self.kept.usual_square
        usual[self.output] = max(usual[self.output], float(np.median(self.errors(rows) ** 2)))
        self.kept.precision[self.output], self.kept.strange[self.output] = 1.0, 0

    def admit(self, wanted: Flags, level: Floats) -> None:
        """Give each wanted term the place of the least useful. It is taken to have stood at its level."""
        missing, precision = wanted.copy(), self.kept.precision[self.output]
        missing[self.terms] = missing[self.recall.curves] = False
        if not np.count_nonzero(missing):
            return
        moments = self.sums.moments
        for term in missing.nonzero()[0][: (~wanted[self.terms]).sum()]:
            place = int(np.where(wanted[self.terms], -1.0, precision).argmax())
            self.terms[place], precision[place] = term, 1.0
            moments[place + 1] = level[term] * moments[0]
            moments[:, place + 1] = level[term] * moments[:, 0]
        self._keep()
        self._refit()

    def unexplained(self, support: Flags) -> float:
        """The log of the variance that these terms leave, with a charge that allows for correlated rows."""
        left, freedom, _ = self._fit(support)
        return math.log(left) + 6 * freedom / rows_in(self.sums.moments)

    def reshape(self, support: Flags) -> None:
        """Fit the curves in the equation beside its other terms alone."""
        curves = support[self.recall.curves].nonzero()[0]
        if len(curves):
            sums, shapes = self.sums, self.recall.shapes[self.output]
            tables = self._fit(support)[2][-len(curves) * self.knots :] * sums.sd[-1]
            for curve, table in zip(curves.tolist(), tables.reshape(-1, self.knots), strict=True):
                # The filters' intercepts fit the old shape, so the new one keeps its mean.
                shapes[curve] = table + ((shapes[curve] - table) * sums.mean[self._knots_of(curve)]).sum()

    def _knots_of(self, curve: int) -> slice:
        return slice(len(self.terms) + curve * self.knots, len(self.terms) + (curve + 1) * self.knots)

    def _fit(self, support: Flags) -> tuple[float, float, Floats]:
        """The share of the variance left, the effective number of parameters, and the coefficients."""
        kept, sums, plain, curved = self.kept, self.sums, support[self.terms], support[self.recall.curves]
        columns = np.concatenate([plain, curved.repeat(self.knots)]).nonzero()[0]
        precision, smoothness = (
            np.full(np.count_nonzero(plain), LEAST_PRECISION),
            kept.smoothness[self.output],
        )
        scores = solve(sums, columns, precision, smoothness[curved], self.knots, kept.noise.item(self.output))
        return *scores, sums.solution[: len(columns), len(columns)]

    def _refit(self) -> None:
        kept, output, sums, rows = self.kept, self.output, self.sums, rows_in(self.sums.moments)
        priors = kept.precision[output], kept.smoothness[output], self.knots, kept.noise.item(output)
        left, freedom = solve(sums, np.arange(self.size - 2), *priors)
        better_priors(sums.solution, sums.sd, *priors)
        kept.noise[output] = min(left * rows / max(rows - freedom, 1.0), 1.0)
        read_weights(sums, self.signs, self.terms, self.recall.weights[output], self.recall.effects[output])

    def _nearness(self, rows: Floats) -> Floats:
        """1 for a row whose terms are all within reach of those remembered."""
        nearness = np.ones(len(rows))
        find_nearness(rows, self.terms, self.sums.mean, self.sums.sd, nearness)
        if len(self.grid):
            spread = self.grid[:, 1] * (self.knots - 1) / 4
            find_nearness(rows, self.recall.curves, self.grid[:, 0] + 2 * spread, spread, nearness)
        return nearness

    def _move_knots(self, curve: int, grid: tuple[float, float]) -> None:
        """The rows remembered are taken to have lain on the old knots. New rows must be added next."""
        moments, old, new = self.sums.moments, self.grid[curve].copy(), np.array(grid)
        first = 1 + self._knots_of(curve).start
        part, carry = slice(first, first + self.knots), hats(positions(old, self.knots), new, self.knots)
        moments[part] = np.einsum("ik,ij->kj", carry, moments[part])
        moments[:, part] = np.einsum("ji,ik->jk", moments[:, part], carry)
        for tables in (self.recall.effects, self.recall.shapes):
            tables[self.output, curve] = evaluate(tables[self.output, curve], old, positions(new, self.knots))
        self.grid[curve] = new

    def _add(self, rows: Floats, weight: Floats, keep: float) -> None:
        design, sums = np.empty((len(rows), self.size)), self.sums
        fill_design(rows, weight, self.at, self.terms, self.recall.curves, self.grid, self.knots, design)
        add_products(design, keep, sums.work, sums.moments)
        self._keep()

    def _keep(self) -> None:
        sums = self.sums
        self._standardise(sums)
        take_root(sums.moments, sums.work, self.kept.root[self.output])

    def _standardise(self, sums: Sums) -> None:
        standardise(sums.moments, len(self.terms), sums.table, sums.mean, sums.sd, sums.per_sd)


def quantiles(values: Floats, *shares: float) -> list[Floats]:
    """Along the first axis. `np.quantile` gives the same, and takes longer than a whole fit."""
    ordered, last = np.sort(values, 0), len(values) - 1
    places = [divmod(share * last, 1) for share in shares]
    return [(1 - past) * ordered[int(low)] + past * ordered[min(int(low) + 1, last)] for low, past in places]
