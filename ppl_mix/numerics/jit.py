"""How kernels are compiled, and where the compiled code is kept.

With ``NUMBA_DISABLE_JIT=1`` the kernels run as plain Python, slowly, where a debugger can follow
them. With a release of Numba that we have not tested, they are compiled by plain ``njit``, which is
slower to compile and to run.
"""

import hashlib
import os
import pickle
import re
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
from numba.misc.appdirs import user_cache_dir

F = TypeVar("F", bound=Callable[..., Any])
_TESTED = (0, 62), (0, 68)  # the first and the last such release
_IMPORT = re.compile(r"^from (ppl_mix[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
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


def _is_tested(version: str) -> bool:
    """Tell whether `parts` is known to work with this release of Numba."""
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    return _TESTED[0] <= release <= _TESTED[1]


@cache
def _fingerprint(module_name: str) -> str:
    """A digest of a module's source and of all our modules that it imports at its top.

    Numba only watches a function's own file, and would keep serving code that has an outdated
    callee or constant compiled into it.
    """
    source = Path(str(sys.modules[module_name].__file__)).read_bytes()
    digest, used = hashlib.sha256(source), set()
    for home, names in _IMPORT.findall(source.decode()):
        used |= {home, *(f"{home}.{name}" for name in re.findall(r"\w+", names))}
    for name in sorted((used - {module_name}) & sys.modules.keys()):
        if not hasattr(sys.modules[name], "__path__"):
            digest.update(_fingerprint(name).encode())
    return digest.hexdigest()[:16]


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
    if not _is_tested(numba.__version__):
        return cast(F, numba.njit(**(_OPTIONS | options))(function))
    from ppl_mix.numerics.parts import compile_part

    return cast(F, compile_part(function, _OPTIONS | options))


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
