"""The default responder model: its choices, its reports and its checks."""

import functools

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix import FitWarning, InputError, ResponderModel
from ppl_mix.assay.table_checks import table_warnings
from ppl_mix.cli.main import main
from tests.benchmarks.accuracy import REAL_GROUPS
from tests.benchmarks.generators import Generator
from tests.quadrature import assert_at_maximum, maximum
from tests.support import ALL_ABOVE, AT_AN_EDGE, MISFIT, SHORT_RUN, auc, data_file, logit_model


@functools.cache
def fitted():
    counts = ppl_mix.simulate_trial(80, subsets=3, vaccinees=0.7, seed=1)
    counts["subset"] = counts["subset"].map({"CD154": "A+B+", "IFNg": "A+B-", "IL2": "A-B+"})
    return counts, ppl_mix.fit(ResponderModel(counts), seed=1)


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


def one_subset_likelihood(counts, additive, overdispersed):
    """By a grid over the background and the response's size. theta is in the order of a summary."""
    y, n = (counts[name].to_numpy().reshape(-1, 2, 1, 1) for name in ("count", "total"))
    u, sizes = (
        np.arange(-12.5, -4.5, 0.1)[:, None],
        np.arange(-14, -2.5, 0.15 if overdispersed else 0.04),
    )

    @functools.lru_cache(8)
    def wells(sigma, shift):
        raised = np.logaddexp(u, sizes + np.logaddexp(0, u)) if additive else u + shift
        if not overdispersed:
            return [
                stats.binom.pmf(y[:, j], n[:, j], special.expit(x))
                for j, x in [(0, u), (1, u), (1, raised)]
            ]
        return [
            stats.betabinom.pmf(y[:, j], n[:, j], sigma**-2, np.exp(-x) / sigma**2)
            for j, x in [(0, u), (1, u), (1, raised)]
        ]

    def log_likelihood(theta):
        beta, tau, variance, *scales, pi = theta
        control, idle, raised = wells(overdispersed and scales[-1], not additive and tau)
        weights = special.softmax(-0.5 * ((sizes - tau) / scales[0]) ** 2) if additive else [1.0]
        stimulated = (1 - pi) * idle[..., 0] + pi * raised @ weights
        law = 0.1 * stats.norm.pdf(u[:, 0], beta, np.sqrt(variance))
        return np.log((control[..., 0] * stimulated) @ law).sum()

    return log_likelihood


@pytest.mark.proof
@pytest.mark.parametrize(
    ("effect", "overdispersion"), [("additive", True), ("additive", False), ("logit", True)]
)
def test_em_finds_the_quadrature_maximum(effect, overdispersion):
    options = {"effect": effect, "overdispersion": overdispersion, "level": "subject"}
    counts = Generator(
        100,
        1,
        0.7,
        30_000,
        "lognormal",
        scale=4,
        strength=1.2 * (effect == "additive"),
        noise=0.4 * overdispersion,
    )(3)
    result = ppl_mix.fit(ResponderModel(counts, **options), "mcem", seed=1)
    likelihood, summary = (
        one_subset_likelihood(counts, effect == "additive", overdispersion),
        result.summary(),
    )
    assert_at_maximum(
        result, *maximum(likelihood, summary["estimate"].to_numpy(), summary["se"].to_numpy())
    )


@pytest.mark.proof
@pytest.mark.warns(maybe=AT_AN_EDGE)
def test_em_fits_the_default_model():
    counts, sampled = fitted()
    result = ppl_mix.fit(ResponderModel(counts), "mcem", seed=1)
    assert result.converged
    assert (result.responders()["prob"] - sampled.responders()["prob"]).abs().mean() < 0.06
    assert (
        np.corrcoef(*(each.net_responses()["estimate"] for each in (result, sampled)))[0, 1] > 0.99
    )


@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_subject_likelihood_is_the_integral():
    counts = ppl_mix.simulate_trial(30, subsets=1, level="subject", seed=3)
    result = ppl_mix.fit(ResponderModel(counts, level="subject"), seed=1, draws=500)
    found, exact = result.subject_log_likelihood(), one_subset_likelihood(counts, True, True)
    for draw in (0, 50):
        theta = [each[0, draw].item() for each in found.posterior.data_vars.values()]
        assert found.log_likelihood["count"][0, draw].sum() == pytest.approx(exact(theta), abs=0.5)


@pytest.mark.proof
def test_the_joint_and_the_separate_integral_agree():
    counts = fitted()[0]
    diagonal = ppl_mix.InverseWishart.dist(1e7, 0.6e7 * np.eye(3))
    joint = ppl_mix.fit(ResponderModel(counts, priors={"Sigma": diagonal}), seed=1, chains=1)
    apart = joint.subject_log_likelihood().log_likelihood["count"].sum("subject").mean()
    joint.info["declaration"]["random"] = "independent"
    assert joint.subject_log_likelihood().log_likelihood["count"].sum(
        "subject"
    ).mean() == pytest.approx(apart, abs=1.0)


@pytest.mark.proof
@pytest.mark.warns(maybe=f"{MISFIT}|Pareto")
def test_loo_prefers_the_model_that_made_the_data():
    counts, default = fitted()
    plain = ppl_mix.fit(logit_model(counts), seed=1, draws=500)
    both = {"default": default.subject_log_likelihood(), "logit": plain.subject_log_likelihood()}
    assert az.compare(both).index[0] == "default"
    assert any("more dispersed" in each for each in plain.warnings)
    assert not default.warnings


@pytest.mark.warns(maybe=SHORT_RUN)
def test_noise_that_a_wells_subsets_share_is_reported_if_the_model_lacks_it():
    counts = Generator(shared_noise=0.4, subsets=10)(1)
    with pytest.warns(FitWarning, match="high or low in many subsets at once"):
        ppl_mix.fit(ResponderModel(counts, well_effect=False), seed=1, draws=500)


