"""What a fit with latent classes gives, in Python and by the command."""

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, MixedModel
from tests.classes.support import growth, on_a_grid, study
from tests.support import run

DATA = study()


@pytest.fixture(scope="module")
def fit():
    return ppl_mix.fit(growth(DATA, "binomial"), "ml", seed=1)


def test_new_units_get_memberships_with_or_without_their_outcomes(fit):
    new, at = study(10, seed=2), {name: x.to_numpy() for name, x in fit.estimates.items()}
    np.testing.assert_allclose(fit.memberships(new), on_a_grid("binomial", new, at)[1], atol=1e-3)
    odds = at["alpha"][1] @ [np.ones(10), new["age"][::5]]
    prior = fit.memberships(new.drop(columns="hits"))
    np.testing.assert_allclose(prior[1], 1 / (1 + np.exp(-odds)))


def test_predictions_average_the_classes_by_what_is_known_of_the_unit(fit):
    each = fit.predict(by_class=True).to_numpy()
    shares = fit.memberships().to_numpy()[DATA["subject"]]
    np.testing.assert_allclose(fit.predict(), (each * shares).sum(axis=1))
    np.testing.assert_allclose(fit.predict(DATA), fit.predict())
    new = pd.DataFrame({"time": [2, np.nan], "age": 0.0, "subject": 999})
    lines = fit.predict(new, by_class=True, scale="link").to_numpy()
    np.testing.assert_allclose(lines[0], fit.estimates["tau"].to_numpy() @ [1, 2])
    assert np.isnan(lines[1]).all()


def test_each_class_has_its_means_and_contrasts(fit):
    means = fit.marginal_means("time", at={"time": [0, 1]}, scale="link")
    changes = fit.contrasts("time", at={"time": [0, 1]}, reference=0, scale="link")
    np.testing.assert_allclose(means["se"][::2], fit.standard_errors["tau"][:, 0])
    np.testing.assert_allclose(changes["estimate"], fit.estimates["tau"][:, 1])
    np.testing.assert_allclose(changes["se"], fit.standard_errors["tau"][:, 1])
    assert changes["class"].tolist() == [0, 1]


def test_replicates_look_like_the_data(fit):
    new = fit.posterior_predictive(seed=1).posterior_predictive["y"].to_numpy().reshape(-1, 300)
    last = (DATA["time"] == 4).to_numpy()
    for statistic in (np.mean, np.std):
        assert (
            0.05 < (statistic(new[:, last], axis=1) < statistic(DATA["hits"][last])).mean() < 0.95
        )


@pytest.mark.parametrize("method", ["ml", pytest.param("gibbs", marks=pytest.mark.proof)])
def test_a_saved_fit_needs_no_model(method, tmp_path):
    data = DATA.assign(subject=DATA["subject"].map("{:03d}".format), arm=DATA["site"] % 2 == 0)
    data["weight"] = 1.0 + data["time"] % 2 / 2
    model = MixedModel(
        "y ~ arm + (1 | subject)", data, classes=2, by_class="~ poly(time, 2)", weights="weight"
    )
    (fit := ppl_mix.fit(model, method, seed=1)).save(tmp_path / "fit.nc")
    again = ppl_mix.load(tmp_path / "fit.nc")
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.memberships(data), fit.memberships(), atol=1e-6)
    pd.testing.assert_series_equal(again.predict(data[:7]), fit.predict(data[:7]))
    pd.testing.assert_frame_equal(again.marginal_means("arm"), fit.marginal_means("arm"))
    pd.testing.assert_frame_equal(again.group_effects(), fit.group_effects())


def test_the_criteria_and_the_bootstrap_find_two_classes():
    choice = ppl_mix.choose_classes(growth(DATA), up_to=3, bootstrap=9, seed=1, starts=4)
    table = choice.table.set_index("classes")
    assert table["bic"].idxmin() == table["icl"].idxmin() == 2
    assert table["p_value"][2] == 0.1 < table["p_value"][3]
    assert table["bic"][2] == pytest.approx(8 * np.log(60) - 2 * table["log_likelihood"][2])
    assert len(ppl_mix.plots.class_criteria(choice).lines) == 2


def test_anova_tests_a_covariate_of_membership_but_not_the_number_of_classes(fit):
    fewer, one = (
        ppl_mix.fit(growth(DATA, "binomial", membership=None, classes=k), "ml", seed=1)
        for k in (2, 1)
    )
    wald = fit.summary().loc["alpha[1, age]", "p_value"]
    assert ppl_mix.anova(fewer, fit)["p_value"].iloc[1] == pytest.approx(wald, abs=0.02)
    with pytest.raises(InputError, match="not chi-squared"):
        ppl_mix.anova(one, fit)


def test_the_figure_has_each_classs_course(fit):
    ends = [line.get_ydata()[-1] for line in ppl_mix.plots.classes(fit).lines]
    last = fit.predict(pd.DataFrame({"time": [4]}), by_class=True)
    np.testing.assert_allclose(ends, last.iloc[0])


def test_the_command_writes_the_classes_and_repeats_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    DATA[:3].to_csv("new.csv", index=False)
    words = ["--classes", 2, "--by-class", "~ time", "--membership", "~ age", "--method", "ml"]
    words += ["--formula", "y ~ 1 + (1 | subject)", "--means", "time", "--predict", "new.csv"]
    assert run("fit", "data.csv", *words, "--out", "a", "--seed", 1) == 0
    assert run("fit", "data.csv", "--model", "a/declaration.toml", "--out", "b") == 0
    first, second = (pd.read_csv(f"{x}/memberships.csv") for x in "ab")
    pd.testing.assert_frame_equal(first, second)
    assert (first["likeliest"] == DATA["truth"][::5].to_numpy()).mean() > 0.9
    assert {"estimate_class_0", "estimate"} < set(pd.read_csv("a/predictions.csv"))
    assert "The classes hold" in (tmp_path / "a" / "report.html").read_text()
