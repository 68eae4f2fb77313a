"""Stand-ins for NumPy calls that a live unit makes on every row.

Among thousands of units, a ufunc or a reduction finds its own code out of the processor's cache, and
costs ten times as much as these, however small its arrays.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

FEW_VALUES = 64


def filled(shape: int | tuple[int, ...], value: float, dtype: type = np.float64) -> NDArray[Any]:
    array: NDArray[Any] = np.empty(shape, dtype)
    array.fill(value)
    return array


def has_code(codes: NDArray[np.int8] | NDArray[np.bool_], code: int) -> bool:
    return code in codes.tobytes()


def has_gaps(values: NDArray[np.float64]) -> bool:
    if values.size > FEW_VALUES:
        return bool(np.isnan(values).any())
    return any(map(math.isnan, values.ravel().tolist()))
