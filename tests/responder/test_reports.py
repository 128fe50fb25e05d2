"""What a fit of the responder model reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppl_mix
from ppl_mix import InputError, ResponderModel
from ppl_mix.cli.main import main
from tests.benchmarks.generators import Generator
from tests.responder.support import fitted
from tests.support import SHORT_RUN, auc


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
