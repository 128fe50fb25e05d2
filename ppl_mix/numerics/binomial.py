"""Binomial and beta-binomial log-likelihoods, with two derivatives in the log odds."""

import math

from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.elementary import clip, exp, log, log1p
from ppl_mix.numerics.jit import inline, kernel

STIRLING_FROM = 8


@kernel
def binomial_terms(
    count: Floats, total: Floats, value: Floats, score: Floats, information: Floats
) -> None:
    """Turn the log odds in `value` into log-likelihoods, less the binomial coefficient."""
    # In two loops, each short enough for the processor to work on several turns at once.
    for i in range(count.size):
        score[i] = exp(-abs(value[i]))
    for i in range(count.size):
        x, y, n, small = value[i], count[i], total[i], score[i]
        p = (1.0 if x > 0.0 else small) * (1.0 / (1.0 + small))
        value[i] = y * x - n * ((x if x > 0.0 else 0.0) + log1p(small))
        score[i] = y - n * p
        information[i] = n * p * (1.0 - p)


@inline
def stirling_tail(inverse: float) -> float:
    """What Stirling's series for lgamma(x) adds to its leading terms, given 1 / x."""
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))


@inline
def rising_large(x: float, h: float) -> tuple[float, float, float]:
    """lgamma(x + h) - lgamma(x) and two derivatives in x, free of cancellation for huge x."""
    a, b = 1.0 / x, 1.0 / (x + h)
    growth, gap = log1p(h * a), h * a * b
    value = (x - 0.5) * growth + h * (log(x + h) - 1.0) + stirling_tail(b) - stirling_tail(a)
    first = growth + gap * (0.5 + (a + b) * (1 / 12 - (a * a + b * b) * (1 / 120)))
    second = -gap * (1.0 + 0.5 * (a + b) + (a * a + a * b + b * b) * (1 / 6))
    return value, first, second


@kernel
def rising(x: float, h: float) -> tuple[float, float, float]:
    """lgamma(x + h) - lgamma(x) and two derivatives in x, for any positive x."""
    value, first, second = rising_large(x + STIRLING_FROM, h)
    for k in range(STIRLING_FROM):
        a, b = 1.0 / (x + k), 1.0 / (x + k + h)
        value -= math.log1p(h * a)
        first += a - b
        second -= a * a - b * b
    return value, first, second


@kernel
def beta_binomial_terms(
    count: Floats, total: Floats, shape: float, value: Floats, score: Floats, information: Floats
) -> None:
    """Like `binomial_terms`, for a proportion drawn from Beta(shape, shape / odds).

    The part that does not depend on the odds is left to `add_beta_binomial_constant`.
    """
    small = 0
    for i in range(count.size):
        b = shape * exp(clip(-value[i], -200.0, 200.0))
        information[i] = b
        small += b < STIRLING_FROM
    if small:
        for i in range(count.size):
            b, y = information[i], count[i]
            terms = _combine(b, rising(b, shape), rising(b + (total[i] - y), shape + y))
            value[i], score[i], information[i] = terms
        return
    for i in range(count.size):
        b, y = information[i], count[i]
        terms = _combine(b, rising_large(b, shape), rising_large(b + (total[i] - y), shape + y))
        value[i], score[i], information[i] = terms


@inline
def _combine(
    b: float, prior: tuple[float, float, float], posterior: tuple[float, float, float]
) -> tuple[float, float, float]:
    score = b * (posterior[1] - prior[1])
    return prior[0] - posterior[0], score, score + b * b * (posterior[2] - prior[2])


@kernel
def add_beta_binomial_constant(out: Floats, factor: float, count: Floats, shape: float) -> None:
    """out += factor * (lgamma(shape + count) - lgamma(shape))."""
    for i in range(count.size):
        y = count[i]
        above = below = 1.0
        for k in range(STIRLING_FROM):
            above *= shape + k + y
            below *= shape + k
        out[i] += factor * (rising_large(shape + STIRLING_FROM, y)[0] - log(above / below))
