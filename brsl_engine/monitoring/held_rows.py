"""Rows after the baseline whose sensors have been checked, and that wait for the charts to be fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.monitoring.waiting_rows import Arrival
from brsl_engine.numerics.compiling import Floats, Ints


class HeldRows:
    """Kept as bytes, which grow in place."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._steps, self._values, self._worth = bytearray(), bytearray(), bytearray()
        self.arrivals: list[Arrival] = []

    def __bool__(self) -> bool:
        return bool(self._steps)

    def add(self, steps: Ints, values: Floats, worth: NDArray[np.int8], arrivals: list[Arrival]) -> None:
        self._steps += steps.tobytes()
        self._values += values.tobytes()
        self._worth += worth.tobytes()
        self.arrivals += arrivals

    def rows(self) -> tuple[Ints, Floats, NDArray[np.int8]]:
        return (
            np.frombuffer(self._steps, np.int64).copy(),
            np.frombuffer(self._values).reshape(-1, self._channels).copy(),
            np.frombuffer(self._worth, np.int8).reshape(-1, self._channels).copy(),
        )

    def saved(self) -> dict[str, NDArray[Any]]:
        steps, values, worth = self.rows()
        return {
            "steps": steps,
            "values": values,
            "worth": worth,
            "result_places": np.array([each[:3] for each in self.arrivals], np.int64),
            "result_values": np.array([each.value for each in self.arrivals], np.float64),
        }

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        results = zip(arrays["result_places"].tolist(), arrays["result_values"].tolist(), strict=True)
        arrivals = [Arrival._make((*places, value)) for places, value in results]
        self.add(arrays["steps"], arrays["values"], arrays["worth"], arrivals)
