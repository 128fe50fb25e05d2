"""Maximum likelihood for the mixed models, their formulas, and what a fit offers."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ppl_mix
from ppl_mix import FitWarning, InputError, MixedModel
from ppl_mix.mixed.em.gaussian import GaussianProblem
from ppl_mix.mixed.em.logistic import LogisticProblem
from tests.quadrature import assert_at_maximum, intercept_likelihood, maximum
from tests.support import AT_AN_EDGE, data_file, logit_trial, pm_sample


def simulate(groups, rows, seed, sds=(1.0, 0.5)):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    table = pd.DataFrame({"g": group, "x": rng.normal(size=len(group)), "arm": group % 2})
    u = rng.normal(size=(groups, 2)) * sds
    predictor = 0.5 + table["x"] - table["arm"] + u[group, 0] + u[group, 1] * table["x"]
    return table.assign(y=rng.normal(predictor), event=rng.binomial(1, special.expit(predictor)))


def reference(name):
    known = json.loads(data_file("reference.json").read_text())[name]
    data = pd.read_csv(data_file(known["file"]))
    for column, levels in known.get("factor_levels", {}).items():
        data[column] = pd.Categorical(data[column].astype(str), levels)
    return known, data


@pytest.mark.parametrize("name", ["sleepstudy", "dyestuff", "dyestuff2"])
@pytest.mark.warns(maybe=AT_AN_EDGE)
def test_exact_em_gives_lme4s_answer(name):
    known, data = reference(name)
    result = ppl_mix.fit(MixedModel(known["formula"], data), "em")
    sd = np.sqrt(np.diag(result.estimates["Sigma"]))
    assert result.converged
    assert result.info["iterations"] < 20
    assert result.estimates["beta"].to_series().to_dict() == pytest.approx(known["estimates"], 1e-4)
    assert list(result.standard_errors["beta"]) == pytest.approx(
        list(known["std_errors"].values()), 1e-3
    )
    assert list(sd) == pytest.approx(list(known["re_sd"].values()), 1e-4, abs=1e-5)
    assert result.estimates["sigma"].item() == pytest.approx(known["residual_sd"], 1e-4)
    assert result.log_likelihood == pytest.approx(known["log_likelihood"], abs=1e-4)
    assert any("ended at zero" in each for each in result.warnings) == (name == "dyestuff2")


@pytest.mark.parametrize("reweight", [False, True])
@pytest.mark.parametrize("name", ["cbpp", "bacteria", "booth_hobert"])
def test_monte_carlo_em_gives_the_quadrature_answer(name, reweight):
    known, data = reference(name)
    result = ppl_mix.fit(
        MixedModel(known["formula"], data, "binomial"), "mcem", seed=1, reweight=reweight
    )
    assert list(result.estimates["term"]) == list(known["estimates"])
    estimates = [*known["estimates"].values(), known["re_sd"]["(Intercept)"] ** 2]
    errors = [*known["std_errors"].values(), result.standard_errors["Sigma"].item()]
    assert_at_maximum(result, estimates, errors, known["log_likelihood"])


@pytest.mark.parametrize("reweight", [False, True])
def test_binary_outcomes_with_a_large_variance(reweight):
    data = simulate(150, 5, 1, sds=(4.0, 0.0))
    x, sign = np.column_stack([np.ones(750), data[["x", "arm"]]]), 2 * data["event"].to_numpy() - 1
    likelihood = intercept_likelihood(lambda b, u: special.log_expit(sign * (x @ b + u)), data["g"])
    exact = maximum(
        lambda t: likelihood(np.r_[t[:3], t[3] ** 0.5]),
        np.r_[0.5, 1, -1, 16],
        np.r_[0.5, 0.2, 0.7, 4],
    )
    model = MixedModel("event ~ x + arm + (1 | g)", data, "binomial")
    assert_at_maximum(ppl_mix.fit(model, "mcem", seed=1, reweight=reweight), *exact)


def test_a_random_slope_against_two_dimensional_quadrature():
    data = simulate(80, 12, 2, sds=(1.2, 0.9))
    nodes, weights = special.roots_hermitenorm(25)
    grid, log_weights = (
        np.array(np.meshgrid(nodes, nodes)).reshape(2, -1),
        np.log(np.outer(weights, weights).ravel() / (2 * np.pi)),
    )
    x, sign = np.column_stack([np.ones(960), data[["x", "arm"]]]), 2 * data["event"].to_numpy() - 1

    def likelihood(t):
        u = np.linalg.cholesky([[t[3], t[4]], [t[4], t[5]]]) @ grid
        rows = special.log_expit(sign[:, None] * ((x @ t[:3])[:, None] + x[:, :2] @ u))
        return special.logsumexp(rows.reshape(80, 12, -1).sum(axis=1) + log_weights, axis=1).sum()

    result = ppl_mix.fit(MixedModel("event ~ x + arm + (x | g)", data, "binomial"), "mcem", seed=1)
    summary = result.summary()
    assert_at_maximum(
        result, *maximum(likelihood, summary["estimate"].to_numpy(), summary["se"].to_numpy() / 2)
    )


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["1 | g", "x | g", "x || g", "0 + x | g"]),
    st.tuples(st.sampled_from([0, 0.3, 30]), st.sampled_from([0, 1])),
)
@pytest.mark.warns(maybe=AT_AN_EDGE)
def test_exact_em_never_lowers_the_likelihood(seed, effects, sds):
    data = simulate(7, 4, seed, sds).iloc[3:]
    result = ppl_mix.fit(MixedModel(f"y ~ x + arm + ({effects})", data), "em")
    assert result.converged
    assert np.isfinite(result.summary()).all(axis=None)
    assert (np.diff(result.idata.iterates["log_likelihood"]) > -1e-9).all()
    x = np.column_stack([np.ones(25), data[["x", "arm"]]])
    z = x[:, [["(Intercept)", "x"].index(name) for name in result.estimates["effect"].to_numpy()]]
    beta, matrix, sigma = (result.estimates[name].to_numpy() for name in ("beta", "Sigma", "sigma"))
    same = data["g"].to_numpy()[:, None] == data["g"].to_numpy()
    direct = stats.multivariate_normal.logpdf(
        data["y"], x @ beta, z @ matrix @ z.T * same + sigma**2 * np.eye(25)
    )
    assert result.log_likelihood == pytest.approx(direct, abs=1e-6)


@pytest.mark.parametrize(
    ("outcome", "family", "method"),
    [
        ("y", "gaussian", "em"),
        ("y", "gaussian", "gibbs"),
        ("event", "binomial", "mcem"),
        ("event", "binomial", "gibbs"),
    ],
)
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_units_and_origin_change_nothing_else(outcome, family, method, factor, shift):
    data = simulate(40, 8, 3)
    moved = data.assign(x=data["x"] * factor + shift, y=data["y"] * factor + shift)
    plain, other = (
        ppl_mix.fit(MixedModel(f"{outcome} ~ x + (x | g)", d, family), method, seed=1)
        for d in (data, moved)
    )
    per_x = 1 if family == "gaussian" else factor
    a, b = plain.summary().loc["beta[x]"], other.summary().loc["beta[x]"] * per_x
    assert other.converged
    assert abs(a["estimate"] - b["estimate"]) < 5 * a["mcse"] + 1e-6
    assert b["se"] == pytest.approx(a["se"], rel=1e-4 if method == "em" else 0.1)
    back = (other.predict(moved) - shift) / factor if family == "gaussian" else other.predict(moved)
    np.testing.assert_allclose(back, plain.predict(data), atol=1e-4 if method == "em" else 0.15)


@pytest.mark.warns("ended at zero", "put no limit on", maybe=AT_AN_EDGE)
def test_a_binomial_variance_at_zero_and_separation_are_results():
    data = pd.DataFrame(
        {"g": np.repeat(np.arange(20), 4), "y": [0, 1] * 40, "x": np.arange(80) % 4}
    )
    result = ppl_mix.fit(MixedModel("y ~ 1 + (1 | g)", data, "binomial"), "mcem", seed=1)
    assert result.converged
    assert result.estimates["Sigma"].item() < 1e-3
    assert "ended at zero" in result.warnings[0]
    result = ppl_mix.fit(MixedModel("y ~ I(x == 1) + (1 | g)", data, "binomial"), "mcem", seed=1)
    assert np.isfinite(result.summary()).all(axis=None)
    assert any("no limit on 'beta[I(x == 1)TRUE]'" in each for each in result.warnings)


def test_effects_and_predictions():
    data = simulate(10, 6, 4).assign(shift=np.arange(60.0))
    data["y"] += data["shift"]
    result = ppl_mix.fit(MixedModel("y ~ x + factor(arm) + offset(shift) + (1 | g)", data), "em")
    beta, variance, sigma = (
        result.estimates[name].to_numpy() for name in ("beta", "Sigma", "sigma")
    )
    fixed = data["shift"] + beta[0] + data[["x", "arm"]] @ beta[1:]
    trust = variance.item() / (variance.item() + sigma**2 / 6)
    effects = result.group_effects()
    np.testing.assert_allclose(
        effects["estimate"], trust * (data["y"] - fixed).groupby(data["g"]).mean()
    )
    np.testing.assert_allclose(effects["se"], np.sqrt(trust / 6) * sigma)
    assert (effects["lower"] < effects["upper"]).all()
    np.testing.assert_allclose(
        result.predict(data), fixed + np.repeat(effects["estimate"].to_numpy(), 6)
    )
    np.testing.assert_allclose(result.predict(data.astype({"g": str})), result.predict(data))
    for unseen in (data.assign(g=99), data.drop(columns="g")):
        np.testing.assert_allclose(result.predict(unseen), fixed)
    with pytest.raises(InputError, match="new level '7'"):
        result.predict(data.assign(arm=7))


@pytest.mark.proof
@pytest.mark.parametrize(
    ("outcome", "family", "method"), [("y", "gaussian", "em"), ("event", "binomial", "mcem")]
)
def test_em_steps_run_under_pm_sample(outcome, family, method):
    model = MixedModel(f"{outcome} ~ x + (1 | g)", simulate(30, 8, 1), family)
    iterates = pm_sample(model, ppl_mix.make_step(model, method), draws=20, tune=50, cores=1)
    result = ppl_mix.fit(model, method, seed=1)
    assert (
        abs(iterates["beta"].mean(["chain", "draw"]) - result.estimates["beta"])
        < 0.2 * result.standard_errors["beta"]
    ).all()


def test_em_starts_safely_where_groups_have_many_cells():
    counts = logit_trial(600, 7, seed=1, level="subject").query("subset in ['IL4', 'MIP1B']")
    model = MixedModel(
        "cbind(count, total - count) ~ subset * stimulated * vaccine + (0 + subset | subject)",
        counts,
        "binomial",
    )
    assert ppl_mix.fit(model, "mcem", seed=1, tolerance=0.1).idata.iterates["Sigma"].max() < 6


@pytest.mark.warns("Sigma ended singular")
def test_a_singular_sigma_is_not_called_a_variance_of_zero():
    data = simulate(20, 6, 5, sds=(0.0, 1.0))
    data["y"] -= data.groupby("g")["y"].transform("mean") - data.groupby("g")["x"].transform("mean")
    result = ppl_mix.fit(MixedModel("y ~ x + (x | g)", data.assign(x=data["x"] + 12)), "em")
    assert result.estimates["Sigma"][0, 0] > 10
    assert [each[:20] for each in result.warnings] == ["Sigma ended singular"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_e_step_under_the_wrong_variance_misses_the_maximum(family, monkeypatch):
    outcome, method = ("y", "em") if family == "gaussian" else ("event", "mcem")
    model = MixedModel(f"{outcome} ~ x + (1 | g)", simulate(100, 8, 1), family)
    exact = ppl_mix.fit(model, method, seed=1)
    known = exact.summary()["estimate"], exact.summary()["se"]
    sound_draw = LogisticProblem._draw

    def shrunken(self, size):
        batch = sound_draw(self, size)
        batch.u *= 0.8
        return batch

    def wider(self, theta, sound=GaussianProblem._posterior):
        return sound(self, theta * np.r_[1, 1, 1.5, 1])

    monkeypatch.setattr(LogisticProblem, "_draw", shrunken)
    monkeypatch.setattr(GaussianProblem, "_posterior", wider)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        broken = ppl_mix.fit(model, method, seed=1, max_iterations=60)
    assert (abs(broken.summary()["estimate"] - known[0]) > 0.3 * known[1]).any()
