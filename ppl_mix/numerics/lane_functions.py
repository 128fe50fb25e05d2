"""exp, log and random numbers for `Lanes`, accurate to a few units in the seventh digit."""

import math

import numpy as np

from ppl_mix.numerics.jit import inline
from ppl_mix.numerics.lanes import (
    LANES,
    Lanes,
    exponent,
    fractions,
    larger,
    mantissa,
    nearest,
    numbers,
    power_of_two,
    smaller,
    sum_of,
    where,
)
from ppl_mix.numerics.random import INCREMENT, MIXERS

COUNTERS = LANES // 2  # of a stream, that one vector of draws uses
_LN2 = math.log(2.0)
_LN2_HIGH = 0.693359375  # short enough for its product with an exponent to be exact
WIDEST = 40.0  # so that no product of two exponentials is denormal


@inline
def lane(x: Lanes, k: int) -> float:
    """Return the number in one lane."""
    return sum_of(where(numbers() - k, 0.0, x))


@inline
def with_lane(x: Lanes, k: int, value: float) -> Lanes:
    """Replace the number in one lane."""
    return where(numbers() - k, x, value)


@inline
def clip(x: Lanes, limit: float) -> Lanes:
    """Hold `x` within +-`limit`."""
    return smaller(larger(x, -limit), limit)


@inline
def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """Find the power of two p and the small q for which exp(x) = p (1 + q)."""
    x = clip(x, WIDEST)
    whole = nearest(x * (1.0 / _LN2))
    r = x - whole * _LN2_HIGH - whole * (_LN2 - _LN2_HIGH)
    square = r * r
    higher = 1 / 24 + r * (1 / 120) + square * (1 / 720)
    return power_of_two(whole), r + square * (0.5 + r * (1 / 6) + square * higher)


@inline
def exp(x: Lanes) -> Lanes:
    """Return the exponential of `x` held within +-40."""
    power, rest = _reduced(x)
    return power * rest + power


@inline
def expm1(x: Lanes) -> Lanes:
    """Return exp(x) - 1 likewise, without the cancellation for small x."""
    power, rest = _reduced(x)
    return power * rest + (power - 1.0)


@inline
def _logarithm(whole: Lanes, excess: Lanes) -> Lanes:
    """Return the log of 2^whole (1 + excess)."""
    s = excess / (2.0 + excess)
    square = s * s
    series = 2.0 + square * (2 / 3) + square * square * (2 / 5 + square * (2 / 7))
    return whole * _LN2 + s * series


@inline
def log(x: Lanes) -> Lanes:
    """Return the logarithm of a positive number."""
    return _logarithm(exponent(x), mantissa(x) - 1.0)


@inline
def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x), without the rounding of the sum for small x."""
    whole = exponent(1.0 + x)
    return _logarithm(whole, where(whole, mantissa(1.0 + x) - 1.0, x))


@inline
def uniform_lanes(start: np.uint64, index: int) -> Lanes:
    """Return one of the vectors of uniform draws that follow a stream's counter `start`."""
    first = start + np.uint64(index * COUNTERS) * INCREMENT
    return fractions(first, INCREMENT, MIXERS) - (1.0 - 2.0**-24)
