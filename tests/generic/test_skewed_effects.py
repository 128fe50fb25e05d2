"""Effects so skewed that a coarse rule of integration leads away from the maximum."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix.steps.groups import refinement, search
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.structure import Structure
from tests.generic.support import assert_exact, ml
from tests.quadrature import maximum
from tests.support import ALL_ABOVE, SHORT_RUN


def frontier(seed):
    """A stochastic frontier: normal noise, less an inefficiency that is a truncated normal."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=400)
    y = rng.normal(1, 0.15, 400) - stats.truncnorm.rvs(-w, np.inf, 0.5 * w, 0.5, random_state=rng)
    with pm.Model() as graph:
        level, slope = pm.Normal("level", 0, 5), pm.Normal("slope", 0, 2)
        u = pm.TruncatedNormal("u", slope * w, pm.HalfNormal("spread"), lower=0)
        pm.Normal("y", level - u, pm.HalfNormal("noise"), observed=y)

    def likelihood(theta):
        level, slope, spread, noise = theta
        gap, mean, both = y - level, slope * w, np.hypot(spread, noise)
        positive = special.log_ndtr((mean * noise**2 - gap * spread**2) / (both * spread * noise))
        return (
            stats.norm.logpdf(gap, -mean, both) + positive - special.log_ndtr(mean / spread)
        ).sum()

    return graph, maximum(likelihood, np.r_[1, 0.5, 0.5, 0.15], np.full(4, 0.02))


@pytest.mark.parametrize("seed", range(4))
def test_a_frontier_has_the_maximum_of_its_closed_form(seed):
    graph, exact = frontier(seed)
    assert_exact(ml(graph, "u"), *exact)


@pytest.mark.warns(maybe=f"{ALL_ABOVE}|Only one of|short of|disagree|climbed higher")
def test_under_the_coarse_rule_alone_it_has_not(monkeypatch):
    monkeypatch.setattr(search, "under_a_fine_rule", lambda *_: None)
    cases = map(frontier, range(4))
    assert any(abs(ml(graph, "u").log_likelihood - exact[2]) > 1 for graph, exact in cases)


def _skew_normal(gap, spread, noise):
    return stats.skewnorm.logpdf(gap, spread / noise, 0, np.hypot(spread, noise))


@pytest.mark.parametrize("seed", [1, 6])
def test_a_share_of_units_without_inefficiency_is_not_taken_to_zero(seed):
    rng = np.random.default_rng(seed)
    y = 1 + rng.binomial(1, 0.6, 300) * np.abs(rng.normal(size=300)) + rng.normal(0, 0.25, 300)
    with pm.Model() as graph:
        level, z = pm.Normal("level", 0, 3), pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=300)
        u = pm.HalfNormal("u", pm.HalfNormal("spread", 3), shape=300)
        pm.Normal("y", level + z * u, pm.HalfNormal("noise", 3), observed=y)

    def likelihood(theta):
        level, p, spread, noise = theta
        logs = _skew_normal(y - level, spread, noise), stats.norm.logpdf(y, level, noise)
        return special.logsumexp(logs, axis=0, b=[[p], [1 - p]]).sum()

    exact = maximum(likelihood, np.r_[1, 0.6, 1, 0.25], np.full(4, 0.02))
    assert_exact(ml(graph, "z", "u"), *exact)


@pytest.mark.proof
def test_a_panel_frontier_gets_as_fine_a_rule_as_its_three_effects_need():
    rng = np.random.default_rng(3)
    y = rng.normal(rng.normal(1, 0.5, (80, 1)) + np.abs(rng.normal(0, 0.8, (80, 2))), 0.2)
    with pm.Model() as graph:
        v = pm.Normal("v", pm.Normal("level", 0, 3), pm.HalfNormal("between", 3), shape=(80, 1))
        u = pm.HalfNormal("u", pm.HalfNormal("spread", 3), shape=y.shape)
        pm.Normal("y", v + u, pm.HalfNormal("noise", 3), observed=y)
    grid = np.linspace(-6, 6, 301)

    def likelihood(theta):
        level, between, spread, noise = theta
        logs = _skew_normal(y[..., None] - level - between * grid, spread, noise).sum(axis=1)
        return special.logsumexp(logs + stats.norm.logpdf(grid), axis=1, b=0.04).sum()

    exact = maximum(likelihood, np.r_[1, 0.5, 0.8, 0.2], np.full(4, 0.02))
    assert_exact(ml(graph, "v", "u", starts=1), *exact)


@pytest.mark.warns(maybe=SHORT_RUN)
def test_the_sampler_finds_that_maximum_too():
    graph, (estimate, errors, _) = frontier(0)
    result = ppl_mix.fit(graph, "gibbs", seed=1, chains=2, draws=500)
    np.testing.assert_array_less(np.abs(result.summary()["estimate"] - estimate), errors)


@pytest.mark.parametrize("broken", [False, True])
def test_two_rules_agree_at_the_estimate_and_not_only_where_the_climb_began(broken, monkeypatch):
    """Where the noise has nearly vanished, all the rules are exact."""
    if broken:
        monkeypatch.setattr(refinement, "_FAR_RISE", np.inf)
    rng = np.random.default_rng(0)
    y = rng.normal(rng.lognormal(0, 0.7, 400), 0.35).clip(0.05)
    with pm.Model() as graph:
        u = pm.LogNormal("u", 0, 0.7, shape=400)
        pm.Normal("y", u, pm.HalfNormal("noise"), observed=y)
    climber = search.Search(Likelihood(Structure(graph, ["u"], False)), np.zeros(1))
    start = climber.measured(climber.evaluate_start(np.array([-5.0]), rng), 0)
    found = refinement.refine(climber, start, True).peak.point
    logs, noise = np.linspace(-6, 4, 2001)[:, None], np.exp(found.x)
    terms = stats.norm.logpdf(logs, 0, 0.7) + stats.norm.logpdf(y, np.exp(logs), noise)
    exact = special.logsumexp(terms, axis=0, b=0.005).sum()
    assert (abs(found.value + exact) < 0.002) != broken


def test_sparse_shares_of_four_kinds_have_the_dirichlet_multinomial_maximum():
    """Their three log ratios have tails that no Gauss-Hermite rule reaches."""
    rng, shape = np.random.default_rng(0), np.array([1, 2, 1, 3])
    y = rng.multinomial(5, rng.dirichlet(0.25 * shape, 30))
    with pm.Model() as graph:
        u = pm.Dirichlet("u", pm.HalfNormal("size") * shape, shape=y.shape)
        pm.Multinomial("y", 5, u, observed=y)

    def likelihood(size):
        return stats.dirichlet_multinomial.logpmf(y, size * shape, 5).sum()

    assert_exact(ml(graph, "u"), *maximum(likelihood, np.r_[0.25], np.r_[0.05]))
