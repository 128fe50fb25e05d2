"""`diagnose` finds planted faults and names them, and leaves right models alone."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import ppl_mix
from ppl_mix import InputError, MixedModel
from ppl_mix.results.checking import ranks
from tests import misfits
from tests.mixed.support import quietly

pytestmark = pytest.mark.warns(maybe="singular|theta is infinite|Only one of")
OF_CELLS = {"plate", "trial", "one antigen"}  # whose tests are with those of their models


def first_flag(found):
    return next(iter(found.table.query("flagged")["check"]), None)


@pytest.mark.parametrize("fault", [x for x in misfits.FAULTS if x not in OF_CELLS])
def test_a_planted_fault_is_named_first(fault):
    named = (first_flag(misfits.diagnosed(misfits.faulty(fault, k), k)) for k in range(4))
    assert fault in named


def test_right_models_are_seldom_flagged():
    kinds = [x for x in misfits.RIGHT if x not in OF_CELLS]
    flags = [first_flag(misfits.diagnosed(misfits.right(x, 1), 1)) for x in kinds]
    assert sum(map(bool, flags)) <= stats.binom.isf(1e-3, len(kinds), 0.05)


def test_residuals_are_the_distribution_function_in_the_order_of_the_table():
    table, level = misfits.grouped(rng := np.random.default_rng(1))
    table = table.assign(y=rng.normal(level)).sample(frac=1.0, random_state=1)
    fit = ppl_mix.fit(MixedModel("y ~ x + (1 | g)", table), "ml")
    spread = np.sqrt(fit.estimates["Sigma"].item() + fit.estimates["sigma"].item() ** 2)
    exact = stats.norm.cdf(table["y"], fit.predict(group_effects=False), spread)
    found = fit.diagnose(seed=1).residuals
    assert found.index.equals(table.index)
    assert np.abs(found - exact).max() < 5 * 0.5 / 500**0.5


def test_ties_are_broken_uniformly():
    rng = np.random.default_rng(1)
    residuals = ranks.uniform(ranks.normal_scores(rng, rng.poisson(0.3, (101, 2000)) * 1.0))[0]
    assert stats.kstest(residuals, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("size", [2000, 300_000])
def test_a_table_of_frequencies_is_checked_as_its_rows_would_be(size, monkeypatch):
    monkeypatch.setattr("ppl_mix.mixed.checks._MOST_ROWS", 3000)
    counts = pd.Series(np.random.default_rng(1).poisson(2.0, size), name="y").value_counts()
    model = MixedModel("y ~ 1", counts.reset_index(), "poisson", weights="count")
    found = ppl_mix.fit(model, "ml").diagnose(seed=1)
    assert len(found.residuals) == len(counts)
    spread = found.table.set_index("check").loc["dispersion"]
    assert spread["lower"] - 0.1 < spread["observed"] < spread["upper"] + 0.1


def test_a_loaded_fit_has_the_same_diagnosis_and_its_report_says_so(tmp_path):
    (fit := ppl_mix.fit(misfits.faulty("zeros", 1), "ml")).save(tmp_path / "fit.nc")
    found = ppl_mix.load(tmp_path / "fit.nc").diagnose(seed=1)
    pd.testing.assert_frame_equal(found.table, fit.diagnose(seed=1).table)
    assert "more zeros than the model expects (23%, against" in repr(found)
    ppl_mix.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "more zeros" in page
    assert "passed its checks" not in page


def test_a_mixture_with_too_few_components():
    y = np.random.default_rng(1).normal(np.repeat([0.0, 4.0, 8.0], 70))
    assert first_flag(misfits.diagnosed(ppl_mix.FiniteMixture(y, components=2), 1)) == "classes"


@pytest.mark.proof
def test_a_graph_of_the_users_own(tmp_path, compiled_graphs):
    table, level = misfits.grouped(rng := np.random.default_rng(1))
    fits = []
    for y in [rng.poisson(np.exp(1.3 + level) * x) for x in (1.0, rng.gamma(2.0, 0.5, 240))]:
        with pm.Model() as graph:
            u = pm.Normal("u", pm.Normal("level"), pm.HalfNormal("spread"), shape=40)
            slopes = pm.Normal("slopes", shape=2)
            mean = u[table["g"]] + slopes[0] * pm.Data("x", table["x"])
            pm.Poisson(
                "y", np.exp(mean + slopes[1] * (table["kind"] == "b").to_numpy()), observed=y
            )
        fits.append(quietly(graph, "ml", latent=["u"]))
    assert [first_flag(fit.diagnose(seed=1)) for fit in fits] == [None, "dispersion"]
    fits[0].save(tmp_path / "fit.nc")
    with pytest.raises(InputError, match="does not hold your graph"):
        ppl_mix.load(tmp_path / "fit.nc").diagnose()
