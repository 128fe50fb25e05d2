"""Finite mixtures."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ppl_mix
from models import normal_mixture
from ppl_mix import FiniteMixture, InputError
from ppl_mix.mixture import em
from ppl_mix.mixture import sampler as mixture
from tests.geweke import LIMIT, worst_change
from tests.quadrature import assert_at_maximum
from tests.support import AT_AN_EDGE, assert_near, data_file, graph_density, pm_sample


def classical(size, seed=1, gap=2.0):
    rng = np.random.default_rng(seed)
    return rng.normal(gap * (rng.random(size) < 0.7))


@pytest.mark.proof
def test_the_graph_is_the_stated_model():
    y, values = classical(40), {"weights": [0.2, 0.5, 0.3], "mu": [-1, 0.5, 2], "precision": 1.3}
    ours = FiniteMixture(y, 3, priors={"precision": pm.Gamma.dist(1, 0.25)}).graph
    theirs = normal_mixture.build(y, 3)
    assert graph_density(ours)(values) == pytest.approx(graph_density(theirs)(values))


@pytest.mark.parametrize("method", ["em", "mcem"])
@pytest.mark.parametrize(("name", "sigma"), [("equal", "common"), ("unequal", "separate")])
def test_old_faithful(name, sigma, method):
    known = json.loads(data_file("reference.json").read_text())[f"faithful_{name}_variance"]
    y = pd.read_csv(data_file("faithful.csv"))["waiting"]
    result = ppl_mix.fit(FiniteMixture(y, 2, sigma=sigma), method, seed=1)
    estimates, errors = (list(known[key].values()) for key in ("estimates", "std_errors"))
    estimates, errors = [estimates[0], 1 - estimates[0], *estimates[1:]], [errors[0], *errors]
    assert_at_maximum(result, estimates, errors, known["log_likelihood"])
    assert result.aic == pytest.approx(2 * (len(estimates) - 1) - 2 * result.log_likelihood)
    np.testing.assert_allclose(result.memberships().mean(), estimates[:2], atol=2e-3)
    if method == "em":
        np.testing.assert_allclose(result.summary()["estimate"], estimates, rtol=1e-5)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 4), st.sampled_from([1.0, "common", "separate"]))
@pytest.mark.warns(maybe=f"{AT_AN_EDGE}|component collapsed")
def test_exact_em_never_lowers_the_likelihood(seed, components, sigma):
    y = classical(60, seed)
    result = ppl_mix.fit(FiniteMixture(y, components, sigma=sigma), "em", seed=seed, starts=1)
    found = {name: value.to_numpy() for name, value in result.estimates.items()}
    direct = stats.norm.pdf(y[:, None], found["mu"], found.get("sigma", 1.0)) @ found["weights"]
    assert (np.diff(result.idata.iterates["log_likelihood"]) > -1e-9).all()
    assert (np.diff(found["mu"]) >= 0).all()
    assert np.isfinite(result.summary()).all(axis=None)
    assert result.log_likelihood == pytest.approx(np.log(direct).sum())


def grid_moments(log_density, *axes):
    mesh = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    weights = special.softmax(log_density(*mesh[..., None]))
    return np.r_[mesh @ weights, mesh**2 @ weights]


def with_squares(draws):
    return np.concatenate([draws, draws**2], axis=2)


@pytest.mark.parametrize("method", ["da", "gibbs"])
def test_known_densities_match_a_grid_posterior(method):
    y = classical(500)
    densities = [stats.norm(0, 1), pm.Normal.dist(2, 1)]
    f = stats.norm.pdf(y, [[0], [2]])
    exact = grid_moments(
        lambda w: np.log(w * f[0] + (1 - w) * f[1]).sum(axis=1), np.linspace(0.001, 0.999, 999)
    )
    result = ppl_mix.fit(FiniteMixture(y, densities), method, seed=1)
    assert_near(with_squares(result.idata.posterior["weights"].to_numpy()[..., :1]), exact)
    imputed = result.idata.latent["z"]
    assert imputed.sizes["imputation"] == (10 if method == "da" else 1)
    np.testing.assert_allclose(
        imputed.mean(["chain", "draw", "imputation"]), result.memberships()[1], atol=0.13
    )
    peak = ppl_mix.fit(FiniteMixture(y, [stats.norm(0, 1).pdf, stats.norm(2, 1)]), "em")
    assert peak.estimates["weights"][0].item() == pytest.approx(exact[0], abs=0.003)


def assert_matches_the_grid(method):
    y = classical(15, gap=3.0)
    priors = {
        "mu": pm.Normal.dist([1, 2], 1),
        "weights": pm.Dirichlet.dist([3, 4]),
        "precision": pm.Gamma.dist(8, 8),
    }

    def log_density(w, low, high, sigma):
        mixed = w * stats.norm.pdf(y, low, sigma) + (1 - w) * stats.norm.pdf(y, high, sigma)
        prior = stats.beta.logpdf(w, 3, 4) - 0.5 * (low - 1) ** 2 - 0.5 * (high - 2) ** 2
        prior += stats.gamma.logpdf(sigma**-2, 8, scale=1 / 8) - 3 * np.log(sigma)
        return np.log(mixed + 1e-300).sum(axis=1) + np.where(low < high, prior, -np.inf)[:, 0]

    axes = (
        np.linspace(0.02, 0.98, 25),
        np.arange(-2.5, 4, 0.16),
        np.arange(-0.02, 5, 0.16),
        np.linspace(0.5, 2.4, 20),
    )
    model = FiniteMixture(y, priors=priors)
    if method == "pm.sample":
        posterior = pm_sample(model, ppl_mix.make_step(model), draws=2000, cores=2)
    else:
        posterior = ppl_mix.fit(model, method, seed=1, draws=2000).idata.posterior
    draws = model.spec.packing.flatten(posterior)[..., [0, 2, 3, 4]]
    assert_near(with_squares(draws), grid_moments(log_density, *axes))


@pytest.mark.proof
@pytest.mark.parametrize("method", ["da", "gibbs", "pm.sample"])
def test_unknown_means_and_sigma_match_a_grid_posterior(method):
    assert_matches_the_grid(method)


def test_a_short_check_of_the_joint_distribution():
    priors = {
        "mu": pm.Normal.dist([1, 2], 1),
        "weights": pm.Dirichlet.dist([3, 4]),
        "precision": pm.Gamma.dist(8, 8),
    }
    spec, rng = FiniteMixture(classical(15), priors=priors).spec, np.random.default_rng(1)
    vars(spec)["y"] = spec.y.copy()
    engine, changes = mixture.MixtureEngine(spec, set(), imputations=1), []
    engine.begin(rng)

    def statistics(values):
        plain = np.concatenate([np.ravel(values[name]) for name in priors])
        return np.r_[plain, plain**2, spec.y.mean() * (values["weights"] @ values["mu"])]

    while len(changes) < 500:
        values = {"mu": rng.normal([1, 2]), "weights": rng.dirichlet([3, 4])}
        values["precision"] = np.array(rng.gamma(8, 1 / 8))
        if values["mu"][0] < values["mu"][1]:
            means = rng.choice(values["mu"], 15, p=values["weights"])
            spec.y[:] = rng.normal(means, values["precision"] ** -0.5)
            engine.load(values)
            engine.run(1, 3, False)
            changes.append(statistics(engine.values()) - statistics(values))
    assert worst_change(changes) < LIMIT


@pytest.mark.proof
def test_means_drawn_too_widely_do_not_match_it(monkeypatch):
    sound = mixture._normal_between
    monkeypatch.setattr(
        mixture, "_normal_between", lambda u, a, b: 1.4 * sound(u, a / 1.4, b / 1.4)
    )
    with pytest.raises(AssertionError):
        assert_matches_the_grid("gibbs")


def test_several_starts_find_small_distant_components():
    rng = np.random.default_rng(1)
    y = np.r_[rng.normal(0, 1, 400), rng.normal(20, 1, 10), rng.normal(30, 1, 10)]
    result = ppl_mix.fit(FiniteMixture(y, 3), "em", seed=1)
    np.testing.assert_allclose(result.estimates["mu"], [0, 20, 30], atol=1)


@pytest.mark.warns("component collapsed", maybe=AT_AN_EDGE)
def test_a_collapse_is_avoided_or_reported():
    outlier = ppl_mix.fit(
        FiniteMixture(np.r_[classical(200, gap=5), 9.0], sigma="separate"), "em", seed=1
    )
    assert outlier.converged
    assert outlier.estimates["sigma"].min() > 0.5
    tied = ppl_mix.fit(
        FiniteMixture(np.r_[classical(50), [30.0] * 20], sigma="separate"), "em", seed=1
    )
    assert not tied.converged
    assert "collapsed" in tied.warnings[0]
    assert np.isfinite(tied.summary()).all(axis=None)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, np.nan, 2], {}, "row 1"),
        ([], {}, "vector"),
        ([1, 1, 2], {}, "different values"),
        ([1, 2, 3], {"components": 0}, "at least 1"),
        ([1, 2, 3], {"sigma": 0}, "positive number"),
        ([1, 2, 3], {"components": ["normal", "t"]}, "Component 0"),
        ([1, 2, -3], {"components": [stats.expon(), stats.gamma(2)]}, "row 2"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(InputError, match=message):
        FiniteMixture(y, **options)


@pytest.mark.parametrize("method", ["em", "mcem"])
@pytest.mark.warns(maybe=f"EM did not converge|{AT_AN_EDGE}")
def test_an_e_step_that_forgets_the_weights_misses_the_maximum(method, monkeypatch):
    y, sound = classical(500), em.memberships
    exact = ppl_mix.fit(FiniteMixture(y), "em", seed=1)

    def broken(spec, values):
        return sound(spec, values | {"weights": np.full(2, 0.5)})

    known = exact.summary()["estimate"], exact.summary()["se"], exact.log_likelihood
    assert_at_maximum(ppl_mix.fit(FiniteMixture(y), method, seed=2), *known)
    monkeypatch.setattr(em, "memberships", broken)
    with pytest.raises(AssertionError):
        assert_at_maximum(ppl_mix.fit(FiniteMixture(y), method, seed=2), *known)


@pytest.mark.proof
@pytest.mark.parametrize("method", ["da", "gibbs"])
def test_labels_drawn_without_the_weights_do_not_match_the_grid(method, monkeypatch):
    sound = mixture.memberships
    monkeypatch.setattr(
        mixture, "memberships", lambda spec, x: sound(spec, x | {"weights": np.array([0.9, 0.1])})
    )
    with pytest.raises(AssertionError):
        assert_matches_the_grid(method)


@pytest.mark.parametrize(
    ("sigma", "spreads"), [("separate", (20, 4000)), ("separate", (0.01, 4000)), ("common", (1, 1))]
)
def test_the_default_prior_does_not_widen_a_narrow_component(sigma, spreads):
    rng = np.random.default_rng(1)
    parts = rng.normal(100, spreads[0], 200), rng.normal(20000, spreads[1], 100)
    result = ppl_mix.fit(ppl_mix.FiniteMixture(np.r_[parts], sigma=sigma), seed=1, draws=300)
    assert result.estimates["sigma"].values.flat[0] == pytest.approx(parts[0].std(), rel=0.06)


@pytest.mark.parametrize("method", ["em", "mcem", "gibbs", "da"])
def test_one_component_of_a_single_column_is_the_normal_baseline(method):
    y = np.random.default_rng(1).normal(5, 2, 300)
    model = ppl_mix.FiniteMixture(pd.DataFrame({"y": y}), components=1)
    result = ppl_mix.fit(model, method, seed=1)
    assert (result.converged, result.warnings) == (True, [])
    found = result.estimates["mu"].item(), result.estimates["sigma"].item()
    assert found == pytest.approx((y.mean(), y.std()), abs=0.03)
    if result.bic is not None:
        best = stats.norm(y.mean(), y.std()).logpdf(y).sum()
        assert result.bic == pytest.approx(2 * np.log(300) - 2 * best, abs=0.01)
