"""Fits by the sampler by groups are right, or say that they have not explored the posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import ppl_mix
from tests import graphs
from tests.support import SHORT_RUN, assert_near, pm_sample


def exact_schools():
    """The means of mu, of tau, of tau being under 0.5, and of the first school's effect."""
    errors, y = np.array([15, 10, 16, 11, 9, 11, 10, 18]), np.array([28, 8, -3, 7, -1, 1, 18, 12])
    mu, tau = np.meshgrid(np.linspace(-20, 30, 201), np.arange(0.01, 100, 0.02), sparse=True)
    total = np.hypot(tau[..., None], errors)
    logs = stats.norm.logpdf(y, mu[..., None], total).sum(-1) + stats.norm.logpdf(mu, 0, 5)
    weights = special.softmax(logs + stats.cauchy.logpdf(tau, 0, 5))
    first = mu + (tau / total[..., 0]) ** 2 * (y[0] - mu)
    return [(weights * x).sum() for x in (mu, tau, tau < 0.5, first)]


def school_draws(posterior):
    mu, tau, school = (posterior[name].to_numpy() for name in ("mu", "tau", "school"))
    return np.stack([mu, tau, tau < 0.5, school[..., 0]], axis=2)


def test_the_centred_schools_have_no_funnel():
    result = ppl_mix.fit(graphs.schools(centred=True), "gibbs", seed=1, draws=4000)
    assert result.converged
    assert list(result.summary().index) == ["mu", "tau"]
    assert_near(school_draws(result.idata.posterior), exact_schools())
    first = result.idata.posterior["school"][..., 0]
    assert result.group_effects().loc[0, ["estimate", "se"]].tolist() == pytest.approx(
        [float(first.mean()), float(first.std())]
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.warns("hardly moves where tau is small.*'gibbs'", maybe=SHORT_RUN)
def test_a_walk_says_that_it_cannot_enter_the_funnel(seed):
    assert not ppl_mix.fit(graphs.schools(centred=True), "mh", seed=seed).converged


def test_a_walk_is_right_on_the_non_centred_schools():
    result = ppl_mix.fit(graphs.schools(centred=False), "mh", seed=1)
    assert result.converged
    assert_near(school_draws(result.idata.posterior)[..., :3], exact_schools()[:3])


def tied_labels():
    """A label that only a joint move can flip, and the exact means of the share and the labels."""
    y = np.array([-0.5, 0.3, 1.9, 2.4, 3.0, 4.2])
    with pm.Model() as graph:
        z = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=6)
        pm.Normal("y", pm.Normal("u", shape=6) + 3 * z, 0.01, observed=y)
    share = np.linspace(0, 1, 2001)[1:-1, None]
    joint = np.array([(1 - share) * stats.norm.pdf(y), share * stats.norm.pdf(y - 3)])
    weights = joint.sum(axis=0).prod(axis=1) * (share * (1 - share))[:, 0]
    return graph, weights @ np.c_[share, joint[1] / joint.sum(axis=0)] / weights.sum()


def test_it_is_the_default_for_labels_in_groups_and_repeats_on_any_number_of_cores():
    graph, exact = tied_labels()
    one, two = (ppl_mix.fit(graph, seed=1, cores=cores) for cores in (1, 2))
    assert (one.method, one.converged, one.info["latent"]) == ("gibbs", True, ["z", "u"])
    assert one.datasets["posterior"].equals(two.datasets["posterior"])
    posterior = one.idata.posterior
    assert_near(np.dstack([posterior["share"], posterior["z"]]), exact)
    np.testing.assert_allclose(one.memberships()[1], posterior["z"].mean(["chain", "draw"]))
    assert "6 independent groups, each with 1 continuous effect" in str(one)


