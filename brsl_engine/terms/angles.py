"""Arithmetic on channels that wrap after a full turn."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def nearest_turn(values: ArrayLike, near: ArrayLike, turn: ArrayLike | None) -> NDArray[np.float64]:
    """`values`, each moved by whole turns to within half a turn of `near`.

    Move a measured angle near its prediction, and errors and coverage are those of any other output.
    A value stays as it is where `turn` is None or 0, or `near` is NaN.

    >>> nearest_turn([359.0, 359.0], [2.0, 2.0], [360, 0]).tolist()
    [-1.0, 359.0]
    """
    given, size = np.asarray(values, np.float64), np.asarray(0.0 if turn is None else turn, np.float64)
    with np.errstate(all="ignore"):
        shift = size * np.round((given - np.asarray(near, np.float64)) / size)
    return np.asarray(given - np.where(np.isfinite(shift), shift, 0.0))
