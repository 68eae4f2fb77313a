"""Four numbers at a time, for compiled loops.

The engine's rows are a few dozen numbers long, too short for the compiler to vectorise by itself.
Each lane gets exactly the arithmetic that it would get alone, so the bits are the same on any processor.
Lanes take + - * / with each other and with floats. The Python bodies say what the compiled forms do.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Floats

LANES = 4
Lanes = Floats


def load(array: NDArray[Any], index: tuple[int, ...], end: int = 0) -> Lanes:
    """The numbers from `index` on, along the last axis of a C array; zeros from `end` on, if given."""
    found = array[index[:-1]][index[-1] : end or None][:LANES]
    return np.pad(found.astype(np.float64), (0, LANES - len(found)))


def store(array: Floats, index: tuple[int, ...], values: Lanes, end: int = 0) -> None:
    """The reverse of `load`."""
    target = array[index[:-1]][index[-1] : end or None][:LANES]
    target[:] = values[: len(target)]


def join(first: float, second: float, third: float, fourth: float) -> Lanes:
    return np.array([first, second, third, fourth], np.float64)


def each(value: float) -> Lanes:
    return join(value, value, value, value)


def larger(first: Lanes, second: Lanes) -> Lanes:
    """Lane by lane; `first` where either is NaN."""
    return np.where(second > first, second, first)


def magnitude(values: Lanes) -> Lanes:
    return np.abs(values)


def largest(values: Lanes) -> float:
    return float(max(values))


class _LanesType(types.Type):
    pass


_TYPE, _VECTOR, _INT = _LanesType("Lanes"), ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, LANES), None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT(lane))
    return vector


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _TYPE:
        return value
    return _vector(builder, [context.cast(builder, value, kind, types.float64)] * LANES)


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _locate(context: Any, builder: Any, kinds: Any, values: Any, end: Any) -> tuple[Any, Any, Any]:
    """The vector's type, its address, and which of its lanes lie before `end`."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    ]
    vector = ir.VectorType(context.get_data_type(kinds[0].dtype), LANES)
    first = cgutils.get_item_pointer(
        context, builder, kinds[0], array, index, boundscheck=context.enable_boundscheck
    )
    left = builder.trunc(builder.sub(end[0], index[-1]), _INT) if end else _INT(LANES)
    numbers = _vector(builder, [_INT(lane) for lane in range(LANES)])
    inside = builder.icmp_signed("<", numbers, _vector(builder, [left] * LANES))
    return vector, builder.bitcast(first, vector.as_pointer()), inside


def _is_access(array: Any, index: Any, end: Any) -> bool:
    fits = isinstance(array, types.Array) and array.layout == "C" and len(index) == array.ndim
    return fits and array.dtype in (types.float32, types.float64) and end in (None, types.intp)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector, address, inside = _locate(context, builder, signature.args, values, values[2:])
    bits = signature.args[0].dtype.bitwidth
    name = f"llvm.masked.load.v{LANES}f{bits}.p0"
    found = _call(builder, name, vector, address, _INT(bits // 8), inside, ir.Constant(vector, None))
    return found if bits == 64 else builder.fpext(found, _VECTOR)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    _, address, inside = _locate(context, builder, signature.args, values, values[3:])
    _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), values[2], address, _INT(8), inside)
    return context.get_dummy_value()


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", second, first), second, first)


def _largest(builder: Any, values: Any) -> Any:
    a, b, c, d = (builder.extract_element(values, _INT(lane)) for lane in range(LANES))
    return _larger(builder, _larger(builder, a, b), _larger(builder, c, d))


def _define(function: Any, typer: Callable[..., Any], lower: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: typer)
    lower_builtin(function, types.VarArg(types.Any))(lower)


def _define_operator(function: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = (_as_lanes(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        return getattr(builder, instruction)(*both)

    type_callable(function)(lambda _: lambda left, right: _TYPE if _TYPE in (left, right) else None)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lower)


_define(load, lambda array, index, end=None: _TYPE if _is_access(array, index, end) else None, _load)
_define(
    store,
    lambda array, index, values, end=None: (
        types.none if _is_access(array, index, end) and array.dtype == types.float64 else None
    ),
    _store,
)
_define(
    join, lambda first, second, third, fourth: _TYPE, lambda _, builder, __, given: _vector(builder, given)
)
_define(
    each,
    lambda value: _TYPE,
    lambda context, builder, of, given: _as_lanes(context, builder, *of.args, *given),
)
_define(larger, lambda first, second: _TYPE, lambda _, builder, __, given: _larger(builder, *given))
_define(largest, lambda values: types.float64, lambda _, builder, __, given: _largest(builder, *given))
_define(
    magnitude,
    lambda values: _TYPE,
    lambda _, builder, __, given: _call(builder, f"llvm.fabs.v{LANES}f64", _VECTOR, *given),
)
_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
