"""A vector of single-precision numbers that kernels handle as if it were one number.

The compiler vectorises only short and simple loops, and each of them costs more to enter than a few
dozen subjects cost to compute. With `Lanes` a long calculation is written once, for `LANES`
subjects at a time, and stays in the processor's vector registers. A plain number in an expression
is rounded to single precision and repeated. A comparison gives 1 or 0 in each lane.

Without the compiler a `Lanes` is a NumPy array, so kernels must not change one in place.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
Lanes = Any

_SINGLES, _WHOLES = (ir.VectorType(each, LANES) for each in (ir.FloatType(), ir.IntType(32)))
_SQRT_HALF_BITS = 0x3F3504F3


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _SINGLES)


LANES_TYPE = _LanesType()


def constant(kind: Any, value: float) -> Any:
    """Make the compiler's vector of one repeated constant."""
    return ir.Constant(kind, [value] * kind.count)


def repeated(builder: Any, value: Any, count: int = LANES) -> Any:
    """Emit the code that repeats a value in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, count), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, constant(ir.VectorType(ir.IntType(32), count), 0))


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [
        x
        if kind == LANES_TYPE
        else repeated(builder, context.cast(builder, x, kind, types.float32))
        for kind, x in zip(kinds, values, strict=True)
    ]


def _define(function: Any, arity: int, emit: Callable[..., Any], result: Any = LANES_TYPE) -> None:
    """Teach the compiler a function of lanes. `emit` takes a builder and the vectors."""
    own = function.__module__ == __name__

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            usable = all(
                x == LANES_TYPE or isinstance(x, types.Number | types.Boolean) for x in kinds
            )
            return result(*kinds) if usable and (own or LANES_TYPE in kinds) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature.args, values))

    infer_global(function, types.Function(Typing))
    mixed = [(LANES_TYPE, types.Any), (types.Number, LANES_TYPE), (types.Boolean, LANES_TYPE)]
    for kinds in [(types.Any,) * arity] if own else mixed if arity == 2 else [(LANES_TYPE,)]:
        lower_builtin(function, *kinds)(lower)


def _compiled(emit: Callable[..., Any], result: Any = LANES_TYPE) -> Callable[[Any], Any]:
    """Give a function of NumPy arrays its compiled form."""

    def register(function: Any) -> Any:
        _define(function, function.__code__.co_argcount, emit, result)
        return function

    return register


def _library(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_SINGLES, [_SINGLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [x])

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _SINGLES)


def _nonzero(builder: Any, x: Any) -> Any:
    return builder.fcmp_ordered("!=", x, constant(_SINGLES, 0.0))


for _function, _emit in [
    (operator.add, ir.IRBuilder.fadd),
    (operator.sub, ir.IRBuilder.fsub),
    (operator.mul, ir.IRBuilder.fmul),
    (operator.truediv, ir.IRBuilder.fdiv),
    (operator.lt, _comparison("<")),
    (operator.gt, _comparison(">")),
]:
    _define(_function, 2, _emit)
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, _library("fabs"))


@_compiled(lambda builder, x: x)
def every(x: float) -> Lanes:
    """Repeat a number in every lane."""
    return np.full(LANES, x, np.float32)


@_compiled(lambda builder, chosen, a, b: builder.select(_nonzero(builder, chosen), a, b))
def where(chosen: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """Take `a` where `chosen` is not zero, and `b` elsewhere."""
    return np.asarray(np.where(chosen, a, b), np.float32)


def _emit_larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


@_compiled(_emit_larger)
def larger(a: Lanes, b: Lanes) -> Lanes:
    """Take the larger of the two. A NaN in `a` stays."""
    return np.maximum(a, b)


@_compiled(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """Take the smaller of the two. A NaN in `a` stays."""
    return np.minimum(a, b)


@_compiled(_library("sqrt"))
def sqrt(x: Lanes) -> Lanes:
    """Take the square root."""
    return np.sqrt(x)


@_compiled(_library("rint"))
def nearest(x: Lanes) -> Lanes:
    """Round to a whole number."""
    return np.rint(x)


def _emit_power(builder: Any, x: Any) -> Any:
    biased = builder.add(builder.fptosi(x, _WHOLES), constant(_WHOLES, 127))
    return builder.bitcast(builder.shl(biased, constant(_WHOLES, 23)), _SINGLES)


@_compiled(_emit_power)
def power_of_two(whole: Lanes) -> Lanes:
    """Raise 2 to a whole number within +-126."""
    return np.exp2(whole)


def _exponent_bits(builder: Any, x: Any) -> Any:
    above = builder.sub(builder.bitcast(x, _WHOLES), constant(_WHOLES, _SQRT_HALF_BITS))
    return builder.ashr(above, constant(_WHOLES, 23))


@_compiled(lambda builder, x: builder.sitofp(_exponent_bits(builder, x), _SINGLES))
def exponent(x: Lanes) -> Lanes:
    """Find the whole number nearest to log2(x)."""
    return np.rint(np.log2(np.maximum(x, 1e-38)))


def _emit_mantissa(builder: Any, x: Any) -> Any:
    power = builder.shl(_exponent_bits(builder, x), constant(_WHOLES, 23))
    return builder.bitcast(builder.sub(builder.bitcast(x, _WHOLES), power), _SINGLES)


@_compiled(_emit_mantissa)
def mantissa(x: Lanes) -> Lanes:
    """Divide x by 2 to the power of its `exponent`."""
    return x / np.exp2(exponent(x))


def _folding(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Emit the code that combines the two halves of a vector until one number is left."""

    def emit(builder: Any, x: Any) -> Any:
        width = LANES
        while (width := width // 2) > 0:
            places = ir.VectorType(ir.IntType(32), width)
            halves = (ir.Constant(places, list(range(k, k + width))) for k in (0, width))
            x = combine(builder, *[builder.shuffle_vector(x, x, half) for half in halves])
        return _emit_first(builder, x)

    return emit


def _emit_first(builder: Any, x: Any) -> Any:
    return builder.fpext(builder.extract_element(x, ir.IntType(32)(0)), ir.DoubleType())


@_compiled(_emit_first, types.float64)
def first_of(x: Lanes) -> float:
    """Return the number in lane 0."""
    return float(x[0])


@_compiled(_folding(ir.IRBuilder.fadd), types.float64)
def sum_of(x: Lanes) -> float:
    """Add up the lanes."""
    return float(np.sum(x))


@_compiled(_folding(_emit_larger), types.float64)
def max_of(x: Lanes) -> float:
    """Return the largest of the lanes."""
    return float(np.max(x))


def _emit_any(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(_nonzero(builder, x), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_compiled(_emit_any, types.boolean)
def any_of(x: Lanes) -> bool:
    """Tell whether some lane is not zero."""
    return bool(np.any(x))


@_compiled(lambda builder: ir.Constant(_SINGLES, [float(k) for k in range(LANES)]))
def numbers() -> Lanes:
    """Number the lanes from 0."""
    return np.arange(LANES, dtype=np.float32)


def _fractions(_: Any, start: Any, increment: Any, mixers: Any) -> Any:
    """Hash the counters that follow `start`, and make two numbers in [1, 2) of each hash."""
    words = ir.VectorType(ir.IntType(64), LANES // 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = [*arguments[:2], *cgutils.unpack_tuple(builder, arguments[2])]
        first, step, *factors = (repeated(builder, x, words.count) for x in given)
        bits = builder.add(first, builder.mul(step, ir.Constant(words, list(range(words.count)))))
        for shift, factor in zip((30, 27, 31), [*factors, constant(words, 1)], strict=True):
            bits = builder.mul(
                builder.xor(bits, builder.lshr(bits, constant(words, shift))), factor
            )
        halves = builder.lshr(builder.bitcast(bits, _WHOLES), constant(_WHOLES, 9))
        return builder.bitcast(builder.or_(halves, constant(_WHOLES, 127 << 23)), _SINGLES)

    return LANES_TYPE(start, increment, mixers), generate


def _plain_fractions(start: Any, increment: Any, mixers: Any) -> Lanes:
    bits = start + increment * np.arange(LANES // 2, dtype=np.uint64)
    for shift, factor in zip((30, 27, 31), [*mixers, 1], strict=True):
        bits = (bits ^ (bits >> shift)) * factor
    return ((bits.view(np.uint32) >> 9) | (127 << 23)).view(np.float32)


fractions: Any = _plain_fractions if config.DISABLE_JIT else intrinsic(_fractions)
