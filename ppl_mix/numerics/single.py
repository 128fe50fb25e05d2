"""exp and log in single precision, three times as fast as in double.

A loop gets eight lanes only if every number in it is single, so its constants must be too. It has
no slow remainder if its arrays are `padded`.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.elementary import bit_cast, polynomial
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lanes import LANES

Singles = NDArray[np.float32]
single: Any = np.float32
ZERO, ONE = single(0.0), single(1.0)

_as_single = bit_cast(types.int32, types.float32, ir.FloatType())
_as_bits = bit_cast(types.float32, types.int32, ir.IntType(32))
_LN2, _BY_LN2 = single(math.log(2.0)), single(1.0 / math.log(2.0))
_LN2_HIGH, _LN2_LOW = single(0.693359375), single(math.log(2.0) - 0.693359375)
_ROUNDER = single(1.5 * 2.0**23)  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3F3504F3
_LEAST, _MOST = single(-40.0), single(40.0)
_EXP = tuple(single(1.0 / math.factorial(k)) for k in range(7))
_ATANH = tuple(single(2.0 / (2 * k + 1)) for k in range(4))


def padded(length: int) -> int:
    """Round a length up to a whole number of vectors."""
    return -(-length // LANES) * LANES


@inline
def exp32(x: Any) -> Any:
    """Return the exponential, to 3e-7, of `x` held within +-40, where no product is denormal."""
    x = _LEAST if x < _LEAST else x
    x = _MOST if x > _MOST else x
    shifted = x * _BY_LN2 + _ROUNDER
    whole = shifted - _ROUNDER
    power = _as_single(np.int32(np.int32(_as_bits(shifted) + 127) << 23))
    return polynomial(_EXP, x - whole * _LN2_HIGH - whole * _LN2_LOW) * power


@inline
def log32(x: Any) -> Any:
    """Return the logarithm, to 2e-7, of a positive number. That of 0 is finite."""
    bits = _as_bits(x)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = _as_single(np.int32(bits - np.int32(exponent << 23)))
    s = (mantissa - ONE) / (mantissa + ONE)
    return single(exponent) * _LN2 + s * polynomial(_ATANH, s * s)


@kernel
def narrow(out: Singles, base: float, factor: float, x: Floats) -> None:
    """out = base + factor * x, leaving the padding of `out` as it is."""
    for i in range(x.size):
        out[i] = base + factor * x[i]
