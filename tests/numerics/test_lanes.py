"""The single-precision vectors under the fast kernels, against SciPy."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from ppl_mix.numerics import lane_counts, lane_functions
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp, expm1, log, log1p
from ppl_mix.numerics.lanes import every


@numba.njit(error_model="numpy")
def evaluate(given, a, results):
    rows, out = in_lanes(given), in_lanes(results)
    x, count, total, share = rows[0], rows[1], rows[2], rows[3]
    for k in range(len(x)):
        out[0, k], out[1, k] = exp(x[k]), expm1(x[k])
        out[2, k], out[3, k] = log(abs(x[k])), log1p(abs(x[k]))
        out[4, k] = lane_functions.uniform_lanes(np.uint64(12345), k)
        gap = x[k] - log(share[k] / (1.0 - share[k]))
        out[5, k], out[6, k] = lane_counts.binomial(count[k], total[k], share[k], gap)
        terms = lane_counts.beta_binomial(count[k], total[k], a, every(a) * exp(-x[k]))
        out[7, k], out[8, k], out[9, k] = terms


def computed(x, count=0.0, total=0.0, a=1.0):
    share = (count + 0.5) / (total + 1.0)
    given = np.array(np.broadcast_arrays(x, count, total, share), np.float32)
    evaluate(given, a, out := np.zeros((10, len(x)), np.float32))
    return given.astype(float), out.astype(float)


def test_the_elementary_functions_keep_six_digits():
    rng = np.random.default_rng(1)
    given, out = computed(rng.choice([-1, 1], 4096) * np.exp(rng.uniform(-20, 3.5, 4096)))
    x = given[0]
    for found, exact in zip(
        out, [np.exp(x), np.expm1(x), np.log(abs(x)), np.log1p(abs(x))], strict=False
    ):
        np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_uniform_draws_are_uniform_and_independent():
    draws = computed(np.ones(2**16))[1][4]
    assert 0 < draws.min() < draws.max() < 1
    assert stats.kstest(draws, "uniform").pvalue > 1e-4
    for lag in (1, 2, 16):
        assert abs(np.corrcoef(draws[lag:], draws[:-lag])[0, 1]) < 5 / 2**8


@pytest.mark.parametrize(
    ("a", "lowest", "highest"), [(16.0, -11, -4), (0.3, -8, 3), (2500.0, -9, -0.5), (40.0, -4, 2)]
)
def test_the_likelihoods_and_their_slopes(a, lowest, highest):
    rng = np.random.default_rng(2)
    x, total = rng.uniform(lowest, highest, 1024), np.floor(np.exp(rng.uniform(-1, 11, 1024)))
    count = rng.binomial(total.astype(int), rng.beta(a, a * np.exp(-x)))
    (x, count, total, _), out = computed(x, count, total, a)

    def exact(x, a):
        b, lgamma = a * np.exp(-x), special.gammaln
        value = lgamma(a + b) - lgamma(b) - lgamma(a + b + total) + lgamma(b + total - count)
        return value + special.xlogy(count, total - count / 2)

    up, down = np.exp([1e-3, -1e-3])
    np.testing.assert_allclose(out[7], exact(x, a), rtol=2e-6, atol=1e-3)
    # The slopes only steer, and their series is shorter.
    slack = 0.02 * np.sqrt(a)
    np.testing.assert_allclose(out[8], (exact(x + 1e-3, a) - exact(x - 1e-3, a)) / 2e-3, atol=slack)
    np.testing.assert_allclose(out[9], (exact(x, a * up) - exact(x, a * down)) / 2e-3, atol=slack)

    count = rng.binomial(total.astype(int), special.expit(x))
    (x, count, total, share), out = computed(x, count, total)
    law = stats.binom(total, special.expit(x))
    np.testing.assert_allclose(
        out[5], law.logpmf(count) - stats.binom.logpmf(count, total, share), atol=2e-3
    )
    np.testing.assert_allclose(out[6], count - law.mean(), atol=0.05)


def test_the_binomial_likelihood_keeps_falling_where_the_exponential_is_cut_off():
    x = np.linspace(1, 900, 64)
    np.testing.assert_allclose(
        computed(x, 100.0, 200.0)[1][5], -100 * x - 200 * np.log((1 + np.exp(-x)) / 2), rtol=1e-5
    )
