"""Each antigen is compared with its own controls, and different samples are never pooled."""

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError
from ppl_mix.data.roles import is_positive_control
from tests.trial.support import quiet_fit

BATCH = {"batch": "plate"}


def plates():
    """Gag's plate has thrice the background, and half of the subjects respond to Env."""
    rng = np.random.default_rng(0)
    rows = [
        (f"s{s}", plate, a, k, rng.poisson(b * high + 120 * (a == "Env" and s < 10)), 60000 + s)
        for s in range(20)
        for k, b in zip(("IFNg", "IL2"), 30 * np.exp(rng.normal(0, 0.4, 2)), strict=True)
        for plate, antigen, high in (("P1", "Env", 1), ("P2", "Gag", 3))
        for a in ("DMSO", antigen)
    ]
    names = ["subject", "plate", "antigen", "subset", "count", "total"]
    return ppl_mix.read_counts(pd.DataFrame(rows, columns=names))


@pytest.fixture(scope="module")
def fitted():
    return quiet_fit(ppl_mix.TrialModel(plates(), columns=BATCH), draws=300, tune=200, chains=2)


def test_a_well_is_called_against_the_controls_of_its_batch(fitted, tmp_path):
    calls = fitted.responders(by="antigen").query("responder")
    assert set(calls["antigen"]) == {"Env"} and set(calls["subject"]) == {
        f"s{k}" for k in range(10)
    }
    overall = fitted.responders(by=[])
    assert len(overall) == 20 and overall["responder"].sum() == 10
    fitted.save(tmp_path / "fit.nc")
    assert ppl_mix.load(tmp_path / "fit.nc").responders().equals(fitted.responders())


@pytest.mark.warns(maybe="has not converged")
def test_the_study_has_one_sample_for_all_batches_and_nets_within_each(fitted):
    plan = {"endpoints": ["IL2", "any"], "antigens": {"both": ["Env", "Gag"]}}
    study = ppl_mix.analyse(fitted, **plan)
    rates = study.rates.query("endpoint == 'any'")
    assert list(rates["subjects"]) == [20] * 3 and list(rates["responders"]) == [10, 0, 10]
    assert study.accounting["analysed"].tolist() == [20]
    wells = plates().query("subject == 's3' and subset == 'IL2' and plate == 'P2'")
    shares = (100 * wells["count"] / wells["total"]).groupby(wells["stimulated"]).mean()
    for source, more in ((fitted, {}), (plates(), {"columns": BATCH})):
        calls = ppl_mix.analyse(source, **plan, **more).calls
        own = calls.query("subject == 's3' and endpoint == 'IL2' and antigen == 'Gag'")
        assert own["net"].item() == pytest.approx(shares[1] - shares[0])


def test_an_evident_batch_is_taken_and_named():
    guessed, declared = (
        quiet_fit(ppl_mix.TrialModel(plates(), columns=columns), draws=20, tune=20, chains=2)
        for columns in (None, BATCH)
    )
    assert guessed.responders().equals(declared.responders())
    assert any("'plate' is taken for the batch" in each for each in guessed.warnings)


@pytest.mark.warns("lack control cells")
def test_a_well_whose_batch_has_no_control_is_accounted_for():
    counts = plates().query("not (subject == 's1' and plate == 'P2' and stimulated == 0)")
    study = ppl_mix.analyse(counts, columns=BATCH)
    left = study.accounting.query("entry == 'not analysed'")
    assert left[["subject", "antigen", "reason"]].values.tolist() == [
        ["s1", "Gag", "no usable control"]
    ]
    assert study.calls.query("subject == 's1'")["antigen"].unique().tolist() == ["Env"]


@pytest.mark.parametrize("name", ["Month", "VISITNUM", "site", "file"])
def test_a_column_of_well_positions_does_not_make_two_samples_one(name):
    levels = {"subject": range(10), name: [0, 6], "antigen": ["DMSO", "Env", "Gag"]}
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    table = table.assign(subset="IL2", count=30 + table.index, total=60_000 + table.index)
    counts = ppl_mix.read_counts(table.assign(Well=[f"A{k}" for k in table.index]))
    # None of these is a usual name for the visit, so nothing says what the column is.
    with pytest.raises(InputError, match=f"differ in {name!r}"):
        ppl_mix.TrialModel(counts)
    assert ppl_mix.TrialModel(counts, columns={"visit": name}).spec.structure.coded.shape[2] == 20


def test_positive_controls_are_known_by_their_whole_names():
    assert is_positive_control("Con A") and not is_positive_control("Con A", ["Con A", "Con B"])
    table = pd.DataFrame({"antigen": ["DMSO", "mito", "mitogen", "Mit1"], "count": [3, 9, 90, 9]})
    counts = ppl_mix.read_counts(table.assign(subject="a", subset="x", total=9000))
    assert ppl_mix.analyse(counts).calls["antigen"].tolist() == ["Mit1"]
