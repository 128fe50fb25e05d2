"""The private parts of our dependencies that we lean on. A failure names the version at fault."""

import dataclasses
import errno
import inspect
import os
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from operator import attrgetter

import numba
import numpy as np
import pytest
from numba.core.event import install_timer

import ppl_mix
from ppl_mix.numerics import jit, parts
from ppl_mix.numerics.lanes import every, sum_of
from tests.support import ROOT

pytestmark = pytest.mark.everywhere
PRIVATE = [
    ("numba.core.codegen", "JITCodeLibrary._optimize_final_module", ["self"]),
    ("numba.core.codegen", "JITCodeLibrary._finalize_final_module", ["self"]),
    ("numba.core.codegen", "JITCodeLibrary._finalize_dynamic_globals", ["self"]),
    ("numba.core.codegen", "JITCPUCodegen.set_env", ["self", "env_name", "env"]),
    ("numba.core.codegen", "JITCodeLibrary._optimize_functions", ["self", "ll_module"]),
    ("numba.core.codegen", "JITCPUCodegen._function_pass_manager", ["self"]),
    ("numba.core.caching", "FunctionCache.load_overload", ["self", "sig", "target_context"]),
    ("numba.core.caching", "FunctionCache.save_overload", ["self", "sig", "data"]),
    ("numba.core.ccallback", "CFunc", ["pyfunc", "sig", "locals", "options"]),
    ("numba.core.compiler", "Compiler.define_pipelines", ["self"]),
    ("numba.core.dispatcher", "Dispatcher.get_call_template", ["self", "args", "kws"]),
    ("numba.core.imputils", "impl_ret_borrowed", ["ctx", "builder", "retty", "ret"]),
    ("numba.core.cgutils", "alloca_once_value", ["builder", "value"]),
    ("pymc.distributions.transforms", "_default_transform", ["op", "rv"]),
    ("pymc.sampling.mcmc", "assign_step_methods", ["model", "step"]),
    ("pymc.sampling.mcmc", "instantiate_steppers", ["model", "steps", "selected_steps"]),
    ("pymc.step_methods.state", "dataclass_state", []),
    ("pytensor.link.numba.dispatch.random", "numba_core_rv_funcify", ["op", "node"]),
]


def changed(package, what):
    return f"{package} {version(package)} has changed {what}, which ppl_mix relies on"


@pytest.mark.parametrize(("module", "name", "arguments"), PRIVATE)
def test_the_private_names_are_as_we_know_them(module, name, arguments):
    message = changed(module.split(".")[0], f"{module}.{name}")
    try:
        found = list(inspect.signature(attrgetter(name)(import_module(module))).parameters)
    except (ImportError, AttributeError):
        pytest.fail(message)
    assert found[: len(arguments)] == arguments, message


def test_nutpie_takes_our_starting_points():
    fields = dataclasses.fields(import_module("nutpie.compile_pymc").CompiledPyMCModel)
    assert "initial_point_func" in [x.name for x in fields], changed("nutpie", "its model's fields")


def test_a_kernel_is_compiled_once_as_a_part_of_its_caller():
    @jit.kernel
    def add(x, k):
        x[0] += k

    @numba.njit
    def whole(x):
        add(x, 1)
        add(x, 2)

    x, seconds = np.zeros(1), []
    with install_timer("numba:compiler_lock", seconds.append):
        whole(x)
    assert x[0] == 3, changed("numba", "how libraries are linked")
    assert len(add.signatures) == 1, changed("numba", "the typing of constants")
    assert isinstance(add.overloads[add.signatures[0]].library, parts._Unfinished), changed(
        "numba", "its pipelines"
    )
    assert sum(seconds) > 0, changed("numba", "the event of its compiler's lock")


def test_an_unknown_release_of_numba_gets_plain_njit(monkeypatch):
    monkeypatch.setattr(numba, "__version__", "1.0.0")

    @jit.kernel
    def add(x):
        x[0] += sum_of(every(2.0))

    numba.njit(lambda x: add(x))(x := np.zeros(1))
    assert x[0] == 32
    assert not isinstance(add.overloads[add.signatures[0]].library, parts._Unfinished)


def test_a_module_that_supplies_only_constants_renews_the_cache(tmp_path, monkeypatch):
    from ppl_mix.trial import classes
    from ppl_mix.trial.kernels import sweep

    before = jit._fingerprint(sweep.__name__)
    (tmp_path / "classes.py").write_text("STRAY = 0.5")
    with monkeypatch.context() as patch:
        patch.setattr(classes, "__file__", tmp_path / "classes.py")
        jit._fingerprint.cache_clear()
        after = jit._fingerprint(sweep.__name__)
    jit._fingerprint.cache_clear()
    assert before == jit._fingerprint(sweep.__name__) != after


def double(x):
    return 2 * x


def from_the_cache():
    """Call a new kernel, and tell whether it could be read from the disk."""
    compiled = jit.entry(double)
    assert compiled(2) == 4
    return bool(compiled.stats.cache_hits)


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_is_compiled_again_and_then_mended(files, kept, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert [from_the_cache(), from_the_cache()] == [False, True], changed("numba", "its cache")
    [path] = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert [from_the_cache(), from_the_cache()] == [False, True]


def test_a_cache_that_cannot_be_written_costs_only_the_compiling(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "replace", fail)
    assert [from_the_cache(), from_the_cache()] == [False, False]


SHORT_FIT = """
import warnings, ppl_mix
warnings.simplefilter("ignore")
model = ppl_mix.ResponderModel(ppl_mix.simulate_trial(9, subsets=2, seed=1))
estimate = ppl_mix.fit(model, seed=1, draws=4, tune=2, chains=1).summary()["estimate"].sum()
"""


def test_without_the_compiler_the_kernels_make_the_same_draws():
    command = [sys.executable, "-c", SHORT_FIT + "print(estimate)"]
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    plain = subprocess.check_output(command, env=settings, cwd=ROOT, text=True)
    exec(SHORT_FIT, names := {"ppl_mix": ppl_mix})
    assert float(plain) == pytest.approx(names["estimate"], rel=1e-6)
