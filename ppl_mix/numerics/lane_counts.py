"""Binomial and beta-binomial log-likelihoods for `Lanes`, with their slopes.

Each is written so that no two large terms cancel, which single precision could not bear. What is
left out depends on the count alone or, for the beta-binomial, is the part that `rising_sum` gives.
"""

import math

from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.binomial import STIRLING_FROM, rising, rising_large, stirling_tail
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import inline, kernel, reduction
from ppl_mix.numerics.lane_functions import WIDEST, expm1, lane, log1p, with_lane
from ppl_mix.numerics.lanes import LANES, Lanes, any_of, larger

# The series are in half the number of factors in a rising product, over the middle factor. Up to
# the first of these values, one term is enough.
_RARE, _SERIES_LIMIT = 0.02, 0.3
_FEWEST_CELLS = 1e-9


@inline
def binomial(count: Lanes, total: Lanes, share: Lanes, gap: Lanes) -> tuple[Lanes, Lanes]:
    """Return the log-likelihood and its slope, at log odds `gap` above those of `share`."""
    growth = share * expm1(gap)
    beyond = larger(gap - WIDEST, 0.0)  # where `expm1` stops growing
    return count * gap - total * (log1p(growth) + beyond), count - total * (share + growth) / (
        1.0 + growth
    )


@inline
def _middle(a: float, b: Lanes) -> Lanes:
    """The middle factor of b (b + 1) ... (b + a - 1), where it is large enough to be of use."""
    return larger(b + 0.5 * (a - 1.0), 1.0)


@inline
def _cells(count: Lanes, total: Lanes) -> Lanes:
    """What the counts add to that factor."""
    return larger(total - 0.5 * count, _FEWEST_CELLS)


@inline
def _later_terms(factors: Lanes, ratio: Lanes, inverse: Lanes) -> Lanes:
    square = ratio * ratio
    series = square * (1 / 20 + square * (1 / 42 + square * (1 / 72)))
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


@kernel
def _for_large_shares(
    count: Lanes, total: Lanes, a: float, b: Lanes, value: Lanes, by_odds: Lanes, by_shape: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Add the series' later terms. Near a proportion of one half, use double precision instead."""
    by_first, by_second = 1.0 / _middle(a, b), 1.0 / (_middle(a, b) + _cells(count, total))
    prior, posterior = 0.5 * a * by_first, 0.5 * (a + count) * by_second
    value = value + _later_terms(a, prior, by_first) - _later_terms(a + count, posterior, by_second)
    slope = (2 / 3) * (prior * prior * prior - posterior * posterior * posterior)
    by_odds, by_shape = by_odds - b * slope, by_shape + (b + 0.5 * a) * slope
    outside = total * ((larger(prior, posterior) > _SERIES_LIMIT) + (b < STIRLING_FROM))
    for k in range(LANES if any_of(outside) else 0):
        if lane(outside, k):
            exact = _exactly(lane(count, k), lane(total, k), a, lane(b, k))
            value = with_lane(value, k, exact[0])
            by_odds, by_shape = with_lane(by_odds, k, exact[1]), with_lane(by_shape, k, exact[2])
    return value, by_odds, by_shape


@inline
def beta_binomial(count: Lanes, total: Lanes, a: float, b: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log-likelihood under Beta(a, b), and its slopes in log(a / b) and in log a.

    The likelihood is a ratio of two rising products, and each is expanded about its middle factor.
    """
    cells, first, factors = _cells(count, total), _middle(a, b), a + count
    by_first = 1.0 / first
    prior, posterior = 0.5 * a * by_first, 0.5 * factors / (first + cells)
    growth, squares = log1p(cells * by_first), (prior * prior, posterior * posterior)
    value = (factors * squares[1] - a * squares[0]) * (1 / 6) - a * growth
    value = value - count * log1p(first / cells)
    by_odds = 2.0 * b * (posterior - prior)
    by_shape = a * (prior - posterior + 0.5 * (squares[1] - squares[0]) - growth) - by_odds
    if any_of(total * (larger(larger(prior, posterior), by_first) > _RARE)):
        return _for_large_shares(count, total, a, b, value, by_odds, by_shape)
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
