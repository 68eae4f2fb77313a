"""How the per-row loop is compiled and cached.

No fast-math and no BLAS: every sum runs in the order written, so the bits do not depend on the
block size, the thread count or the processor's vector width.
"""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code allocates nothing, so it can do without reference counts, which halves both
# the time to compile and the cost of a call.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]
ENTRY_POINTS: list[Any] = []  # so that a test can see what has been compiled


def compiled(function: Function) -> Function:
    """A step that is compiled into each entry point that uses it."""
    return register_jitable(**_OPTIONS)(function)


def entry_point(function: Function) -> Function:
    """A function that Python calls. It is kept on disk, with every step that it uses."""
    # Numba checks only the entry point's own file for edits. It names the cache after the
    # function, so a digest of the whole package in the name keeps stale code from being loaded.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba has tried NUMBA_CACHE_DIR, this folder and the user's cache
        logging.getLogger(__name__).warning(
            "the engine has nowhere to keep its compiled code, and will compile at every start; "
            "set NUMBA_CACHE_DIR to a writable folder"
        )
        dispatcher = numba.njit(**_OPTIONS)(function)
    ENTRY_POINTS.append(dispatcher)
    return cast(Function, dispatcher)


def pinned(function: Function) -> Function:
    """An entry point that keeps to the argument types of its first call, and checks no later one.

    Checking the types of a whole state takes longer than learning a row.
    """
    dispatcher: Any = entry_point(function)
    machine_code = None

    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            types = tuple(map(numba.typeof, arguments))
            machine_code = dispatcher if dispatcher is function else dispatcher.compile(types)
        return machine_code(*arguments)

    return cast(Function, call)
