"""Run chains side by side in threads, in steps short enough to report on and to interrupt."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_mix.steps.engine import Engine, Labelled

# Between two looks at the stop flag: the work in rough nanoseconds, and the sweeps of tuning.
_STEP_WORK, _TUNING_SWEEPS = 3e7, 100
_BATCH = 48  # draws


@dataclass
class Batches:
    """The probabilities of response in successive stretches of one chain."""

    count: int = 0
    sweeps: int = 0
    sums: Any = 0.0
    squares: Any = 0.0  # of each stretch's mean, times its length

    def add(self, means: np.ndarray, sweeps: int) -> None:
        """End a stretch, given the means over all `sweeps` so far."""
        self.squares += (means * sweeps - self.sums) ** 2 / (sweeps - self.sweeps)
        self.count, self.sweeps, self.sums = self.count + 1, sweeps, means * sweeps


class Run:
    """One chain and what it has drawn. Per-subject variables are kept every `stride` draws."""

    def __init__(self, engine: Engine, stride: int, everything: bool) -> None:
        self.engine, self.stride, self.everything = engine, stride, everything
        self.left = 0
        self._clear()

    def _clear(self) -> None:
        self.blocks: list[np.ndarray] = []
        self.latent: list[Labelled] = []
        self.kept = self.sweeps = 0
        self.batches = Batches()

    def restart(self) -> None:
        """Forget all draws, which then count as warm-up."""
        self._clear()
        self.engine.run(0, 1, True)

    @property
    def draws(self) -> np.ndarray:
        """The rows that have been kept."""
        return np.concatenate(self.blocks)

    def advance(self, thin: int, tuning: bool) -> None:
        """Take one short step. Its length does not depend on timing, so seeds repeat."""
        most = _TUNING_SWEEPS // thin if tuning else self.stride - self.kept % self.stride
        draws = min(self.left, max(min(most, int(_STEP_WORK / (thin * self.engine.cost))), 1))
        block = self.engine.run(draws, thin, tuning)
        self.left -= draws
        if tuning:
            self.blocks.append(block)
        else:
            self.keep(block, thin)

    def keep(self, block: np.ndarray, thin: int = 1) -> None:
        """Add the draws that led to the engine's present state."""
        self.blocks.append(block)
        self.kept += len(block)
        self.sweeps += len(block) * thin
        if self.kept % self.stride == 0:
            self.latent.append(self.engine.kept(self.everything))
        if self.engine.has_probabilities and self.sweeps - self.batches.sweeps >= _BATCH * thin:
            self.batches.add(self.engine.averages()["prob"][1], self.sweeps)

    def halve(self) -> None:
        """Keep every second draw."""
        self.blocks, self.kept = [self.draws[1::2]], self.kept // 2
        if self.stride % 2 or self.stride > self.kept:
            self.latent = self.latent[1::2]
        else:
            self.stride //= 2

    def limit_latent(self, most: float) -> None:
        """Keep every second draw of the per-subject variables, if there are too many."""
        if len(self.latent) > most and not self.everything:
            self.latent, self.stride = self.latent[1::2], 2 * self.stride


def probability_error(runs: list[Run]) -> float:
    """Estimate the largest Monte Carlo error of a probability of response, by batch means."""
    parts = [run.batches for run in runs]
    count, sweeps = sum(each.count for each in parts), sum(each.sweeps for each in parts)
    if count < 2:
        return math.nan
    between = sum(x.squares for x in parts) - sum(x.sums for x in parts) ** 2 / sweeps
    return float(np.sqrt(np.max(between, initial=0.0) / ((count - 1) * sweeps)))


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
    for k, run in enumerate(runs):
        run.engine.threads = (cores + k % workers) // workers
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
