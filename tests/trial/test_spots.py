"""ELISpot: counts of spots in their own unit, of which some are only lower bounds."""

import numba
import numpy as np
import pytest
from scipy import stats

import ppl_mix
from ppl_mix.trial.kernels.bounds import log_at_least
from tests.benchmarks.generators import elispot
from tests.trial.support import quiet_fit


def test_the_chance_of_at_least_a_bound_is_scipys():
    rng, ours = np.random.default_rng(1), numba.njit(lambda a, b, c: log_at_least(a, b, c))
    for bound, mean, shape in np.exp(rng.uniform([0, -1, -1], [7, 8, 6], (300, 3))):
        exact = stats.nbinom.logsf(np.floor(bound) - 1, shape, shape / (shape + mean))
        if exact > -600:
            assert ours(np.floor(bound), mean, shape) == pytest.approx(exact, 1e-6, 1e-8)


def dense_plate():
    table = elispot(1, subjects=20, antigens=2, wild=0.0)
    table.loc[(table["subject"] == 0) & (table["antigen"] == "pool 1"), "spots"] = "TNTC"
    table.loc[(table["subject"] == 1) & (table["antigen"] == "medium"), "spots"] = "TNTC"
    return table


@pytest.mark.warns(maybe="has not converged")
def test_a_dense_well_responds_and_nothing_is_called_over_a_dense_control(tmp_path):
    counts = ppl_mix.read_counts(dense_plate(), upper_limit=500)
    fit = quiet_fit(ppl_mix.TrialModel(counts), draws=200, tune=200, chains=2)
    study = ppl_mix.analyse(fit)
    calls = study.calls.set_index(["subject", "antigen"])
    control = counts.query("subject == '0' and stimulated == 0")["count"].mean()
    assert calls.loc[("0", "pool 1"), ["responder", "censored"]].all()
    assert calls.loc[("0", "pool 1"), "net"] == pytest.approx(500 - control)
    assert "1" not in calls.index and "lower bounds" in " ".join(study.notes)
    study.write(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "spots per well" in page and "percentage of the parent" not in page
    with pytest.raises(ppl_mix.InputError, match="only a lower bound"):
        ppl_mix.ResponderModel(counts)


def test_nets_are_per_million_cells_where_the_cells_are_given():
    table = elispot(2, subjects=5, antigens=1)
    per_well, per_million = (
        ppl_mix.analyse(ppl_mix.read_counts(x)).calls["net"]
        for x in (table, table.assign(cells=250_000))
    )
    np.testing.assert_allclose(per_million, 4 * per_well)
