"""Profiles, tests, replicates and refusals of a plain graph's maximum."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import ppl_mix
from models import binomial_mixture, linear_mixed
from ppl_mix import InputError
from tests.generic.support import ml
from tests.support import ALL_ABOVE, grouped_table, logit_trial, pm_sample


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


def test_anova_refuses_mixtures_with_other_numbers_of_components():
    y, fits = np.random.default_rng(1).normal(np.arange(60) % 3 * 5), []
    for classes in (2, 3):
        with pm.Model() as graph:
            weights, mu = pm.Dirichlet("w", np.ones(classes)), pm.Normal("mu", 5, 9, shape=classes)
            pm.NormalMixture("y", weights, mu, sigma=1.0, observed=y)
        fits.append(ml(graph))
    with pytest.raises(InputError, match="number of latent classes"):
        ppl_mix.anova(*fits)
