"""The operations of a tape and their derivatives, each applied to a row of numbers at once.

Every operation has three operands, and ignores those that it does not need. A truth value is 1 or
0. An operation that is not listed here is done by a Python function, which the kernel calls back.
"""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy import special

from ppl_mix.numerics import elementary
from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.jit import inline, kernel

CONSTANT, INPUT = 0, 1
LESS, AT_MOST, EQUAL, AND, FLOOR = range(2, 7)  # these have no slope
ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, POWER, LOG_ADD_EXP = range(7, 14)  # of two operands
NEGATE, SQRT, EXP, EXPM1, LOG, LOG1P, SOFTPLUS, EXPIT, LOG_GAMMA, ERFC, ERFCX = range(14, 25)
SELECT = 25
ACCUMULATE = 26  # adds a weighted term to a group's log density
FOREIGN = 27  # and all that follow

# A callback takes an operation, the operand to differentiate by or else -1, and a length. Then come
# the addresses of the result and of the operands.
Callback = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 7)

_LOG_ROOT_2PI, _ROOT_PI = 0.5 * math.log(2.0 * math.pi), math.sqrt(math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_STIRLING_SLOPE = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)
_LOG_FACTORIALS = np.array([math.inf, *map(math.lgamma, range(1, 4096))])  # of k - 1
# Beyond this, a difference of log gammas is rounding noise, which a sampler would take for a mode.
_LARGEST_ARGUMENT = 1e12
# For x >= 0, (1 + 2 x) erfcx(x) is nearly a polynomial in t = (x - a) / (x + a), as Shepherd and
# Laframboise (1981) found. This is a.
_BEND = 3.75


def _scaled_erfcx(t: Any) -> Any:
    x = _BEND * (1.0 + t) / (1.0 - t)
    return (1.0 + 2.0 * x) * special.erfcx(x)


_ERFCX = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_erfcx, 21)).tolist()
_EVEN, _ODD = tuple(_ERFCX[::2]), tuple(_ERFCX[1::2])  # a longer polynomial would not vectorise


def _call_address(_: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 7)
        numbers = [builder.extract_value(given[1], k) for k in range(7)]
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), numbers)

    return types.void(types.int64, types.UniTuple(types.int64, 7)), generate


def _call_plainly(address: int, arguments: tuple[int, ...]) -> None:
    Callback(int(address))(*arguments)


_call: Any = _call_plainly if config.DISABLE_JIT else intrinsic(_call_address)


@inline
def _address(x: Floats) -> int:
    return np.int64(x.ctypes.data)  # type: ignore[return-value]


@kernel
def _call_back(
    address: int, op: int, by: int, n: int, out: Floats, a: Floats, b: Floats, c: Floats
) -> None:
    _call(address, (op, by, n, _address(out), _address(a), _address(b), _address(c)))


@inline
def exp(x: float) -> float:
    """The exponential, with its limits of 0 and infinity."""
    value = 0.0 if x < -700.0 else elementary.exp(x)
    return math.inf if x > 700.0 else value


@inline
def log(x: float) -> float:
    """The logarithm, with its limits, and NaN for a negative number."""
    value = elementary.log(x) if x < math.inf else x
    return value if x > 0.0 else (-math.inf if x == 0.0 else math.nan)


@inline
def _log1p(x: float) -> float:
    value = elementary.log1p(x) if x < math.inf else x
    return value if x > -1.0 else (-math.inf if x == -1.0 else math.nan)


@inline
def _log_add_exp(x: float, y: float) -> float:
    """log(exp(x) + exp(y)), for numbers below infinity."""
    top, gap = max(x, y), abs(x - y)
    value = top + elementary.log(1.0 + elementary.exp(-gap))
    return value if gap == gap else x + y


@inline
def _rising(x: float) -> tuple[float, float]:
    """x (x + 1) ... (x + 7), and its derivative."""
    product, slope = x, 1.0
    for k in range(1, 8):
        product, slope = product * (x + k), slope * (x + k) + product
    return product, slope


