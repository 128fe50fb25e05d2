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
from ppl_mix.options import KEYS
from tests.support import ROOT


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
        made_by_us = name in ("Comparison", "FitWarning", "InputError", "Study")
        made_by_us |= name.endswith(("Choice", "Diagnosis", "Explanation", "Fit", "Fits"))
        if name == "InverseWishart":
            yield described("InverseWishart.dist", each.dist)
            continue
        yield name if made_by_us else described(name, each)
        if inspect.isclass(each) and name != "AdaptiveMetropolis":
            own = {*vars(each), *inspect.get_annotations(each)} - {
                "family_name",
                "latent_names",
                "notes",
                "spec",
            }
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
    """A line that goes, or loses an argument, needs its upgrade step in CHANGELOG.md."""
    assert list(interface()) == (ROOT / "tests" / "public_interface.txt").read_text().splitlines()


@pytest.mark.proof
def test_a_plain_install_from_a_wheel_or_from_git_runs_a_whole_trial(tmp_path):
    # Bytecode is written as modules are imported, which is far less than all that is installed.
    unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "UV_COMPILE_BYTECODE")
    settings = {k: v for k, v in os.environ.items() if k not in unset}
    settings["NUMBA_CACHE_DIR"] = str(tmp_path / "kernels")

    def call(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    uv, python = [sys.executable, "-m", "uv"], tmp_path / "env" / "bin" / "python"
    call(*uv, "build", "--wheel", "--out-dir", "dist", ROOT)
    call(*uv, "venv", "--python", sys.executable, "env")
    sources, command = [*tmp_path.glob("dist/*.whl")], python.with_name("ppl-mix")
    sources += [f"git+{ROOT.as_uri()}"] * ((ROOT / ".git").exists() and bool(shutil.which("git")))
    for k, source in enumerate(sources):
        call(*uv, "pip", "install", "--python", python, "--reinstall-package", "ppl-mix", source)
        [package] = tmp_path.glob("env/lib/*/site-packages/ppl_mix")
        assert (package / "py.typed").exists()
        for path in package.rglob("*.py"):
            os.utime(path, (1e9, 1e9))  # or Numba would compile the same source a second time
        call(
            command,
            "simulate",
            "--lab-files",
            "--out",
            f"lab{k}",
            "--subjects",
            "10",
            "--seed",
            "1",
        )
        files = [f"lab{k}/plate1.csv", f"lab{k}/plate2.csv", "--samples", f"lab{k}/arms.csv"]
        files += ["--sample-pattern", "{subject} {visit}_{antigen}.fcs"]
        call(
            command,
            "fit",
            *files,
            "--known-negative",
            "visit=D0",
            "--out",
            f"out{k}",
            "--draws",
            "100",
            "--tune",
            "100",
        )
        report = (tmp_path / f"out{k}" / "report.html").read_text()
        assert "<figure" in report
        assert "Comparisons between arms" in report
    flags = ["--out", "other", "--scheduler", "tcp://127.0.0.1:1"]
    assert "[dask]" in call(command, "fit", *files, *flags, status=2)
    assert "[formats]" in call(
        command, "check", ROOT / "tests/fixtures/formats/counts.rds", status=2
    )
