"""The sampler by groups leaves the posterior invariant, and says when it has not explored it."""

import contextlib

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix.numerics.random import new_stream
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.groups.chart import make_chart, new_chain
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.modes import with_second_modes
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.chain import density_and_gradient, enter_chart, follow_parameters
from ppl_mix.steps.kernels.sweep import run_sweeps
from tests import geweke, graphs
from tests.support import SHORT_RUN, assert_near, pm_sample

ROWS = np.array([0, 0, 1, 2, 2, 2])  # the group of each observation


class Drawn:
    """Stands in for PyMC, so that one function both states a model and simulates from it."""

    def __init__(self, rng):
        self.rng, self.values = rng, {}

    def _keep(self, name, value):
        self.values[name] = np.asarray(value, float)
        return value

    def Normal(self, name, mu, sigma, shape=None):
        return self._keep(name, self.rng.normal(mu, sigma, shape))

    def Bernoulli(self, name, logit_p, shape):
        return self._keep(name, 1 * (self.rng.random(shape) < special.expit(logit_p)))

    def Categorical(self, name, p, shape):
        return self._keep(name, self.rng.choice(len(p), shape, p=p))

    def Poisson(self, name, mu, shape):
        return self._keep(name, self.rng.poisson(mu, shape))


def a_label_and_effects(law):
    a, s = law.Normal("a", 0, 1), np.exp(law.Normal("s", 0, 0.7))
    z, u = law.Bernoulli("z", logit_p=a, shape=3), law.Normal("u", a, s, shape=3)
    v = law.Normal("v", u[:1], 1, shape=1)  # so that the groups differ in their number of effects
    mean = (u + 2 * z * np.exp(0.5 * u))[ROWS] + v[0] * np.array([1, 0, 0, 0, 0, 0])
    law.Normal("y", mean, 0.3 + 0.7 * (1 - z[ROWS]))


def many_labels(law):
    a = law.Normal("a", 0, 1)
    z, u = law.Bernoulli("z", logit_p=a, shape=(3, 2)), law.Normal("u", 0, 1, shape=(3, 2))
    k = law.Categorical("k", [0.2, 0.3, 0.5], shape=3)
    law.Normal("y", u * (1 + 2 * z) + (a * k + u.sum(axis=1))[:, None], 0.6)


def a_count(law):
    a = law.Normal("a", 1, 0.7)
    u = law.Normal("u", a, 0.5, shape=3)
    law.Normal("y", law.Poisson("n", np.exp(u), shape=3)[ROWS] + u[ROWS], 1.0)


def two_modes(law):
    a = law.Normal("a", 0.5, 0.3)
    u = law.Normal("u", a, 2, shape=3)
    law.Normal("y", u * (u + 8 * (u > 0)) - 5, 1.5)


def prepared(model):
    """A chain on which the data are parameters that it never moves, so that they can be redrawn."""
    with pm.Model() as graph:
        model(pm)
    latent = [x.name for x in graph.free_RVs if x.name not in ("a", "s", "y")]
    structure = Structure(graph, latent, priors=True)
    structure.summable = model is not many_labels
    likelihood, moving = Likelihood(structure), structure.marked(lambda x: x.name != "y")
    theta = np.where(moving, 0.3, 0.5)
    at = Search(likelihood, 0 * theta).evaluate_start(theta, np.random.default_rng(0))
    if model is two_modes:
        at = likelihood(theta, with_second_modes(likelihood, at)[0], likelihood.rules(0))
    covariance = np.diag(np.where(moving, 0.3, 1.0))
    chart = make_chart(likelihood, at, covariance)
    chain = new_chain(likelihood, chart, covariance, new_stream(np.random.default_rng(1)))
    chain.parameters.root[~moving] = 0.0
    chain.innovations[0] = 0.5
    return structure, chain


def load(structure, chain, values):
    inputs = np.concatenate([values[name].ravel() for name in structure.recorded.variables])
    chain.parameters.theta[:] = inputs[structure.theta_inputs]
    own = np.where(structure.places >= 0, inputs[structure.places], 0.0)
    chain.groups.effects[:], chain.groups.labels[:] = np.split(own, [len(chain.groups.effects)])
    return inputs


def worst_change(model, spoil=None, replicates=12_000):
    (structure, chain), rng, changes = prepared(model), np.random.default_rng(2), []
    if spoil:
        spoil(chain)
    theta, latent = (
        np.zeros((1, structure.theta_inputs.size)),
        np.zeros((1, *structure.places.shape)),
    )
    for _ in range(replicates):
        model(law := Drawn(rng))
        before = load(structure, chain, law.values)
        run_sweeps(chain, 3, False, theta, latent, np.zeros(1), np.zeros(0), np.zeros((0, 0)))
        pair = np.tanh(np.c_[[1, 1], [before, structure.inputs(theta[0], latent[0])]] / 2)
        changes.append(np.outer(pair[1], pair[1]) - np.outer(pair[0], pair[0]))
    changes = np.array(changes)
    moved = (changes[:, 0, 1:] != 0).mean(axis=0)
    assert (np.delete(moved, structure.recorded.inputs(["y"])) > 0.05).all()
    return geweke.worst_change(changes.reshape(replicates, -1)), chain


