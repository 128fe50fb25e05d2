"""What the tests of plain graphs share."""

import numpy as np
import pytest

import ppl_mix


def ml(graph, *latent, **options):
    return ppl_mix.fit(graph, "ml", latent=list(latent), **({"seed": 1} | options))


def assert_exact(result, estimate, errors, log_likelihood):
    assert result.converged
    table = result.summary()
    np.testing.assert_array_less(np.abs(table["estimate"] - estimate), 0.02 * errors)
    np.testing.assert_allclose(table["se"], errors, rtol=0.03)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.02)
