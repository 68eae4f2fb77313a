"""Coverage at low, middle and high values of an output, in bounded memory."""

import numpy as np
from numpy.typing import NDArray

from app.page.views import Floats, Integers

REGIMES = ("lowest", "middle", "highest")
MOST_ROWS = 4000
# Multiples of it spread evenly over a turn, and fall into step with no day or shift.
GOLDEN_RATIO = (5**0.5 - 1) / 2


class RegimeCoverage:
    """An even sample of the scored rows."""

    def __init__(self) -> None:
        self._rows: NDArray[np.float32] = np.empty((3, 0), np.float32)  # lot, prediction, covered
        self._share = 1.0
        self._seen = 0

    def add(self, predicted: Floats, covered: NDArray[np.bool_]) -> None:
        lots = np.arange(self._seen, self._seen + len(predicted)) * GOLDEN_RATIO % 1
        self._seen += len(predicted)
        self._share = min(1.0, MOST_ROWS / max(self._seen, 1))
        rows = np.hstack([self._rows, np.array([lots, predicted, covered], np.float32)])
        self._rows = rows[:, rows[0] <= self._share]

    def counts(self) -> Integers:
        """[regime, (rows, covered)], for thirds of the rows in the order of their predictions."""
        _, predicted, covered = self._rows
        thirds = np.array_split(covered[np.argsort(predicted, kind="stable")], len(REGIMES))
        return np.array([(len(third), third.sum()) for third in thirds], np.int64)
