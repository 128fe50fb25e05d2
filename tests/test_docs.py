"""Every example of the README, the manual and the notebooks runs, and prints what is shown."""

import shlex
import subprocess
import sys

import nbclient
import nbformat
import pytest

import ppl_mix
from tests.manual import PAGES, R_PAGE, assert_as_shown, every_command
from tests.support import ROOT, data_file, run

NOTEBOOK_MARKS = dict.fromkeys(
    ["2_linear_mixed_models", "3_em_and_data_augmentation", "7_g001_report"], pytest.mark.proof
)


@pytest.mark.proof
def test_a_reader_can_follow_every_page_in_order_in_one_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        if page != R_PAGE:
            assert_as_shown(page)


@pytest.mark.proof
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("g001_lab_export.csv", "--by antigen,parent --arm treat"),
        ("tb_flowjo_wide.csv", "--arm GROUP"),
        ("mimosa_layout.csv", "--negative NSUB --by ANTIGEN,TCELLSUBSET"),
    ],
)
def test_each_lab_file_goes_to_a_report_in_one_command(name, flags, tmp_path):
    short = ["--draws", 60, "--tune", 60, "--chains", 2, "--detailed", 1, "--out", tmp_path]
    assert run("fit", data_file(name), *flags.split(), *short) == 0
    assert "Response rates" in (tmp_path / "report.html").read_text()


@pytest.mark.proof
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("megapool_flowjo.csv", "--column-pattern {parent}.{subset}...Count"),
        ("g001_epitopes_export.csv.gz", "--batch plate,runnum --draws 60 --tune 60 --chains 2"),
        ("malaria.csv.gz", "--batch control_group --draws 60 --tune 60 --chains 2"),
        ("elispot.csv", "--visit condition --strict"),
    ],
)
def test_other_labs_files_go_to_a_trials_report_in_one_command(name, flags, tmp_path):
    assert run("fit", data_file(name), *flags.split(), "--seed", 1, "--out", tmp_path) == 0
    assert "Response rates" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=NOTEBOOK_MARKS.get(path.stem, pytest.mark.slow))
        for path in sorted(ROOT.glob("notebooks/*.ipynb"))
    ],
)
def test_the_notebooks_run(path, tmp_path, monkeypatch):
    book = nbformat.read(path, 4)
    if "rv144" in path.stem:
        monkeypatch.setenv("RV144", str(data_file("rv144.csv")))
        monkeypatch.setenv("RV144_OUTCOMES", str(data_file("rv144_outcomes.csv")))
    if "g001" in path.stem:
        monkeypatch.setenv("G001", str(data_file("g001_lab_export.csv")))
    nbclient.NotebookClient(book, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()


def test_the_notebooks_are_stored_with_their_output():
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = nbformat.read(path, 4).cells
        assert all(cell.execution_count for cell in cells if cell.cell_type == "code"), path.name


def test_the_manual_builds_without_warnings_and_has_every_public_name(tmp_path):
    [words] = every_command("python -m mkdocs")
    subprocess.run([sys.executable, *words[1:], "--site-dir", tmp_path], cwd=ROOT, check=True)
    reference = (tmp_path / "reference" / "index.html").read_text()
    names = {*ppl_mix.__all__, *(f"plots.{x}" for x in ppl_mix.plots.__all__)} - {"__version__"}
    assert [name for name in names if f'id="ppl_mix.{name}"' not in reference] == []


@pytest.mark.slow
@pytest.mark.parametrize("words", every_command("python3 -m venv"), ids=["demo", "tests"])
def test_the_set_up_commands_work_in_a_fresh_clone(words, tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
    line = shlex.join(words).replace("'&&'", "&&")
    subprocess.run(line, shell=True, cwd=tmp_path / "clone", check=True)


@pytest.mark.slow
@pytest.mark.parametrize("words", every_command("python -m tests.benchmarks"), ids=lambda x: x[2])
def test_the_benchmarks_run(words):
    data_file("g001.csv")
    subprocess.run([sys.executable, *words[1:]], cwd=ROOT, check=True)
