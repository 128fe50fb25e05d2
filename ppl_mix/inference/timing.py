"""The time that a fit takes, apart from the time spent compiling its kernels."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core.event import Listener, install_listener

from ppl_mix.results.fit import Fit


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


class _CompilerClock(Listener):
    """Measures on both clocks, since on a busy machine they run at different rates."""

    def __init__(self) -> None:
        self.depth, self.seconds = 0, np.zeros(2)

    def on_start(self, event: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            self.seconds -= _clocks()

    def on_end(self, event: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += _clocks()


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Give a dictionary that afterwards has the seconds of compiling, of running, and of CPU."""
    times: dict[str, float] = {}
    begun, compiler = _clocks(), _CompilerClock()
    with install_listener("numba:compiler_lock", compiler):
        yield times
    run, cpu = _clocks() - begun - compiler.seconds
    times.update(
        compile_seconds=float(compiler.seconds[0]), run_seconds=float(run), cpu_seconds=float(cpu)
    )


def timed(run: Callable[[], Fit]) -> Fit:
    """Make a fit, and record the time that it took, unless it has done so itself."""
    with stopwatch() as times:
        fit = run()
    fit.info = times | fit.info
    return fit
