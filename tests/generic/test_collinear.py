"""A covariate's origin changes no fit, and a ridge that really is flat is still reported."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

import ppl_mix
from ppl_mix.steps.groups import collinear, moments, tangents
from ppl_mix.steps.groups.posterior import Posterior
from ppl_mix.steps.groups.structure import Structure
from tests.support import assert_near

GROUP, TIME = np.repeat(np.arange(80), 5), np.tile(np.arange(-2.0, 3.0), 80)


def with_mean(predictor, centred=False):
    rng = np.random.default_rng(0)
    y = rng.binomial(4, expit(0.3 * TIME + rng.normal(size=80)[GROUP]))
    with pm.Model() as graph:
        a, tau = pm.Flat("a"), pm.HalfNormal("tau")
        u = pm.Normal("u", a if centred else 0, tau, shape=80)
        pm.Binomial("y", 4, logit_p=(0 if centred else a) + u[GROUP] + predictor(), observed=y)
    return graph


def trend(origin, degree, centred=False):
    lower = (TIME[:, None] + origin) ** np.arange(1, degree)

    def predictor():
        highest = pm.Flat("highest") * (TIME + origin) ** degree
        return highest + lower @ pm.Flat("lower", shape=degree - 1) if degree > 1 else highest

    return with_mean(predictor, centred)


@pytest.mark.parametrize(
    ("method", "degree", "centred"),
    [("ml", 1, False), ("ml", 1, True), ("ml", 2, False), ("mcem", 2, False)],
)
def test_calendar_years_give_the_fit_of_centred_ones(method, degree, centred):
    plain = ppl_mix.fit(trend(0, degree), "ml", latent=["u"], seed=1)
    raw = ppl_mix.fit(trend(2010, degree, centred), method, latent=["u"], seed=1, starts=4)
    expected, found = (x.summary().loc[["tau", "highest"]] for x in (plain, raw))
    assert raw.converged
    assert raw.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.01)
    assert ((found["estimate"] - expected["estimate"]).abs() < 0.05 * expected["se"]).all()
    ends = [x.profile("highest")[["lower", "upper"]] for x in (raw, plain)]
    np.testing.assert_allclose(*ends, atol=0.02 * expected["se"]["highest"])
    if not centred:
        np.testing.assert_allclose(
            *(x.group_effects()["estimate"] for x in (raw, plain)), atol=0.01
        )


def drawn_labels(origin):
    """Fourteen labels to a group, which one observation ties together."""
    rng = np.random.default_rng(0)
    z, year = rng.random((30, 14)) < 0.4, rng.integers(-3, 4, size=(30, 1))
    with pm.Model() as graph:
        labels = pm.Bernoulli("z", 0.4, shape=z.shape)
        mean = pm.Flat("a") + pm.Flat("highest") * (year + origin) + 3 * labels
        pm.Normal("y", mean, observed=rng.normal(0.3 * year + 3 * z))
        pm.Normal("total", labels.sum(axis=1), 2, observed=rng.normal(z.sum(axis=1), 2))
    return ppl_mix.fit(graph, "mcem", latent=["z"], seed=1, starts=2)


def posterior_mode(origin):
    return ppl_mix.fit(trend(origin, 1), "mcem", latent=["u"], seed=1, posterior_mode=True)


def random_slopes(origin):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0.3, 0.4, 80)[GROUP] * TIME + rng.normal(size=80)[GROUP])
    with pm.Model() as graph:
        root = pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1000, shape=2))[0]
        # The covariance has a ridge too, which bends. It must not cost the mean its new axes.
        start = np.linalg.cholesky([[1 + 0.2 * origin**2, -0.2 * origin], [-0.2 * origin, 0.2]])
        graph.set_initval(graph["root"], start[np.tril_indices(2)])
        u = pm.MvNormal("u", 0, chol=root, shape=(80, 2))[GROUP]
        mean = pm.Flat("a") + u[:, 0] + (pm.Flat("highest") + u[:, 1]) * (TIME + origin)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return ppl_mix.fit(graph, "ml", latent=["u"], seed=1)


@pytest.mark.warns(maybe="nearly flat along 'root")
@pytest.mark.parametrize("fit", [drawn_labels, posterior_mode, random_slopes])
def test_so_they_do_in_other_kinds_of_fit(fit):
    plain, raw = fit(0), fit(2010)
    expected, found = (x.summary().loc["highest"] for x in (plain, raw))
    assert raw.converged
    assert found["se"] == pytest.approx(expected["se"], rel=0.03)
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.1 * expected["se"])


@pytest.mark.warns("nearly flat along 'root")
def test_a_ridge_that_bends_gets_no_standard_error_that_is_too_small(tmp_path):
    random_slopes(2010).save(tmp_path / "fit.nc")
    row = ppl_mix.load(tmp_path / "fit.nc").summary().loc["root[1]"]
    assert row[["se", "lower", "upper"]].tolist() == [np.inf, -np.inf, np.inf]


@pytest.mark.warns("nearly flat", maybe="Only one of")
def test_without_new_axes_they_do_not(monkeypatch):
    monkeypatch.setattr(collinear, "_WEAK", 0.0)
    raw = ppl_mix.fit(trend(2010, 1), "ml", latent=["u"], seed=1)
    assert raw.standard_errors["highest"] == np.inf


def test_the_sampler_follows_the_ridge_of_centred_effects():
    plain, raw = (ppl_mix.fit(trend(x, 1, True), "gibbs", seed=1) for x in (0, 2010))
    assert raw.converged
    assert raw.summary()["ess_bulk"].min() > 0.5 * plain.summary()["ess_bulk"].min()
    posteriors = (x.datasets["posterior"] for x in (plain, raw))
    one, other = (np.dstack([x["tau"], x["highest"]]) for x in posteriors)
    assert_near(np.dstack([one - other[::-1], one**2 - other[::-1] ** 2]), np.zeros(4))


@pytest.mark.parametrize("broken", [False, True])
def test_the_chart_moves_the_effects_along_that_ridge_as_the_intercept_does(broken, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_EFFECTS", 0)
    if broken:
        monkeypatch.setattr(tangents, "_RIDGE", np.inf)
    posterior = Posterior(Structure(trend(2010, 1, True), ["u"], True))
    chart, covariance = posterior.chart, posterior.covariance
    step = covariance[0] / np.sqrt(covariance[0, 0])
    anchor, k, row = chart.links.T
    own = (anchor == 0) & (k >= 0) & (row == 0)
    assert (np.abs(step[k[own]] @ chart.slopes[own] - step[0]).max() < 0.04) != broken


@pytest.mark.warns("nearly flat along 'a', 'b'\\.")
def test_only_aliased_parameters_lose_their_errors_beside_a_simplex_and_a_hyperparameter():
    """One has an entry more than theta, and the other an entry fewer."""
    with pm.Model() as graph:
        spread = pm.HalfNormal("spread")
        pm.Normal("y", pm.Normal("a", 0, spread) + pm.Normal("b", 0, spread), observed=TIME)
        pm.Categorical("kind", pm.Dirichlet("w", np.ones(3)), observed=GROUP % 3)
    errors = ppl_mix.fit(graph, "ml", latent=[], seed=1).summary()["se"]
    assert errors.index[np.isinf(errors)].tolist() == ["a", "b"]


@pytest.mark.warns("nearly flat along 'b", maybe="Only one of|short of a maximum")
@pytest.mark.parametrize("slope", [lambda b: b[0] + b[1] / 3, lambda b: b[0] * b[1]])
def test_parameters_that_are_not_identified_are_still_reported(slope):
    graph = with_mean(lambda: slope(pm.Normal("b", 1, shape=2)) * TIME)
    result = ppl_mix.fit(graph, "ml", latent=["u"], seed=1)
    plain = ppl_mix.fit(trend(0, 1), "ml", latent=["u"], seed=1)
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)
    assert np.isinf(result.standard_errors["b"]).any()
    np.testing.assert_allclose(*(x.standard_errors["tau"] for x in (result, plain)), rtol=0.02)
