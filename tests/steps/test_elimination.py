"""Labels that are summed out on the tape, against the sum over all their patterns."""

import contextlib
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import ppl_mix
from ppl_mix.generic.by_group import log_likelihood
from ppl_mix.generic.methods import _for_sampling
from ppl_mix.steps.groups import latent, refinement, sampler, structure, summing
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.tape import elimination
from tests import graphs
from tests.generic.support import assert_exact
from tests.quadrature import maximum
from tests.support import assert_near, pm_sample


@pytest.fixture(autouse=True)
def always_eliminated(monkeypatch):
    monkeypatch.setattr(summing, "_SHARED_CELL", 0.0)


def a_chain(rng):
    moves, mu = pm.Dirichlet("moves", np.ones((3, 3))), pm.Normal("mu", shape=3)
    states = [pm.Categorical("z0", [0.2, 0.3, 0.5], shape=6)]
    states += (pm.Categorical(f"z{k}", moves[states[-1]]) for k in range(1, 4))
    pm.Normal("y", mu[pt.stack(states)], observed=rng.normal(size=(4, 6)))


def a_ring(rng):
    z = pm.Bernoulli("z", logit_p=pm.Normal("a"), shape=(6, 5))
    pm.Potential("ring", pm.Normal("tie") * z * z[:, [1, 2, 3, 4, 0]])
    pm.Poisson("y", 1 + pm.HalfNormal("rise") * z, observed=rng.poisson(2, (6, 5)))


def survival(rng):
    """Most patterns are impossible, the groups differ in length, and some are the same."""
    stay, seen = pm.Beta("stay", 1, 1), pm.Beta("seen", 1, 1)
    histories = np.array([[1, 0, 1, 0], [0, 0, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1]])
    alive = np.ones(5)
    for k, count in enumerate((5, 5, 4, 3)):
        alive = pm.Bernoulli(f"z{k}", stay * alive[:count], initval=np.ones(count, int))
        pm.Bernoulli(f"y{k}", seen * alive, observed=histories[:count, k])


def unequal_ranges(rng):
    k = pm.DiscreteUniform("zk", [-1, 0, 2, 0], [2, 1, 4, 1])
    n = pm.Binomial("zn", [2, 3, 1, 3], pm.math.invlogit(pm.Normal("a") + 0.3 * k))
    pm.Normal("y", n, pt.sqrt(n - 0.5 + pm.HalfNormal("s", 0.1)), observed=rng.normal(size=4))


def with_an_effect(rng):
    """Zero-inflated counts in groups of unequal sizes."""
    group = np.repeat(np.arange(5), [5, 6, 5, 7, 5])
    u, z = pm.Normal("u", pm.Normal("a"), shape=5), pm.Bernoulli("z", pm.Beta("w", 1, 1), shape=28)
    pm.Poisson("y", z * pt.exp(u[group]), observed=rng.poisson(0.7, 28))


def with_a_class(rng):
    """The class is kept, and the rows' labels are summed out."""
    c, u = pm.Categorical("zc", [0.2, 0.3, 0.5], shape=4), pm.Normal("u", shape=4)
    z = pm.Bernoulli("z", logit_p=pm.Normal("a", shape=3)[c], shape=(4, 4))
    pm.Normal("y", u * (1 + c) + z, observed=rng.normal(size=(4, 4)))


def evaluated(model):
    """The likelihood and a fine evaluation of it, by the patterns and by the elimination."""
    rng = np.random.default_rng(0)
    with pm.Model() as graph:
        model(rng)
    whole = structure.Structure(graph, [x.name for x in graph.free_RVs if x.name[0] in "uz"], True)
    whole.summable = not whole.effects.any()  # or else its effects would keep their patterns
    assert whole.marginal.elimination
    whole.summable = True
    theta = whole.recorded.start[whole.theta_inputs] + rng.normal(0, 0.5, whole.theta_inputs.size)
    found = []
    for likelihood in (Likelihood(whole), Likelihood(whole.marginal)):
        table = Search(likelihood, 0 * theta).evaluate_start(theta, rng).table
        found.append((likelihood, likelihood(theta, table, likelihood.rules(FINE))))
    return found


MODELS = [a_chain, a_ring, survival, unequal_ranges, with_an_effect, with_a_class]
FINE = 5  # a level of the rules


