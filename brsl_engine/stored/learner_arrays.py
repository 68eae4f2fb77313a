"""A method's state as named arrays, and back. Symmetric matrices are stored as one triangle."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.stored.array_names import GROWING, STORED_NAMES, SYMMETRIC


def state_arrays(state: Any) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name, array in _fields(state):
        if name in SYMMETRIC:
            array = array.reshape(*array.shape[:-2], -1).take(_triangle(array.shape[-1])[0], -1)
        arrays[STORED_NAMES[name]] = array
    return arrays


def restore_state(blank: Any, arrays: Mapping[str, NDArray[Any]], unset: Collection[str]) -> Any:
    """`blank` with the saved values, but for the `unset` parts, which an older format lacked.

    Compiled code checks no bounds, so the shapes are checked here.
    """
    places, restored = len(arrays[STORED_NAMES["pool.stamps"]]), []
    for name, expected in _fields(blank):
        if STORED_NAMES[name].partition(".")[0] in unset:
            restored.append(expected)
            continue
        saved, shape = arrays[STORED_NAMES[name]], expected.shape
        if name in GROWING:
            shape = (places, *shape[1:])
        elif name in SYMMETRIC:
            shape = (*shape[:-2], len(_triangle(shape[-1])[0]))
        if saved.shape != shape:
            raise ValueError(
                f"the saved learner's {STORED_NAMES[name]} does not fit its settings; use another copy"
            )
        if name in SYMMETRIC:
            saved = saved.take(_triangle(expected.shape[-1])[1], -1)
        restored.append(np.ascontiguousarray(saved, expected.dtype))
    values = iter(restored)
    return blank._make(part._make(next(values) for _ in part) for part in blank)


def most_bytes(state: Any, schedules: int) -> int:
    """The size of `state_arrays` once the pool is full, if outputs are measured on that many `schedules`."""
    places, total = schedules * state.pool.rings.shape[1] + 1, 0
    for name, array in _fields(state):
        if name in SYMMETRIC:
            total += array.nbytes // array.shape[-1] * (array.shape[-1] + 1) // 2
        else:
            total += places * array[:1].nbytes if name in GROWING else array.nbytes
    return int(total)


def _fields(state: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    for part_name, part in zip(state._fields, state, strict=True):
        for name, array in zip(part._fields, part, strict=True):
            yield f"{part_name}.{name}", array


@lru_cache(maxsize=16)
def _triangle(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where the lower triangle lies in a flat matrix, and where each entry lies in the triangle."""
    rows, columns = np.tril_indices(size)
    places = np.empty((size, size), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * size + columns, places
