"""`to_arviz` gives ArviZ's own tools what they need, and `compare` looks beyond the means."""

import pickle
from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import ppl_mix
from ppl_mix import InputError, MixedModel
from ppl_mix.inference.comparison import _shape_gaps
from ppl_mix.results.arviz_adapter import OLD_ARVIZ
from tests.classes.support import growth, on_a_grid, study
from tests.mixed.support import crossed_table, quietly
from tests.support import data_file, grouped_table

pytestmark = pytest.mark.warns(maybe="Pareto|posterior variance|point-wise|DataTree.ds")
TABLE, SHORT = grouped_table(), {"draws": 50, "tune": 100, "chains": 2}
GROUPS = {"posterior", "posterior_predictive", "observed_data", "prior", "prior_predictive"}


def first_draw(data):
    return {name: x.to_numpy()[0, 0] for name, x in data.posterior.items()}


def likelihoods(data):
    return data.log_likelihood["y"].to_numpy()[0, 0]


def test_a_normal_outcome_by_row_and_by_group():
    fit = quietly(MixedModel("y ~ x + (x | g)", TABLE[::-1]), "gibbs", **SHORT)
    at, rows = first_draw(fit.idata), TABLE[::-1]
    design = np.c_[np.ones(96), rows["x"]]
    mean = (design * (at["beta"] + at["u"][rows["g"]])).sum(axis=1)
    expected = stats.norm.logpdf(rows["y"], mean, at["sigma"])
    np.testing.assert_allclose(likelihoods(fit.to_arviz()), expected)
    own = (rows["g"] == 3).to_numpy()
    matrix = design[own] @ at["Sigma"] @ design[own].T + at["sigma"] ** 2 * np.eye(8)
    expected = stats.multivariate_normal.logpdf(rows["y"][own], design[own] @ at["beta"], matrix)
    assert likelihoods(fit.to_arviz("g"))[3] == pytest.approx(expected)


def test_one_of_two_crossed_factors_is_integrated_out():
    table = crossed_table(120)
    model = MixedModel("cbind(hits, 5 - hits) ~ x + (1 | a) + (1 | b)", table, "binomial")
    fit, own, grid = (
        quietly(model, "gibbs", **SHORT),
        table.query("b == 2"),
        np.linspace(-8, 8, 801),
    )
    at = first_draw(fit.idata)
    level = at["beta"][0] + at["beta"][1] * own["x"].to_numpy() + at["u_a"][own["a"], 0]
    logs = stats.binom.logpmf(own["hits"], 5, expit(level + at["Sigma_b"] ** 0.5 * grid[:, None]))
    expected = logsumexp(logs.sum(axis=1) + stats.norm.logpdf(grid), b=0.02)
    assert likelihoods(fit.to_arviz("b"))[2] == pytest.approx(expected, abs=1e-3)
    with pytest.raises(InputError, match="cannot give the likelihood by 'c'"):
        fit.to_arviz("c")


