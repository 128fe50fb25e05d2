"""Statistics of residuals [replicate, row]. Each gives one value for every replicate."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.special import ndtri

from ppl_mix.data.grouped import Block


def joined(blocks: list[Block]) -> Block:
    """Make one block of those that share a grouping."""
    effects = [name for block in blocks for name in block.effects]
    return replace(blocks[0], effects=effects, z=np.hstack([block.z for block in blocks]))


def group_means(block: Block, values: np.ndarray) -> np.ndarray:
    """Average values [row] within each group."""
    return block.sum_by_group(values) / np.bincount(block.group)


def left_within(block: Block, values: np.ndarray) -> np.ndarray:
    """Take from a predictor what each group's level and its effects can explain."""
    z = np.column_stack([np.ones(len(values)), block.z / np.sqrt((block.z**2).mean(axis=0))])
    inverse = np.linalg.pinv(block.cross_products(z, z), rcond=1e-12, hermitian=True)
    slopes = inverse @ block.cross_products(z, values[:, None] - values.mean())
    return values - values.mean() - (slopes[block.group, :, 0] * z).sum(axis=1)


def bends(values: np.ndarray) -> np.ndarray:
    """Return the orthogonal quadratic and cubic of a predictor, as [row, degree]."""
    clipped = np.clip(values, *np.quantile(values, [0.025, 0.975]))
    values = clipped if len(np.unique(clipped)) > 2 else values
    degree = min(len(np.unique(values)) - 1, 3)
    return np.linalg.qr(np.vander((values - values.mean()) / values.std(), degree + 1, True))[0][
        :, 2:
    ]


def thirds(values: np.ndarray) -> np.ndarray:
    """Number the lowest, the middle and the highest third of a predictor."""
    low, high = np.quantile(values, [1 / 3, 2 / 3])
    return (values > low).astype(int) + (values >= high)


def explained(columns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The share of the variance along orthogonal columns, by a score that allows unequal spread."""
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    left = centred - (slopes := centred @ columns) @ columns.T
    scores = slopes**2 / (left**2 @ columns**2 + 1e-300)
    return 1.0 - 1.0 / (1.0 + scores.sum(axis=1) / len(columns))


def spread_ratio(levels: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The largest root mean square of a level, over the smallest. Level -1 is left out."""
    rows = np.flatnonzero(levels >= 0)
    _, level, sizes = np.unique(levels[rows], return_inverse=True, return_counts=True)
    means = scipy.sparse.csr_array((1.0 / sizes[level], (rows, level)), (len(levels), len(sizes)))
    squares = residuals**2 @ means + 0.01  # so that a level of zeros alone has no great effect
    return np.sqrt(squares.max(axis=1) / squares.min(axis=1))


def spread_between(block: Block, residuals: np.ndarray) -> np.ndarray:
    """The coefficient of variation of the groups' mean absolute residuals."""
    sizes, sums = np.bincount(block.group)[:, None], block.sum_by_group(np.abs(residuals).T)
    shares = sums / sizes / (sums.sum(axis=0) / sizes.sum())
    return np.sqrt((sizes * (shares - 1.0) ** 2).sum(axis=0) / sizes.sum())


def slope_variance(block: Block, predictor: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The mean square of the groups' slopes, over that of their residuals."""
    sizes, squares = np.bincount(block.group), block.sum_by_group(predictor**2)
    used = (squares > 1e-9 * squares.max()) & (sizes > 1)
    slopes = block.sum_by_group((residuals * predictor).T)[used] ** 2 / squares[used, None]
    noise = block.sum_by_group(residuals.T**2)[used] / sizes[used, None]
    return slopes.sum(axis=0) / (noise.sum(axis=0) + 1e-300)


def kurtosis(residuals: np.ndarray) -> np.ndarray:
    """The fourth moment over the square of the second."""
    squares = residuals**2
    return (squares**2).mean(axis=1) / (squares.mean(axis=1) ** 2 + 1e-300)


def group_estimates(block: Block, residuals: np.ndarray) -> list[np.ndarray]:
    """Estimate each effect as [replicate, group], in units of its SD over the replicates."""
    found = []
    for k, column in enumerate(block.z.T):
        if k and block.effects[0] == "(Intercept)":
            column = column - group_means(block, column)[block.group]
        sums = np.array([block.sum_by_group(each * column) for each in residuals])
        found.append(sums / (sums[1:].std(axis=0) + 1e-9 * np.abs(sums).max() + 1e-300))
    return found


def from_the_others(values: np.ndarray) -> np.ndarray:
    """How far each value [replicate, group] is from the mean of the others, in their SDs."""
    count, centred = values.shape[1], values - values.mean(axis=1, keepdims=True)
    others = (centred**2).sum(axis=1, keepdims=True) - centred**2 * count / (count - 1)
    return np.abs(centred) * count / (count - 1) / np.sqrt(others.clip(1e-12) / (count - 2))


def from_normality(values: np.ndarray) -> np.ndarray:
    """One less the squared correlation of the sorted values with the normal quantiles."""
    quantiles = ndtri((np.arange(values.shape[1]) + 0.625) / (values.shape[1] + 0.25))
    ordered = np.sort(values, axis=1) - values.mean(axis=1, keepdims=True)
    squares = (ordered**2).sum(axis=1) * (quantiles @ quantiles)
    return 1.0 - (ordered @ quantiles) ** 2 / (squares + 1e-300)


def from_uniformity(values: np.ndarray) -> float:
    """Kolmogorov's distance of one replicate's values from the uniform law."""
    return float(np.abs(np.sort(values) - (np.arange(len(values)) + 0.5) / len(values)).max())