@pytest.mark.parametrize("model", MODELS)
def test_the_density_its_slope_and_the_labels_probabilities(model):
    (_, listed), (_, summed) = both = evaluated(model)
    assert summed.finite
    assert summed.value == pytest.approx(listed.value, abs=1e-6)
    np.testing.assert_allclose(summed.gradient, listed.gradient, atol=1e-6)
    dims = dict.fromkeys(both[0][0].structure.latent, ())
    expected, found = (latent.at_the_maximum(*each, FINE).summary(dims, {}) for each in both)
    for name in (x for x in expected if x != "zn_probability"):
        np.testing.assert_allclose(found[name][1], expected[name][1], atol=1e-6)


def worst_frequency(model, spoil=None):
    """Compare how often each pattern is drawn with its probability, in standard errors."""
    (by_patterns, listed), (likelihood, summed) = evaluated(model)
    if spoil:
        spoil(likelihood.structure.elimination._order)
    rows = latent.draws_at_the_maximum(likelihood, summed, np.random.default_rng(1), 4000)
    normals, places = listed.table.normals, by_patterns.structure.layout.labels
    draws = (rows[:, places] * (places >= 0))[:, normals.group]
    counts = (draws == normals.labels).all(axis=2).sum(axis=0)
    law = stats.binom(4000, listed.shares.clip(0, 1))
    return stats.norm.isf(np.minimum(law.cdf(counts), law.sf(counts - 1)).min())


@pytest.mark.parametrize("model", MODELS)
def test_the_patterns_are_drawn_as_often_as_they_should_be(model):
    assert worst_frequency(model) < 5


def test_labels_that_are_drawn_without_regard_to_the_others_are_not():
    assert worst_frequency(a_chain, lambda order: order.strides.fill(0)) > 5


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
def test_identical_groups_are_recorded_once_and_count_as_often_as_they_occur(broken, monkeypatch):
    right, counted = elimination.Elimination.record, []

    def record(self):
        terms, weights = right(self)
        counted.extend(weights[-5:])
        return terms, np.r_[weights[:-5], np.ones(5)] if broken else weights

    monkeypatch.setattr(elimination.Elimination, "record", record)
    graph, exact = repeated_answers()
    posterior = ppl_mix.fit(graph, "gibbs", seed=1, draws=3000).idata.posterior
    assert sorted(counted) == [1, 1, 2, 6, 9]
    with pytest.raises(AssertionError) if broken else contextlib.nullcontext():
        assert_near(np.dstack([posterior["a"], posterior["a"] ** 2, posterior["z"]]), exact)


def test_labels_that_are_too_many_to_keep_have_their_probabilities_averaged(monkeypatch):
    monkeypatch.setattr(sampler, "_ALL_DRAWS", 0)
    graph, exact = repeated_answers()
    result = ppl_mix.fit(graph, "gibbs", seed=1, draws=4000)
    # Given the parameter they have a spread of at most 0.15, and 2,000 draws of it are used.
    np.testing.assert_allclose(result.memberships("z")[1], exact[2:], atol=5 * 0.15 / 2000**0.5)
    assert_near(result.datasets["latent"]["z"].to_numpy().astype(float), exact[2:])


def test_labels_that_set_the_bounds_of_an_effect_are_not_summed_out_first():
    """Without them the effect would have no value, but only one on its transformed scale."""
    with pm.Model() as graph:
        z = pm.Bernoulli("z", pm.Beta("w", 1, 1), shape=(6, 14))
        u = pm.Uniform("u", 0, 1 + z[:, 0])
        pm.Normal("y", u[:, None] + z, observed=np.ones((6, 14)))
    assert not structure.Structure(graph, ["z", "u"], True).marginal.elimination


def test_it_repeats_on_any_number_of_cores_and_is_a_step_of_pymc():
    graph, exact = repeated_answers()
    one, two = (ppl_mix.fit(graph, seed=1, cores=cores) for cores in (1, 2))
    assert one.datasets["posterior"].equals(two.datasets["posterior"])
    draws = pm_sample(graph, ppl_mix.make_step(graph), draws=500, cores=1)
    assert_near(np.dstack([draws["a"], draws["a"] ** 2, draws["z"]]), exact)


