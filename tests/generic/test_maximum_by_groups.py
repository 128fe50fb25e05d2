"""Maximum likelihood for plain graphs whose latent variables fall into groups."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import ppl_mix
from models import binomial_mixture, ising_subsets, linear_mixed
from ppl_mix import InputError
from ppl_mix.steps.groups import structure
from tests import graphs
from tests.quadrature import assert_at_maximum, maximum
from tests.support import ALL_ABOVE, AT_AN_EDGE, grouped_table, logit_trial, pm_sample


def ml(graph, *latent, **options):
    return ppl_mix.fit(graph, "ml", latent=list(latent), **({"seed": 1} | options))


def assert_exact(result, estimate, errors, log_likelihood):
    assert result.converged
    table = result.summary()
    np.testing.assert_array_less(np.abs(table["estimate"] - estimate), 0.02 * errors)
    np.testing.assert_allclose(table["se"], errors, rtol=0.03)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.02)


@pytest.mark.parametrize("make", graphs.GROUPED)
@pytest.mark.parametrize(("method", "seed"), [("ml", 1), ("ml", 2), ("mcem", 3)])
def test_the_classic_tables_have_their_published_maxima(make, method, seed):
    case = make()
    result = ppl_mix.fit(case.graph, method, latent=case.latent, seed=seed)
    found = case.quantities({name: x.to_numpy() for name, x in result.estimates.items()})
    table = result.summary()
    # The reference for theoph is itself a Monte Carlo estimate.
    allowed = (0.12 if make is graphs.theoph else 0.02) + 4 * (table["mcse"] / table["se"]).max()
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


@pytest.mark.proof
@pytest.mark.warns(maybe=ALL_ABOVE)
def test_drawing_the_labels_finds_the_maximum_that_summing_them_does(monkeypatch):
    graph = ising_subsets.build(logit_trial(120, 2, seed=1))
    exact = ml(graph, "z", "u")
    monkeypatch.setattr(structure, "_MOST_PATTERNS", 2)
    with pytest.raises(InputError, match=r"too many to sum\. Use 'mcem'"):
        ml(graph, "z", "u")
    result = ppl_mix.fit(graph, "mcem", latent=["z", "u"], seed=1)
    assert "one at a time" in " ".join(str(result).split())
    assert_at_maximum(
        result, *exact.summary()[["estimate", "se"]].to_numpy().T, exact.log_likelihood
    )
    np.testing.assert_allclose(result.memberships(), exact.memberships(), atol=0.06)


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


def meta_analysis(y, errors=1.0, slope=False):
    with pm.Model() as graph:
        mean = pm.Normal("mu") + (pm.Normal("slope") * np.arange(len(y)) if slope else 0)
        tau = pm.HalfNormal("tau")
        pm.Deterministic("variance", tau**2)
        pm.Normal("y", pm.Normal("u", mean, tau, shape=len(y)), errors, observed=y)
    return graph


@pytest.mark.parametrize("spread", [2.0, 1.15, 0.5])
@pytest.mark.warns(maybe="'tau' ended on a boundary")
def test_a_profile_interval_ends_where_the_likelihood_has_fallen_far_enough(spread):
    y = spread * stats.zscore(np.random.default_rng(1).normal(size=20))
    result = ml(meta_analysis(y), "u")
    assert result.converged
    assert bool(result.warnings) == (spread < 1)

    def room(tau):
        return stats.norm.logpdf(y, 0, np.hypot(1, tau)).sum() - result.log_likelihood + 1.9207

    best = np.sqrt(max(spread**2 - 1, 0))
    ends = [optimize.brentq(room, 0, best) if room(0) < 0 else 0, optimize.brentq(room, best, 9)]
    table = result.profile()
    assert list(table.index) == ["mu", "tau"]
    assert table.loc["tau"].tolist() == pytest.approx(
        [best, *ends], abs=0.05 if spread < 1 else 2e-3
    )
    assert table.loc["tau", ["lower", "upper"]].tolist() == pytest.approx(ends, abs=3e-3)
    assert result.profile("variance").iloc[0, 1:].tolist() == pytest.approx(
        np.square(ends), abs=0.02
    )
    with pytest.raises(InputError, match="Did you mean 'tau'"):
        result.profile("tua")


def test_anova_tests_nested_graphs_and_refuses_others():
    y = np.random.default_rng(1).normal(0.15 * np.arange(20), 2)
    small, large = (ml(meta_analysis(y, slope=x), "u") for x in (False, True))
    residuals = y - np.polyval(np.polyfit(np.arange(20), y, 1), np.arange(20))
    table = ppl_mix.anova(large, small)
    assert table["chi_squared"].iloc[1] == pytest.approx(
        20 * np.log(y.var() / residuals.var()), 1e-3
    )
    assert (list(table.index), table["df"].iloc[1]) == (["mu, tau", "mu, slope, tau"], 1)
    with pytest.raises(InputError, match="differ in their observed values"):
        ppl_mix.anova(ml(meta_analysis(y + 1), "u"), large)
    with pm.Model() as graph:
        z = pm.Bernoulli("z", 0.5, shape=20)
        pm.Normal("y", pm.Normal("mu") + 2 * z, 2, observed=y)
    with pytest.raises(InputError, match="number of latent classes"):
        ppl_mix.anova(ml(graph, "z"), large)


@pytest.mark.everywhere
@pytest.mark.warns(maybe="singular")
def test_a_plain_graph_equals_the_declared_model_and_its_fit_can_be_saved(tmp_path):
    table = grouped_table().rename(columns={"g": "group"})[:91]
    declared = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (x | group)", table), "ml")
    result = ml(linear_mixed.build(table), "u")
    assert result.log_likelihood == pytest.approx(declared.log_likelihood, abs=1e-4)
    ours, theirs = result.group_effects(), declared.group_effects()
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], atol=2e-3)
    result.save(tmp_path / "fit.nc")
    loaded = ppl_mix.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.group_effects(), ours)
    assert str(loaded) == str(result)
    with pytest.raises(InputError, match="does not hold your graph"):
        loaded.profile()
    with pytest.raises(InputError, match="None of 'u' is discrete"):
        loaded.memberships()


@pytest.mark.warns(maybe=ALL_ABOVE)
def test_replicates_keep_the_estimates_although_a_hyperparameter_has_none():
    counts = logit_trial(40, 1, seed=1, level="subject")
    new = ml(binomial_mixture.build(counts), "z", "u").posterior_predictive(seed=1)
    means = new.posterior_predictive["count"].mean(["chain", "draw"])
    assert np.corrcoef(means, counts["count"])[0, 1] > 0.95


@pytest.mark.warns("nearly flat along 'slope'")
def test_separation_is_reported():
    x = np.tile([0, 0, 1], 30)
    y = np.where(x, 1, np.random.default_rng(1).integers(2, size=90))
    with pm.Model() as graph:
        u = pm.Normal("u", pm.Normal("level"), 1, shape=30)
        pm.Bernoulli("y", logit_p=pt.repeat(u, 3) + pm.Normal("slope") * x, observed=y)
    assert ml(graph, "u").summary().loc["level", "se"] < 0.5


def test_the_posterior_mode_adds_the_priors():
    y = np.random.default_rng(1).normal(2, 2, 20)

    def posterior(t):
        return stats.norm.logpdf(y, t[0], np.hypot(1, t[1])).sum() - 0.5 * t @ t

    result = ppl_mix.fit(meta_analysis(y), "mcem", latent=["u"], posterior_mode=True, seed=1)
    exact = optimize.minimize(lambda t: -posterior(t), [1, 1]).x
    np.testing.assert_allclose(result.summary()["estimate"], exact, atol=0.01)


def test_what_has_no_slope_or_no_likelihood_is_refused():
    y = np.repeat([0.0, 3.0], 10)
    with pm.Model() as graph:
        later = np.arange(20) > pm.Uniform("change", 0, 20)
        pm.Normal("y", pm.Normal("u", pm.Normal("size") * later), observed=y)
    with pytest.raises(InputError, match=r"'change' only in jumps.*'mh'"):
        ml(graph, "u")
    with pm.Model() as graph:
        pm.Poisson("y", pm.Gamma("u", pm.HalfNormal("a"), 1, shape=2), observed=[1, -1])
    with pytest.raises(InputError, match="impossible for 'y'"):
        ml(graph, "u")
    with pytest.raises(InputError, match="starts must be"):
        ml(graph, "u", starts=0)


def test_em_is_a_step_of_pymc_and_a_maximum_has_a_report(tmp_path):
    graph = meta_analysis(np.random.default_rng(1).normal(2, 2, 20))
    result = ml(graph, "u")
    step = ppl_mix.make_step(graph, "mcem", latent=["u"])
    path = pm_sample(graph, step, draws=5, tune=5, chains=1, cores=1)
    assert path["tau"][0, -1] == pytest.approx(float(result.estimates["tau"]), abs=0.02)
    ppl_mix.write_report(result, tmp_path / "report.html")
    assert "quasi-Newton" in (tmp_path / "report.html").read_text()


def test_a_profile_of_changed_data_is_refused():
    rng = np.random.default_rng(1)
    with pm.Model() as graph:
        mean = pm.Normal("slope") * pm.Data("x", np.arange(9.0))
        pm.Normal("y", pm.Normal("u", mean), observed=rng.normal(size=9))
    result = ml(graph, "u")
    graph.set_data("x", 10 * np.arange(9.0))
    with pytest.raises(InputError, match="data have changed"):
        result.profile()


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
