"""Two ways to hand much data to compiled code cheaply: references, and the addresses of arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model
from numba.np.arrayobj import populate_array

from nearfar_engine.arrays import Array, Longs
from nearfar_engine.kernels.lanes import address_of, primitive


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")

    def field(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.NamedTuple) else kind


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.field(name) if name in reference.target.fields else None


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name))
    if isinstance(kind := reference.field(name), _Reference):
        return address
    return impl_ret_borrowed(context, builder, kind, builder.load(address))


@primitive
def by_reference(_typing: Any, structure: Any) -> Any:
    """A pointer to a named tuple, whose fields are read by name as before.

    Numba passes a tuple as all the words of all its arrays, which makes calls slow to compile and
    to run. The reference keeps no array alive, so use it only for an argument of a kernel.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(structure)(structure), generate


def addresses_of(arrays: Iterable[Array]) -> Longs:
    """The address and the length of each contiguous array, so that a kernel with one signature can
    take any number of arrays. The caller must keep them alive."""
    return np.array([n for array in arrays for n in (array.ctypes.data, array.size)], np.int64)


@primitive
def array_at(_typing: Any, addresses: Any, _number: Any, dtype: Any) -> Any:
    """One of the arrays that `addresses_of` was given, with one dimension."""
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.add(arguments[1], arguments[1])
        pair = address_of(context, builder, signature, (arguments[0], first))
        address, length = (builder.load(builder.gep(pair, [first.type(at)])) for at in (0, 1))
        array = context.make_array(kind)(context, builder)
        size = first.type(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        data = builder.inttoptr(address, array.data.type)
        populate_array(array, data, [length], [size], size, None)
        return array._getvalue()

    return kind(addresses, types.intp, dtype), generate
