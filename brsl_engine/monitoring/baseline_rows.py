"""The healthy rows, kept until there are enough to fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.monitoring.constants import MOST_KEPT_ROWS, STRETCH_ROWS
from brsl_engine.numerics.compiling import Floats, Ints


class BaselineRows:
    def __init__(self, wanted: int, channels: int) -> None:
        self.wanted, self.seen, self._kept = wanted, 0, 0
        self._steps: Ints = np.zeros(0, np.int64)
        self._values: Floats = np.zeros((0, channels))

    @property
    def missing(self) -> int:
        return self.wanted - self.seen

    @property
    def steps(self) -> Ints:
        return self._steps[: self._kept]

    @property
    def values(self) -> Floats:
        return self._values[: self._kept]

    def add(self, steps: Ints, values: Floats) -> None:
        places = np.arange(self.seen, self.seen + len(steps))
        self.seen += len(steps)
        if self.wanted > MOST_KEPT_ROWS:
            kept = places % -(-self.wanted * STRETCH_ROWS // MOST_KEPT_ROWS) < STRETCH_ROWS
            steps, values = steps[kept], values[kept]
        stop = self._kept + len(steps)
        if stop > len(self._steps):
            extra = min(stop + stop // 4, self.wanted) - len(self._steps)
            self._steps = np.pad(self._steps, (0, extra))
            self._values = np.pad(self._values, ((0, extra), (0, 0)))
        self._steps[self._kept : stop], self._values[self._kept : stop] = steps, values
        self._kept = stop

    def put(self, step: int, channel: int, value: float) -> None:
        """A late result, in its own row if that was kept."""
        row = int(self.steps.searchsorted(step))
        if row < self._kept and self._steps[row] == step:
            self._values[row, channel] = value

    def saved(self) -> dict[str, NDArray[Any]]:
        # Differences of regular steps compress to almost nothing.
        return {"seen": np.array([self.seen]), "steps": np.diff(self.steps, prepend=0), "values": self.values}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._steps, self._values = arrays["steps"].cumsum(), arrays["values"]
        self.seen, self._kept = int(arrays["seen"][0]), len(self._steps)
