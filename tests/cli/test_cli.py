import subprocess
import sys
import warnings

import pandas as pd
import pytest

from tests.support import auc, data_file, logit_trial, run

LOGIT_FLAGS = ["--effect", "logit", "--no-overdispersion"]


@pytest.fixture
def two_antigens(tmp_path):
    parts = [logit_trial(20, 2, seed=k).assign(antigen=a) for k, a in enumerate(["Env", "=Gag"])]
    pd.concat(parts).to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


def test_help_loads_nothing_heavy():
    code = "import sys, ppl_mix.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_demo(capsys):
    assert run("demo") == 0
    assert "The fit converged" in capsys.readouterr().out


def test_simulate_then_fit(tmp_path):
    path = tmp_path / "trial.csv"
    assert run("simulate", "--out", path, "--subjects", 60, "--subsets", 3, "--seed", 1) == 0
    assert run("simulate", "--out", path) == 2
    assert run("fit", path, "--out", tmp_path / "out", "--seed", 1) == 0
    table = pd.read_csv(path).query("stimulated == 1")
    assert (
        table.groupby("subject")["truth"].max() == table.groupby("subject")["vaccine"].max()
    ).all()
    calls = pd.read_csv(tmp_path / "out" / "responders.csv").merge(table)
    assert auc(calls["prob"], calls["truth"]) > 0.85


@pytest.mark.proof
def test_a_groups_result_does_not_depend_on_the_others(two_antigens, tmp_path):
    pd.read_csv(two_antigens).query("antigen != 'Env'").to_csv(tmp_path / "one.csv", index=False)
    for name, path in [("both", two_antigens), ("one", tmp_path / "one.csv")]:
        assert run("fit", path, "--by", "antigen", "--out", tmp_path / name, "--seed", 3) == 0
    for name in ("responders", "subjects", "summary"):
        both, one = (pd.read_csv(tmp_path / out / f"{name}.csv") for out in ("both", "one"))
        assert both.columns[0] == "antigen"
        assert both[both["antigen"] == "'=Gag"].reset_index(drop=True).equals(one)


def test_one_failed_group_loses_no_other(two_antigens, tmp_path, capsys):
    table = pd.read_csv(two_antigens).query("antigen == 'Env' or stimulated == 1")
    table.to_csv(two_antigens, index=False)
    assert run("fit", two_antigens, "--by", "antigen", "--out", tmp_path / "out") == 1
    assert "antigen==Gag: The table has no control" in capsys.readouterr().err
    assert len(pd.read_csv(tmp_path / "out" / "responders.csv")) == 40
    assert list(pd.read_csv(tmp_path / "out" / "fits.csv")["converged"]) == [True, False]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--level", "subject"], "--by antigen"),
        (["--by", "antigne"], "Did you mean 'antigen'"),
        (["--level", "cell"], "invalid choice"),
        (["--by", "antigen", "--method", "magic"], "magic"),
        (["--fdr", "5"], "between 0 and 1"),
    ],
)
def test_bad_input_exits_2_in_one_line(two_antigens, tmp_path, capsys, flags, message):
    assert run("fit", two_antigens, "--out", tmp_path / "out", *flags) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_results_are_not_overwritten_unasked(two_antigens, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    command = ["fit", two_antigens, "--replicates", "--out", tmp_path, "--draws", 50]
    assert run(*command) == 2
    assert (tmp_path / "summary.csv").read_text() == "mine"
    assert run(*command, "--overwrite") == 0


@pytest.mark.slow
def test_the_real_trial_under_the_logit_shift(tmp_path):
    path = data_file("g001.csv")
    flags = ["--by", "antigen,parent", "--seed", 1, "--draws", 1000, "--detailed", 1, *LOGIT_FLAGS]
    assert run("fit", path, "--out", tmp_path, *flags) == 0
    calls = pd.read_csv(tmp_path / "responders.csv")
    assert calls.groupby(["antigen", "parent"]).ngroups == 10
    score = (
        calls.query("antigen == 'eOD-GT8' and parent == 'CD4'").groupby("subject")["prob"].mean()
    )
    assert auc(score, pd.read_csv(path).groupby("subject")["vaccine"].max()[score.index]) >= 0.90


def test_strict_exits_3_only_when_a_fit_did_not_converge(two_antigens, tmp_path):
    command = ["fit", two_antigens, "--by", "antigen", "--seed", 1, "--detailed", 0, "--overwrite"]
    assert run(*command, "--out", tmp_path / "a", "--draws", 8) == 0
    assert run(*command, "--out", tmp_path / "a", "--draws", 8, "--strict") == 3
    assert run(*command, "--out", tmp_path / "a", "--strict") == 0


def test_a_dependencys_notice_is_not_shown_as_ours(tmp_path, monkeypatch, capsys):
    def noisy(arguments):
        warnings.warn("ArviZ is undergoing a major refactor", FutureWarning, stacklevel=1)
        warnings.warn("ours", stacklevel=1)
        return 0

    monkeypatch.setattr("ppl_mix.cli.simulate.run", noisy)
    assert run("simulate", "--out", tmp_path / "trial.csv") == 0
    assert capsys.readouterr().err == "ppl-mix: warning: ours\n"
