"""Arrays of `Lanes`.

Python holds such an array as plain single-precision numbers. A kernel looks at it through
`in_lanes`, which joins the entries of the last axis into vectors. That view takes only indices that
are not negative, because allowing for the others would cost as much as the arithmetic.
"""

import operator
from typing import Any

import numpy as np
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import NDArray

from ppl_mix.numerics.lanes import LANES, LANES_TYPE

LaneArray = NDArray[Any]  # in single precision; the last axis is a whole number of vectors long
_LINE = 64  # bytes: a vector that straddles two cache lines is slow to load


def new_lanes(*shape: int) -> LaneArray:
    """Allocate zeros, which `in_lanes` will show in this shape."""
    size = int(np.prod(shape)) * LANES
    spare = np.zeros(size + _LINE // 4, np.float32)
    start = -spare.ctypes.data % _LINE // 4
    return spare[start : start + size].reshape(*shape[:-1], shape[-1] * LANES)


def by_lane(array: Any) -> Any:
    """View an array with a further axis for the lanes, as Python code needs it."""
    return array.reshape(*array.shape[:-1], array.shape[-1] // LANES, LANES)


class _View(types.Type):
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(name=f"LaneView{ndim}")

    def entry(self, index: Any) -> Any:
        """The type of what an index picks out."""
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return _View(left) if left else LANES_TYPE


@register_model(_View)
class _Model(models.TupleModel):
    """The address of the first vector, and then the length of each axis."""

    def __init__(self, manager: Any, kind: _View) -> None:
        super().__init__(
            manager, types.Tuple([types.CPointer(LANES_TYPE), *[types.intp] * kind.ndim])
        )


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Emit the address that an index leads to, and return it with the remaining lengths."""
    (view, kind), index = signature.args[:2], arguments[1]
    first, *lengths = cgutils.unpack_tuple(builder, arguments[0], view.ndim + 1)
    several = isinstance(kind, types.BaseTuple)
    given = (
        zip(cgutils.unpack_tuple(builder, index), kind, strict=True) if several else [(index, kind)]
    )
    indices = [context.cast(builder, value, own, types.intp) for value, own in given]
    offset = indices[0]
    for axis in range(1, view.ndim):
        offset = builder.mul(offset, lengths[axis])
        offset = builder.add(offset, indices[axis]) if axis < len(indices) else offset
    return [builder.gep(first, [offset], inbounds=True), *lengths[len(indices) :]]


def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    parts = _locate(context, builder, signature, arguments)
    return cgutils.pack_struct(builder, parts) if parts[1:] else builder.load(parts[0], align=4)


def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _locate(context, builder, signature, arguments)[0], align=4)
    return context.get_dummy_value()


def _teach(function: Any, result: Any, lower: Any, *others: Any) -> None:
    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            return result(*kinds)(*kinds) if isinstance(kinds[0], _View) else None

    infer_global(function, types.Function(Typing))
    lower_builtin(function, _View, *others)(lower)


_teach(operator.getitem, _View.entry, _get, types.Any)
_teach(operator.setitem, lambda *_: types.none, _set, types.Any, LANES_TYPE)
_teach(len, lambda _: types.intp, lambda _, builder, __, given: builder.extract_value(given[0], 1))


def _in_lanes(_: Any, array: Any) -> Any:
    """View a `LaneArray` as an array of `Lanes`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        plain = context.make_array(array)(context, builder, arguments[0])
        *lengths, last = cgutils.unpack_tuple(builder, plain.shape)
        first = builder.bitcast(plain.data, context.get_value_type(LANES_TYPE).as_pointer())
        return cgutils.pack_struct(builder, [first, *lengths, builder.udiv(last, last.type(LANES))])

    return _View(array.ndim)(array), generate


in_lanes: Any = by_lane if config.DISABLE_JIT else intrinsic(_in_lanes)
