"""Wilcoxon's two-sided tests with mid-ranks, exact given the ties, as in R's package coin.

SciPy's exact tests allow no ties, and net responses are often tied at zero. Twice a mid-rank is a
whole number, so a statistic's law can be built up by adding one observation at a time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

# With more observations a test would take seconds, and the normal approximation is then close.
MOST_PAIRS_OF_ARMS, MOST_CHANGES = 15_000, 1000
_TAIL = 0.025


class Shift(NamedTuple):
    """The Hodges-Lehmann estimate of a difference, its 95% interval, and the test's p-value."""

    difference: float
    lower: float
    upper: float
    p_value: float


def _doubled_ranks(values: np.ndarray) -> np.ndarray:
    _, place, times = np.unique(values, return_inverse=True, return_counts=True)
    return (2 * np.cumsum(times) - times + 1)[place]


def _two_sided(sums: np.ndarray, chances: np.ndarray, seen: float, mean: float) -> float:
    return min(float(chances[np.abs(sums - mean) >= abs(seen - mean)].sum()), 1.0)


@lru_cache(256)
def _law_of_a_sum(ranks: tuple[int, ...], size: int) -> np.ndarray:
    """Return the law of the sum of `size` of these ascending ranks, drawn without replacement."""
    unit, below = int(np.gcd.reduce(ranks)), np.cumsum((0, *ranks))
    below //= unit
    ways = np.zeros((size + 1, below[-1] - below[-1 - size] + 1))
    ways[0, 0] = 1.0
    for k, rank in enumerate(ranks):
        # Only these numbers of chosen ranks can still end at `size`, and only with these sums.
        fewest, most = max(size - len(ranks) + k, 0), min(k, size - 1)
        first, end, step = below[fewest], below[k] - below[k - most] + 1, rank // unit
        ways[fewest + 1 : most + 2, first + step : end + step] += ways[fewest : most + 1, first:end]
    law = np.zeros(unit * (ways.shape[1] - 1) + 1)
    law[::unit] = ways[size] / ways[size].sum()
    return law


def rank_sum(first: np.ndarray, second: np.ndarray) -> Shift:
    """Compare two groups. There is no interval if the observations are too few or too tied."""
    m, n = len(first), len(second)
    ranks = _doubled_ranks(np.r_[first, second])
    seen, mean = ranks[:m].sum(), m * (m + n + 1)
    if m * n <= MOST_PAIRS_OF_ARMS:
        law = _law_of_a_sum(tuple(sorted(ranks.tolist())), min(m, n))
        sums = np.flatnonzero(law)
        if m > n:
            law, sums = law[sums][::-1], ranks.sum() - sums[::-1]
        else:
            law = law[sums]
        p = _two_sided(sums, law, seen, mean)
        ends = sums[np.searchsorted(np.cumsum(law), np.array([_TAIL, 1.0 - _TAIL]) - 1e-12)]
    else:
        sd = np.sqrt(m * n / (m + n) * ranks.var(ddof=1))
        p = float(2.0 * special.ndtr(-abs(seen - mean) / sd)) if sd else 1.0
        ends = mean + sd * special.ndtri(np.array([_TAIL, 1.0 - _TAIL]))
    # A shift is kept if the number of differences above it lies between these two quantiles.
    fewest, most = (ends - m * (m + 1)) / 2.0
    steps = np.r_[-np.inf, np.sort(np.subtract.outer(first, second), axis=None), np.inf]
    lower, upper = steps[m * n - int(np.floor(most))], steps[m * n + 1 - int(np.ceil(fewest))]
    if most > (steps[1:-1] > steps[1]).sum():
        lower = upper = np.nan
    elif p > 2.0 * _TAIL:  # with ties, equal tails need not decide at zero as the test does
        lower, upper = min(lower, 0.0), max(upper, 0.0)
    elif lower < 0.0 < upper:
        lower, upper = (0.0, upper) if seen > mean else (lower, 0.0)
    return Shift(float(np.median(steps[1:-1])), float(lower), float(upper), p)


def signed_rank(changes: np.ndarray) -> float:
    """Return the p-value for paired changes. Zeros are ranked and then dropped (Pratt 1959)."""
    ranks = _doubled_ranks(np.abs(changes))
    seen, ranks = ranks[changes > 0].sum(), np.sort(ranks[changes != 0])
    mean = ranks.sum() / 2.0
    if len(ranks) > MOST_CHANGES:
        return float(2.0 * special.ndtr(-2.0 * abs(seen - mean) / np.linalg.norm(ranks)))
    law, end = np.zeros(ranks.sum() + 1), 1
    law[0] = 1.0
    for rank in ranks.tolist():
        law[rank : end + rank] += law[:end]
        end += rank
    return _two_sided(np.arange(len(law)), law / law.sum(), seen, mean)
