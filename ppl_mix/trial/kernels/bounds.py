"""The likelihood of the counts that are only lower bounds, such as wells too dense to count.

They are few, so each is evaluated by itself, and the vectors of `counts` pass over them.
"""

import math

from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.trial.classes import CLASSES
from ppl_mix.trial.kernels.chain import Chain

_MOST_TERMS, _PRECISION, _TINY = 1000, 1e-9, 1e-300


@inline
def _away_from_zero(x: float) -> float:
    return x if abs(x) > _TINY else _TINY


@kernel
def _log_incomplete_beta(a: float, b: float, x: float, rest: float) -> float:
    """Evaluate the continued fraction of DLMF 8.17.22 by Lentz's method. `rest` is 1 - x."""
    upper, lower, fraction = 1.0, 0.0, 1.0
    for k in range(1, _MOST_TERMS):
        m = k // 2
        top = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        term = top * x / ((a + k - 1.0) * (a + k))
        lower = 1.0 / _away_from_zero(1.0 + term * lower)
        upper = _away_from_zero(1.0 + term / upper)
        fraction *= upper * lower
        if abs(upper * lower - 1.0) < _PRECISION and k % 2:
            break
    beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return a * math.log(x) + b * math.log(rest) - beta - math.log(a * fraction)


@kernel
def log_at_least(bound: float, mean: float, shape: float) -> float:
    """Return the log probability that a negative binomial count is at least `bound`."""
    if bound <= 0.0:
        return 0.0
    x, rest = max(mean / (mean + shape), _TINY), shape / (mean + shape)
    # The fraction converges quickly only on the near side of the law's mean.
    if x < (bound + 1.0) / (bound + shape + 2.0):
        return _log_incomplete_beta(bound, shape, x, rest)
    return math.log1p(-math.exp(_log_incomplete_beta(shape, bound, rest, x)))


@kernel
def add_bounds(chain: Chain, sample: int, row: int, antigen: int, features: range) -> None:
    """Add their log-likelihood to a row of the terms, for an antigen or for the controls."""
    data, layout, room, terms = chain.data, chain.layout, chain.room, chain.terms
    for k in range(data.first_bound[sample], data.first_bound[sample + 1]):
        slot, feature = data.bounded[k, 0], data.bounded[k, 1]
        bound, total = float(data.bounded[k, 2]), float(data.bounded[k, 3])
        if layout.slot_antigen[slot] != antigen or not features.start <= feature < features.stop:
            continue
        null, shapes = room.null[slot, feature], chain.held.shape[antigen, feature]
        if antigen == terms.by_size.shape[1]:
            terms.peak[row, antigen, feature] += log_at_least(bound, total * null, shapes[0])
            continue
        for size in range(CLASSES):
            place = feature * CLASSES + size
            added = chain.held.least[feature] + room.growth[feature] * layout.sizes[place]
            mean = total * (null + added * (size > 0))
            terms.by_size[row, antigen, place] += log_at_least(bound, mean, shapes[size])
