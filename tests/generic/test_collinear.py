"""A covariate's origin changes no fit, and a ridge that really is flat is still reported."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

import ppl_mix
from ppl_mix.steps.groups import collinear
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


@pytest.mark.warns(maybe="Only one of")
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


@pytest.mark.warns("nearly flat")
def test_without_new_axes_they_do_not(monkeypatch):
    monkeypatch.setattr(collinear, "_WEAK", 0.0)
    plain, raw = (ppl_mix.fit(trend(x, 1), "ml", latent=["u"], seed=1) for x in (0, 2010))
    assert raw.standard_errors["highest"] < 0.5 * plain.standard_errors["highest"]


def test_the_sampler_follows_the_ridge_of_centred_effects():
    plain, raw = (ppl_mix.fit(trend(x, 1, True), "gibbs", seed=1) for x in (0, 2010))
    assert raw.converged
    assert raw.summary()["ess_bulk"].min() > 0.2 * plain.summary()["ess_bulk"].min()
    posteriors = (x.datasets["posterior"] for x in (plain, raw))
    one, other = (np.dstack([x["tau"], x["highest"]]) for x in posteriors)
    assert_near(np.dstack([one - other[::-1], one**2 - other[::-1] ** 2]), np.zeros(4))


@pytest.mark.warns("nearly flat along 'b", maybe="Only one of|short of a maximum")
@pytest.mark.parametrize("slope", [lambda b: b[0] + b[1] / 3, lambda b: b[0] * b[1]])
def test_parameters_that_are_not_identified_are_still_reported(slope):
    graph = with_mean(lambda: slope(pm.Normal("b", 1, shape=2)) * TIME)
    result = ppl_mix.fit(graph, "ml", latent=["u"], seed=1)
    plain = ppl_mix.fit(trend(0, 1), "ml", latent=["u"], seed=1)
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)
