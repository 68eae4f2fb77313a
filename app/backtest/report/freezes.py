"""An output that stood still is easy to predict, and a model with no baseline raises nothing for it."""

import heapq

import numpy as np

from app.page.views import Floats

SHORTEST_FREEZE, USUAL_RUNS = 100, 50


class Freezes:
    """The longest runs of one value."""

    def __init__(self) -> None:
        self._longest: dict[float, int] = {}
        self._value, self._length = np.nan, 0  # of the run that is going on
        self._values = self._runs = 0
        self._lowest, self._highest = np.inf, -np.inf

    def add(self, values: Floats) -> None:
        if not len(values):
            return
        starts = np.flatnonzero(values != np.append(self._value, values[:-1]))
        levels = np.append(self._value, values[starts])
        lengths = np.diff(starts, prepend=-self._length, append=len(values))
        for run in np.flatnonzero(lengths >= SHORTEST_FREEZE):
            self._longest[levels[run]] = max(int(lengths[run]), self._longest.get(levels[run], 0))
        # Two may be the ends of the output's span.
        self._longest = dict(heapq.nlargest(3, self._longest.items(), key=lambda pair: pair[1]))
        self._value, self._length = levels[-1], int(lengths[-1])
        self._values, self._runs = self._values + len(values), self._runs + len(starts)
        self._lowest, self._highest = min(self._lowest, values.min()), max(self._highest, values.max())

    @property
    def worst(self) -> tuple[float, int] | None:
        """The value and length of a run far beyond the output's habit, and not at a limit."""
        for value, length in self._longest.items():
            if self._lowest < value < self._highest:
                return (value, length) if length * self._runs > USUAL_RUNS * (self._values - length) else None
        return None
