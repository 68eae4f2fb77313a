"""What an output's own past foretells, with no input: the rivals that a model has to beat."""

import math
from typing import NamedTuple

import numpy as np

from app.page.views import Floats, Integers
from brsl_engine.terms.angles import nearest_turn

ORDER = 3  # of the autoregression


class Past(NamedTuple):
    """For each row, what was known when it was predicted."""

    last: Floats
    mean: Floats
    regressors: Floats
    """[ORDER, rows]: the last value less the first, and the last steps."""


class OwnPast:
    def __init__(self, delay_ms: int, turn: float | None) -> None:
        self._age_ms, self._turn = max(delay_ms, 1), turn
        self._ts: Integers = np.array([np.iinfo(np.int64).min])
        self._known: Floats = np.array([[np.nan], [np.nan], *[[0.0]] * ORDER])
        self._first, self._sum, self._count = math.nan, 0.0, 0

    def learn(self, ts: Integers, values: Floats) -> None:
        """Measurements come in time order."""
        measured = ~np.isnan(values)
        ts, values = ts[measured], values[measured]
        if not len(values):
            return
        if not self._count:
            self._first = float(values[0])
        rises = nearest_turn(values, self._first, self._turn) - self._first
        sums = self._sum + rises.cumsum()
        means = self._first + sums / np.arange(self._count + 1, self._count + len(values) + 1)
        steps = np.diff(values, prepend=self._known[0, -1] if self._count else self._first)
        rows = [values, means, rises, nearest_turn(steps, 0, self._turn)]
        while len(rows) < len(self._known):
            rows.append(np.append(self._known[len(rows) - 1, -1], rows[-1][:-1]))
        self._ts, self._known = np.concatenate([self._ts, ts]), np.hstack([self._known, rows])
        self._sum, self._count = float(sums[-1]), self._count + len(values)

    def at(self, ts: Integers) -> Past:
        """Rows come in time order too, so what none of them can need again is dropped."""
        newest = self._ts.searchsorted(ts - self._age_ms, side="right") - 1
        known = self._known[:, newest]
        self._ts, self._known = self._ts[newest[-1] :].copy(), self._known[:, newest[-1] :].copy()
        return Past(known[0], known[1], known[2:])


class Autoregression:
    """Fitted with hindsight to the scored rows, which if anything favours it."""

    def __init__(self) -> None:
        self._products = np.zeros((ORDER + 2, ORDER + 2))

    def add(self, regressors: Floats, steps: Floats) -> None:
        """`steps` lead from the last value to the measured one."""
        table = np.vstack([np.ones(len(steps)), regressors, steps])
        self._products += table @ table.T

    @property
    def squared_error(self) -> float:
        rows, sizes = self._products[0, 0], np.sqrt(self._products.diagonal()).clip(1e-300)
        if not np.isfinite(self._products).all():
            return math.inf
        if rows <= ORDER + 1:
            return float(self._products[-1, -1])
        scaled = self._products / sizes / sizes[:, None]
        explained = scaled[-1, :-1] @ np.linalg.lstsq(scaled[:-1, :-1], scaled[:-1, -1], rcond=1e-12)[0]
        return float(max(1 - explained, 1e-12) * self._products[-1, -1] * rows / (rows - ORDER - 1))
