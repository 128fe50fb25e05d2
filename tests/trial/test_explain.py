"""The checks of a trial's fit, and the explanation of one sample."""

import numpy as np
import pytest
from scipy import stats

import ppl_mix
from ppl_mix import InputError
from tests import misfits
from tests.support import SHORT_RUN, run
from tests.trial.support import simulated_fit

PLACE = {"visit": "day28", "antigen": "Env"}


@pytest.mark.warns(maybe=f"{SHORT_RUN}|plainly|[Kk]nown negative")
def test_a_plate_with_high_stimulated_wells_is_named():
    high, even = (misfits.diagnosed(misfits.plates(1, x), 1).table for x in (2.5, 1.0))
    assert high.loc[0, ["where", "flagged"]].tolist() == ["plate 3", True]
    assert even["p_value"].min() > 1e-3


@pytest.mark.warns(maybe=f"{SHORT_RUN}|dispersed|high or low")
def test_wells_that_are_noisier_than_the_model_are_found():
    counts = ppl_mix.simulate_trial(150, subsets=2, vaccinees=0.2, seed=1)
    counts["count"] = np.random.default_rng(1).poisson(
        (counts["count"] + 20) * stats.gamma.rvs(3, scale=1 / 3, size=len(counts), random_state=1)
    )
    model = ppl_mix.ResponderModel(counts, overdispersion=False)
    assert "far below their controls" in repr(misfits.diagnosed(model, 1))


def test_replicates_keep_each_samples_own_response():
    data = simulated_fit().posterior_predictive(seed=1)
    new, seen = data.posterior_predictive["count"], data.observed_data["count"]
    assert (new.mean("row") / seen.mean()).mean() == pytest.approx(1.0, abs=0.1)
    assert (new.max("row") / seen.max()).median() < 1.5


def test_an_explanation_has_the_fits_own_calls_and_an_honest_range():
    fit = simulated_fit()
    subjects = fit.counts["subject"].unique()
    table = fit.explain(subjects[0], **PLACE).table
    own = fit.responders().merge(table, on=["subject", "visit", "antigen", "parent", "subset"])
    assert len(own) == len(table)
    assert (own["responder_x"] == own["reason"].str.startswith("called")).all()
    odds = table["prior"] / (1 - table["prior"]) * table["evidence"]
    np.testing.assert_allclose(odds / (1 + odds), table["prob"], atol=1e-6)
    quiet = [fit.explain(x, visit="day0").table for x in subjects[:16]]
    inside = np.concatenate([x["count"].between(x["lower"], x["upper"]) for x in quiet])
    assert 0.88 < inside.mean() <= 1.0
    assert len(ppl_mix.plots.sample(fit, subjects[0], **PLACE).get_yticks()) == len(table)
    with pytest.raises(InputError, match=r"no visit 'day29'.*day28"):
        fit.explain(subjects[0], visit="day29")


def test_the_command_prints_the_same(tmp_path, capsys):
    (fit := simulated_fit()).save(tmp_path / "fit.nc")
    subject = fit.counts["subject"].iloc[0]
    assert run("explain", tmp_path / "fit.nc", subject, "--visit", "day28") == 0
    assert capsys.readouterr().out == f"{fit.explain(subject, visit='day28')!r}\n"
    assert run("explain", tmp_path / "fit.nc", "nobody") == 2


@pytest.mark.proof
def test_arviz_gets_the_priors_of_both_models_of_counts():
    data = simulated_fit().to_arviz()
    assert "pi" in data.log_prior
    assert np.isfinite(data.log_likelihood["count"]).all()
    assert data.prior_predictive["count"].sizes["row"] == data.observed_data["count"].size
    with pytest.warns(ppl_mix.FitWarning):
        model = ppl_mix.ResponderModel(ppl_mix.simulate_trial(20, subsets=2, seed=1))
        data = ppl_mix.fit(model, seed=1, draws=10, tune=50, chains=1).to_arviz()
    assert data.log_likelihood["count"].sizes["subject"] == 20
    assert {"Sigma", "beta", "tau"} <= set(data.log_prior)
