"""The covariance of subsets, one pair at a time."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ppl_mix
from ppl_mix import FitWarning
from ppl_mix.responder.simulation import COVARIANCE
from tests.support import logit_trial


@pytest.mark.slow
def test_pairwise_covariance_recovers_the_correlations():
    counts = logit_trial(3000, 4, seed=1, level="subject")
    found = ppl_mix.pairwise_covariance(counts, treatment="vaccine")
    truth = COVARIANCE[:4, :4]
    np.testing.assert_allclose(
        found.correlation, truth / np.sqrt(np.outer(*[np.diag(truth)] * 2)), atol=0.1
    )
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(truth), rtol=0.15)
    assert list(found.covariance.index) == ["CD154", "IFNg", "IL2", "IL4"]
    assert found.positive_definite


def test_an_assembled_matrix_that_is_no_covariance_is_reported():
    # Each pair is seen in other subjects: a follows b, b follows c, and c opposes a.
    rng, rows = np.random.default_rng(1), []
    for subject in range(90):
        pair, u = [("a", "b", 1), ("b", "c", 1), ("a", "c", -1)][subject % 3], rng.normal()
        for subset, effect in zip(pair, (u, pair[2] * u), strict=False):
            count = rng.binomial(50_000, special.expit(-6 + effect + rng.normal(0, 0.2)), 2)
            rows += [(subject, subset, s, count[s], 50_000, subject % 2) for s in (0, 1)]
    counts = pd.DataFrame(
        rows, columns=["subject", "subset", "stimulated", "count", "total", "vaccine"]
    )
    with pytest.warns(FitWarning, match="not positive definite"):
        assert not ppl_mix.pairwise_covariance(counts).positive_definite
