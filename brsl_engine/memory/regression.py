"""Bayesian regressions on one output's remembered sums, with priors whose strength the evidence sets.

The update of the priors is MacKay's: "Bayesian interpolation", Neural Computation 4(3), 1992.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.memory.constants import JITTER, LEAST_NOISE, LEAST_PRECISION, MOST_PRECISION
from brsl_engine.memory.knots import roughness
from brsl_engine.memory.roots import solve_normal
from brsl_engine.numerics.compiling import Floats, Ints


class Solution(NamedTuple):
    """For standardised terms and output."""

    columns: Ints
    coefficients: Floats
    inverse: Floats  # their covariance, in units of the noise variance
    noise: float  # the share of the output's variance that is left
    freedom: float  # the effective number of parameters


class Sums:
    """Centred and standardised. The columns are the plain terms, each curve's knots, and the output."""

    def __init__(self, moments: Floats, places: int, knots: int) -> None:
        self.places, self.knots = places, knots
        self.rows = max(float(moments[0, 0]), 1e-30)
        self.mean = moments[0, 1:] / self.rows
        centred = moments[1:, 1:] - np.outer(self.mean, moments[0, 1:])
        variance = centred.diagonal() / self.rows
        moving = variance > 1000 * JITTER * self.mean**2 + 1e-30
        self.sd = np.sqrt(np.where(moving, variance, 0.0))
        self.per_sd = moving / np.where(moving, self.sd, 1.0)
        self.per_sd[places:-1] = 1.0
        self.table = centred * np.outer(self.per_sd, self.per_sd)

    def knots_of(self, curve: int) -> slice:
        return slice(self.places + curve * self.knots, self.places + (curve + 1) * self.knots)

    def solve(self, plain: Ints, precision: Floats, smoothness: dict[int, float], noise: float) -> Solution:
        """Fit the `plain` places and the curves in `smoothness`. The priors count against `noise`."""
        every = np.arange(len(self.table))
        columns = np.concatenate([plain, *(every[self.knots_of(curve)] for curve in smoothness)])
        size, data = len(columns), self.table[columns[:, None], np.append(columns, -1)]
        prior = np.diag(np.append(precision, np.full(size - len(plain), LEAST_PRECISION)))
        for start, strength in zip(range(len(plain), size, self.knots), smoothness.values(), strict=True):
            prior[start : start + self.knots, start : start + self.knots] += strength * roughness(self.knots)
        prior *= noise
        system, solution = data.copy(), np.zeros_like(data)
        system[:, :-1] += prior
        if not any(solve_normal(system, solution, shift * self.rows) for shift in (1e-11, 1e-7, 1e-3)):
            solution[:] = 0.0
        coefficients, inverse = solution[:, -1].copy(), solution[:, :-1]
        explained = (coefficients * (data[:, -1] + (prior * coefficients).sum(1))).sum()
        left = max((self.table[-1, -1] - explained) / self.rows, LEAST_NOISE)
        return Solution(columns, coefficients, inverse, float(left), float((inverse * data[:, :-1]).sum()))

    def better_priors(self, fit: Solution, precision: Floats, smoothness: Floats, noise: float) -> None:
        """One step towards the priors of greatest evidence, in place, from a fit of every column."""
        places = self.places
        determined = (1 - noise * precision * fit.inverse.diagonal()[:places]).clip(0, 1)
        strength = (determined + 0.02) / (fit.coefficients[:places] ** 2 + 1e-4 * noise)
        precision[:] = np.where(self.sd[:places] > 0, strength.clip(LEAST_PRECISION, MOST_PRECISION), 1.0)
        for curve in range(len(smoothness)):
            part = self.knots_of(curve)
            fixed = noise * smoothness[curve] * (fit.inverse[part, part] * roughness(self.knots)).sum()
            bends = (np.diff(fit.coefficients[part], 2) ** 2).sum()
            strength = max(self.knots - 2 - fixed, 1e-3) / (bends + 1e-12)
            smoothness[curve] = min(max(strength, 1.0), 10 * smoothness[curve], MOST_PRECISION)

    def unexplained(self, fit: Solution) -> float:
        """The log of the variance left, with a charge for each parameter that allows for correlated rows."""
        return math.log(fit.noise) + 6 * fit.freedom / self.rows


def keep_signs(fit: Solution, signs: Floats) -> Floats:
    """The coefficients with each of the wrong sign held at zero, and the others making up for it."""
    coefficients, inverse = fit.coefficients.copy(), fit.inverse.copy()
    while (wrong := coefficients[: len(signs)] * signs < 0).any():
        place = int(wrong.argmax())
        line = inverse[place].copy()
        if line[place] > 0:
            coefficients -= line * (coefficients[place] / line[place])
            inverse -= np.outer(line, line) / line[place]
        coefficients[place] = inverse[place] = inverse[:, place] = 0.0
    return coefficients
