"""Quick looks at a run in progress, for all parameters at once.

ArviZ takes one parameter at a time, and for a small model that takes longer than the sampling. So
these estimates decide when ArviZ is worth asking, and where a sampler should spend its effort. No
fit reports them.
"""

import numpy as np
from scipy.special import ndtri

_BATCHES = 8  # of each chain


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace draws [chain, draw, parameter] by the normal scores of their ranks."""
    flat = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    scores, count = np.empty_like(flat), flat.shape[1]
    quantiles = ndtri((np.arange(count) + 0.625) / (count + 0.25))
    np.put_along_axis(scores, flat.argsort(axis=1), quantiles, axis=1)
    return scores.T.reshape(draws.shape)


def _batch_variance(scores: np.ndarray, batches: int) -> np.ndarray:
    """The variance of the means of each chain's batches, over the variance of a draw."""
    length = scores.shape[1] // batches
    means = scores[:, -length * batches :].reshape(-1, length, scores.shape[2]).mean(axis=1)
    return means.var(axis=0, ddof=1)


def largest_r_hat(draws: np.ndarray) -> float:
    """Estimate the largest R-hat among the parameters that are not discrete."""
    smooth = draws[..., (draws % 1 != 0).any(axis=(0, 1))]
    if not smooth.size:
        return 1.0
    folded, length = np.abs(smooth - np.median(smooth, axis=(0, 1))), draws.shape[1] // 2
    between = max(_batch_variance(_normal_scores(x), 2).max(initial=0.0) for x in (smooth, folded))
    within = 1.0 - between * (1.0 - 0.5 / len(draws))
    return float(np.sqrt(1.0 + between / max(within, 1e-9) - 1.0 / length))


def autocorrelation_times(draws: np.ndarray) -> np.ndarray:
    """Estimate how many draws of each parameter are worth one independent draw."""
    return _batch_variance(_normal_scores(draws), _BATCHES) * (draws.shape[1] // _BATCHES)
