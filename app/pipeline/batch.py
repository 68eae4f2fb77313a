"""What one unit's model made of a run of rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(slots=True)
class Batch:
    """The matrices have a row per `ts` and a column per output; NaN is a null of the records."""

    model: str
    unit: str
    outputs: tuple[str, ...]
    ts: NDArray[np.int64]
    status: NDArray[np.int8]
    measured: NDArray[np.float64]
    predicted: NDArray[np.float64]
    sd: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    changes: list[dict[str, Any]] = field(default_factory=list)
    conditions: list[dict[str, Any]] = field(default_factory=list)
    snapshots: list[dict[str, Any]] = field(default_factory=list)
    results: list[tuple[int, int, float]] = field(default_factory=list)
    """Delayed measurements as they become known: their own row's time, the output's column, the value."""
    stale_results: int = 0
    """Delayed measurements whose own rows were long gone by the time that another row came."""
    inputs: NDArray[np.float64] | None = None
    """A column per input, in its own units."""
    departure: NDArray[np.float64] | None = None
    """From the baseline, as a multiple of the limit; NaN for a row not judged. None with no `baseline`."""
    turns: list[float] | None = None
    """Each output's full turn, or 0. None if no output is an angle."""
    notes: dict[int, dict[str, Any]] = field(default_factory=dict)
    """Further fields of the few prediction records that have any, by row."""