@pytest.mark.everywhere
def test_it_is_a_step_of_pymc():
    graph, exact = tied_labels()
    step = ppl_mix.make_step(graph)
    one, two = (pm_sample(graph, step, draws=600, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one["share"], two["share"])
    assert_near(np.dstack([one["share"], one["z"]]), exact)


@pytest.mark.warns("No element of 'z' ever changed")
def test_labels_that_cannot_move_one_at_a_time_are_no_convergence():
    with pm.Model() as graph:
        z = pm.Bernoulli("z", 0.5, shape=(4, 30), initval=np.eye(4, 30, dtype=int))
        pm.Potential("one", pt.switch(pt.eq(z.sum(axis=1), 1), 0.0, -np.inf))
        pm.Normal("y", pm.Normal("a") + z @ np.linspace(0, 1, 30), observed=np.ones(4))
    assert not ppl_mix.fit(graph, seed=1).converged


@pytest.mark.warns("another mode, which the chains never visited")
def test_a_mode_that_no_chain_found_is_no_convergence():
    with pm.Model() as graph:
        pm.Normal("y", pm.Normal("a", 0.1, 1) ** 2, 0.1, observed=[4.0, 4.1])
    assert not ppl_mix.fit(graph, "gibbs", seed=1).converged


@pytest.mark.warns("another mode, which the chains never visited")
def test_a_mode_of_the_same_height_that_fits_other_groups_is_no_relabelling():
    y = np.repeat([-6.0, 6.0], 10)
    with pm.Model() as graph:
        z = pm.Bernoulli("z", 0.5, shape=y.size)
        pm.Normal("y", z * pm.Normal("a", 0, 6), 6.0 ** (1 - z), observed=y)
    assert not ppl_mix.fit(graph, "gibbs", seed=1).converged


def test_nested_effects_are_all_latent():
    rng, school = np.random.default_rng(1), np.repeat(np.arange(6), 4)
    y = rng.normal(rng.normal(rng.normal(0, 2, 6)[school]), 0.5, (3, 24))
    with pm.Model() as graph:
        u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("a", 2), shape=6)
        pm.Normal("y", pm.Normal("v", u[school], pm.HalfNormal("b")), 0.5, observed=y)
    result = ppl_mix.fit(graph, "gibbs", seed=1)
    assert (result.converged, result.info["latent"], result.info["groups"]) == (True, ["u", "v"], 6)


@pytest.mark.warns(maybe=SHORT_RUN)
def test_a_group_whose_counts_are_spread_too_widely_to_sum_keeps_its_data():
    y = np.array([1.0, 2.0, 3.0, 2.5])
    with pm.Model() as graph:
        u, n = pm.Normal("u", pm.Normal("mu"), shape=4), pm.Poisson("n", 20_000, shape=4)
        pm.Normal("y", u + 1e-9 * n, observed=y)
    mu = ppl_mix.fit(graph, seed=1, draws=1000).idata.posterior["mu"]
    assert_near(mu.to_numpy()[..., None], y.sum() / 6)


@pytest.mark.warns("elements of 'n' never changed")
def test_a_walk_says_that_it_cannot_move_a_multinomial():
    with pm.Model() as graph:
        n = pm.Multinomial("n", 6, [0.5, 0.5], shape=(3, 2))
        pm.Normal("y", pm.Normal("b") + n[:, 0], observed=[1.0, 3.0, 5.0])
    assert not ppl_mix.fit(graph, "mh", seed=1).converged


def test_rounding_far_out_in_a_tail_is_not_taken_for_a_mode():
    with pm.Model() as graph:
        u = pm.Normal("u", pm.Normal("mu", -5, 1), 8, shape=30)
        pm.BetaBinomial("y", n=100, alpha=9, beta=9 * pt.exp(-u), observed=np.zeros(30, int) + 1)
    result = ppl_mix.fit(graph, "gibbs", seed=1, draws=3000)
    assert result.converged
    assert result.idata.posterior["u"].min() > -25


def test_a_graph_without_parameters_gets_the_walk():
    with pm.Model() as graph:
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=3), observed=[0.0, 0.5, 1.0])
    result = ppl_mix.fit(graph, seed=1)
    assert result.method == "mh"
    assert_near(result.idata.posterior["z"].to_numpy(), special.expit([-0.5, 0, 0.5]))


def test_many_latent_variables_are_kept_at_some_draws_only():
    rng = np.random.default_rng(1)
    with pm.Model() as graph:
        u = pm.Normal("u", pm.Normal("mu"), shape=2001)
        pm.Deterministic("largest", u.max())
        pm.Normal("y", u, observed=rng.normal(size=2001))
    result = ppl_mix.fit(graph, "gibbs", seed=1, draws=300, tune=50, chains=2)
    assert list(result.datasets["posterior"]) == ["mu"]
    assert result.datasets["latent"]["largest"].shape == (2, 100)
    assert result.group_effects()["se"].mean() == pytest.approx(0.5**0.5, abs=0.01)
