"""Repeated measures, the beta-binomial and Gamma families, and models of fixed terms alone."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import ppl_mix
from models import repeated_measures
from ppl_mix import FitWarning, InputError, MixedModel
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, SLOPE, VALUE
from ppl_mix.mixed.outcomes import outcome_named
from ppl_mix.mixed.outcomes.base import observations
from ppl_mix.mixed.repeated.engine import RepeatedEngine
from tests.mixed.support import quietly
from tests.mixed.test_inference import MMRM, TRIALS
from tests.support import gaps_in_errors, graph_density

DATA = TRIALS["unbalanced"]
PRIORS = {"beta": pm.Normal.dist(0, 2), "Sigma": ppl_mix.InverseWishart.dist(7, 3 * np.eye(4))}


def test_the_graph_is_the_plain_statement():
    data = DATA.assign(x=DATA["base"] / 50)
    model = MixedModel("y ~ x + us(visit | subject)", data, priors=PRIORS)
    ours, theirs = graph_density(model.graph), graph_density(repeated_measures.build(data))
    for seed in range(2):
        values = model.spec.starting_values(np.random.default_rng(seed))
        values["Sigma"] += 3.0
        assert ours(values) == pytest.approx(theirs(values), rel=1e-9)


def joint_scores(broken):
    """Start at the truth, as Geweke (2004) does, and see how far sweeps move its moments."""
    rng, table = np.random.default_rng(1), DATA[DATA["subject"] <= 6].assign(x=lambda x: x["w"])
    model, rounds = MixedModel("y ~ x + us(visit | subject)", table, priors=PRIORS), 500
    data, found = model.spec.data, []
    for _ in range(rounds):
        beta, matrix = rng.normal(0, 2, 2), stats.invwishart.rvs(7, 3 * np.eye(4), random_state=rng)
        data.observed.y[:] = ppl_mix.mixed.prediction.draw_visits(rng, data, data.x @ beta, matrix)
        del vars(model.spec)["patterns"]
        engine = RepeatedEngine(model.spec, set())
        engine.begin(rng)
        engine.load({"beta": beta, "Sigma": matrix})
        if broken:  # it takes the missing visits for residuals of zero
            engine.chain.seen[:] = True
        engine.run(1, 5, False)
        after = engine.values()
        ends = [(beta, matrix), (after["beta"], after["Sigma"])]
        ends = [np.r_[b, b**2, np.log(np.diag(x)), np.log(np.linalg.det(x))] for b, x in ends]
        found.append(ends[1] - ends[0])
    return np.abs(np.mean(found, axis=0)) / stats.sem(found)


def test_the_sampler_keeps_the_joint_distribution_and_a_broken_one_does_not():
    assert joint_scores(False).max() < 5 < joint_scores(True).max()


@pytest.mark.proof
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ base + visit + us(visit | subject)", "gaussian"),
        ("cbind(hits, 12 - hits) ~ visit + (1 | subject)", "beta_binomial"),
        ("titre ~ arm", "gamma"),
    ],
)
def test_gibbs_agrees_with_nuts(formula, family):
    model = MixedModel(formula, DATA, family)
    ours, theirs = quietly(model, "gibbs"), quietly(model, "nuts", chains=2, draws=500, tune=400)
    assert ours.converged and np.abs(gaps_in_errors(ours.summary(), theirs.summary())).max() < 5


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ visit + diag(visit | subject)", "gaussian", "gibbs"),
        pytest.param(
            "y ~ visit + ar1(visit | subject)", "gaussian", "nuts", marks=pytest.mark.proof
        ),
        ("y ~ base + arm", "gaussian", "gibbs"),
        ("I(hits > 6) ~ arm", "binomial", "gibbs"),
        ("titre ~ visit + (1 | subject)", "gamma", "gibbs"),
        ("cbind(count, cells - count) ~ visit + (1 | subject)", "beta_binomial", "gibbs"),
    ],
)
def test_where_the_data_are_strong_the_posterior_is_about_the_maximum(formula, family, method):
    copies = [x.assign(subject=x["subject"] + 100 * k) for k, x in enumerate(TRIALS.values())]
    model = MixedModel(formula, pd.concat(copies, ignore_index=True), family)
    sampled = quietly(model, method, draws=400, tune=300, chains=2)
    ours, best = sampled.summary(), quietly(model, "ml").summary()
    assert ((ours["estimate"] - best["estimate"]).abs() / best["se"]).max() < 1.0
    np.testing.assert_allclose(ours["se"], best["se"], rtol=0.35)
    replicates = sampled.posterior_predictive(seed=1, new_groups=True).posterior_predictive["y"]
    assert float(replicates.mean()) == pytest.approx(model.spec.data.observed.y.mean(), rel=0.15)
    assert formula in repr(sampled) and formula in repr(model)


@pytest.mark.parametrize("theta", [0.3, 40.0, 1e6])
@pytest.mark.parametrize("family", ["gamma", "beta_binomial"])
def test_a_familys_terms_are_its_density_and_derivatives(family, theta):
    y, n, eta = (
        np.array([1.0, 3, 40, 90]),
        np.array([5.0, 3, 50_000, 100]),
        np.array([2.0, -1, -7, 0]),
    )
    outcome, observed = outcome_named(family), observations(y, n)
    here, up, down = (outcome.evaluate(observed, 1 / theta, eta + h) for h in (0, 1e-4, -1e-4))
    mean = outcome.link.inverse(eta)
    law = stats.gamma.logpdf(y, theta, scale=mean / theta)
    if family == "beta_binomial":
        law = stats.betabinom.logpmf(y, n, theta * mean, theta * (1 - mean))
    whole = here[VALUE].sum() + outcome.constant(observed)
    whole += ppl_mix.mixed.kernels.rows.normalise(
        outcome.normaliser, y, observed.weights, 1 / theta
    )
    assert whole == pytest.approx(law.sum(), rel=1e-7)
    slopes = (up - down)[[VALUE, SCORE, INFORMATION]] / 2e-4 * [[1], [-1], [1]]
    np.testing.assert_allclose(slopes, here[[SCORE, INFORMATION, SLOPE]], rtol=1e-4, atol=1e-5)


def test_the_only_random_term_and_a_structure_can_be_tested():
    terms = ["", "+ (1 | subject)", "+ us(visit | subject)"]
    fits = [quietly(MixedModel(f"y ~ visit {x}", DATA), "reml") for x in terms]
    assert ppl_mix.anova(*fits)["df"].tolist()[1:] == [1, 8]
    others = [
        quietly(MixedModel(f"y ~ visit + {x}(visit | subject)", DATA), "ml")
        for x in ("ar1", "diag")
    ]
    with pytest.warns(FitWarning, match="does not appear to be nested"):
        ppl_mix.anova(*others)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (MMRM + " + (1 | subject)", None, "not identified"),
        (MMRM.replace("us(", "toep("), None, "is one of 'us'"),
        (
            MMRM,
            lambda x: pd.concat([x, x[:1]], ignore_index=True),
            "has the visit 'V1' again in row",
        ),
        (MMRM, lambda x: x.assign(y=x["y"].mask(x["visit"] == "V1", 0), base=1), "'V1' exactly"),
        (
            "y ~ 1 + cs(visit | subject)",
            lambda x: x.drop_duplicates("subject", keep="last"),
            "two visits",
        ),
    ],
)
@pytest.mark.warns(maybe="add nothing")
def test_what_cannot_be_fitted_is_refused(formula, change, message):
    with pytest.raises(InputError, match=message):
        ppl_mix.fit(MixedModel(formula, change(DATA) if change else DATA), "reml")


def test_too_few_subjects_for_a_free_matrix_are_not_passed_off_as_a_fit():
    # Three subjects leave two degrees of freedom for a matrix of rank four, so there is no maximum.
    data = TRIALS["balanced"][:12]
    assert (data["subject"].nunique(), data["visit"].nunique()) == (3, 4)
    assert not quietly(MixedModel("y ~ visit + us(visit | subject)", data), "reml").converged


@pytest.mark.warns(maybe="order of time")
@pytest.mark.parametrize("written", ["visit", "factor(visit)"])
@pytest.mark.parametrize(
    "labels",
    [
        ["V1", "V2", "V3", "V10"],
        ["Week 2", "Week 4", "Week 8", "End of study"],
        ["Day 1", "Week 4", "Week 8", "Month 3"],
        ["Screening", "Baseline", "Day 7", "Day 14"],
        ["Day -14", "Day -7", "Day 7", "Day 14"],
    ],
)
def test_ar1_takes_the_visits_in_the_order_of_time(labels, written):
    names = dict(zip(["V1", "V2", "V3", "V4"], labels, strict=True))
    data = DATA.assign(visit=DATA["visit"].map(names)).sample(frac=1, random_state=1)
    ours = quietly(MixedModel(f"y ~ ar1({written} | subject)", data), "ml")
    plain = quietly(MixedModel("y ~ ar1(visit | subject)", DATA), "ml")
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood)


def test_ar1_asks_for_an_order_that_the_labels_do_not_tell():
    data = DATA.assign(visit=DATA["visit"].replace({"V1": "prime", "V2": "boost"}))
    with pytest.raises(InputError, match=r"needs the order.*levels = c"):
        MixedModel("y ~ ar1(visit | subject)", data)
    levels = 'factor(visit, levels = c("prime", "boost", "V3", "V4"))'
    ours = quietly(MixedModel(f"y ~ ar1({levels} | subject)", data), "ml")
    plain = quietly(MixedModel("y ~ ar1(visit | subject)", DATA), "ml")
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood)
