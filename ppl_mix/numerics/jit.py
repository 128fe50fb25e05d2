"""How kernels are compiled, and where the compiled code is kept.

With ``NUMBA_DISABLE_JIT=1`` the kernels run as plain Python, slowly, where a debugger can follow
them. With a release of Numba that we have not tested, they are compiled by plain ``njit``, which is
slower to compile and to run.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.misc.appdirs import user_cache_dir

F = TypeVar("F", bound=Callable[..., Any])
_TESTED = (0, 62), (0, 68)  # the first and the last such release
_IMPORT = re.compile(r"^from (ppl_mix[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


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


class _Cache(FunctionCache):
    """Compiled code on disk. If it cannot be read or written, that costs only the compiling."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # it reads the index first, which may still be damaged
            super().save_overload(signature, compiled)


def _cache_of(function: Callable[..., Any]) -> Any:
    """Keep a function's code in the first usual place that can be written to, under its sources."""
    own, previous = Path(__file__).parent / "__pycache__", numba.config.CACHE_DIR
    for root in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), own, user_cache_dir("ppl_mix")]):
        numba.config.CACHE_DIR = folder = str(Path(root, _fingerprint(function.__module__)))
        try:
            # Numba passes over a folder that it cannot write to, and raises if none is left.
            with suppress(RuntimeError):
                if (found := _Cache(function)).cache_path.startswith(folder):
                    return found
        finally:
            numba.config.CACHE_DIR = previous
    return NullCache()


def _uncompiled(function: F) -> F:
    # Compiled code lets numbers overflow without a word, and the random numbers rely on it.
    return cast(F, np.errstate(all="ignore")(function))


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, so chains can run in threads."""
    if numba.config.DISABLE_JIT:
        return _uncompiled(function)
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = _cache_of(function)  # noqa: SLF001
    return cast(F, compiled)


@cache
def callback(function: F, signature: Any) -> F:
    """Compile a function that an entry takes as an argument, and need not be compiled anew for."""
    if numba.config.DISABLE_JIT:
        return _uncompiled(function)
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath")}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
    compiled._cache = _cache_of(function)  # noqa: SLF001
    compiled.compile()
    compiled._numba_type_ = numba.typeof(compiled)
    return cast(F, compiled)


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
