"""Every example and command of the README, the manual and the notebooks runs."""

import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import ppl_mix
from tests.support import ROOT, data_file, run, started

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAB_FILES = {"g001_lab_export.csv", "tb_flowjo_wide.csv", "mimosa_layout.csv"}
# The commands are run in short, since other tests judge their results.
SHORT = ["--draws", 60, "--tune", 60, "--chains", 2]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(text):
    return [words for line in text.splitlines() if (words := shlex.split(line, comments=True))]


def every_command(start):
    found = [
        words for page in PAGES for kind, x in blocks(page) if kind == "sh" for words in commands(x)
    ]
    return [words for words in found if " ".join(words).startswith(start)]


def on_lab_file(words):
    return bool(LAB_FILES.intersection(words))


def run_command(words, stack):
    if words[0] == "dask":
        stack.enter_context(started(*words[:-1]))
    elif words[0] == "ppl-mix":
        short = {"fit": [*SHORT, "--detailed", 1], "compare": SHORT}.get(words[1], [])
        assert on_lab_file(words) or run(*words[1:], *short) == 0
    else:  # the tests below run these
        assert re.match(r"python3 -m venv|python -m (mkdocs|tests\.benchmarks)", " ".join(words))


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if re.search("^```python|^ppl-mix", x.read_text(), re.M)],
    ids=lambda x: x.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, names = str(probe.getsockname()[1]), {}
    with ExitStack() as stack:
        stack.callback(plt.close, "all")
        for kind, text in blocks(page):
            if kind == "python":
                exec(compile(text, page.name, "exec"), names)
            elif kind == "toml":
                (tmp_path / "model.toml").write_text(text)
            elif kind == "sh":
                for words in commands(text.replace("8786", port)):
                    run_command(words, stack)


@pytest.mark.long
@pytest.mark.parametrize(
    "words", list(filter(on_lab_file, every_command("ppl-mix"))), ids=lambda x: x[2]
)
def test_each_lab_file_goes_to_a_report_in_one_command(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("fit", data_file(words[2]), *words[3:], *SHORT, "--detailed", 1) == 0
    assert "subjects responded" in next(tmp_path.glob("*/report.html")).read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * ("nuts" in path.stem))
        for path in sorted(ROOT.glob("notebooks/*.ipynb"))
    ],
)
def test_the_notebooks_are_stored_with_their_output_and_run(path, tmp_path):
    book = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in book.cells if cell.cell_type == "code")
    nbclient.NotebookClient(book, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()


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
@pytest.mark.parametrize("words", every_command("python -m tests"), ids=lambda x: x[2])
def test_the_benchmarks_run(words):
    data_file("g001.csv")
    subprocess.run([sys.executable, *words[1:]], cwd=ROOT, check=True)
