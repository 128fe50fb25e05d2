"""exp, log and their relatives as polynomials, which vectorise where the C library's do not."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from ppl_mix.numerics.jit import inline


def bit_cast(source: Any, target: Any, machine_type: Any) -> Any:
    """Make a compiled function that reads the bits of one type of number as another type."""
    if config.DISABLE_JIT:
        return lambda value: np.dtype(source.name).type(value).view(target.name)

    def cast(_: Any, value: Any) -> Any:
        return target(source), lambda _, builder, __, args: builder.bitcast(args[0], machine_type)

    return intrinsic(cast)


as_float = bit_cast(types.int64, types.float64, ir.DoubleType())
_as_bits = bit_cast(types.float64, types.int64, ir.IntType(64))

_LN2 = math.log(2.0)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP = tuple(1.0 / math.factorial(k) for k in range(12))
_ATANH = tuple(2.0 / (2 * k + 1) for k in range(9))
_SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(10))


@inline
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial whose coefficients start with the constant."""
    value = coefficients[len(coefficients) - 1]
    for k in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[k]
    return value


@inline
def clip(x: float, lower: float, upper: float) -> float:
    """`x` held between two bounds."""
    x = lower if x < lower else x
    return upper if x > upper else x


@inline
def exp(x: float) -> float:
    """The exponential, to 1e-13, of `x` held within +-700."""
    x = clip(x, -700.0, 700.0)
    shifted = x * (1.0 / _LN2) + _ROUNDER
    remainder = x - (shifted - _ROUNDER) * _LN2
    return polynomial(_EXP, remainder) * as_float((_as_bits(shifted) + 1023) << 52)


@inline
def log(x: float) -> float:
    """The logarithm, to 1e-15, of a positive normal number."""
    bits = _as_bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = as_float(bits - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return float(np.int32(exponent)) * _LN2 + s * polynomial(_ATANH, s * s)


@inline
def log1p(x: float) -> float:
    """log(1 + x), with the rounding of the sum put back."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) * (1.0 / total)


@inline
def softplus(x: float) -> float:
    """log(1 + exp(x))."""
    return (x if x > 0.0 else 0.0) + log1p(exp(-abs(x)))


@inline
def expit(x: float) -> float:
    """1 / (1 + exp(-x))."""
    small = exp(-abs(x))
    return (1.0 if x > 0.0 else small) * (1.0 / (1.0 + small))


@inline
def sine(x: float) -> float:
    """The sine of an angle within +-pi/2."""
    return x * polynomial(_SINE, x * x)
