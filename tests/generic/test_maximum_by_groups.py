"""Maximum likelihood for plain graphs whose latent variables fall into groups."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import ppl_mix
from models import binomial_mixture
from ppl_mix.steps.groups import rules, structure
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.search import Search
from tests import graphs
from tests.generic.support import assert_exact, ml
from tests.quadrature import assert_at_maximum, maximum
from tests.support import ALL_ABOVE, AT_AN_EDGE, logit_trial


@pytest.mark.parametrize("make", graphs.GROUPED)
@pytest.mark.parametrize(("method", "seed"), [("ml", 1), ("ml", 2), ("mcem", 3)])
def test_the_classic_tables_have_their_published_maxima(make, method, seed):
    case = make()
    result = ppl_mix.fit(case.graph, method, latent=case.latent, seed=seed)
    found = case.quantities({name: x.to_numpy() for name, x in result.estimates.items()})
    table = result.summary()
    allowed = 0.02 + 4 * (table["mcse"] / table["se"]).max()
    assert result.converged
    np.testing.assert_array_less(np.abs(found - case.estimate), allowed * case.se)
    assert not (np.abs(graphs.errors_of(case, result) / case.se - 1) > 0.03 + allowed / 4).any()
    assert result.log_likelihood == pytest.approx(case.log_likelihood, abs=0.05)


@pytest.mark.warns(maybe=ALL_ABOVE)
@pytest.mark.parametrize("method", ["ml", "sem", "mcem"])
def test_a_label_that_is_tied_to_an_effect(method):
    counts = logit_trial(120, 1, seed=1, level="subject")
    y, n = (
        counts.pivot(index="subject", columns="stimulated", values=x) for x in ("count", "total")
    )
    u = np.linspace(-13, -4, 600)[:, None, None]

    def likelihood(t):
        classes = [
            stats.binom.logpmf(y, n, special.expit(u + np.array([0, x]))).sum(2) for x in (0, t[1])
        ]
        both = np.logaddexp(classes[0] + np.log1p(-t[2]), classes[1] + np.log(t[2]))
        prior = stats.norm.logpdf(u[:, 0], t[0], np.sqrt(t[3])) + np.log(9 / 599)
        return special.logsumexp(both + prior, axis=0).sum()

    result = ppl_mix.fit(binomial_mixture.build(counts), method, latent=["z", "u"], seed=1)
    # The likelihood never sees Sigma_mixing.
    assert list(result.summary().index) == ["beta", "tau", "pi", "variances"]
    assert result.info["parameters"] == 4
    exact = maximum(likelihood, *result.summary()[["estimate", "se"]].to_numpy().T)
    (assert_exact if method == "ml" else assert_at_maximum)(result, *exact)


def test_latent_counts_far_from_their_start():
    rng = np.random.default_rng(0)
    y = rng.binomial(rng.poisson(150, 60)[:, None], 0.7, (60, 6))
    with pm.Model() as graph:
        n = pm.Poisson("n", pm.HalfNormal("mean", 5), shape=60)
        pm.Binomial("y", n[:, None], pm.Beta("p", 1, 1), observed=y)
    values = np.arange(400)[:, None]

    def joint(t):
        return stats.poisson.logpmf(values, t[0]) + stats.binom.logpmf(
            y, values[:, None], t[1]
        ).sum(2)

    result = ml(graph, "n")
    table = result.summary()
    assert_exact(
        result,
        *maximum(
            lambda t: special.logsumexp(joint(t), 0).sum(),
            table["estimate"].values,
            table["se"].values / 5,
        ),
    )
    chances = result.memberships()
    exact = special.softmax(joint(table["estimate"].to_numpy()), axis=0)[chances.columns].T
    np.testing.assert_allclose(chances, exact, atol=1e-6)


@pytest.mark.parametrize("kind", ["two signs", "long tails", "a kink"])
def test_effects_that_are_far_from_normal(kind):
    rng, grid = np.random.default_rng(1), np.linspace(-60, 60, 6001)[:, None]
    law, ours, link = {
        "two signs": (stats.norm, pm.Normal, lambda u: u**2 / 3),
        "long tails": (stats.cauchy, pm.Cauchy, lambda u: 4 * np.tanh(u / 4)),
        "a kink": (stats.laplace, pm.Laplace, lambda u: u),
    }[kind]
    y = rng.normal(link(law.rvs(1.5, 2, 50, random_state=rng)), 0.5)
    with pm.Model() as graph:
        u = ours("u", 1.5, pm.HalfNormal("s", 2), shape=50)
        pm.Normal("y", pm.Normal("a") + link(u), 0.5, observed=y)

    def likelihood(t):
        edges = np.r_[-np.inf, grid[1:, 0] - 0.01, np.inf]
        masses = np.diff(law.cdf(edges, 1.5, t[0]))
        return np.log(masses @ stats.norm.pdf(y, t[1] + link(grid), 0.5)).sum()

    result = ml(graph, "u")
    assert_exact(result, *maximum(likelihood, *result.summary()[["estimate", "se"]].to_numpy().T))


@pytest.mark.warns("rules of integration disagree.*'gibbs'", maybe=f"{AT_AN_EDGE}|rough")
def test_rules_that_disagree_are_no_convergence():
    y = np.random.default_rng(1).normal(size=20)
    with pm.Model() as graph:
        u = pm.Normal("u", shape=(20, 2))
        pm.Potential("gaps", -9.0 * (pt.floor(300 * u.sum(axis=1)) > 300 * u.sum(axis=1) - 0.999))
        pm.Normal("y", pm.Normal("a") + u[:, 0], observed=y)
    assert not ml(graph, "u", starts=1).converged


@pytest.mark.parametrize("centre", [0.0, 2.8])
def test_an_angle_is_integrated_over_one_turn(centre):
    rng = np.random.default_rng(0)
    y = rng.vonmises(rng.vonmises(centre, 3, 40), 4, (5, 40))
    with pm.Model() as graph:
        mean, firmness = pm.Normal("mean", initval=centre), pm.HalfNormal("firmness", 3)
        pm.VonMises("y", pm.VonMises("u", mean, firmness, shape=40), 4, observed=y)

    def exact(t):
        resultants = np.abs(4 * np.exp(1j * y).sum(axis=0) + t[1] * np.exp(1j * t[0]))
        scale = special.i0(t[1]) * (2 * np.pi * special.i0(4)) ** 5
        return np.log(special.i0(resultants) / scale).sum()

    assert_exact(ml(graph, "u", starts=1), *maximum(exact, np.r_[centre, 3], np.full(2, 0.05)))


def test_the_blocks_of_one_large_covariance_matrix_are_groups():
    rng, trial = np.random.default_rng(0), np.repeat(np.arange(24), [1, 2, 3] * 8)
    blocks = 0.5 * (trial[:, None] == trial) + 0.5 * np.eye(48)
    y = rng.multivariate_normal(np.ones(48), blocks + 0.25 * np.eye(48))
    with pm.Model() as graph:
        u = pm.MvNormal("u", pm.Normal("mean") + np.zeros(48), pm.HalfNormal("variance") * blocks)
        pm.Normal("y", u, 0.5, observed=y)

    def exact(t):
        return stats.multivariate_normal.logpdf(y - t[0], cov=t[1] * blocks + 0.25 * np.eye(48))

    result = ml(graph, "u")
    assert result.info["groups"] == 24
    assert_exact(result, *maximum(exact, np.ones(2), np.full(2, 0.05)))


def test_many_effects_and_their_moments_equal_the_closed_form():
    rng = np.random.default_rng(1)
    y = rng.poisson(rng.gamma(3, 2, (20, 5)))
    with pm.Model(coords={"site": [f"s{k}" for k in range(20)], "kind": list("abcde")}) as graph:
        shape, rate = pm.HalfNormal("shape", 3), pm.HalfNormal("rate")
        u = pm.Gamma("u", shape, rate, dims=("site", "kind"))
        pm.Potential("tie", -1e-12 * u.prod(axis=1))
        pm.Poisson("y", u, observed=y)
    result = ml(graph, "u")
    (shape, rate), errors = result.summary()[["estimate", "se"]].to_numpy().T
    exact = maximum(
        lambda t: stats.nbinom.logpmf(y, t[0], t[1] / (1 + t[1])).sum(), np.r_[shape, rate], errors
    )
    assert_at_maximum(result, *exact)
    assert "quasi-random" in str(result)
    effects = result.group_effects()
    assert effects.loc[6, ["group", "effect"]].tolist() == ["s1", "u[b]"]
    np.testing.assert_allclose(effects["estimate"], (shape + y.ravel()) / (rate + 1), rtol=0.02)
    np.testing.assert_allclose(effects["se"], np.sqrt(shape + y.ravel()) / (rate + 1), rtol=0.05)
    assert (effects["lower"] > 0).all()


def test_an_initval_chooses_among_equal_maxima_and_other_starts_find_a_higher_one():
    y = np.random.default_rng(1).normal(np.repeat([-6.0, 0.0, 6.0], [60, 20, 20]))

    def means(initval, **options):
        with pm.Model() as graph:
            mu = pm.Normal("mu", 0, 5, shape=3, initval=np.array(initval, float))
            z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=100)
            pm.Normal("y", mu[z], observed=y)
        return ml(graph, "z", **options).estimates["mu"].to_numpy().round()

    assert means([5, -5, 1]).tolist() == [6, -6, 0]
    assert means([-5, 1, 5]).tolist() == [-6, 0, 6]
    assert sorted(means([-6.5, -5.5, 3])) == [-6, 0, 6]


@pytest.mark.parametrize("form", ["labels", "summed", "ordered"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_classes_far_from_vague_priors_are_all_found(form, seed):
    y = np.random.default_rng(1).normal(np.repeat([150.0, 180.0, 230.0], [90, 60, 50]), 6)
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
    with pm.Model() as graph:
        w, sigma = pm.Dirichlet("w", np.ones(3)), pm.HalfNormal("sigma", 50, shape=3)
        mu = pm.Normal("mu", 0, 1000, shape=3, **(ordered if form == "ordered" else {}))
        if form == "summed":
            pm.NormalMixture("y", w, mu, sigma, observed=y)
        else:
            z = pm.Categorical("z", w, shape=200)
            pm.Normal("y", mu[z], sigma[z], observed=y)
    result = ml(graph, *["z"] * (form != "summed"), seed=seed)
    np.testing.assert_allclose(np.sort(result.estimates["mu"]), [150, 180, 230], atol=3)
    if seed == 1:
        means = ppl_mix.fit(graph, "gibbs", seed=1, draws=300).estimates["mu"]
        np.testing.assert_allclose(np.sort(means), [150, 180, 230], atol=3)


@pytest.mark.parametrize("method", ["ml", "gibbs"])
def test_a_count_has_a_mode_in_each_class(method):
    rng, counts = np.random.default_rng(1), np.arange(400)
    y = rng.normal(0.02 * rng.poisson(rng.choice([3, 150], 60)) + 1)
    with pm.Model() as graph:
        n = pm.Poisson("n", pt.as_tensor([3, 150])[pm.Bernoulli("z", 0.5, shape=60)])
        pm.Normal("y", pm.Flat("b") + 0.02 * n, observed=y)
    prior = stats.poisson.pmf(counts, [[3], [150]]).mean(axis=0)

    def likelihood(t):
        return np.log(stats.norm.pdf(y[:, None], t + 0.02 * counts) @ prior).sum()

    exact, error, _ = maximum(likelihood, np.r_[1.0], np.r_[0.2])
    result = ppl_mix.fit(graph, method, latent=["z", "n"], seed=1)
    assert result.estimates["b"] == pytest.approx(exact[0], abs=0.15 * error[0])


def test_a_class_that_is_impossible_only_at_the_start_is_kept():
    y = np.random.default_rng(2).normal(np.repeat([1.0, 3.0], 40))
    with pm.Model() as graph:
        z = pm.Bernoulli("z", 0.5, shape=80)
        u = pm.Normal("u", 6 * z, 0.5, initval=np.zeros(80))
        pm.Potential("above", pt.switch((z > 0) & (u < 3), -np.inf, 0.0))
        pm.Normal("y", pm.Flat("b") + 2 * z, observed=y)
    exact = maximum(
        lambda t: np.log(stats.norm.pdf([y, y - 2], t).mean(0)).sum(), np.r_[1.0], np.r_[0.1]
    )
    assert_exact(ml(graph, "z", "u"), *exact)


@pytest.mark.warns("jump whose place depends on the parameters")
def test_a_threshold_that_moves_with_the_parameters_is_no_convergence():
    rng = np.random.default_rng(1)
    level = rng.normal(0.3, 1, 100)
    with pm.Model() as graph:
        x = pm.Normal("mu") + pm.Normal("u", shape=100)
        pm.Normal("y", x, observed=rng.normal(level))
        pm.Bernoulli(
            "w", pt.switch(x > 0, 0.7, 0.3), observed=rng.random(100) < 0.3 + 0.4 * (level > 0)
        )
    assert not ml(graph, "u").converged


def test_second_modes_are_kept_while_a_counts_window_moves():
    rng, grid = np.random.default_rng(0), np.linspace(-4, 4, 2001)
    squares, y = rng.normal(4, 0.3, 30), rng.normal(1, 3, 30)
    with pm.Model() as graph:
        b = pm.Normal("b")
        u, n = (
            pm.Normal("u", b, 2, shape=30, initval=np.ones(30)),
            pm.Poisson("n", 20 * pt.exp(b), shape=30),
        )
        pm.Normal("squares", u**2, 0.3, observed=squares)
        pm.Normal("y", u + 1e-9 * n, 3, observed=y)
    data = stats.norm.pdf(squares[:, None], grid**2, 0.3) * stats.norm.pdf(y[:, None], grid, 3)

    def likelihood(t):
        return np.log(0.004 * data @ stats.norm.pdf(grid, t[0], 2)).sum()

    assert_exact(ml(graph, "u", "n", starts=2), *maximum(likelihood, np.r_[1.0], np.r_[0.5]))


def test_of_equal_maxima_the_nearest_to_the_initvals_is_kept():
    """The climb from the initvals can cross over to their mirror image."""
    y = np.random.default_rng(1).normal(np.repeat([-3.0, 3.0], 30))
    with pm.Model() as graph:
        mu = pm.Normal("mu", 0, 5, shape=2, initval=np.array([-1.0, 1.0]))
        pm.Normal("y", mu[pm.Bernoulli("z", 0.5, shape=60)], observed=y)
    search = Search(Likelihood(structure.Structure(graph, ["z"], priors=False)), np.zeros(2))
    for start in ([2.0, -2.0], [-2.0, 2.0]):
        point = search.evaluate_start(np.array(start), np.random.default_rng(0))
        search._keep([*search.peaks, search.climb(search.measured(point, 0))])
    assert search.best.point.x.round().tolist() == [-3, 3]


@pytest.mark.parametrize("effects", [1, 3, 7])
def test_no_point_of_a_small_random_rule_outweighs_the_others(effects, monkeypatch):
    """The integrand is a product of log-gamma densities, whose tails are longer than normal."""

    def worst():
        integrals = []
        for seed in range(40):
            found = rules.random_rules(np.random.default_rng(seed), (effects,), 12)
            density = stats.loggamma.logpdf(found.nodes, 5, -np.sqrt(5) * np.log(5), np.sqrt(5))
            terms = np.exp(found.weights + density.sum(axis=0))
            integrals += [terms[at : at + size].sum() for at, size in found.spans[effects, 0]]
        return max(integrals)

    assert worst() < 30
    monkeypatch.setattr(rules, "_CAP", np.inf)
    assert worst() > 1000