def assert_that_narrow_classes_are_found(rows):
    rng, truth = np.random.default_rng(0), np.array([2.0, 2.5, 0.15, 1.0, 0.7])
    level = rng.normal(*truth[:4].reshape(2, 2)[:, rng.integers(2, size=60)])
    y = rng.poisson(np.exp(level) * (rng.random((rows, 60)) < 0.7))
    with pm.Model() as graph:
        c, u = pm.Bernoulli("c", 0.5, shape=60), pm.Normal("u", shape=60)
        m, s = (
            pm.Normal("m", initval=truth[:2], shape=2),
            pm.HalfNormal("s", initval=truth[2:4], shape=2),
        )
        z = pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=y.shape, initval=np.ones(y.shape, int))
        pm.Poisson("y", z * pt.exp(m[c] + s[c] * u), observed=y)
    grid = np.linspace(-3, 7, 1001)[:, None]
    counts = stats.poisson.pmf(y, np.exp(grid[..., None]))

    def joint(t):
        given = (t[4] * counts + (1 - t[4]) * (y == 0)).prod(axis=1)
        return given.T @ stats.norm.pdf(grid, t[:2], t[2:4]) * 0.005

    result = ppl_mix.fit(graph, "ml", latent=["c", "u", "z"], seed=1, starts=2)
    exact = maximum(lambda t: np.log(joint(t).sum(axis=1)).sum(), truth, np.full(5, 0.02))
    assert_exact(result, *exact)
    chances = joint(exact[0]) / joint(exact[0]).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(result.memberships("c"), chances, atol=0.005)


@pytest.mark.parametrize("rows", [6, 16])
def test_a_class_that_gives_an_effect_a_mode_of_its_own_is_not_summed_out_first(rows):
    """A climb on that sum would go toward equal classes, where no check sees the loss."""
    assert_that_narrow_classes_are_found(rows)


def test_a_class_that_is_summed_out_first_is_lost(monkeypatch):
    for module in (structure, summing):
        monkeypatch.setattr(module, "kept_classes", lambda whole: [])
    monkeypatch.setattr(summing, "_may_have_many_modes", lambda *_: False)
    with warnings.catch_warnings(action="ignore"), pytest.raises(AssertionError):
        assert_that_narrow_classes_are_found(16)


def test_a_class_is_not_lost_because_its_effect_first_finds_the_wrong_mode():
    """Each class has a mode with its rows in the lower state, and one with them in the upper."""
    rng, truth = np.random.default_rng(0), np.array([2, 0.3, 0.05, 0.5, 0.95, 0, 4, -3])
    c = rng.integers(3, size=(60, 1))
    y = rng.normal(rng.normal(truth[5 + c], 2) + 2 * (rng.random((60, 9)) < truth[2 + c]), 0.3)
    with pm.Model() as graph:
        s, p = pm.HalfNormal("s", initval=truth[:2], shape=2), pm.Beta("p", 1, 1, shape=3)
        m, c = (
            pm.Normal("m", initval=truth[5:], shape=3),
            pm.Categorical("c", [1 / 3] * 3, shape=60),
        )
        u, z = pm.Normal("u", 0, s[0], shape=60), pm.Bernoulli("z", p[c, None], shape=y.shape)
        pm.Normal("y", (u + m[c])[:, None] + 2 * z, s[1], observed=y)
    graph.set_initval(p, truth[2:5])
    paths = np.indices((2,) * 9).reshape(9, -1).T

    def by_group(t):
        law = stats.multivariate_normal(cov=t[0] ** 2 + t[1] ** 2 * np.eye(9))
        logs = law.logpdf(y[:, None, None] - 2 * paths - t[5:, None, None])
        logs += stats.bernoulli.logpmf(paths, t[2:5, None, None]).sum(axis=2)
        return special.logsumexp(logs, axis=(1, 2), b=1 / 3)

    result = ppl_mix.fit(graph, "ml", latent=["c", "u", "z"], seed=1, starts=1)
    assert result.converged
    exact = by_group(result.summary()["estimate"].to_numpy()).sum()
    assert result.log_likelihood == pytest.approx(exact, abs=0.05)
    rows = truth + rng.normal(size=(5, 8)) * [0.2, 0.01, 0.01, 0.03, 0.01, 0.5, 0.5, 0.5]
    parts = zip("spm", np.split(rows[None], [2, 5], axis=2), strict=True)
    draws = xr.Dataset({name: (("chain", "draw", f"{name}_dim"), x) for name, x in parts})
    found = log_likelihood(graph, draws, "u", ["c", "u", "z"])[0]
    np.testing.assert_allclose(found, [by_group(t) for t in rows], atol=0.02)


@pytest.mark.parametrize("order", ["cz", "zc"])
def test_replicates_of_a_visit_do_not_tie_its_label_to_the_others(order):
    y = np.random.default_rng(0).normal(size=(8, 14, 5))
    with pm.Model() as graph:
        shapes, b = {"c": 5, "z": (14, 5)}, pm.Normal("b", shape=2)
        labels = {name: pm.Bernoulli(name, 0.5, shape=shapes[name]) for name in order}
        mean = pm.Normal("u", shape=5) + b[0] * labels["c"] + b[1] * labels["z"]
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=y)
    assert structure.Structure(graph, ["c", "z", "u"], False).marginal.summable


