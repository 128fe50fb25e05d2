"""The default responder model on real trials, and on the awkward tables that they give."""

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import FitWarning, ResponderModel
from ppl_mix.assay.table_checks import table_warnings
from tests.benchmarks.accuracy import REAL_GROUPS
from tests.benchmarks.generators import Generator
from tests.responder.support import fitted
from tests.support import ALL_ABOVE, SHORT_RUN, auc, data_file


@pytest.mark.proof
@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_real_trial_gets_nearly_mimosas_right_calls_and_fewer_wrong_ones():
    counts = ppl_mix.read_counts(data_file("g001.csv"))
    groups = counts[~counts["subset"].str.contains("_or_")].groupby(["parent", "antigen"])
    found = []
    for rows in map(groups.get_group, REAL_GROUPS):
        result = ppl_mix.fit(ResponderModel(rows), seed=1)
        assert result.converged
        calls = result.responders().merge(rows[["subject", "vaccine"]].drop_duplicates())
        subjects = calls.groupby("subject")[["prob", "vaccine"]].mean()
        found.append([*calls.groupby("vaccine")["responder"].sum(), auc(*subjects.to_numpy().T)])
    placebo, vaccinees, area = np.transpose(found[:3])
    assert vaccinees.sum() > 0.95 * 329
    assert placebo.sum() < 13
    assert area.mean() >= 0.925
    assert sum(found[3][:2]) <= 2


@pytest.mark.warns(ALL_ABOVE, "seem to overlap")
def test_subsets_that_share_cells_do_not_break_the_fit():
    counts = ppl_mix.read_counts(data_file("g001.csv")).query(
        "antigen == 'LumSyn' and parent == 'CD4'"
    )
    assert ppl_mix.fit(ResponderModel(counts), seed=1).converged


def test_next_to_nothing_is_called_where_nobody_responds():
    nobody = [
        ppl_mix.fit(ResponderModel(Generator(responders=0)(k)), seed=k, draws=500) for k in range(3)
    ]
    assert np.mean([each.responders()["responder"] for each in nobody]) < 0.005
    calls = ppl_mix.fit(ResponderModel(Generator(responders=0.9, silent=2)(1)), seed=1).responders()
    assert calls.loc[calls["subset"] < 2, "responder"].mean() < 0.02
    assert calls.loc[calls["subset"] >= 2, "responder"].mean() > 0.2


@pytest.mark.warns(maybe=SHORT_RUN)
def test_noise_that_a_wells_subsets_share_is_reported_if_the_model_lacks_it():
    counts = Generator(shared_noise=0.4, subsets=10)(1)
    with pytest.warns(FitWarning, match="high or low in many subsets at once"):
        ppl_mix.fit(ResponderModel(counts, well_effect=False), seed=1, draws=500)


@pytest.mark.warns(maybe=ALL_ABOVE)
def test_empty_and_crowded_subsets_are_set_aside_and_listed():
    counts = ppl_mix.simulate_trial(20, subsets=2, seed=1)
    one = counts[counts["subset"] == "IFNg"]
    rare, crowded = (
        one.assign(subset="rare", count=one["stimulated"]),
        one.assign(subset="negative", count=one["total"] - 50),
    )
    model = ResponderModel(pd.concat([rare, counts, crowded]))
    assert "set aside, because no well has 3 cells: 'rare'" in str(model)
    result = ppl_mix.fit(model, seed=1)
    assert list(result.set_aside) == ["rare", "negative"]
    calls, alone = (
        result.responders(fisher=True),
        ppl_mix.fit(ResponderModel(counts), seed=1).responders(),
    )
    assert len(calls) == len(result.net_responses()) == 80
    assert (calls.loc[calls["subset"].isin(result.set_aside), "prob"] == 0).all()
    np.testing.assert_array_equal(
        calls.loc[~calls["subset"].isin(result.set_aside), "q_value"], alone["q_value"]
    )
    assert len(result.group_effects()) == len(result.scores()) == 40
    assert "4 subsets" in str(ResponderModel(pd.concat([rare, counts, crowded]), screen=False))


def test_defaults_follow_the_shape_of_the_table():
    few, many = (
        str(ResponderModel(ppl_mix.simulate_trial(n, subsets=k, seed=1)))
        for n, k in [(60, 6), (21, 255)]
    )
    assert "random='correlated', coupling='shared', effect='additive'" in few
    assert "random='independent', coupling='shared'" in many


def test_the_floor_on_a_response_holds_whatever_a_covariates_origin():
    counts = ppl_mix.simulate_trial(40, subsets=2, seed=1)
    counts["age"] = pd.factorize(counts["subject"])[0] % 30 * 1.0
    plain = ResponderModel(counts).spec
    young, old = (
        ResponderModel(
            counts.assign(age=counts["age"] + x), response="stimulated + stimulated:age"
        ).spec
        for x in (0, 2000)
    )
    np.testing.assert_allclose(young.coded.response, old.coded.response, atol=1e-9)
    np.testing.assert_allclose(young.priors["tau"].as_normal(), old.priors["tau"].as_normal())
    np.testing.assert_allclose(
        old.mean_size(old.priors["tau"].full("lower").clip(-99)),
        plain.priors["tau"].full("lower")[:, 0],
    )


@pytest.mark.warns("no stimulated cells", maybe=SHORT_RUN)
def test_a_subject_without_stimulated_cells_is_never_called():
    counts = fitted()[0]
    counts = counts[(counts["subject"] != "s01") | (counts["stimulated"] == 0)].copy()
    counts.loc[(counts["subject"] == "s02") & (counts["stimulated"] == 1), ["count", "total"]] = 0
    result = ppl_mix.fit(ResponderModel(counts), seed=1, draws=200)
    calls = result.responders(fdr=1.0).set_index("subject")
    assert not calls.loc[["s01", "s02"], "responder"].any() and calls["responder"].any()
    assert (calls.loc[["s01", "s02"], "q_value"] == 1.0).all()
    assert set(result.response_rates()["subjects"]) == {78}
    assert any("6 pairs of subject and subset have no stimulated" in x for x in result.warnings)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.assign(stimulated=1 - x["stimulated"]), "swapped"),
        (lambda x: pd.concat([x, x[x["subject"] == "s03"]]), "in the table twice"),
        (lambda x: x.assign(Stim=np.where(x["vaccine"], "Env", "SEB")), "use --by Stim"),
    ],
)
def test_slips_in_the_table_are_pointed_out(spoil, message):
    assert not table_warnings(fitted()[0], [])
    [found] = table_warnings(spoil(fitted()[0]), [])
    assert message in found
