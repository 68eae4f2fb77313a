"""Errors and coverage over every row, beside the last-value baseline."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from app.page.views import Floats, Integers, Json, share


@dataclass(slots=True)
class Score:
    """Sums over the rows that have a measurement, a prediction and an earlier value to hold."""

    rows: int = 0
    covered: int = 0
    squared: float = 0.0
    absolute: float = 0.0
    baseline_squared: float = 0.0
    baseline_absolute: float = 0.0
    width: float = 0.0
    worst_squared: float = 0.0
    """The sum, over units, of the largest squared error."""

    def add(self, values: Floats, baseline: Floats) -> tuple[Integers, Integers]:
        """`values` has a row per chart series. Returns the positions scored, and those that missed."""
        scored = np.flatnonzero(~np.isnan(values[0] + values[1] + baseline))
        measured, predicted, lower, upper = values[:, scored]
        error, baseline_error = np.abs(measured - predicted), np.abs(measured - baseline[scored])
        outside = scored[(measured < lower) | (measured > upper)]
        self.rows += len(scored)
        self.covered += len(scored) - len(outside)
        self.squared += float(error @ error)
        self.absolute += float(error.sum())
        self.baseline_squared += float(baseline_error @ baseline_error)
        self.baseline_absolute += float(baseline_error.sum())
        self.width += float((upper - lower).sum())
        worst = float(error.max(initial=0))
        self.worst_squared = max(self.worst_squared, worst * worst)
        return scored, outside

    def __iadd__(self, other: "Score") -> Self:
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name) + getattr(other, field.name))
        return self

    @property
    def coverage(self) -> float | None:
        return share(self.covered, self.rows)

    @property
    def ratio(self) -> float | None:
        """The model's RMSE over the baseline's. None where the output never moved, or the sums overflowed."""
        if not 0 < self.baseline_squared < math.inf:
            return None
        return math.sqrt(self.squared / self.baseline_squared)

    @property
    def is_swamped(self) -> bool:
        """Whether one wild value makes nearly all of the RMSE."""
        return self.worst_squared > 0 and self.worst_squared >= 0.9 * self.squared

    def view(self) -> Json:
        rows = self.rows or math.nan
        figures = {
            "rmse": math.sqrt(self.squared / rows),
            "baseline_rmse": math.sqrt(self.baseline_squared / rows),
            "mae": self.absolute / rows,
            "baseline_mae": self.baseline_absolute / rows,
            "half_width": self.width / rows / 2,
            "ratio": math.nan if self.ratio is None else self.ratio,
        }
        rounded = {name: float(f"{figure:.5g}") for name, figure in figures.items()}
        return {"scored": self.rows, "coverage": self.coverage, **rounded}


class LastValue:
    """The baseline: the newest measurement that was known when a row was predicted."""

    def __init__(self, delay_ms: int) -> None:
        self._age_ms = max(delay_ms, 1)
        self._ts: Integers = np.array([np.iinfo(np.int64).min])
        self._values: Floats = np.array([np.nan])

    def learn(self, ts: Integers, values: Floats) -> None:
        """Measurements come in time order."""
        known = ~np.isnan(values)
        self._ts = np.concatenate([self._ts, ts[known]])
        self._values = np.concatenate([self._values, values[known]])

    def predict(self, ts: Integers) -> Floats:
        """Rows come in time order too, so what none of them can need again is dropped."""
        newest = self._ts.searchsorted(ts - self._age_ms, side="right") - 1
        held = self._values[newest]
        self._ts, self._values = self._ts[newest[-1] :].copy(), self._values[newest[-1] :].copy()
        return held