@inline
def _log_gamma(x: float) -> float:
    """Stirling's series, after a shift of small numbers. It is infinite at 0 and below."""
    y, product = (x + 8.0, _rising(x)[0]) if x < 8.0 else (x, 1.0)
    tail = elementary.polynomial(_STIRLING, 1.0 / (y * y)) / y
    value = (y - 0.5) * elementary.log(y) - y + _LOG_ROOT_2PI + tail - elementary.log(product)
    return math.inf if x <= 0.0 else (value if x < _LARGEST_ARGUMENT else math.nan)


@inline
def _digamma(x: float) -> float:
    product, slope = _rising(x)
    y, shift = (x + 8.0, slope / product) if x < 8.0 else (x, 0.0)
    by = 1.0 / y
    tail = by * by * elementary.polynomial(_STIRLING_SLOPE, by * by)
    return elementary.log(y) - 0.5 * by - tail - shift


@inline
def _erfcx_of_size(x: float) -> float:
    """erfcx(|x|)."""
    t = 1.0 - 2.0 * _BEND / (abs(x) + _BEND)
    value = elementary.polynomial(_EVEN, t * t) + t * elementary.polynomial(_ODD, t * t)
    return value / (1.0 + 2.0 * abs(x))


@inline
def _erfcx(x: float) -> float:
    value, whole = _erfcx_of_size(x), 2.0 * exp(x * x)
    return whole - value if x < 0.0 else value


@inline
def _erfc(x: float) -> float:
    tail = exp(-x * x) * _erfcx_of_size(x)
    return 2.0 - tail if x < 0.0 else tail


@inline
def _are_small_counts(x: Floats, n: int) -> bool:
    small = True
    for i in range(n):
        small &= (x[i] == np.floor(x[i])) & (x[i] < _LOG_FACTORIALS.size)
    return small


@inline
def padded(op: int, count: int) -> int:
    """Round up to whole vectors, which are faster. A Python function might fail on the filling."""
    return (count + 7) & ~7 if op < FOREIGN else count


@inline
def apply(op: int, n: int, out: Floats, a: Floats, b: Floats, c: Floats, callback: int) -> None:
    """Set the first `n` entries of `out` to the operation's values."""
    if op == ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif op == SUBTRACT:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif op == MULTIPLY:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif op == ACCUMULATE:
        for i in range(n):
            term = a[i] * b[i]
            out[i] += term if b[i] != 0.0 else 0.0
    elif op == DIVIDE:
        for i in range(n):
            out[i] = a[i] / b[i]
    elif op == NEGATE:
        for i in range(n):
            out[i] = -a[i]
    elif op == SELECT:
        for i in range(n):
            yes, no = b[i], c[i]
            out[i] = yes if a[i] != 0.0 else no
    elif op == MAXIMUM:
        for i in range(n):
            x, y = a[i], b[i]
            out[i] = x if (x >= y) | (x != x) else y
    elif op == LESS:
        for i in range(n):
            out[i] = 1.0 if a[i] < b[i] else 0.0
    elif op == AT_MOST:
        for i in range(n):
            out[i] = 1.0 if a[i] <= b[i] else 0.0
    elif op == EQUAL:
        for i in range(n):
            out[i] = 1.0 if a[i] == b[i] else 0.0
    elif op == AND:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif op == FLOOR:
        for i in range(n):
            out[i] = np.floor(a[i])
    elif op == SQRT:
        for i in range(n):
            out[i] = np.sqrt(a[i])
    elif op == EXP:
        for i in range(n):
            out[i] = exp(a[i])
    elif op == LOG:
        for i in range(n):
            out[i] = log(a[i])
    elif op == LOG1P:
        for i in range(n):
            out[i] = _log1p(a[i])
    elif op == SOFTPLUS:
        for i in range(n):
            out[i] = elementary.softplus(a[i]) if a[i] == a[i] else math.nan
    elif op == EXPIT:
        for i in range(n):
            out[i] = elementary.expit(a[i])
    elif op == LOG_ADD_EXP:
        for i in range(n):
            out[i] = _log_add_exp(a[i], b[i])
    elif op == LOG_GAMMA and _are_small_counts(a, n):
        for i in range(n):
            out[i] = _LOG_FACTORIALS[np.uint64(max(a[i], 0.0))]
    elif op == LOG_GAMMA:
        for i in range(n):
            out[i] = _log_gamma(a[i])
        for i in range(n):
            if a[i] < 0.0 and a[i] != np.floor(a[i]):
                out[i] = math.lgamma(a[i])
    elif op == POWER:
        for i in range(n):
            out[i] = a[i] ** b[i]
    elif op == EXPM1:
        for i in range(n):
            out[i] = np.expm1(a[i])
    elif op == ERFC:
        for i in range(n):
            out[i] = _erfc(a[i])
    elif op == ERFCX:
        for i in range(n):
            out[i] = _erfcx(a[i])
    else:
        _call_back(callback, op, -1, n, out, a, b, c)


