"""Gates that are unions of other gates, as labs export them."""

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import TrialModel
from ppl_mix.assay.unions import Union, find_unions
from tests.benchmarks.generators import overlapping_gates
from tests.support import run
from tests.trial.support import quiet_fit

SHORT = {"draws": 100, "tune": 100, "chains": 1}
BOTH = np.array([[10.0, 8.0, 15.0], [3.0, 0.0, 3.0], [0.0, 40.0, 40.0]])


@pytest.mark.parametrize(
    "names",
    [
        ("IFNg", "IL2", "IFNg_or_IL2"),
        ("IFNg+", "IL2+", "IFN-g and/or IL-2"),
        ("IFNg+", "IL2+", "IL2+ OR IFNg+"),
        ("IFNg+", "IL2+", "IFNg+orIL2+"),
        ("IFN-\u03b3", "IL-2", "IFN-gamma|IL-2"),
        ("ifng", "il2", "IFNg.or.IL2"),
        ("IFNg", "IL2", "IFNg/IL2"),
        ("IFNg", "IL2", "IFNgorIL2"),
        ("CD4 IFNg", "CD4 IL2", "CD4 IFNg or IL2"),
        ("/S/L/CD4+/IFNg+", "/S/L/CD4+/IL2+", "/S/L/CD4+/IFNg\\IL2"),
        ("154+", "TNF", "CD40L or TNFa"),
        ("CD4+/IFNg+", "CD4+/IL2+", "CD4+/IFNg+ or IL2+"),
    ],
)
def test_a_union_is_recognised_in_any_spelling(names):
    assert find_unions(names, BOTH) == {2: Union([0, 1], [])}


def test_other_gates_are_not_unions():
    assert not find_unions(["Perforin", "CCR7", "ROR"], BOTH)
    assert not find_unions(["TNFa", "IL4", "IFNg or IL2"], BOTH)
    # Here the counts show that the slash means "and".
    assert not find_unions(["IFNg", "IL2", "IFNg/IL2"], np.array([[10.0, 8, 3], [9, 30, 2]]))
    assert not find_unions(["IFNg+IL2+", "IFNg+IL2-", "IFNg-IL2+"], BOTH)
    # Gates that hold only some of its cells, or some of them twice, cannot speak for a gate.
    assert not find_unions(["IFNg+IL2+", "TNFa", "IFNg or IL2"], BOTH)
    assert not find_unions(["IFNg+IL2+", "IFNg+TNFa+", "IFNg+"], BOTH)


def test_unions_of_boolean_subsets_and_of_other_unions():
    boolean = np.array([[4.0, 6, 9, 10, 19], [1, 0, 30, 1, 31]])
    names = ["IFNg+IL2+", "IFNg+IL2-", "IFNg-IL2+", "IFNg+", "IFNg or IL2"]
    assert find_unions(names, boolean) == {3: Union([0, 1], []), 4: Union([0, 1, 2], [])}
    names = ["IFNg or IL2", "CD154", "IFNg or IL2 or CD154"]
    assert find_unions(names, BOTH) == {2: Union([0, 1], [])}
    assert find_unions(["IFNg", "TNFa", "IFNg, IL2 or TNFa"], BOTH) == {2: Union([0, 1], ["IL2"])}


def test_a_union_is_not_tested_in_a_sample_that_lacks_all_its_parts():
    table = overlapping_gates(1).query("subject < 10 and (subject > 1 or subset == 'IFNg or IL2')")
    result = quiet_fit(TrialModel(table), **SHORT)
    assert (result.response_rates()["subjects"] == 8).all()
    assert any("none of its parts in '0', '1'" in x for x in result.warnings)


def test_a_union_adds_no_evidence_and_has_the_probability_that_a_part_responds():
    table = overlapping_gates(1).query("subject < 20")
    singles = table[~table["subset"].str.contains(" or ")]
    whole, parts = (quiet_fit(TrialModel(x), keep_latent=True, **SHORT) for x in (table, singles))
    calls = whole.responders()
    own = calls[~calls.pop("union")].reset_index(drop=True)
    pd.testing.assert_frame_equal(own, parts.responders())
    pd.testing.assert_frame_equal(whole.subjects(), parts.subjects())
    pd.testing.assert_frame_equal(whole.response_rates(), parts.response_rates())
    prob = calls.pivot(index=["subject", "antigen"], columns="subset", values="prob")
    block = whole.responders(by=["antigen"])["prob"].to_numpy()
    assert prob["IFNg or IL2 or CD154"].to_numpy() == pytest.approx(block)
    z = whole.datasets["latent"]["z"].sel(feature=["IFNg", "IL2"]).any("feature")
    # Given the state, the draws of z are independent.
    assert np.abs(z.mean(["chain", "draw"]).data.ravel() - prob["IFNg or IL2"]).max() < 5 * 0.05
    assert (prob["IFNg or IL2"] >= prob[["IFNg", "IL2"]].max(axis=1) - 1e-6).all()
    assert calls.query("subset == 'IFNg or IL2'")["responder"].sum() > 3


def test_a_union_alone_is_an_ordinary_subset():
    table = overlapping_gates(1).query("subject < 20 and subset == 'IFNg or IL2'")
    calls = quiet_fit(TrialModel(table), **SHORT).responders()
    assert "union" not in calls and calls["responder"].sum() > 3


def test_what_check_finds_odd_the_fit_and_the_report_repeat(tmp_path, capsys):
    table = overlapping_gates(1).query("subject < 12 and subset != 'CD154'")
    table = table.query("subject != 3 or antigen != 1")
    table = table.assign(antigen=table["antigen"].map({-1: "DMSO", 0: "Env", 1: "Gag", 2: "Pol"}))
    table.assign(arm=np.where(table["subject"], "a", None)).to_csv(tmp_path / "t.csv", index=False)
    assert run("check", tmp_path / "t.csv", "--arm", "arm") == 0
    odd = [x.strip() for x in capsys.readouterr().out.partition("What is odd:\n")[2].splitlines()]
    assert any("has no gate for 'CD154'" in x for x in odd) and len(odd) == 3
    flags = "--arm", "arm", "--out", tmp_path, "--draws", 10, "--tune", 10, "--chains", 1
    assert run("fit", tmp_path / "t.csv", *flags) == 0
    said = "".join(capsys.readouterr())
    page = (tmp_path / "report.html").read_text().replace("&#39;", "'")
    assert all(x in said and x in page for x in odd)
    assert "is a union of others" in said and "is a union of others" in page


def test_a_model_of_one_antigen_warns_of_unions():
    table = overlapping_gates(1).query("subject < 12 and antigen < 1").drop(columns="antigen")
    result = quiet_fit(ppl_mix.ResponderModel(table), draws=4, tune=0, chains=1)
    assert any("'IFNg or IL2'" in x and "overlap" in x for x in result.warnings)
