"""Tell the user why there is a wait: a line while compiling, and a bar once a run is long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib.util import find_spec
from typing import Any

from numba.core.event import Listener, install_listener
from rich.console import Console
from rich.progress import Progress

_PATIENCE = 2.0  # seconds
_COMPILING = "Compiling for this machine, which is needed only once."


def shown(wanted: bool) -> bool:
    """Whether to draw a bar: not into a file or a pipe, nor in a notebook without widgets."""
    console = Console(stderr=True)
    return wanted and (bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal)


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Callable[[str, float], None]]:
    """Give a function that takes what is being done and the share of it that is done."""
    bar = Progress(console=Console(stderr=True), transient=True, disable=not shown(wanted))
    task, begun = bar.add_task("", total=1.0), time.monotonic()

    def report(description: str, share: float) -> None:
        if time.monotonic() - begun > _PATIENCE:
            bar.start()
        bar.update(task, description=description, completed=share)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()


def _is_ours(event: Any) -> bool:
    return str(event.data["dispatcher"].py_func.__module__).startswith("ppl_mix.")


class _CompilerWatch(Listener):
    """Says that kernels are being compiled: on one changing line in a terminal, and else once."""

    def __init__(self) -> None:
        self.depth, self.count, self.begun = 0, 0, time.monotonic()
        self.live = Console(stderr=True).is_terminal

    def on_start(self, event: Any) -> None:
        if not _is_ours(event):
            return
        self.depth, self.count = self.depth + 1, self.count + 1
        if self.live:
            line = f"{_COMPILING} {self.count} functions, {time.monotonic() - self.begun:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        elif self.count == 1:
            print(_COMPILING, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        if _is_ours(event):
            self.depth -= 1
            if self.live and not self.depth:
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def compiler_notice(wanted: bool) -> AbstractContextManager[Any]:
    """Make a context in which the user is told of any wait for the compiler."""
    return install_listener("numba:compile", _CompilerWatch()) if wanted else nullcontext()
