"""Intervals from estimates and their standard errors."""

import numpy as np
from scipy.special import expit, logit

from ppl_mix.constants import Z_95


def wald_intervals(
    estimate: np.ndarray, errors: np.ndarray, positive: np.ndarray, proportion: np.ndarray
) -> np.ndarray:
    """Wald intervals: on the log or logit scale where there is one, unless on its very edge."""
    half, variance = Z_95 * errors * np.array([[-1.0], [1.0]]), estimate * (1.0 - estimate)
    lowest = np.where(positive | proportion, 0.0, -np.inf)
    ends = np.clip(estimate + half, lowest, np.where(proportion, 1.0, np.inf))
    logged, inner = positive & (errors < estimate), proportion & (errors < variance)
    ends[:, logged] = estimate[logged] * np.exp(half[:, logged] / estimate[logged])
    ends[:, inner] = expit(logit(estimate[inner]) + half[:, inner] / variance[inner])
    return ends
