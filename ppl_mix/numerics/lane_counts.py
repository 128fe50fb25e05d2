"""Binomial and beta-binomial log-likelihoods for `Lanes`, with their slopes.

Each is written so that no two large terms cancel, which single precision could not bear. What is
left out depends on the count alone or, for the beta-binomial, is the part that `rising_sum` gives.
"""

import math

from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.binomial import STIRLING_FROM, rising, rising_large, stirling_tail
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import inline, kernel, reduction
from ppl_mix.numerics.lane_functions import expm1, lane, log1p, with_lane
from ppl_mix.numerics.lanes import LANES, Lanes, any_of, larger

_SERIES_LIMIT = 0.3  # of half the number of factors in a rising product, over the middle factor
_FEWEST_CELLS = 1e-9


@inline
def binomial(count: Lanes, total: Lanes, share: Lanes, gap: Lanes) -> tuple[Lanes, Lanes]:
    """Return the log-likelihood and its slope, at log odds `gap` above those of `share`."""
    growth = share * expm1(gap)
    return count * gap - total * log1p(growth), count - total * (share + growth) / (1.0 + growth)


@inline
def _beyond_the_middle(factors: Lanes, ratio: Lanes, inverse: Lanes) -> Lanes:
    """The log of a rising product, less what it would be if all factors were the middle one."""
    square = ratio * ratio
    series = 1 / 6 + square * (1 / 20 + square * (1 / 42 + square * (1 / 72)))
    return ratio * inverse * (1 / 12 + square * (1 / 12)) - factors * square * series


@kernel
def _exactly(count: float, total: float, a: float, b: float) -> tuple[float, float, float]:
    rest = b + (total - count)
    if b < STIRLING_FROM:
        prior, posterior, both = rising(b, a), rising(rest, a + count), rising(a + b, total)
    else:
        prior, posterior = rising_large(b, a), rising_large(rest, a + count)
        both = rising_large(a + b, total)
    slope = b * (prior[1] - posterior[1])
    value = prior[0] - posterior[0] + count * math.log(max(total - 0.5 * count, _FEWEST_CELLS))
    return value, -slope, slope - a * both[1]


@inline
def beta_binomial(count: Lanes, total: Lanes, a: float, b: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log-likelihood under Beta(a, b), and its slopes in log(a / b) and in log a.

    The likelihood is a ratio of two rising products, and each is expanded about its middle factor.
    Where the proportion is near one half or above, the lane is computed in double precision.
    """
    cells, factors = larger(total - 0.5 * count, _FEWEST_CELLS), a + count
    first = larger(b + 0.5 * (a - 1.0), 1.0)
    by_first, by_second = 1.0 / first, 1.0 / (first + cells)
    prior, posterior = 0.5 * a * by_first, 0.5 * factors * by_second
    growth = log1p(cells * by_first)
    value = -a * growth - count * log1p(first / cells)
    value = value + _beyond_the_middle(a, prior, by_first)
    value = value - _beyond_the_middle(factors, posterior, by_second)
    slope = prior * (2.0 + prior * prior * (2 / 3))
    slope = slope - posterior * (2.0 + posterior * posterior * (2 / 3))
    by_odds = -b * slope
    by_shape = a * (0.5 * (slope + posterior * posterior - prior * prior) - growth) - by_odds
    outside = total * ((larger(prior, posterior) > _SERIES_LIMIT) + (b < STIRLING_FROM))
    if any_of(outside):
        for k in range(LANES):
            if lane(outside, k):
                exact = _exactly(lane(count, k), lane(total, k), a, lane(b, k))
                value = with_lane(value, k, exact[0])
                by_odds = with_lane(by_odds, k, exact[1])
                by_shape = with_lane(by_shape, k, exact[2])
    return value, by_odds, by_shape


@reduction
def rising_sum(a: float, above: Floats, distinct: Floats, times: Floats) -> tuple[float, float]:
    """Sum lgamma(a + count) - lgamma(a) over many counts, with its slope in log a.

    ``above[k]`` counts are greater than k, for k below `STIRLING_FROM`. Those from there on are
    listed in `distinct` with the `times` that they occur, and `STIRLING_FROM` itself is listed with
    minus their number.
    """
    value = slope = 0.0
    for k in range(above.size):
        value += above[k] * log(a + k)
        slope += above[k] / (a + k)
    for k in range(distinct.size):
        x = a + distinct[k]
        logarithm, inverse = log(x), 1.0 / x
        value += times[k] * ((x - 0.5) * logarithm - x + stirling_tail(inverse))
        slope += times[k] * (logarithm - inverse * (0.5 + inverse * (1 / 12)))
    return value, a * slope