def test_replicates_follow_the_ising_prior():
    counts, result = fitted()
    data = result.posterior_predictive(seed=1)
    new = data.posterior_predictive["count"].to_numpy().reshape(-1, len(counts))
    np.testing.assert_array_equal(data.observed_data["count"], counts["count"])

    def raised_everywhere(count):
        rates = ((count + 1) / counts["total"].to_numpy()).reshape(-1, 80, 3, 2)
        return (rates[..., 1] > 2 * rates[..., 0]).all(axis=2).mean(axis=1)

    lower, upper = np.quantile(raised_everywhere(new), [0.005, 0.995])
    assert lower <= raised_everywhere(counts["count"].to_numpy()).item() <= upper
    # Replicates are of new subjects, so they do not follow each observed one.
    assert (
        abs(
            np.corrcoef(
                new.mean(axis=0)[::6] / counts["total"][::6],
                counts["count"][::6] / counts["total"][::6],
            )[0, 1]
        )
        < 0.5
    )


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


def test_net_responses_are_in_percent_of_parent_cells():
    net = fitted()[1].net_responses().join(fitted()[1].responders()["prob"])
    sure, none = net[net["prob"] > 0.999], net[net["prob"] < 0.02]
    assert sure["observed"].between(sure["lower"], sure["upper"]).mean() > 0.9
    assert (none["lower"] == 0).all()
    count, total = fitted()[0][["count", "total"]].to_numpy()[:2].T
    assert net["observed"][0] == pytest.approx(100 * np.diff(count / total).item())


def test_response_rates_and_their_differences():
    counts, result = fitted()
    rates, truth = (
        result.response_rates("vaccine"),
        counts.groupby(["vaccine", "subset"])["truth"].mean(),
    )
    rates = rates.set_index(["arm", "subset"])
    assert (truth.loc[1] - rates.loc[1, "estimate"]).abs().max() < 0.15
    assert list(rates.loc[(1, "(any)"), ["subjects"]]) == [56]
    # The pooled share of responders must not leak into the placebo arm, where nobody responds.
    assert rates.loc[0, "estimate"].max() < 0.1
    assert rates.loc[0, "lower"].max() < 0.01
    # Even with every z known, a rate from 56 subjects would be this uncertain.
    assert (rates.loc[1, "upper"] - rates.loc[1, "lower"])[:3].min() > 0.18
    gaps = result.rate_differences("vaccine").set_index("subset")
    np.testing.assert_allclose(
        gaps["estimate"], rates.loc[1, "estimate"] - rates.loc[0, "estimate"]
    )
    assert (gaps["lower"] > 0).all()
    assert len(result.response_rates()) == 4
    with pytest.raises(InputError, match="not a subject-level column"):
        result.response_rates("truth")


def test_scores_network_and_fisher():
    counts, result = fitted()
    scores, prob = result.scores(), result.responders()["prob"].to_numpy().reshape(80, 3)
    np.testing.assert_allclose(scores["estimate"], np.r_[prob.mean(axis=1), prob @ [4, 1, 1] / 6])
    assert scores["estimate"].between(scores["lower"], scores["upper"]).all()
    network = result.coupling_network()
    true = np.corrcoef(counts["truth"].to_numpy()[::2].reshape(80, 3).T)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(network["correlation"], true, atol=0.25)
    assert (network["gamma"] == result.estimates["gamma"].item()).all()
    count, total = counts[["count", "total"]].to_numpy()[:2].T
    exact = stats.fisher_exact(np.transpose([count, total - count])[::-1], "greater").pvalue
    assert result.responders(fisher=True)["fisher_p"][0] == pytest.approx(exact)


def test_roc_and_fdr_curves():
    prob, truth = [0.99, 0.9, 0.9, 0.5, 0.1], [1, 1, 0, 1, 0]
    curve, area = ppl_mix.roc(prob, truth)
    assert area == pytest.approx(auc(prob, truth))
    assert list(curve["false_positive_rate"]) == [0, 0, 0.5, 0.5, 1]
    table = ppl_mix.fdr_curve(prob, truth, [0.005, 0.05, 0.1])
    np.testing.assert_allclose(
        table[["calls", "realised", "power"]], [[0, 0, 0], [1, 0, 1 / 3], [3, 1 / 3, 2 / 3]]
    )
    for bad in ([1, 1, 1, 1, 1], [1, 0], [1, 0, 2, 0, 1]):
        with pytest.raises(InputError):
            ppl_mix.roc(prob, bad)


def test_the_command_writes_the_reports(tmp_path):
    fitted()[0].to_csv(tmp_path / "trial.csv", index=False)
    flags = ["--out", str(tmp_path), "--arm", "vaccine", "--level", "subset"]
    assert main(["fit", str(tmp_path / "trial.csv"), *flags]) == 0
    rows = {"net_responses": 240, "rates": 8, "rate_differences": 4, "scores": 160, "network": 3}
    assert {name: len(pd.read_csv(tmp_path / f"{name}.csv")) for name in rows} == rows
    assert "fisher_responder" in pd.read_csv(tmp_path / "responders.csv")


@pytest.mark.warns(maybe=SHORT_RUN)
def test_replicates_have_no_responses_where_the_prior_has_none():
    counts = Generator(responders=0, noise=0)(1)
    new = ppl_mix.fit(ResponderModel(counts), seed=1, draws=300).posterior_predictive(seed=1)
    rates = new.posterior_predictive["count"].mean(["chain", "draw"]).to_numpy() / counts["total"]
    assert rates[1::2].mean() < 1.1 * rates[::2].mean()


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
