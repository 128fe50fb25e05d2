"""What a stranger installs, and the names that they may rely on."""

import inspect
import os
import shutil
import subprocess
import sys

import pytest

import ppl_mix
from ppl_mix.cli.arguments import make_parser
from ppl_mix.inference.model import Model
from ppl_mix.jobs.keys import KEYS
from ppl_mix.results.forwarders import Forwarders
from tests.support import ROOT

SHARED = {"Fit": [Forwarders]}


def described(name, member):
    if not callable(member):
        return name
    plain = [x.replace(annotation=x.empty) for x in inspect.signature(member).parameters.values()]
    return name + str(inspect.Signature(plain)).replace(
        repr(ppl_mix.ResponderModel), "ResponderModel"
    )


def interface():
    for name in sorted(set(ppl_mix.__all__) - {"plots"}):
        each = getattr(ppl_mix, name)
        made_by_us = name in ("Comparison", "FitWarning", "InputError") or name.endswith(
            ("Fit", "Fits")
        )
        if name == "InverseWishart":
            yield described("InverseWishart.dist", each.dist)
            continue
        yield name if made_by_us else described(name, each)
        if inspect.isclass(each) and name != "AdaptiveMetropolis":
            own = {
                x
                for kind in (each, *SHARED.get(name, ()))
                for x in [*vars(kind), *inspect.get_annotations(kind)]
            } - {"family_name", "latent_names", "notes", "spec"}
            own |= {"graph"} if issubclass(each, Model) else set()
            for member in sorted(x for x in own if x[0] != "_"):
                yield described(f"{name}.{member}", getattr(each, member, None))
    for name in ppl_mix.plots.__all__:
        yield described(f"plots.{name}", getattr(ppl_mix.plots, name))
    for command, parser in make_parser()._actions[-1].choices.items():
        yield from sorted(
            f"ppl-mix {command} {x}" for x in parser._option_string_actions if x != "-h"
        )
    yield from sorted(f"declaration key {key}" for key in KEYS)


def test_the_public_names_and_flags_are_those_that_were_promised():
    """A line may be added, or gain an optional argument. None may go."""
    assert list(interface()) == (ROOT / "tests" / "public_interface.txt").read_text().splitlines()


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_install_without_extras_runs_the_demo_and_writes_a_report(source, tmp_path):
    # Bytecode is written as modules are imported, which is far less than all that is installed.
    unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "UV_COMPILE_BYTECODE")
    settings = {k: v for k, v in os.environ.items() if k not in unset}

    def call(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    uv, python = [sys.executable, "-m", "uv"], tmp_path / "env" / "bin" / "python"
    if source == "wheel":
        call(*uv, "build", "--wheel", "--out-dir", "dist", ROOT)
        package = next(tmp_path.glob("dist/*.whl"))
    elif (ROOT / ".git").exists() and shutil.which("git"):
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git repository")
    call(*uv, "venv", "--python", sys.executable, "env")
    call(*uv, "pip", "install", "--python", python, package)
    assert list(tmp_path.glob("env/lib/*/site-packages/ppl_mix/py.typed"))
    command = python.with_name("ppl-mix")
    assert "The fit converged" in call(command, "demo")
    call(command, "simulate", "--out", "trial.csv", "--subjects", "30", "--subsets", "2")
    call(command, "fit", "trial.csv", "--out", "results")
    assert "<figure" in (tmp_path / "results" / "report.html").read_text()
    flags = ["--out", "other", "--scheduler", "tcp://127.0.0.1:1"]
    assert "[dask]" in call(command, "fit", "trial.csv", *flags, status=2)
