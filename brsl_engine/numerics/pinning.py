"""Named tuples of arrays, laid out once in the form that compiled code takes them in.

Numba otherwise visits every array's Python object at each call. With thousands of units, none of
those objects is in the processor's cache, and that costs more than the row itself.
"""

from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.core.registry import cpu_target
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import entry_point

Parts = TypeVar("Parts", bound=tuple[Any, ...])


def pin(parts: Parts) -> Parts:
    """For an entry point to take in place of `parts`. Python can read its `parts`, and no field.

    The arrays may be written to, but one that replaces another is not seen. All tuples of one class
    must hold the same types.
    """
    return parts if numba.config.DISABLE_JIT else cast(Parts, Pinned(parts))  # type: ignore[attr-defined]


class PinnedType(types.NamedTuple):
    """To compiled code it is the tuple itself."""

    def __init__(self, plain: Any) -> None:
        super().__init__(plain.types, plain.instance_class)  # type: ignore[no-untyped-call]
        self.name = f"Pinned{self.name}"


class Layout:
    def __init__(self, parts: tuple[Any, ...]) -> None:
        plain, context = numba.typeof(parts), cpu_target.target_context
        self.type = PinnedType(plain)
        # An entry point for each class, or processes that compile at once could mix up their cached files.
        own = FunctionType(_lay_out.__code__, globals())
        own.__qualname__ += f"_{type(parts).__name__}"
        self.write = cast(Any, entry_point(own)).compile((plain, types.uint8[::1]))
        self.size = context.get_abi_sizeof(context.get_data_type(plain))


_layouts: dict[type, Layout] = {}


class Pinned(bytes):
    parts: tuple[Any, ...]
    """Keeps alive the arrays whose addresses it holds."""

    def __new__(cls, parts: tuple[Any, ...]) -> "Pinned":
        layout = _layouts.get(type(parts)) or _layouts.setdefault(type(parts), Layout(parts))
        memory = np.zeros(layout.size, np.uint8)
        layout.write(parts, memory)
        pinned = super().__new__(cls, memory.data)
        pinned.parts = parts
        return pinned

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy's arrays lie elsewhere."""
        return Pinned, (self.parts,)


register_model(PinnedType)(models.TupleModel)


@typeof_impl.register(Pinned)
def _type_of(pinned: Pinned, _context: Any) -> PinnedType:
    return _layouts[type(pinned.parts)].type


@unbox(PinnedType)  # type: ignore[untyped-decorator]
def _unbox(pinned_type: PinnedType, pinned: Any, call: Any) -> Any:
    pointer = call.context.get_data_type(pinned_type).as_pointer()
    address = call.builder.bitcast(call.pyapi.bytes_as_string(pinned), pointer)
    return NativeValue(call.context.unpack_value(call.builder, pinned_type, address))


@intrinsic
def _store(_typing: Any, parts: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        start = context.make_array(memory)(context, builder, values[1]).data
        address = builder.bitcast(start, context.get_data_type(parts).as_pointer())
        context.pack_value(builder, parts, values[0], address)
        return context.get_dummy_value()

    return types.none(parts, memory), generate


def _lay_out(parts: tuple[Any, ...], memory: NDArray[np.uint8]) -> None:
    _store(parts, memory)  # type: ignore[call-arg]
