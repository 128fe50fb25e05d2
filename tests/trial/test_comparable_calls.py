"""A call must not lean on what the vaccine changes elsewhere, on the prior, or on one odd well."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix.trial import saved
from ppl_mix.trial.noise.held import well_law
from ppl_mix.trial.result import endpoints_of
from tests.support import run
from tests.trial.support import THREE, quiet_fit, tidy, wells

SHORT = {"draws": 300, "tune": 150, "chains": 2}
pytestmark = pytest.mark.warns(maybe="not converged|plainly positive|Nearly every|very same")


def fit_of(rows, names="subject antigen subset count total", **options):
    return quiet_fit(ppl_mix.TrialModel(tidy(rows, names), **options), **SHORT)


def test_a_lasting_response_is_not_boosted_by_responses_to_other_antigens():
    rng, rows = np.random.default_rng(1), []
    for subject in range(40):
        lasting = {"negctrl": rng.poisson(18, 3), "CMV": rng.poisson(18 + 15 * (subject % 2), 3)}
        for k, visit in enumerate(["D0", "D28"]):
            counts = lasting | {name: rng.poisson(18 + 120 * k, 3) for name in ("Env", "Gag")}
            rows += [
                (subject, visit, antigen, subset, count, 60_000 + k)
                for antigen, well in counts.items()
                for subset, count in zip(THREE, well, strict=True)
            ]
    result = fit_of(rows, "subject visit antigen subset count total")
    rates = ppl_mix.analyse(result, baseline_visit="D0", endpoints=["any"]).rates
    before, after = rates.query("antigen == 'CMV'").itertuples()
    assert before.responders == after.responders >= 12 and after.boosted == 0
    own = result.responders(by="antigen").query("antigen == 'CMV'").groupby("visit")["responder"]
    assert np.ptp(own.sum()) <= 3
    assert rates.query("antigen == 'Env'")["boosted"].iloc[-1] == 40


def twins():
    """The arms have the very same IL4 counts, and only the vaccinees respond in other subsets."""
    rng, rows = np.random.default_rng(1), []
    for pair in range(40):
        control, il4 = rng.poisson(18, 4), rng.poisson(18 + 40 * (pair % 2))
        for k, arm in enumerate(["placebo", "vaccine"]):
            counts = {"negctrl": control, "Env": [*rng.poisson(18 + 120 * k, 3), il4]}
            rows += [
                (f"{arm}{pair}", arm, antigen, subset, count, 60_000 + pair)
                for antigen, well in counts.items()
                for subset, count in zip((*THREE, "IL4"), well, strict=True)
            ]
    return tidy(rows, "subject arm antigen subset count total")


def test_twins_in_two_arms_get_the_same_calls_of_their_common_endpoint():
    result = quiet_fit(ppl_mix.TrialModel(twins()), **SHORT)
    study = ppl_mix.analyse(result, arm="arm", endpoints=["IL4"])
    placebo, vaccine = study.rates["responders"]
    assert placebo == vaccine >= 10 and (study.between_arms["p_value"] > 0.9).all()


def test_twins_have_the_same_rate_under_the_responder_model_too():
    result = quiet_fit(ppl_mix.ResponderModel(twins()), **SHORT)
    gaps = result.rate_differences("arm").set_index("subset")
    assert abs(gaps.loc["IL4", "estimate"]) < 1e-9 and (gaps.loc[list(THREE), "lower"] > 0.7).all()


def test_an_endpoints_likelihood_ratio_is_that_of_a_simulation_from_the_model():
    result = fit_of(wells(1, 40, ["Env"], added=lambda i: 20 * (i % 2), noise=0.15))
    held, own, rng = saved.held_of(result), endpoints_of(result), np.random.default_rng(0)
    counts, totals = (own.coded.pooled(name) for name in ("count", "total"))
    draws, members = 200_000, [0, 1]
    centre = held.beta + rng.normal(size=(draws, len(held.loadings))) @ held.loadings
    effects = well_law(held).draw(rng, (2, draws, 1)) * held.well_ratio
    stimulated, control = np.exp(rng.normal(centre, held.psi) + effects)
    strength = rng.choice(16, draws, p=held.strength_chances)
    below = own._weights[0].cumsum(axis=1)[:, :-1, strength]
    size = (below < rng.random((3, 1, draws))).sum(axis=1).T
    responds, features = size[:, members].any(axis=1), np.arange(3)

    def log_likelihood(well, sample, rate, shape):
        mean = totals[:, well, sample] * rate
        return stats.nbinom.logpmf(counts[:, well, sample], shape, shape / (shape + mean))

    found = own.judge(members).log_ratio[:, 0]
    for sample in np.argsort(np.abs(found - 0.5))[:8]:
        growth = np.exp(own._slopes[0] * (own._integrate._guess[sample] - held.centre))
        added = (size > 0) * (held.least + growth * np.exp(held.log_sizes[features, size]))
        weight = log_likelihood(1, sample, control, held.shape[1, :, 0]).sum(axis=1)
        rate, shapes = held.lowered[0] * stimulated, held.shape[0, features, size]
        idle = log_likelihood(0, sample, rate, held.shape[0, :, 0])[:, members].sum(axis=1)
        some = log_likelihood(0, sample, rate + added, shapes)[:, members].sum(axis=1)
        plain = special.logsumexp(weight + some, b=responds / responds.mean())
        assert found[sample] == pytest.approx(plain - special.logsumexp(weight + idle), abs=0.25)


def test_a_small_rise_in_everyone_is_no_response():
    result = fit_of(wells(3, 60, ["Env", "Gag"], fold=lambda i, a: 1.3 if a == "Env" else 1))
    assert result.responders(by="antigen")["responder"].sum() <= 3


def test_a_few_wells_that_are_high_throughout_are_not_certain_and_are_listed():
    odd = wells(1, 30, ["Env", "Gag"], fold=lambda i, a: 4 if a == "Env" and i < 3 else 1)
    result = fit_of(odd)
    assert result.responders(by="antigen")["prob"].max() < 0.99
    listed = result.quality()
    assert {"0", "1", "2"} <= set(listed["subject"][listed["antigen"] == "Env"].astype(str))


def test_a_control_that_is_wild_in_one_subset_makes_no_response_and_is_listed():
    rows = wells(0, 24, ["Env"], added=lambda i: 150 * (i % 2 == 0))
    rows[6] = (*rows[6][:3], 600, rows[6][4])
    result = fit_of(rows)
    calls = result.responders()
    assert calls["prob"][calls["subject"].astype(int) == 1].max() < 0.2
    assert result.quality()["reason"].str.contains("wild control: IFNg has 600").sum() == 1


def test_samples_with_few_cells_are_not_called_on_the_prior_and_are_listed():
    rng, result = np.random.default_rng(2), fit_of(wells(1, 200, ["Env"], lambda i: 25 * (i < 180)))
    few = [
        (f"few{subject}", antigen, subset, rng.poisson(0.9), 3_000 + subject)
        for subject in range(100)
        for antigen in ("negctrl", "Env")
        for subset in THREE
    ]
    later = result.apply_to(tidy(few))
    calls = later.responders(by="antigen")
    assert (calls["prob"] > 0.5).mean() > 0.5 and calls["responder"].mean() < 0.15
    assert (calls["evidence"][calls["responder"]] >= 1.25).all()
    assert later.quality()["reason"].str.contains("to show a typical response").sum() > 70
    assert not result.quality()["reason"].str.contains("typical response").sum() > 10


def test_a_frozen_fit_refuses_a_batch_that_it_did_not_have(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["subject", "antigen", "subset", "count", "total"]
    counts = pd.DataFrame(wells(1, 12, ["Env"], lambda i: 200 * (i % 2)), columns=names)
    counts.assign(plate="P1").to_csv("interim.csv", index=False)
    assert run("fit", "interim.csv", "--out", "a", "--seed", 1, "--cores", 1, "--detailed", 0) == 0
    assert run("fit", "interim.csv", "--out", "b", "--frozen", "a", "--batch", "plate") == 2
    assert "batch" in capsys.readouterr().err
