"""Run chains side by side in threads, in steps short enough to report on and to interrupt."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np

from ppl_mix.steps.engine import Engine, Labelled

# Between two looks at the stop flag: the work in rough nanoseconds, and the sweeps of tuning.
_STEP_WORK, _TUNING_SWEEPS = 3e7, 100


class Run:
    """One chain and what it has drawn. Per-subject variables are kept every `stride` draws."""

    def __init__(self, engine: Engine, stride: int, everything: bool) -> None:
        self.engine, self.stride, self.everything = engine, stride, everything
        self.blocks: list[np.ndarray] = []
        self.latent: list[Labelled] = []
        self.kept = 0
        self.left = 0

    def advance(self, thin: int, tuning: bool) -> None:
        """Take one short step. Its length does not depend on timing, so seeds repeat."""
        most = _TUNING_SWEEPS // thin if tuning else self.stride - self.kept % self.stride
        draws = min(self.left, max(min(most, int(_STEP_WORK / (thin * self.engine.cost))), 1))
        block = self.engine.run(draws, thin, tuning)
        self.left -= draws
        if not tuning:
            self.keep(block)

    def keep(self, block: np.ndarray) -> None:
        """Add the draws that led to the engine's present state."""
        self.blocks.append(block)
        self.kept += len(block)
        if self.kept % self.stride == 0:
            self.latent.append(self.engine.kept(self.everything))

    def halve(self) -> None:
        """Keep every second draw."""
        self.blocks = [np.concatenate(self.blocks)[1::2]]
        self.latent = self.latent[1::2]
        self.kept //= 2


def run_all(
    runs: list[Run],
    draws: int,
    thin: int,
    tuning: bool,
    cores: int,
    report: Callable[[float], None],
) -> None:
    """Advance every chain by `draws`. On Ctrl-C the chains are left whole, and about level."""
    stop = threading.Event()

    def work(share: list[Run]) -> None:
        while not stop.is_set() and any(run.left for run in share):
            for run in share:
                run.advance(thin, tuning)

    for run in runs:
        run.left = draws
    workers = min(cores, len(runs))
    with ThreadPoolExecutor(workers) as pool:
        try:
            jobs = [pool.submit(work, runs[k::workers]) for k in range(workers)]
            while not all(job.done() for job in jobs):
                for job in wait(jobs, 0.1, FIRST_EXCEPTION).done:
                    job.result()
                report(1.0 - sum(run.left for run in runs) / max(draws * len(runs), 1))
            for job in jobs:
                job.result()
        finally:
            stop.set()
