"""A progress bar that appears only once a run has turned out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import Progress

_PATIENCE = 2.0  # seconds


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
