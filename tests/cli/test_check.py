"""``ppl-mix check``, and a lab's files from there to the report."""

import subprocess
import sys

import pandas as pd
import pytest

import ppl_mix
from tests.support import grouped_table, run

FILES = ["plate1.csv", "plate2.csv", "--sample-pattern", "{subject} {visit}_{antigen}.fcs"]


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("simulate", "--lab-files", "--out", ".", "--subjects", 12, "--seed", 1) == 0
    capsys.readouterr()


def test_it_shows_the_design_and_what_is_odd(capsys):
    plate = pd.read_csv("plate1.csv")
    plate[~plate["Sample"].str.contains("002 D28_Gag|003 D0_neg")].to_csv("plate1.csv", index=False)
    pd.read_csv("arms.csv", dtype=str).replace("012", "099").to_csv("arms.csv", index=False)
    assert run("check", *FILES, "--samples", "arms.csv", "--known-negative", "visit=D0") == 0
    facts, odd = " ".join(capsys.readouterr().out.split()).split("What is odd:")
    assert "visit negctrl1 negctrl2 Env Gag SEB D0 11 11 12 12 12 D28 12 12 12 11 12" in facts
    for part in ["markers 'IFNg', 'IL2'", "12 are declared", "(missing) (1 subject)"]:
        assert part in facts
    for part in ["'012'", "'099'", "'003 / D0'", "'Gag' well with cells for '002 / D28'", "failed"]:
        assert part in odd


def _pasted(plate):
    first, other = (plate["Sample"].str.contains(f"00{k} D0") for k in (1, 4))
    plate.loc[other, plate.columns[1:]] = plate.loc[first].iloc[:, 1:].to_numpy()
    return plate


def _with_a_sum(plate):
    return plate.assign(**{"CD4+/IFNg+ | Freq. of Parent": plate.iloc[:, 2]})


@pytest.mark.parametrize(
    ("slip", "flags", "said"),
    [
        (lambda x: x.replace("(00[12]) D0", r"\1 Day0", regex=True), [], "two spellings of one"),
        (
            lambda x: x.replace("4 D28_Env", "4 D28_EnvB", regex=True),
            [],
            "only 1 of the 24 samples",
        ),
        (lambda x: x.replace("SEB", "CMV", regex=True), [], "If it is a positive control"),
        (lambda x: x.replace("negctrl2", "negctl2", regex=True), [], "like a control's"),
        (_pasted, [], "'001 / D0', '004 / D0' have the very same counts"),
        (_with_a_sum, [], "'IFNg+' seem to overlap"),
        (lambda x: x, ["--known-negative", "visit=D28"], "Were the right samples declared"),
    ],
)
def test_a_labs_slips_are_pointed_out_and_only_then(slip, flags, said, capsys):
    assert run("check", *FILES, "--known-negative", "visit=D0") == 0
    assert said not in capsys.readouterr().out
    for name in FILES[:2]:
        slip(pd.read_csv(name)).to_csv(name, index=False)
    assert run("check", *FILES, *flags) == 0
    assert said in capsys.readouterr().out


def test_it_imports_no_model_and_writes_nothing(tmp_path):
    before = set(tmp_path.iterdir())
    code = (
        f"import sys; from ppl_mix.cli.main import main; assert main({['check', *FILES]}) == 0; "
        "assert not sys.modules.keys() & {'numba', 'pymc', 'xarray', 'scipy', 'matplotlib'}"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--known-negative", "visit=day0"], "no row has 'day0'"),
        (["--level", "subject"], "differ in"),
        (["--arm", "visit"], "varies within"),
    ],
)
def test_it_refuses_what_a_fit_would_refuse(flags, message, capsys):
    assert run("check", *FILES, *flags) == 2
    said = capsys.readouterr()
    assert "Layout flowjo" in said.out
    assert message in said.err


def test_groups_and_mixed_models(capsys):
    assert run("check", *FILES, "--by", "parent") == 0
    assert capsys.readouterr().out.count("Subjects with a well") == 2
    grouped_table().assign(x=lambda t: t["x"].where(t.index > 1)).to_csv("g.csv", index=False)
    assert run("check", "g.csv", "--formula", "y ~ x + kind + (1 | g)") == 0
    said = capsys.readouterr().out
    assert "'g' has 12 levels" in said
    assert "'x' is missing in 2 rows" in said


def test_a_run_on_several_files_records_them_all_and_notices_new_arms(tmp_path, capsys):
    short = ["--out", "out", "--draws", 20, "--tune", 20, "--chains", 2, "--detailed", 0]
    assert run("fit", *FILES, "--samples", "arms.csv", *short) == 0
    assert set(pd.read_csv("out/rates.csv")["arm"]) == {"placebo", "vaccine"}
    declared = ppl_mix.Declaration.load("out/declaration.toml")
    assert declared["record"]["file"] == ["plate1.csv", "plate2.csv", "arms.csv"]
    assert ppl_mix.load("out/fits/fit.nc").counts.equals(declared.read(FILES[:2]))
    assert (
        run("fit", *FILES[:2], "--model", "out/declaration.toml", "--out", "out", "--detailed", 0)
        == 0
    )
    (tmp_path / "arms.csv").write_text(
        (tmp_path / "arms.csv").read_text().replace("placebo", "saline")
    )
    assert run("fit", *FILES, "--samples", "arms.csv", *short) == 2
    assert "another input file" in capsys.readouterr().err
