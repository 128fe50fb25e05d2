"""How kernels are compiled, and where the compiled code is kept.

With ``NUMBA_DISABLE_JIT=1`` the kernels run as plain Python, slowly, where a debugger can follow
them. This module overrides private parts of Numba's compiler, and ``tests/test_internals.py`` fails
with the version's number if a release changes them.
"""

import copy
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numba
import numpy as np
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.types.misc import unliteral
from numba.misc.appdirs import user_cache_dir

F = TypeVar("F", bound=Callable[..., Any])
_PYTHON = f"{sys.version_info.major}{sys.version_info.minor}"


@cache
def _cache_root() -> Path | None:
    """The first of the usual cache folders that can be written to."""
    own = Path(__file__).parent / "__pycache__"
    for folder in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), own, user_cache_dir("ppl_mix")]):
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return Path(folder)
    return None


@cache
def _fingerprint(module_name: str) -> str:
    """A digest of a module's source and of the kernel modules that it draws on.

    Numba only watches a function's own file, and would keep serving code that has an outdated
    callee compiled into it.
    """
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    used = {str(getattr(value, "__module__", "")) for value in vars(module).values()}
    for name in sorted(used - {module_name}):
        if name.startswith("ppl_mix."):
            digest.update(_fingerprint(name).encode())
    return digest.hexdigest()[:16]


class _Unfinished(JITCodeLibrary):
    """Code that is optimised and assembled only as a part of the entry that calls it.

    Numba does both again at every level of calls, which takes three times as long.
    """

    @property
    def codegen(self) -> Any:
        # There is no machine code to hand a Python environment to.
        detached = copy.copy(self._codegen)
        detached.set_env = lambda *_: None
        return detached

    def _optimize_functions(self, ll_module: Any) -> None:
        # Numba also sets up its passes for every function that is only declared.
        ll_module.data_layout = self._codegen._data_layout  # noqa: SLF001
        for function in ll_module.functions:
            if not function.is_declaration:
                manager, builder = self._codegen._function_pass_manager()  # noqa: SLF001
                manager.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.InlineInlinables,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _PartCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "part")
        # Kernels are plain loops, and Numba's other passes would double the time of the front end.
        manager = PassManager("part")
        for each in _PASSES:
            manager.add_pass(each, each.name())
        manager.finalize()
        return [manager]


_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "forceinline": False,
    "no_cfunc_wrapper": True,
}


def _kept(function: F, compiler: Callable[..., Any]) -> F:
    """Compile a function, and keep its code in a folder that is named after its sources."""
    if numba.config.DISABLE_JIT:
        # Compiled code lets numbers overflow without a word, and the random numbers rely on it.
        return cast(F, np.errstate(all="ignore")(function))
    root, previous = _cache_root(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = f"{root}/{_fingerprint(function.__module__)}"
    try:
        return cast(F, compiler(cache=root is not None)(function))
    finally:
        numba.config.CACHE_DIR = previous


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, so chains can run in threads."""
    return _kept(function, partial(numba.njit, nogil=True, **_OPTIONS))


@cache
def callback(function: F, signature: Any) -> F:
    """Compile a function that an entry takes as an argument, and need not be compiled anew for."""
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath")}
    return _kept(function, partial(numba.cfunc, signature, **options))


_ASIDE = """
import gc, pickle, sys
gc.disable()
sys.path[:] = pickle.load(sys.stdin.buffer)
from ppl_mix.numerics.jit import callback
callback(*pickle.load(sys.stdin.buffer))
"""


@contextmanager
def compiling_aside(function: Any, signature: Any) -> Iterator[None]:
    """Have another process compile a `callback` into the cache, while this one compiles the rest.

    If that fails, nothing is lost but time: the callback is then compiled when it is asked for.
    """
    root, helper = _cache_root(), None
    kept = f"{_fingerprint(function.__module__)}/*/*{function.__name__}*.py{_PYTHON}.nbi"
    if root and not numba.config.DISABLE_JIT and not any(root.glob(kept)):
        with suppress(OSError):
            quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            helper = subprocess.Popen(
                [sys.executable, "-P", "-c", _ASIDE], stdin=subprocess.PIPE, **quiet
            )
            with cast(IO[bytes], helper.stdin) as pipe:
                pipe.write(pickle.dumps(sys.path) + pickle.dumps((function, signature)))
    try:
        yield
        if helper:
            helper.wait()
    finally:
        if helper:
            helper.kill()
            helper.wait()


def _compile(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        return function
    # Without the runtime a kernel cannot allocate, and taking a row of an array is free.
    part = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
    compiled = numba.njit(**(_OPTIONS | part | options))(function)
    # Numba would compile a callee once more for every constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that only compiled code may call."""
    return _compile(function)


def inline(function: F) -> F:
    """Compile a scalar helper that disappears into its caller's loop, which can then vectorise."""
    return _compile(function, forceinline=True)


def selector(function: F) -> F:
    """Compile a helper that returns a view, which a kernel can only take by inlining it."""
    return _compile(function, inline="always")


def reduction(function: F) -> F:
    """Compile a read-only sum, whose terms may be regrouped into vector lanes."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})
