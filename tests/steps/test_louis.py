"""The information from a chain's scores allows for their autocorrelation."""

import numpy as np
from scipy.signal import lfilter

from ppl_mix.steps.louis import PooledInformation


def test_the_missing_information_of_slow_chains_is_not_too_low():
    """Each group's score has variance 1, but within one E-step it shows about half of that."""
    rng, groups, pooled = np.random.default_rng(0), 2000, PooledInformation()
    noise = rng.normal(0, np.sqrt(1 - 0.95**2), (3, 400, groups, 1))
    for by_group in lfilter([1], [1, -0.95], noise, axis=1)[:, -50:]:
        pooled.at_the_estimate(by_group.sum(axis=1), np.full((50, 1, 1), 2.0 * groups), by_group)
    np.testing.assert_allclose(pooled.observed, groups, rtol=0.06)
