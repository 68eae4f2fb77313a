"""Errors and coverage over every row, beside those of the last value and its like."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from app.page.views import Floats, Json, share


@dataclass(slots=True)
class Score:
    """Sums over the rows that have a measurement, a prediction and an earlier value to hold."""

    rows: int = 0
    covered: int = 0
    squared: float = 0.0
    absolute: float = 0.0
    baseline_squared: float = 0.0
    baseline_absolute: float = 0.0
    mean_squared: float = 0.0
    autoregression_squared: float = 0.0
    width: float = 0.0
    worst_squared: float = 0.0
    """The sum, over units, of the largest squared error."""

    def add(self, values: Floats, last_miss: Floats, mean_miss: Floats) -> NDArray[np.bool_]:
        """`values` has a row per chart series, with no gaps. Returns which were inside their interval."""
        measured, predicted, lower, upper = values
        error, baseline_error = np.abs(measured - predicted), np.abs(last_miss)
        covered: NDArray[np.bool_] = (measured >= lower) & (measured <= upper)
        self.rows += len(covered)
        self.covered += int(covered.sum())
        self.mean_squared += float(mean_miss @ mean_miss)
        self.squared += float(error @ error)
        self.absolute += float(error.sum())
        self.baseline_squared += float(baseline_error @ baseline_error)
        self.baseline_absolute += float(baseline_error.sum())
        self.width += float((upper - lower).sum())
        worst = float(error.max(initial=0))
        self.worst_squared = max(self.worst_squared, worst * worst)
        return covered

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
    def best_rival(self) -> tuple[float, str] | None:
        """The model's RMSE over that of the best forecast that uses no input, and what that is."""
        least, name = min(
            (self.baseline_squared, "holding the last value"),
            (self.mean_squared, "a running mean"),
            (self.autoregression_squared, "a plain autoregression"),
        )
        return (math.sqrt(self.squared / least), name) if 0 < least < math.inf else None

    @property
    def is_swamped(self) -> bool:
        """Whether one wild value makes nearly all of the RMSE."""
        return self.worst_squared > 0 and self.worst_squared >= 0.9 * self.squared

    def view(self) -> Json:
        rows = self.rows or math.nan
        figures = {
            "rmse": math.sqrt(self.squared / rows),
            "baseline_rmse": math.sqrt(self.baseline_squared / rows),
            "mean_rmse": math.sqrt(self.mean_squared / rows),
            "autoregression_rmse": math.sqrt(self.autoregression_squared / rows),
            "mae": self.absolute / rows,
            "baseline_mae": self.baseline_absolute / rows,
            "half_width": self.width / rows / 2,
            "ratio": math.nan if self.ratio is None else self.ratio,
        }
        rounded = {name: float(f"{figure:.5g}") for name, figure in figures.items()}
        return {"scored": self.rows, "coverage": self.coverage, **rounded}