@pytest.mark.parametrize("model", [a_label_and_effects, many_labels, a_count, two_modes])
def test_the_sweep_keeps_the_joint_distribution(model):
    worst, chain = worst_change(model)
    assert worst < geweke.LIMIT
    assert len(chain.chart.anchors) > 1 or model in (many_labels, a_count)
    assert chain.chart.jumping == (model is not a_label_and_effects)
    assert (chain.chart.twin >= 0).any() == (model is two_modes)


def without_jacobians(chain):
    chain.chart.volume[:] = 0.0


def without_a_prior(chain):
    chain.machine.program.weights[:] *= 0.5


@pytest.mark.parametrize(
    ("model", "spoil"),
    [
        (a_label_and_effects, without_jacobians),
        (many_labels, without_jacobians),
        (two_modes, without_jacobians),
        (a_count, without_a_prior),
    ],
)
def test_a_broken_sweep_does_not(model, spoil):
    assert worst_change(model, spoil)[0] > geweke.LIMIT


def test_the_gradient_through_the_chart_is_the_densitys():
    structure, chain = prepared(a_label_and_effects)
    a_label_and_effects(law := Drawn(np.random.default_rng(3)))
    load(structure, chain, law.values)
    theta = chain.parameters.theta
    _at_fixed_e(chain, True)
    expected = chain.parameters.gradient.copy()
    for k, step in enumerate(1e-5 * np.eye(theta.size)):
        theta += step
        up = _at_fixed_e(chain, False)
        theta -= 2 * step
        assert (up - _at_fixed_e(chain, False)) / 2e-5 == pytest.approx(expected[k], abs=1e-5)
        theta += step


@numba.njit
def _at_fixed_e(whole, entering):
    chain = by_reference(whole)
    return density_and_gradient(chain, enter_chart(chain) if entering else follow_parameters(chain))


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


def repeated_answers():
    """Groups that share their outcome, their covariate or both, and the exact posterior means."""
    y = np.repeat([0, 0, 3, 3, 1], [9, 2, 6, 1, 1])
    x = np.repeat([0.0, 1.0, 0.0, 1.0, 0.0], [9, 2, 6, 1, 1])
    with pm.Model() as graph:
        z = pm.Bernoulli("z", logit_p=pm.Normal("a") + 2 * x, shape=y.size)
        pm.Binomial("y", 3, 0.2 + 0.5 * z, observed=y)
    a = np.linspace(-6, 6, 1201)[:, None]
    chance = special.expit(a + 2 * x)
    joint = np.array(
        [(1 - chance) * stats.binom.pmf(y, 3, 0.2), chance * stats.binom.pmf(y, 3, 0.7)]
    )
    weights = joint.sum(axis=0).prod(axis=1) * stats.norm.pdf(a[:, 0])
    return graph, weights @ np.c_[a, a**2, joint[1] / joint.sum(axis=0)] / weights.sum()


@pytest.mark.parametrize("broken", [False, True])
def test_identical_groups_are_evaluated_once_and_count_as_often_as_they_occur(broken):
    graph, exact = repeated_answers()
    structure = Structure(graph, ["z"], priors=True)
    likelihood, theta = Likelihood(structure), np.zeros(1)
    at = Search(likelihood, theta).evaluate_start(theta, np.random.default_rng(0))
    chart = make_chart(likelihood, at, 0.3 * np.eye(1))
    assert sorted(chart.frequencies[chart.frequencies > 0]) == [1, 1, 2, 6, 9]
    if broken:
        chart.frequencies[:] = chart.frequencies > 0
    chain = new_chain(likelihood, chart, 0.3 * np.eye(1), new_stream(np.random.default_rng(1)))
    a, z = np.zeros((20_000, 1)), np.zeros((20_000, *structure.places.shape))
    run_sweeps(chain, 1, False, a, z, np.zeros(len(a)), np.zeros(0), np.zeros((0, 0)))
    draws = np.c_[a, a**2, structure.inputs(a, z)[:, 1:]][None]
    with pytest.raises(AssertionError) if broken else contextlib.nullcontext():
        assert_near(draws, exact)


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
        z = pm.Bernoulli("z", 0.5, shape=(4, 14), initval=np.eye(4, 14, dtype=int))
        pm.Potential("one", pt.switch(pt.eq(z.sum(axis=1), 1), 0.0, -np.inf))
        pm.Normal("y", pm.Normal("a") + z @ np.linspace(0, 1, 14), observed=np.ones(4))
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
