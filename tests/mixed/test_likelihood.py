"""Maximum likelihood and REML, against lme4's fits and against dense linear algebra."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import ppl_mix
from ppl_mix import FitWarning, InputError, MixedModel
from ppl_mix.mixed.likelihood.factor import Factor, Pattern
from ppl_mix.mixed.likelihood.search import _from_start, make_criterion
from tests.mixed.support import crossed_table, dense_z, quietly
from tests.support import data_file

TABLE = crossed_table()


@pytest.mark.parametrize("number", range(10))
def test_the_reference_fits_are_reproduced(number):
    known = json.loads(data_file("lme4/reference.json").read_text())[number]
    data = pd.read_csv(data_file(f"lme4/{known['file']}"))
    model = MixedModel(known["formula"], data, known["family"], weights=known.get("weights"))
    options = {} if known["family"] == "gaussian" else {"points": 1}
    fit = ppl_mix.fit(model, known["method"], **options)
    fixed = fit.summary()[: len(known["beta"])]
    assert (fit.converged, fit.warnings) == (True, [])
    assert list(fit.estimates["term"].values) == known["term"]
    assert (abs(fixed["estimate"] - known["beta"]) / known["se"]).max() < 0.001
    np.testing.assert_allclose(fixed["se"], known["se"], rtol=0.001)
    np.testing.assert_allclose(fixed["df"], known.get("df", np.inf), rtol=0.001)
    assert fit.log_likelihood == pytest.approx(known["log_likelihood"], abs=1e-4)
    spreads = fit.variance_components().dropna(subset="sd")
    names = spreads["group"] + (" " + spreads["effect"] if known["family"] == "gaussian" else "")
    ours = dict(zip(names.str.strip(), spreads["sd"], strict=True))
    assert ours == pytest.approx(known["sd"], rel=0.001)
    assert fit.estimates.get("theta", 0) == pytest.approx(known.get("theta", 0), rel=0.001)


STRUCTURES = [
    "(x | a)",
    "(x | a) + (1 | b)",
    "(1 | a/c) + (x || b)",
    "(x | a) + (0 + w | a)",
    "(1 | a:b) + (1 | a) + (1 | b)",
]


@pytest.mark.parametrize("random", STRUCTURES)
def test_the_sparse_factor_agrees_with_a_dense_one(random):
    data, rng = (
        MixedModel(f"y ~ {random}", crossed_table(600, 40)).spec.data,
        np.random.default_rng(0),
    )
    pattern, weights, z = Pattern(data.blocks), rng.random(600), dense_z(data)
    g = np.hstack([block.z for block in data.blocks])
    factor, precision = Factor(pattern, g, weights), (z.T * weights) @ z + np.eye(z.shape[1])
    right = rng.normal(size=(len(precision), 2))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])
    np.testing.assert_allclose(precision @ factor.solve(right), right, atol=1e-9)
    expected = np.take_along_axis(z @ np.linalg.inv(precision), pattern.columns, axis=1)
    np.testing.assert_allclose(factor.solve_rows(g), expected, atol=1e-10)


def test_nested_factors_leave_no_dense_part_to_speak_of():
    rows = np.arange(8000)
    table = pd.DataFrame({"y": np.sin(rows), "a": rows // 40, "b": rows // 8, "c": rows // 2})
    assert Pattern(MixedModel("y ~ (1 | a/b/c)", table).spec.data.blocks).tail < 10


@pytest.mark.parametrize(
    ("outcome", "family", "link", "random", "points"),
    [
        ("y", "gaussian", None, STRUCTURES[1], 1),
        ("count", "poisson", None, STRUCTURES[2], 1),
        ("count", "negative_binomial", None, STRUCTURES[1], 1),
        ("count", "negative_binomial", None, STRUCTURES[0], 3),
        ("cbind(hits, 5 - hits)", "binomial", "logit", STRUCTURES[3], 2),
        ("cbind(hits, 5 - hits)", "binomial", "probit", STRUCTURES[4], 1),
        ("cbind(hits, 5 - hits)", "binomial", "cloglog", "(1 | a)", 4),
    ],
)
def test_the_gradient_is_that_of_the_criterion(outcome, family, link, random, points):
    spec = MixedModel(f"{outcome} ~ x + {random}", TABLE, family, link=link, weights="weight").spec
    criterion = make_criterion(spec.data, spec.outcome, family == "gaussian", points)
    x = criterion(criterion.start()).x
    x = x + np.random.default_rng(0).normal(0, 0.2, len(x))
    slopes = [
        (criterion(x + h).value - criterion(x - h).value) / 2e-4 for h in 1e-4 * np.eye(len(x))
    ]
    np.testing.assert_allclose(criterion(x).gradient, slopes, rtol=1e-5, atol=1e-4)


def test_a_linear_fit_agrees_with_the_dense_formulas():
    model = MixedModel("y ~ x + (x | a) + (1 | b)", TABLE, weights="weight")
    fit, data = ppl_mix.fit(model, "ml"), model.spec.data
    z, y = dense_z(data), data.observed.y
    blocks = [np.kron(np.eye(x.shape[0]), fit.estimates[f"Sigma{x.suffix}"]) for x in data.blocks]
    prior = np.block([[blocks[0], np.zeros((24, 6))], [np.zeros((6, 24)), blocks[1]]])
    marginal = z @ prior @ z.T + np.diag(fit.estimates["sigma"].item() ** 2 / data.observed.weights)
    mean, gain = data.x @ fit.estimates["beta"].values, prior @ z.T @ np.linalg.inv(marginal)
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(mean, marginal).logpdf(y))
    effects = fit.group_effects()
    np.testing.assert_allclose(effects["estimate"], gain @ (y - mean), atol=1e-9)
    np.testing.assert_allclose(effects["se"] ** 2, np.diag(prior - gain @ z @ prior), atol=1e-9)
    assert list(effects.columns[:3]) == ["factor", "group", "effect"]


def test_em_and_ml_find_the_same_maximum():
    model = MixedModel("y ~ x + (x | a)", TABLE)
    em, ml = (ppl_mix.fit(model, method).summary() for method in ("em", "ml"))
    pd.testing.assert_frame_equal(em[["estimate", "se"]], ml[["estimate", "se"]], rtol=0.03)


@pytest.mark.parametrize(
    ("outcome", "family", "link", "law"),
    [
        ("count", "poisson", None, lambda x, k: stats.poisson(np.exp(x))),
        ("count", "negative_binomial", None, lambda x, k: stats.nbinom(k, k / (k + np.exp(x)))),
        ("I(hits > 2)", "binomial", "logit", lambda x, k: stats.bernoulli(special.expit(x))),
        ("I(hits > 2)", "binomial", "probit", lambda x, k: stats.bernoulli(special.ndtr(x))),
        ("I(hits > 2)", "binomial", "cloglog", lambda x, k: stats.bernoulli(-np.expm1(-np.exp(x)))),
    ],
)
def test_quadrature_gives_the_integral(outcome, family, link, law):
    fit = ppl_mix.fit(MixedModel(f"{outcome} ~ x + (1 | a)", TABLE, family, link=link), "ml")
    (first, slope), sd = fit.estimates["beta"].values, fit.estimates["Sigma"].item() ** 0.5
    grid, y = np.linspace(-8, 8, 2001)[:, None], fit.datasets["observed_data"]["y"].values
    predictor = first + slope * TABLE["x"].values + sd * grid
    logs = law(predictor, float(fit.estimates.get("theta", 0))).logpmf(y)
    products = np.exp(pd.DataFrame(logs.T).groupby(TABLE["a"]).sum().values)
    exact = np.log(integrate.trapezoid(products * stats.norm.pdf(grid.T), grid.T)).sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=2e-4)
    assert "quadrature" in repr(fit)


def test_crossed_factors_take_the_laplace_approximation_and_say_so():
    model = MixedModel("count ~ x + (1 | a) + (1 | b)", TABLE, "poisson")
    assert "(Laplace approximation)" in repr(ppl_mix.fit(model, "ml"))
    with pytest.raises(InputError, match="one grouping factor"):
        ppl_mix.fit(model, "ml", points=5)
    for method in ("reml", "em", "mcem", "mh"):
        with pytest.raises(InputError, match="Use 'gibbs', 'ml', 'nuts'"):
            ppl_mix.fit(model, method)


def test_a_proportion_with_weights_is_the_same_as_its_counts():
    table = TABLE.assign(n=5, share=TABLE["hits"] / 5)
    counts = ppl_mix.fit(MixedModel("cbind(hits, n - hits) ~ x + (1 | a)", table, "binomial"), "ml")
    shares = ppl_mix.fit(MixedModel("share ~ x + (1 | a)", table, "binomial", weights="n"), "ml")
    assert shares.log_likelihood == counts.log_likelihood
    with pytest.raises(InputError, match="numbers of trials"):
        MixedModel("share ~ x + (1 | a)", table.assign(n=7), "binomial", weights="n")


def test_a_weight_of_two_counts_a_row_twice():
    formula, table = "count ~ x + (1 | a) + (1 | b)", TABLE.assign(k=1 + TABLE.index % 2)
    weighted = ppl_mix.fit(MixedModel(formula, table, "poisson", weights="k"), "ml")
    repeated = ppl_mix.fit(
        MixedModel(formula, table.loc[table.index.repeat(table["k"])], "poisson"), "ml"
    )
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood)


def test_profile_intervals_end_where_the_likelihood_has_fallen_enough():
    table = pd.DataFrame({"g": np.repeat(np.arange(8), 5), "y": TABLE["y"][:40]})
    table["y"] += 3.0 * np.sin(table["g"])
    fit = ppl_mix.fit(MixedModel("y ~ (1 | g)", table), "ml")
    same, centred = np.kron(np.eye(8), np.ones((5, 5))), table["y"] - table["y"].mean()

    def fall(between, within):
        law = stats.multivariate_normal(cov=between**2 * same + within**2 * np.eye(40))
        return 2 * (fit.log_likelihood - law.logpdf(centred))

    ends = fit.variance_components(intervals=True)[["lower", "upper"]].to_numpy()
    falls = [
        optimize.minimize_scalar(
            lambda x, k=k, end=end: fall(*(end, x)[:: 1 - 2 * k]), bounds=(0.05, 9)
        ).fun
        for (k, _), end in np.ndenumerate(ends)
    ]
    np.testing.assert_allclose(falls, stats.chi2(1).ppf(0.95), atol=1e-3)


def test_a_singular_fit_says_so_and_has_an_interval_from_zero():
    table = TABLE.assign(y=TABLE["y"] - TABLE.groupby("b")["y"].transform("mean"))
    with pytest.warns(FitWarning, match="singular: the variance of .* groups of 'b' is zero"):
        fit = ppl_mix.fit(MixedModel("y ~ (1 | a) + (1 | b)", table), "reml")
    row = fit.variance_components(intervals=True).iloc[1]
    assert (fit.converged, row["sd"], row["lower"]) == (True, 0, 0)
    assert 0 < row["upper"] < 1


def test_a_small_variance_is_not_left_on_the_saddle_at_zero():
    model = MixedModel("count ~ x + (1 | a) + (1 | b)", TABLE, "poisson")
    criterion = make_criterion(model.spec.data, model.spec.outcome, False)
    start = criterion.start()
    start[1] = 0.0
    criterion.start = lambda size: start
    found = _from_start(criterion, 1.0, [], 100)
    assert -found.state.value == pytest.approx(ppl_mix.fit(model, "ml").log_likelihood)


def test_what_the_data_cannot_determine_is_named():
    twins = quietly(
        MixedModel("y ~ x + (1 | a) + (1 | twin)", TABLE.assign(twin=TABLE["a"])), "reml"
    )
    assert "do not determine 'Sigma_a[" in twins.warnings[0]
    even = TABLE.assign(count=3 + TABLE["a"] % 3 + TABLE.index % 2)
    poisson = quietly(MixedModel("count ~ (1 | a)", even, "negative_binomial"), "ml")
    assert poisson.estimates["theta"] == np.inf
    assert "family='poisson'" in " ".join(poisson.warnings)
    short = quietly(MixedModel("y ~ x + (x | a)", TABLE), "reml", max_iterations=1)
    assert not short.converged
    assert "NOT CONVERGED" in repr(short)


@pytest.mark.parametrize(
    ("family", "method"), [("binomial", "ml"), ("poisson", "ml"), ("binomial", "gibbs")]
)
def test_separation_is_named(family, method):
    table = TABLE.assign(event=(TABLE["hits"] > 2) & (TABLE["c"] == 0), kind=TABLE["c"].astype(str))
    with pytest.warns(FitWarning, match="separation: the terms 'kind1' predict"):
        fit = ppl_mix.fit(MixedModel("event ~ x + kind + (1 | a)", table, family), method, seed=1)
    assert fit.summary()["se"]["beta[x]"] < 1


def test_the_units_of_a_column_change_nothing_but_are_named():
    formula = "count ~ x + (x | a) + (1 | b)"
    plain = ppl_mix.fit(MixedModel(formula, TABLE, "poisson"), "ml")
    with pytest.warns(FitWarning, match="'x' are on a very large"):
        huge = ppl_mix.fit(
            MixedModel(formula, TABLE.assign(x=1e6 * TABLE["x"] + 1e9), "poisson"), "ml"
        )
    assert huge.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_a_maximum_that_only_the_approximation_has_is_not_reported_silently():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(200), 5)
    warned = 0
    for _ in range(4):
        event = rng.binomial(1, special.expit(-4.5 + rng.normal(size=200)[group]))
        table = pd.DataFrame({"g": group, "h": rng.integers(6, size=1000), "y": event})
        fit = quietly(MixedModel("y ~ (1 | g) + (1 | h)", table, "binomial"), "ml")
        assert fit.estimates["Sigma_g"].item() < 9 or "Laplace" in " ".join(fit.warnings)
        warned += "Laplace" in " ".join(fit.warnings)
    assert warned


def test_standard_errors_survive_a_tiny_sigma_and_huge_counts():
    group = np.repeat(np.arange(20), 12)
    table = TABLE.assign(g=group, y=np.sin(group) + 1e-5 * TABLE["w"])
    assert ppl_mix.fit(MixedModel("y ~ (1 | g)", table), "reml").summary()["df"].iloc[0] == (
        pytest.approx(19, rel=0.01)
    )
    rate = np.exp(np.sin(group)) * np.random.default_rng(1).gamma(5, 0.2, 240)
    errors = [
        ppl_mix.fit(
            MixedModel("y ~ x + (1 | g)", table.assign(y=(k * rate).round()), "negative_binomial"),
            "ml",
        ).summary()["se"]
        for k in (1e4, 1e7)
    ]
    np.testing.assert_allclose(*errors, rtol=0.02)


def test_a_grouping_that_is_also_fixed_leaves_no_standard_errors():
    fit = quietly(MixedModel("y ~ x + factor(b) + (1 | b)", TABLE), "reml")
    assert fit.summary()["se"].isna().tolist() == [True, False, *[True] * 6, False]
