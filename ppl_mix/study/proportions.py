"""Tests of two proportions. Each is two-sided."""

from functools import lru_cache

import numpy as np
from scipy import special, stats

_TIE = 1e-9  # relative: two tables' statistics that are equal may differ by rounding
_GRID, _ZOOMS = 256, 3


def pooled_z(first: np.ndarray, among: int, second: np.ndarray, others: int) -> np.ndarray:
    """Return the size of the z statistic with the pooled variance."""
    pooled = (first + second) / (among + others)
    variance = pooled * (1.0 - pooled) * (1.0 / among + 1.0 / others)
    return np.abs(first * others - second * among) / (among * others * np.sqrt(variance + 1e-300))


def log_ways(size: int) -> np.ndarray:
    """Return the logs of the binomial coefficients."""
    chosen = np.arange(size + 1)
    return (
        special.gammaln(size + 1) - special.gammaln(chosen + 1) - special.gammaln(size - chosen + 1)
    )


@lru_cache(4096)
def barnard(first: int, among: int, second: int, others: int) -> float:
    """Return the p-value of Barnard's test with the pooled z statistic.

    SciPy's version takes fifty times as long, and loses tables whose statistic ties with the one
    seen.
    """
    x, y = np.ogrid[: among + 1, : others + 1]
    z, size = pooled_z(x, among, y, others), among + others
    extreme = z >= z[first, second] * (1.0 - _TIE)
    # Given their sum, the tables do not depend on the common rate.
    ways = log_ways(size)
    given_sum = np.exp(log_ways(among)[:, None] + log_ways(others) - ways[x + y])
    by_sum = np.bincount((x + y).ravel(), (given_sum * extreme).ravel())

    def tail(angles: np.ndarray) -> np.ndarray:
        rate, sums = np.sin(angles)[..., None] ** 2, np.arange(size + 1)
        return (
            np.exp(ways + special.xlogy(sums, rate) + special.xlog1py(size - sums, -rate)) @ by_sum
        )

    # The tail is symmetric about a rate of a half, and its peaks are equally wide in this angle.
    angles, width = np.linspace(0.0, np.pi / 4, _GRID, retstep=True)
    found = tail(angles)
    padded = np.r_[0.0, found, 0.0]
    peaks = np.flatnonzero((found >= padded[:-2]) & (found >= padded[2:]))
    angles = angles[peaks[np.argsort(found[peaks])[-3:]]]
    for _ in range(_ZOOMS):
        near = angles[:, None] + width * np.linspace(-1.0, 1.0, 17)
        found = tail(near)
        angles, width = near[range(len(near)), found.argmax(axis=1)], width / 8.0
    return min(float(found.max()), 1.0)


@lru_cache(4096)
def fisher(first: int, among: int, second: int, others: int) -> float:
    """Return the p-value of Fisher's exact test."""
    return float(stats.fisher_exact([[first, among - first], [second, others - second]]).pvalue)


def mcnemar(gained: int, lost: int) -> float:
    """Return the p-value of the exact McNemar test, from the two kinds of discordant pairs."""
    return min(2.0 * float(special.bdtr(min(gained, lost), gained + lost, 0.5)), 1.0)