def assert_that_both_modes_are_sampled():
    """A person who never switches may be in either state, with an intercept to match."""
    rng = np.random.default_rng(1)
    states = (rng.integers(2, size=12) + (rng.random((6, 12)) < 0.05).cumsum(axis=0)) % 2
    y = rng.normal(2 * states + rng.normal(size=12), 0.3)
    with pm.Model() as graph:
        u, z = pm.Normal("u", pm.Normal("a"), shape=12), pm.Bernoulli("z", 0.5, shape=y.shape)
        pm.Potential("stay", 3.0 * pt.eq(z[1:], z[:-1]))
        pm.Normal("y", u + 2 * z, 0.3, observed=y)
    paths, a = np.indices((2,) * 6).reshape(6, -1).T, np.linspace(-3, 3, 121)
    gaps = y.T - 2 * paths[:, None] - a[:, None, None, None]  # [a, path, person, visit]
    logs = stats.multivariate_normal.logpdf(gaps, cov=1 + 0.09 * np.eye(6))
    logs += 3.0 * (np.diff(paths) == 0).sum(axis=1)[:, None]
    weights = special.softmax(special.logsumexp(logs, axis=1).sum(axis=1) - a**2 / 2)
    first = weights @ (paths[:, 0] @ special.softmax(logs, axis=1))
    doubtful = np.abs(first - 0.5) < 0.48
    result = ppl_mix.fit(graph, "gibbs", seed=1, draws=2000)
    assert result.converged
    assert doubtful.sum() > 2
    posterior = result.idata.posterior
    draws = np.dstack([posterior["a"], posterior["z"][:, :, 0, doubtful]])
    assert_near(draws, np.r_[weights @ a, first[doubtful]])


def test_the_sampler_is_right_with_an_effect_that_has_two_modes(monkeypatch):
    monkeypatch.setattr(structure, "_MOST_PATTERNS", 2)
    assert_that_both_modes_are_sampled()


def test_a_sampler_that_knows_only_one_of_them_is_not(monkeypatch):
    monkeypatch.setattr(structure, "_MOST_PATTERNS", 2)
    monkeypatch.setattr(refinement, "with_second_modes", lambda *_: (None, 0))
    with warnings.catch_warnings(action="ignore"), pytest.raises(AssertionError):
        assert_that_both_modes_are_sampled()


def test_groups_may_have_many_labels_if_those_can_be_summed_out_in_turn():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(1, 0.5, (15, 1))) * (rng.random((15, 60)) < 0.7))
    with pm.Model() as graph:
        u = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("s"), shape=(15, 1))
        z = pm.Bernoulli("z", pm.Beta("w", 1, 1), shape=y.shape, initval=np.ones(y.shape, int))
        pm.Poisson("y", z * pt.exp(u), observed=y)
    grid = np.linspace(-2, 4, 601)
    counts = stats.poisson.pmf(y, np.exp(grid)[:, None, None])

    def likelihood(t):
        logs = np.log(t[2] * counts + (1 - t[2]) * (y == 0)).sum(axis=2)
        return special.logsumexp(logs.T, axis=1, b=0.01 * stats.norm.pdf(grid, *t[:2])).sum()

    result = ppl_mix.fit(graph, "ml", latent=["u", "z"], seed=1, starts=2)
    assert_exact(result, *maximum(likelihood, np.r_[1.0, 0.5, 0.7], np.full(3, 0.03)))
    assert _for_sampling(graph, None).latent == ["u", "z"]


def test_a_hidden_markov_panel_has_the_maximum_of_the_forward_recursion():
    case = graphs.hidden_markov()
    result = ppl_mix.fit(case.graph, "ml", latent=case.latent, seed=1)
    found = case.quantities({name: x.to_numpy() for name, x in result.estimates.items()})
    assert result.converged
    np.testing.assert_array_less(np.abs(found - case.estimate), 0.01 * case.se)
    np.testing.assert_allclose(graphs.errors_of(case, result), case.se, rtol=0.01)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, abs=0.001)
    wald, profile = result.summary().loc["mu[0]"], result.profile("mu[0]").iloc[0]
    assert abs(profile["upper"] - wald["upper"]) < 0.2 * wald["se"]
