"""Latent classes by maximum likelihood, against brute force and other programs."""

import json

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, MixedModel
from ppl_mix.mixed.classes.likelihood import ClassCriterion
from ppl_mix.mixed.classes.search import Search
from tests.classes.support import OUTCOMES, growth, on_a_grid, study
from tests.mixed.support import quietly
from tests.support import LOGIT, data_file, logit_trial

DATA = study()
REFERENCES = {
    "npreg": ("yn ~ x + I(x^2)", {"classes": 2, "variance_by_class": True}),
    "betablocker": (
        "cbind(Deaths, Total - Deaths) ~ Treatment",
        {"family": "binomial", "classes": 3, "by_class": "~ 1", "unit": "Center"},
    ),
    "data_hlme": (
        "Y ~ Time * X1 + (Time | ID)",
        {"classes": 2, "by_class": "~ Time", "membership": "~ X2 + X3"},
    ),
}


def reference_model(name):
    formula, options = REFERENCES[name]
    return MixedModel(formula, pd.read_csv(data_file(f"latent/{name}.csv")), **options)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("own_variances", [False, True])
def test_the_maximum_is_that_of_the_likelihood_on_a_grid(family, own_variances):
    fit = quietly(growth(DATA, family, variance_by_class=own_variances), "ml", starts=4)
    at = {name: x.to_numpy() for name, x in fit.estimates.items()}
    height, memberships = on_a_grid(family, DATA, at)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(height, abs=2e-3)
    np.testing.assert_allclose(fit.memberships(), memberships, atol=2e-3)
    for name in at.keys() - {"weights"}:
        step = 0.1 * np.nan_to_num(fit.standard_errors[name].to_numpy()).clip(max=abs(at[name]))
        assert on_a_grid(family, DATA, at | {name: at[name] + step})[0] < height + 1e-3


@pytest.mark.parametrize(
    ("family", "effects", "options"),
    [
        ("gaussian", " + (time | subject)", {"variance_by_class": True}),
        ("gaussian", " + (time || subject)", {"by_class": ["~ 0", "~ time"], "weights": "size"}),
        ("gaussian", " + (1 | subject)", {"unit": "site", "membership": None, "classes": 3}),
        ("negative_binomial", " + (time | subject)", {"by_class": "~ 1"}),
        ("gamma", "", {"variance_by_class": True}),
    ],
)
def test_the_gradient_is_the_slope_of_the_likelihood(family, effects, options):
    model = growth(DATA, family, effects, **options)
    criterion = ClassCriterion(model.spec, 15 if effects and family != "gaussian" else 1)
    size = len(x := Search(model.spec, 1).run(1).best.x)
    x = x + np.random.default_rng(1).uniform(0.1, 0.3, size)
    slopes = [(criterion(x + h).value - criterion(x - h).value) / 2e-4 for h in 1e-4 * np.eye(size)]
    np.testing.assert_allclose(criterion(x).gradient, slopes, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_class_is_the_mixed_model(family):
    data = study(slope_sd=0.2)
    plain = growth(data, family, " + (time | subject)", classes=None, membership=None)
    one = growth(data, family, " + (time | subject)", classes=1, membership=None)
    theirs = quietly(plain, "ml", **{"points": 9} if family == "binomial" else {})
    ours = quietly(one, "ml")
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=2e-3)
    np.testing.assert_allclose(ours.estimates["Sigma"], theirs.estimates["Sigma"], atol=2e-3)
    np.testing.assert_allclose(ours.predict(), theirs.predict(), atol=5e-3)


