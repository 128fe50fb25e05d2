"""The vectorised functions under the kernels, against SciPy."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from ppl_mix.numerics import binomial, elementary, ising, random


@numba.njit
def elementary_values(x):
    out = np.empty((4, x.size))
    for i in range(x.size):
        out[0, i], out[1, i] = elementary.exp(x[i]), elementary.log(abs(x[i]))
        out[2, i], out[3, i] = elementary.softplus(x[i]), elementary.expit(x[i])
    return out


@numba.njit
def beta_binomial(count, total, shape, log_odds):
    value, score, information = log_odds.copy(), np.empty_like(count), np.empty_like(count)
    binomial.beta_binomial_terms(count, total, shape, value, score, information)
    binomial.add_beta_binomial_constant(value, 1.0, count, shape)
    return value, score, information


@numba.njit
def draws(stream, size):
    out = np.empty((4, size))
    random.uniforms(stream, out[0])
    random.normals(stream, out[1])
    for i in range(size):
        out[2, i], out[3, i] = random.gamma(stream, 0.4), random.gamma(stream, 3.5)
    return out


def test_elementary_functions():
    x = np.geomspace(1e-12, 690, 4000) * np.resize([1, -1], 4000)
    exact = [np.exp(x), np.log(np.abs(x)), np.logaddexp(0, x), special.expit(x)]
    np.testing.assert_allclose(elementary_values(x), exact, rtol=1e-12)


@pytest.mark.parametrize("shape", [0.3, 25.0, 3000.0])
@pytest.mark.parametrize("centre", [-9.0, 1.0])
def test_beta_binomial_and_its_derivatives(shape, centre):
    rng = np.random.default_rng(1)
    log_odds, total = rng.normal(centre, 1, 50), rng.integers(0, 100_000, 50).astype(float)
    count = rng.binomial(total.astype(int), special.expit(log_odds)).astype(float)
    other = shape * np.exp(-log_odds)
    exact = special.betaln(count + shape, total - count + other) - special.betaln(shape, other)
    value, score, information = beta_binomial(count, total, shape, log_odds)
    up, down = (beta_binomial(count, total, shape, log_odds + h) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(value, exact, rtol=1e-8, atol=1e-5)
    np.testing.assert_allclose(score, (up[0] - down[0]) / 2e-3, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(information, (down[1] - up[1]) / 2e-3, rtol=1e-4, atol=1e-4)


def test_random_numbers_follow_their_laws():
    sample = draws(random.new_stream(np.random.default_rng(1)), 200_000)
    laws = [stats.uniform, stats.norm, stats.gamma(0.4), stats.gamma(3.5)]
    for values, law in zip(sample, laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-6
        assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 5 / np.sqrt(len(values))


@numba.njit
def relaxed_gammas(stream, shape, values):
    for i in range(values.size):
        values[i] = random.relax_gamma(stream, shape, values[i], 0.9)


@pytest.mark.parametrize("shape", [1.0, 2.5, 40.0])
def test_an_overrelaxed_gamma_keeps_its_law_and_changes_sides(shape):
    rng = np.random.default_rng(1)
    before = rng.gamma(shape, size=200_000)
    relaxed_gammas(random.new_stream(rng), shape, after := before.copy())
    assert stats.kstest(after, stats.gamma(shape).cdf).pvalue > 1e-5
    assert stats.spearmanr(before, after).statistic < -0.4


@numba.njit
def log_normaliser(prior, parameters):
    return ising.normaliser(prior, parameters)


@pytest.mark.parametrize("spread", [1.0, 60.0])
@pytest.mark.parametrize("hurdle", [False, True])
def test_the_recursion_for_a_shared_coupling_equals_enumeration(spread, hurdle):
    parameters = np.r_[np.random.default_rng(1).normal(-1, spread, 11), 0.3, 0.0]
    listed, recursive = (
        ising.new_ising(11, 1, pairwise=False, hurdle=hurdle, listed=x) for x in (True, False)
    )
    assert log_normaliser(recursive, parameters) == pytest.approx(
        log_normaliser(listed, parameters)
    )
    np.testing.assert_allclose(recursive.moments[:-1], listed.moments[:-1], atol=1e-9)