def test_a_factor_is_integrated_out_with_those_nested_in_it():
    table = TABLE.assign(school=TABLE["g"] // 5)  # of five, five and two classes
    fit = quietly(MixedModel("y ~ 1 + (1 | school) + (x | g)", table), "gibbs", **SHORT)
    data = fit.to_arviz("school")
    at = first_draw(data)
    for school, own in table.groupby("school"):
        z, same = np.c_[np.ones(len(own)), own["x"]], np.equal.outer(*[own["g"].to_numpy()] * 2)
        matrix = at["Sigma_school"] + same * (z @ at["Sigma_g"] @ z.T)
        matrix += at["sigma"] ** 2 * np.eye(len(own))
        expected = stats.multivariate_normal.logpdf(own["y"] - at["beta"], cov=matrix)
        assert likelihoods(data)[school] == pytest.approx(expected)


@pytest.mark.parametrize("classes", [2, 6])  # by quadrature, and by Laplace's method
def test_the_same_for_counts(classes):
    table = TABLE.assign(school=TABLE["g"] // classes)
    model = MixedModel("cbind(hit, 6 - hit) ~ 1 + (1 | school) + (1 | g)", table, "binomial")
    data, grid = quietly(model, "gibbs", **SHORT).to_arviz("school"), np.linspace(-6, 6, 241)
    at, weights = first_draw(data), stats.norm.logpdf(grid) + np.log(0.05)
    level = at["beta"] + at["Sigma_school"] ** 0.5 * grid[:, None] + at["Sigma_g"] ** 0.5 * grid
    logs = stats.binom.logpmf(table["hit"][: 8 * classes], 6, expit(level[..., None]))
    of_classes = logsumexp(logs.reshape(241, 241, classes, 8).sum(-1) + weights[:, None], axis=1)
    assert likelihoods(data)[0] == pytest.approx(logsumexp(of_classes.sum(1) + weights), abs=0.1)


def test_a_graph_of_ones_own_by_group():
    kept = TABLE.drop(index=[8, 9, 50])  # so that the engine puts the groups in another order
    with pm.Model(coords={"site": list("abcdefghijkl")}) as graph:
        z = pm.Bernoulli("z", pm.Beta("share", 2, 2), dims="site")
        u = pm.Normal("u", pm.Normal("level"), pm.HalfNormal("spread"), dims="site")
        mean = u[kept["g"]] + z[kept["g"]] * kept["x"].to_numpy()
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=kept["y"])
    fit = quietly(graph, "gibbs", **SHORT)
    data, expected = fit.to_arviz("site"), []
    at = first_draw(data)
    for _, own in kept.groupby("g"):
        matrix = at["spread"] ** 2 + at["sigma"] ** 2 * np.eye(len(own))
        gaps = [own["y"] - at["level"] - k * own["x"] for k in (0, 1)]
        logs = stats.multivariate_normal.logpdf(gaps, cov=matrix)
        expected.append(logsumexp(logs, b=[1 - at["share"], at["share"]]))
    np.testing.assert_allclose(likelihoods(data), expected, atol=1e-4)
    assert "".join(data.log_likelihood["group"].to_numpy()) == "abcdefghijkl"
    np.testing.assert_allclose(likelihoods(fit.to_arviz("u")), expected, atol=1e-4)
    with pytest.raises(InputError, match="cannot give the likelihood by 'level'"):
        fit.to_arviz("level")


def test_a_graphs_nested_effects_go_with_their_group_and_outer_ones_are_held():
    room, school = np.repeat(np.arange(12), 3), np.repeat(np.arange(4), 3)
    y = np.random.default_rng(0).normal(size=36)
    with pm.Model(coords={"school": list("abcd"), "room": range(12)}) as graph:
        u, v = pm.Normal("u", dims="school"), pm.Normal("v", dims="room")
        pm.Normal("y", pm.Normal("level") + (u[school] + v)[room], observed=y)
    fit = quietly(graph, "gibbs", **SHORT)
    by_school, by_room = fit.to_arviz("school"), fit.to_arviz("room")
    gaps, within = y - first_draw(by_school)["level"], 1 + np.eye(3)
    expected = stats.multivariate_normal.logpdf(
        gaps.reshape(4, 9), cov=1 + np.kron(np.eye(3), within)
    )
    np.testing.assert_allclose(likelihoods(by_school), expected, atol=1e-4)
    gaps = gaps.reshape(12, 3) - first_draw(by_room)["u"][school, None]
    expected = stats.multivariate_normal.logpdf(gaps, cov=within)
    np.testing.assert_allclose(likelihoods(by_room), expected, atol=1e-4)


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_graph_whose_labels_are_summed_out_in_turn(spread):
    """It also has an initval, which PyMC's own function for the likelihood refuses."""
    y, size = np.random.default_rng(0).normal(size=(4, 14)), [14, 13, 14, 12]
    group, visit = np.nonzero(np.arange(14) < np.c_[size])
    with pm.Model(coords={"person": list("abcd")}) as graph:
        own = pm.Normal("own", dims="person") if spread else pm.Bernoulli("own", 0.5, dims="person")
        z = pm.Bernoulli("z", 0.3, shape=group.size)
        pm.Normal("y", pm.Normal("a", initval=0.1) + own[group] + z, observed=y[group, visit])
    fit = quietly(graph, "gibbs", **SHORT)
    data, grid = fit.to_arviz("person"), np.linspace(-6, 6, 241) if spread else np.r_[0.0, 1.0]
    weights = 0.05 * stats.norm.pdf(grid) if spread else 0.5
    gaps = y[..., None] - first_draw(data)["a"] - grid
    logs = np.log(0.7 * stats.norm.pdf(gaps) + 0.3 * stats.norm.pdf(gaps - 1))
    expected = [logsumexp(x[:n].sum(axis=0), b=weights) for x, n in zip(logs, size, strict=True)]
    np.testing.assert_allclose(likelihoods(data), expected, atol=1e-3)
    assert likelihoods(fit.to_arviz()).size == group.size
    assert graph.rvs_to_initial_values[graph["a"]] is not None


def test_a_likelihood_by_group_leaves_out_no_observation():
    with pm.Model() as graph:
        level = pm.Normal("level")
        pm.Normal("y", pm.Normal("u", level, shape=12)[TABLE["g"]], observed=TABLE["y"])
        pm.Normal("w", level, observed=[0.0, 1.0])
    with pytest.raises(InputError, match="observations of 'w' belong to none of its groups"):
        quietly(graph, "gibbs", **SHORT).to_arviz("u")


def test_repeated_measures_by_subject_and_by_row():
    table = study(20, visits=3).assign(visit=lambda x: "V" + x["time"].astype(str)).drop(index=4)
    fit = quietly(MixedModel("y ~ 1 + us(visit | subject)", table), "gibbs", **SHORT)
    at, y = first_draw(fit.idata), table["y"].to_numpy()
    both = stats.multivariate_normal.logpdf(y[3:5] - at["beta"], cov=at["Sigma"][::2, ::2])
    assert likelihoods(fit.to_arviz("subject"))[1] == pytest.approx(both)
    other = stats.norm.logpdf(y[4], at["beta"][0], at["Sigma"][2, 2] ** 0.5)
    assert likelihoods(fit.to_arviz())[3] == pytest.approx(both - other)


@pytest.mark.proof
def test_latent_classes_by_unit():
    data = study(30)
    fit = quietly(growth(data, "negative_binomial"), "gibbs", **SHORT)
    found = fit.to_arviz("subject")
    expected = on_a_grid("negative_binomial", data, first_draw(found))[0]
    assert likelihoods(found).sum() == pytest.approx(expected, abs=0.01)
    assert np.isfinite(fit.to_arviz().log_likelihood["y"]).all()
    assert all(np.isfinite(x).all() for x in found.log_prior.values())


def own_graph():
    with pm.Model() as graph:
        u = pm.Normal("offset", shape=12) * pm.HalfNormal("spread")
        pm.Binomial("y", 6, logit_p=u[TABLE["g"]] + pm.Normal("level"), observed=TABLE["hit"])
    return graph


@pytest.mark.proof
@pytest.mark.parametrize(
    ("model", "priors"),
    [
        (lambda: MixedModel("hit ~ x + (1 | g)", TABLE, "negative_binomial"), "Sigma beta theta"),
        (lambda: ppl_mix.FiniteMixture(TABLE["y"], components=2), "mu sigma weights"),
        (lambda: ppl_mix.FiniteMixture(TABLE["y"], [stats.norm(), stats.norm(2)]), "weights"),
        (own_graph, "level spread"),
    ],
)
def test_every_kind_of_model_has_all_the_groups(model, priors):
    data = quietly(model(), "gibbs", **SHORT).to_arviz()
    assert GROUPS | {"log_likelihood", "log_prior"} <= {name for name, _ in data.items()}
    assert sorted(data.log_prior.data_vars) == priors.split()
    assert np.isfinite(np.asarray(az.loo(data, pointwise=True).pareto_k)).all()


@pytest.mark.everywhere
def test_arvizs_tools_take_it_and_the_default_priors_could_have_made_the_data():
    table = pd.read_csv(data_file("sleepstudy.csv"))
    formulas = ["Reaction ~ Days + (Days | Subject)", "Reaction ~ 1 + (1 | Subject)"]
    fits = [ppl_mix.fit(MixedModel(x, table), seed=1, draws=300) for x in formulas]
    ranked = az.compare(
        {"slopes": fits[0].to_arviz("Subject"), "none": fits[1].to_arviz("Subject")}
    )
    assert ranked.index[0] == "slopes"
    data = fits[0].to_arviz()
    assert 13 < data.prior["sigma"].median() < 52
    az.plot_loo_pit(data, **{"y": "y"} if OLD_ARVIZ else {})
    plt.close("all")
    if not OLD_ARVIZ:
        assert az.psense_summary(data)["prior"].max() < 0.05
        firm = MixedModel(formulas[0], table, priors={"beta": pm.Normal.dist([250, 0], [20, 1])})
        found = az.psense_summary(ppl_mix.fit(firm, seed=1, draws=300).to_arviz())
        assert found.loc["beta[Days]", "prior"] > 0.05


def test_a_fit_without_its_model_lacks_only_the_priors():
    fit = quietly(model := MixedModel("y ~ x + (1 | g)", TABLE), "gibbs", **SHORT)
    again = pickle.loads(pickle.dumps(fit))
    with pytest.warns(ppl_mix.FitWarning, match="does not hold its priors"):
        assert again.to_arviz().log_likelihood["y"].equals(fit.to_arviz().log_likelihood["y"])
    assert again.to_arviz(model=model).prior["beta"].equals(fit.to_arviz().prior["beta"])


def test_compare_names_a_posterior_that_is_too_narrow_or_lacks_a_tail():
    found = ppl_mix.compare(MixedModel("y ~ x + (1 | g)", TABLE), ["gibbs", "mh"], seed=1)
    assert not found.table["note"].any()
    first, table = found.fits["gibbs"], found.fits["mh"].summary()
    table.loc["beta[x]", ["lower", "upper"]] += np.array([1, -1]) * table.loc["beta[x]", "se"]
    gaps, [note] = _shape_gaps(table, first)
    assert gaps["spread_gap"] > 0.5
    assert "beta[x] is 0." in note
    table = first.summary().assign(ess_tail=1e5)
    other = replace(first, tables={"summary": table.copy()})
    table.loc["sigma", "upper"] -= 0.4 * table.loc["sigma", "se"]
    assert "upper tail of sigma" in _shape_gaps(table, other)[1][0]
