"""The rate of response among samples, from the likelihood ratio that each gives for itself."""

import numpy as np
from scipy.special import expit, logit, softmax

RATES = np.sin(0.5 * np.pi * (np.arange(200) + 0.5) / 200) ** 2  # of equal weight, by Jeffreys


def log_likelihoods(log_ratio: np.ndarray) -> np.ndarray:
    """Return each sample's log-likelihood at the `RATES`, less that without a response."""
    return np.logaddexp(np.log1p(-RATES), np.log(RATES) + log_ratio[..., None])


def prior_chances(log_ratio: np.ndarray, group: np.ndarray, teaching: np.ndarray) -> np.ndarray:
    """Give each sample its chance to respond, as the other `teaching` ones of its `group` show it.

    With even odds beforehand, a group has the other groups' rate or one of its own. Otherwise the
    chance differences between two visits' rates would pass into their calls, and so into the test
    between them. A group that has no such samples takes the mean of the other groups' chances.
    """
    chances, own = np.full(len(group), np.nan), log_likelihoods(log_ratio) * teaching[:, None]
    for members in (group == each for each in np.unique(group[teaching])):
        prior = np.log(softmax(own[~members].sum(axis=0)) + 1.0 / len(RATES))
        chances[members] = softmax(prior + own[members].sum(axis=0) - own[members], axis=1) @ RATES
    return np.nan_to_num(chances, nan=chances[teaching].mean() if teaching.any() else 0.5)


def posterior_chances(log_ratio: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Combine the two."""
    return np.asarray(expit(log_ratio + logit(prior)))
