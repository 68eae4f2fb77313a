"""What the two methods have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.row_pool import with_larger_pool
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.numerics.compiling import Flags, Floats, Ints


class TermBlock(NamedTuple):
    """Rows on their way through the compiled loop, which trusts these types and C order."""

    rows: Floats  # [n, terms + outputs]
    stamps: Ints
    pauses: Flags
    status: NDArray[np.int8]
    forecast: Floats  # [4, n, outputs]

    @classmethod
    def of(
        cls, rows: Floats, outputs: int, stamps: Ints | None = None, pauses: Flags | None = None
    ) -> "TermBlock":
        count = len(rows)
        forecast = np.empty((4, count, outputs))
        forecast.fill(np.nan)
        return cls(
            np.ascontiguousarray(rows, np.float64),
            np.zeros(count, np.int64) if stamps is None else stamps,
            np.zeros(count, np.bool_) if pauses is None else pauses,
            np.empty(count, np.int8),
            forecast,
        )


class Method(ABC):
    """`state` is a named tuple of named tuples of arrays, with `pool` and `published` among them."""

    state: Any

    def __init__(self, shape: Shape, rules: Rules) -> None:
        self.shape, self.rules = shape, rules

    def prepare(self, rows: Floats, stamps: Ints, wanted: int) -> None:  # noqa: B027
        """Do a share of `start`'s work on the rows so far. What `start` gives does not depend on it."""

    @abstractmethod
    def start(self, rows: Floats, stamps: Ints) -> None:
        """Fix the scales and fit the first model, on the calibration rows."""

    @abstractmethod
    def advance(self, block: TermBlock, start: int) -> int:
        """Predict and learn rows from `start`, up to an event or a pause; return the index of the next.

        A row with no output measured is predicted, and changes nothing.
        """

    def publish(self) -> None:  # noqa: B027
        """Bring `state.published` up to date, if that was put off."""

    def _with_room(self, loop: Callable[[int], int], start: int) -> int:
        """Run a loop that stops short when the pool is full."""
        while (stop := loop(start)) == start:
            self._grow_pool()
        return stop

    def _grow_pool(self) -> None:
        self.state = self.state._replace(pool=with_larger_pool(self.state.pool))

    def _through(self, loop: Callable[[int], int], rows: int) -> None:
        index = 0
        while index < rows:
            index = self._with_room(loop, index)
