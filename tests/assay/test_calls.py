"""Calls, scores and the tables of a fit."""

import arviz as az
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl_mix
from ppl_mix.assay.rule import Rule, q_values
from ppl_mix.assay.scores import degrees, score_weights
from tests.support import logit_model, logit_trial


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0.0, 0.5, 1.0]) | st.floats(0, 1), min_size=1, max_size=30))
def test_a_q_value_is_the_mean_doubt_of_all_at_least_as_sure(values):
    prob = np.array(values)
    np.testing.assert_allclose(q_values(prob), [(1 - prob[prob >= p]).mean() for p in prob])


def test_each_condition_of_the_rule_stops_a_call_by_itself():
    prob, evidence = np.r_[np.ones(50), 0.9, 0.4, 0.9, 0.9], np.r_[np.full(52, 9.0), 1.2, 9.0]
    above = np.arange(54) < 53
    assert Rule().call(0.05, prob, evidence, above)["responder"][50:].tolist() == [1, 0, 0, 0]
    assert not Rule().call(0.001, prob, evidence, above)["responder"][50]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["IFNg+IL2-TNFa+", "IFNg-IL2-TNFa+"], ([2, 1], 3)),
        (["IFNg&!IL2&TNFa", "!IFNg&IL2&!TNFa"], ([2, 1], 3)),
        (["IFN-g+IL-2+", "IFN-g-IL-2+"], ([2, 1], 2)),
        (["IFNg+2+10-", "IFNg-2-10+"], ([2, 1], 3)),
        (["CD4+/G+T-2+17-", "CD4+/G-T+2+17+"], ([2, 3], 4)),
        (["CD4+/G+T-2+17-"], ([2], 4)),
        (["Live/CD3+/CD8+/G+T-", "Live/CD3+/CD8+/G+T+"], ([1, 2], 2)),
        (["CD4+G+T-", "CD4+G+T+"], ([1, 2], 2)),
        (["IFNg+/IL2+", "IFNg+/IL2-"], ([2, 1], 2)),
        (["CD4+/G+T-", "CD8+/G+T-"], None),
        (["IFNg", "IL2"], None),
        (["IFNg+", "IL2+"], None),
    ],
)
def test_markers_are_read_from_boolean_names(names, expected):
    found = degrees(names)
    assert (found and (list(found[0]), found[1])) == expected


def test_boolean_scores():
    weights = score_weights(["A+B+", "A+B-", "A-B+"], np.ones((1, 3), bool))
    np.testing.assert_allclose(weights["functionality"], 1 / 3)
    np.testing.assert_allclose(weights["polyfunctionality"], [[2 / 3, 1 / 6, 1 / 6]])


def test_the_tables_of_a_fit():
    counts = logit_trial(30, 3, seed=1).iloc[:-2]
    result = ppl_mix.fit(logit_model(counts, random="independent"), seed=1)
    summary, calls, subjects = result.summary(), result.responders(), result.subjects()
    assert " ".join(summary) == "estimate se lower upper mcse ess_bulk ess_tail r_hat"
    assert " ".join(calls) == "subject subset prob q_value responder evidence"
    assert " ".join(subjects) == "subject prob functionality polyfunctionality"
    assert len(calls) == 89
    by_subject = calls.groupby("subject")["prob"]
    np.testing.assert_allclose(subjects["functionality"], by_subject.mean())
    assert (subjects["prob"].to_numpy()[:-1] <= by_subject.sum().to_numpy()[:-1] + 0.01).all()
    assert result.estimates["Sigma"].shape == (3, 3)
    assert result.estimates["Sigma"][0, 1] == 0
    tau = result.idata.posterior["tau"].sel(subset="IL2")
    row = summary.loc["tau[IL2, stimulated]"]
    assert row["estimate"] == pytest.approx(tau.mean().item())
    assert row["r_hat"] == pytest.approx(
        az.rhat(result.idata, var_names=["tau"])["tau"].sel(subset="IL2").item()
    )
    assert len(result.group_effects()) == 90
    with pytest.raises(ppl_mix.InputError, match="between 0 and 1"):
        result.responders(5)
