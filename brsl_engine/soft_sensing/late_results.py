"""When a delayed output's value becomes known, and for how long it can still be learned."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class LateResult(NamedTuple):
    """The `value` of output number `output` at the earlier `step`, known just before the block's `row`."""

    row: int
    step: int
    output: int
    value: float


def learnable_rows(delay: int) -> int:
    """Laboratories run late, so a result is still learned until its delay has passed twice."""
    return 2 * delay


def reveal(
    steps: NDArray[np.int64], output: int, delay: int, values: Iterable[tuple[int, float]]
) -> list[LateResult]:
    """Give each (step, value) to the first of the rows at `steps` by which its delay has passed."""
    return [LateResult(int(steps.searchsorted(step + delay)), step, output, value) for step, value in values]


class HiddenValues:
    """Delayed outputs' values that were given in the row of their own time, and are not yet due."""

    def __init__(self, delays: Sequence[int]) -> None:
        self._delays = delays
        self.waiting: dict[int, deque[tuple[int, float]]] = {
            output: deque() for output, delay in enumerate(delays) if delay
        }

    def exchange(self, steps: NDArray[np.int64], outputs: NDArray[np.float64]) -> list[LateResult]:
        """Take the delayed values out of `outputs`, and return those that fall due in these rows."""
        results = []
        for output, waiting in self.waiting.items():
            column, delay, due = outputs[:, output], self._delays[output], []
            given = np.isfinite(column).nonzero()[0]
            waiting.extend(zip(steps[given].tolist(), column[given].tolist(), strict=True))
            column[:] = np.nan
            while waiting and waiting[0][0] + delay <= steps[-1]:
                due.append(waiting.popleft())
            results += reveal(steps, output, delay, due)
        return results

    def any_due(self, step: int) -> bool:
        waiting = self.waiting.items()
        return any(values and values[0][0] + self._delays[output] <= step for output, values in waiting)

    def clear(self) -> None:
        for waiting in self.waiting.values():
            waiting.clear()

    def saved(self) -> dict[str, NDArray[Any]]:
        arrays: dict[str, NDArray[Any]] = {}
        for output, waiting in self.waiting.items():
            arrays[f"{output}.hidden_steps"] = np.array([step for step, _ in waiting], np.int64)
            arrays[f"{output}.hidden_values"] = np.array([value for _, value in waiting], np.float64)
        return arrays

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        for output, waiting in self.waiting.items():
            steps, values = (arrays[f"{output}.hidden_{part}"].tolist() for part in ("steps", "values"))
            waiting.extend(zip(steps, values, strict=True))
