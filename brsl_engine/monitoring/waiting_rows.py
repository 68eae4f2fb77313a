"""Rows held back until the late results that belong to them can no longer come."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Floats, Ints


class Arrival(NamedTuple):
    """A late result: the step at which it came, its own step, its channel and its value."""

    known: int
    step: int
    channel: int
    value: float


class WaitingRows:
    def __init__(self, wait: int, channels: int) -> None:
        self.wait = wait
        self._steps: Ints = np.zeros(0, np.int64)
        self._values: Floats = np.zeros((0, channels))

    def exchange(self, steps: Ints, values: Floats, results: Iterable[Arrival]) -> tuple[Ints, Floats, Ints]:
        """Add rows, and the results that came with them.

        Returns the steps and values of the rows that have waited enough, and the new row that lets each go.
        """
        waiting, table = np.concatenate([self._steps, steps]), np.concatenate([self._values, values])
        for known, step, channel, value in results:
            row = int(waiting.searchsorted(step))
            if known - step <= self.wait and row < len(waiting) and waiting[row] == step:
                table[row, channel] = value
        due = int(waiting.searchsorted(steps[-1] - self.wait, "right"))
        self._steps, self._values = waiting[due:].copy(), table[due:].copy()
        return waiting[:due], table[:due], steps.searchsorted(waiting[:due] + self.wait)

    def clear(self) -> None:
        self._steps, self._values = self._steps[:0], self._values[:0]

    def saved(self) -> dict[str, NDArray[Any]]:
        return {"steps": self._steps, "values": self._values}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._steps, self._values = arrays["steps"], arrays["values"]