@inline
def chained(adjoint: float, slope: float) -> float:
    """Apply the chain rule. The branch that a selection passed over may have no finite slope."""
    product = adjoint * slope
    return product if adjoint != 0.0 else 0.0


@inline
def pull_back(
    op: int,
    by: int,
    n: int,
    into: Floats,
    adjoint: Floats,
    out: Floats,
    a: Floats,
    b: Floats,
    c: Floats,
    scratch: Floats,
    callback: int,
) -> None:
    """Add to `into` the `adjoint` of the result times its slope in operand number `by`."""
    if op == ADD or (op == SUBTRACT and by == 0):
        for i in range(n):
            into[i] += adjoint[i]
    elif op == SUBTRACT or op == NEGATE:  # noqa: SIM109
        for i in range(n):
            into[i] -= adjoint[i]
    elif op == MULTIPLY or op == ACCUMULATE:  # noqa: SIM109
        other = b if by == 0 else a
        for i in range(n):
            into[i] += chained(adjoint[i], other[i])
    elif op == DIVIDE and by == 0:
        for i in range(n):
            into[i] += chained(adjoint[i], 1.0 / b[i])
    elif op == DIVIDE:
        for i in range(n):
            into[i] -= chained(adjoint[i], out[i] / b[i])
    elif op == SELECT:
        for i in range(n):
            passed = adjoint[i]
            into[i] += passed if (a[i] != 0.0) == (by == 1) else 0.0
    elif op == MAXIMUM:
        for i in range(n):
            passed = adjoint[i]
            into[i] += passed if (a[i] >= b[i]) == (by == 0) else 0.0
    elif op == SQRT:
        for i in range(n):
            into[i] += chained(adjoint[i], 0.5 / out[i])
    elif op == EXP or op == EXPM1:  # noqa: SIM109
        shift = 1.0 if op == EXPM1 else 0.0
        for i in range(n):
            into[i] += chained(adjoint[i], out[i] + shift)
    elif op == LOG or op == LOG1P:  # noqa: SIM109
        shift = 1.0 if op == LOG1P else 0.0
        for i in range(n):
            into[i] += chained(adjoint[i], 1.0 / (a[i] + shift))
    elif op == SOFTPLUS:
        for i in range(n):
            into[i] += chained(adjoint[i], elementary.exp(a[i] - out[i]))
    elif op == EXPIT:
        for i in range(n):
            into[i] += chained(adjoint[i], out[i] * elementary.expit(-a[i]))
    elif op == LOG_ADD_EXP:
        own = a if by == 0 else b
        for i in range(n):
            share = exp(own[i] - out[i])
            into[i] += chained(adjoint[i], share if own[i] > -math.inf else 0.0)
    elif op == LOG_GAMMA:
        for i in range(n):
            into[i] += chained(adjoint[i], _digamma(a[i]))
    elif op == POWER:
        for i in range(n):
            by_exponent = chained(out[i], log(a[i]))
            slope = chained(b[i], a[i] ** (b[i] - 1.0)) if by == 0 else by_exponent
            into[i] += chained(adjoint[i], slope)
    elif op == ERFC:
        for i in range(n):
            into[i] -= chained(adjoint[i], 2.0 / _ROOT_PI * exp(-a[i] * a[i]))
    elif op == ERFCX:
        for i in range(n):
            into[i] += chained(adjoint[i], 2.0 * (a[i] * out[i] - 1.0 / _ROOT_PI))
    else:
        _call_back(callback, op, by, n, scratch, a, b, c)
        for i in range(n):
            into[i] += chained(adjoint[i], scratch[i])
