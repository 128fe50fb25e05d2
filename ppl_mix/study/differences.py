"""The 95% interval of a difference in rates that goes with its exact test.

It holds the differences that the test would not reject, and so has zero in it just if the p-value
is over 0.05. The statistic is the score (Farrington and Manning 1990), which at zero is Barnard's.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from ppl_mix.constants import Z_95
from ppl_mix.study import proportions

LEVEL, _HALVINGS, _TIE = 0.05, 13, 1e-9
MOST_TABLES = 20_000  # for the exact test of every difference
_NUISANCE = np.sin(np.linspace(0.0, np.pi / 2, 80)) ** 2


def _score(first: Any, among: int, second: Any, others: int, difference: float) -> np.ndarray:
    """Return the size of the statistic, with the rates at their maximum given the difference."""
    own, other, ratio, d = first / among, second / others, others / among, difference
    b = -(1.0 + ratio + own + ratio * other + d * (ratio + 2.0)) / (3.0 + 3.0 * ratio)
    c = (d * d + d * (2.0 * own + ratio + 1.0) + own + ratio * other) / (1.0 + ratio)
    v = b * b * b - 0.5 * b * c - 0.5 * own * d * (1.0 + d) / (1.0 + ratio)
    u = np.copysign(np.sqrt(np.maximum(b * b - c / 3.0, 1e-30)), v)
    rate = 2.0 * u * np.cos((np.pi + np.arccos(np.clip(v / u**3, -1.0, 1.0))) / 3.0) - b
    variance = rate * (1.0 - rate) / among + (rate - d) * (1.0 - rate + d) / others
    return np.abs(own - other - d) / np.sqrt(np.maximum(variance, 1e-14))


def binomials(size: int, rates: np.ndarray) -> np.ndarray:
    """Return the probabilities [rate, count]."""
    counts, rates = np.arange(size + 1), np.clip(rates, 0.0, 1.0)[:, None]
    logs = special.xlogy(counts, rates) + special.xlog1py(size - counts, -rates)
    return np.exp(proportions.log_ways(size) + logs)


def _exact_p(first: int, among: int, second: int, others: int, difference: float) -> float:
    """Test a difference as Barnard tests zero (Agresti and Min 2001)."""
    x, y = np.ogrid[: among + 1, : others + 1]
    scores = _score(x, among, y, others, difference)
    rates = max(-difference, 0.0) + (1.0 - abs(difference)) * _NUISANCE
    tails = binomials(among, rates + difference) @ (scores >= scores[first, second] * (1.0 - _TIE))
    return float((tails * binomials(others, rates)).sum(axis=1).max())


def _critical_score(first: int, among: int, second: int, others: int, test: Callable) -> float:
    """Move 1.96 just so far that it decides as the test does, for tables with the same total."""
    total, side = first + second, 1 if first * others >= second * among else -1
    counts = np.arange(max(total - others, 0), min(total, among) + 1)[::side]
    counts = counts[side * (counts * others - (total - counts) * among) >= 0].tolist()
    rejected = bisect_left(counts, True, key=lambda k: test(k, among, total - k, others) <= LEVEL)
    scores = [0.0, *(float(_score(k, among, total - k, others, 0.0)) for k in counts), np.inf]
    return float(np.clip(Z_95, scores[rejected] * 1.002, scores[rejected + 1] * 0.998))


@lru_cache(4096)
def interval(first: int, among: int, second: int, others: int, test: str) -> tuple[float, float]:
    """Return the ends of the interval that goes with "barnard" or with "fisher"."""
    counts, estimate = (first, among, second, others), first / among - second / others
    is_exact = test == "barnard" and among * others <= MOST_TABLES
    critical = np.nan if is_exact else _critical_score(*counts, getattr(proportions, test))
    ends, rejects_zero = [], getattr(proportions, test)(*counts) <= LEVEL
    for side in (-1.0, 1.0):
        # An exact p-value need not fall steadily, so the search starts on the right side of zero.
        inside, outside = estimate, side
        if side * estimate < 0:
            inside, outside = (estimate, 0.0) if rejects_zero else (0.0, side)
        for _ in range(_HALVINGS):
            middle = 0.5 * (inside + outside)
            kept = (
                _exact_p(*counts, middle) > LEVEL
                if is_exact
                else _score(*counts, middle) < critical
            )
            inside, outside = (middle, outside) if kept else (inside, middle)
        ends.append(0.5 * (inside + outside))
    return ends[0], ends[1]