@pytest.mark.parametrize("name", REFERENCES)
def test_every_seed_reaches_the_maximum_of_flexmix_or_lcmm(name):
    reference = json.loads(data_file("latent/reference.json").read_text())[name]
    model = reference_model(name)
    fits = [ppl_mix.fit(model, "ml", seed=seed) for seed in range(10)]
    assert min(fit.log_likelihood for fit in fits) > reference["loglik"] - 0.01
    theirs = pd.DataFrame({k: reference[k] for k in ("estimate", "se")})
    chosen = {"npreg": [0, 1, 2, 4, 5, 6], "betablocker": [0, 1, 2, 3], "data_hlme": [7, 8, 3, 5]}
    theirs = theirs.iloc[chosen[name]].to_numpy()
    ours = fits[0].summary()[["estimate", "se"]].to_numpy()[: len(theirs)]
    assert (abs(ours[:, 0] - theirs[:, 0]) < 0.01 * theirs[:, 1]).all()
    np.testing.assert_allclose(ours[:, 1], theirs[:, 1], rtol=0.02)


@pytest.mark.proof
def test_a_class_of_non_responders_is_the_responder_model():
    counts = logit_trial(80, 1, 1)
    theirs = quietly(ppl_mix.ResponderModel(counts, level="subject", **LOGIT), "mcem")
    formula = "cbind(count, total - count) ~ 1 + (1 | subject)"
    ours = ppl_mix.fit(
        MixedModel(formula, counts, "binomial", by_class=["~ 0", "~ 0 + stimulated"]), "ml", seed=1
    )
    table = theirs.summary()
    found = [ours.estimates[x].to_numpy().ravel()[-1] for x in ("beta", "tau", "weights", "Sigma")]
    rows = [next(x for x in table.index if x.startswith(k)) for k in ("beta", "tau", "pi", "Sigma")]
    table = table.loc[rows]
    assert (abs(found - table["estimate"]) < 5 * table["mcse"] + 0.01 * table["se"]).all()
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=0.3)


def test_the_order_of_rows_and_the_units_of_columns_change_nothing():
    first = ppl_mix.fit(growth(DATA), "ml", seed=1)
    changed = DATA.assign(y=1e4 * DATA["y"] + 1e6, time=DATA["time"] / 1e3, age=DATA["age"] + 2000)
    second = ppl_mix.fit(growth(changed.sample(frac=1.0, random_state=1)), "ml", seed=2)
    np.testing.assert_allclose(second.memberships(), first.memberships(), atol=1e-3)
    assert second.log_likelihood == pytest.approx(first.log_likelihood - 300 * np.log(1e4))


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ time + (1 | subject) + (1 | time)", {}, "crossed or nested"),
        ("y ~ time + ar1(time | subject)", {}, r"ar1\(\)"),
        ("y ~ time + (1 | subject)", {"membership": "~ time"}, "'time' varies within the unit '0'"),
        ("y ~ time + (1 | subject)", {"classes": 40}, "too many for 60 units"),
        ("y ~ time + (1 | site)", {"unit": "subject"}, "rows in several units"),
        ("y ~ time", {"by_class": ["~ 1"]}, "1 classes, not of 2"),
        ("y ~ time", {"by_class": "~ 0"}, "would not differ"),
        ("count ~ 1", {"family": "poisson", "weights": "size"}, "Repeat the rows"),
        ("y ~ time", {"unit": "Subject"}, "'subject'"),
        ("y ~ time", {"classes": None, "membership": "~ age"}, "how many classes"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, options, said):
    with pytest.raises(InputError, match=said):
        MixedModel(formula, DATA, **{"classes": 2} | options)


def test_a_variance_that_collapses_onto_ties_is_passed_over():
    rng = np.random.default_rng(1)
    y = np.r_[rng.normal(0, 1, 60), rng.normal(6, 1, 60), np.full(4, 3.0)]
    model = MixedModel("y ~ 1", pd.DataFrame({"y": y}), classes=3, variance_by_class=True)
    fit = quietly(model, "ml")
    assert "collapses" in " ".join(fit.warnings)
    assert not fit.converged or fit.estimates["sigma"].min() > 0.01


def test_classes_that_the_data_do_not_hold_are_said():
    data = pd.DataFrame({"hit": np.repeat([4, 5, 6], 20), "n": 10})
    with pytest.warns(ppl_mix.FitWarning, match="too many classes|fewer classes"):
        ppl_mix.fit(MixedModel("cbind(hit, n - hit) ~ 1", data, "binomial", classes=2), "ml")
