"""Quantile residuals: the rank of each outcome among its replicates (Dunn and Smyth 1996)."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtr, ndtri

_MOST_VALUES, _AT_ONCE = 2 * 10**7, 10**6
QUANTILES = np.linspace(0.0, 1.0, 101)


def draws_for(rows: int, most: int = 500) -> int:
    """Choose a number of replicates that memory can hold."""
    return int(np.clip(_MOST_VALUES // rows, 40, most))


def batches(count: int, rows: int) -> Iterator[int]:
    """Divide so many replicates into batches that are quick to work on, and give their sizes."""
    size = max(_AT_ONCE // rows, 1)
    return (min(size, count - start) for start in range(0, count, size))


def stacked(observed: np.ndarray, draw: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """Put the observations in row 0, above so many replicates."""
    return np.concatenate([observed[None], *map(draw, batches(count, observed.size))], dtype=float)


def normal_scores(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """Rank each column, with ties broken at random, and take the ranks to the normal scale.

    The data and the replicates are ranked together, so under the model their scores are alike.
    """
    count, scores = len(values), np.empty(values.shape, np.float32)
    for columns in np.array_split(np.arange(values.shape[1]), 1 + values.size // _AT_ONCE):
        own = np.ascontiguousarray(values[:, columns].T)
        shuffled = rng.permuted(np.broadcast_to(np.arange(count), own.shape), axis=1)
        order = np.take_along_axis(own, shuffled, 1).argsort(axis=1, kind="stable")
        order = np.take_along_axis(shuffled, order, 1)
        ordered = np.take_along_axis(own, order, 1)
        shares = (np.arange(count) + rng.uniform(0.01, 0.99, own.shape)) / count
        ranked, spread = ndtri(shares), ordered[:, 1:-1].std(axis=1)
        spread[spread == 0.0] = np.inf
        # A rank cannot say how far out the most extreme value is, and its gap to the next can.
        ranked[:, 0] -= np.log1p((ordered[:, 1] - ordered[:, 0]) / spread)
        ranked[:, -1] += np.log1p((ordered[:, -1] - ordered[:, -2]) / spread)
        np.put_along_axis(own, order, ranked, 1)
        scores[:, columns] = own.T
    return scores


def uniform(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the data's residuals, and the band in which 95% of the replicates' quantiles lie."""
    quantiles = [ndtr(np.quantile(each, QUANTILES)) for each in scores[1:201]]
    return ndtr(scores[0].astype(float)), np.quantile(quantiles, [0.025, 0.975], axis=0)
