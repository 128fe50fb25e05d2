"""Run chains side by side in threads, in steps short enough to report on and to interrupt."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any

import numpy as np

from ppl_mix.steps.engine import Engine, Labelled

# Between two looks at the stop flag: the work in rough nanoseconds, and the sweeps of tuning.
_STEP_WORK, _TUNING_SWEEPS = 3e7, 100
_FIRST_BATCH, _MOST_BATCHES = 25, 12  # the first is in sweeps


class Batches:
    """The probabilities of response in successive stretches of one chain.

    The stretches grow with the run, or a probability that mixes slowly would seem precise.
    """

    def __init__(self) -> None:
        self.length = _FIRST_BATCH
        self.ends: list[tuple[Any, Any]] = [(0, 0.0)]  # the states so far, and the sums over them

    def due(self, sweeps: int) -> bool:
        """Tell whether a stretch is complete after so many sweeps."""
        return sweeps >= self.length * len(self.ends)

    def add(self, means: np.ndarray, weights: np.ndarray | int) -> None:
        """End a stretch, given the means so far and the numbers of states that they are over."""
        self.ends.append((weights, means * weights))
        if len(self.ends) > _MOST_BATCHES:
            self.ends, self.length = self.ends[::2], 2 * self.length

    def stretches(self) -> list[tuple[Any, np.ndarray]]:
        """Return each stretch's weights and sums."""
        return [(b - a, y - x) for (a, x), (b, y) in pairwise(self.ends)]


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
            self.latent.append(self.engine.latent())
        if self.engine.has_probabilities and self.batches.due(self.sweeps):
            self.batches.add(self.engine.probabilities(), self.engine.weights(self.sweeps))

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


def probability_errors(runs: list[Run], cautious: bool = False) -> np.ndarray:
    """Estimate the Monte Carlo error of each probability of response, by batch means.

    If `cautious`, allow for the error of that estimate, as the variance of Student's t does. It is
    large where a few stretches outweigh the others.
    """
    parts = [each for run in runs for each in run.batches.stretches()]
    if len(parts) < 2:
        return np.full(1, np.nan)
    weight = sum(weights for weights, _ in parts)
    overall = sum(sums for _, sums in parts) / weight
    between = sum((sums - weights * overall) ** 2 for weights, sums in parts)
    # This equals the number of stretches if they weigh the same.
    effective = weight**2 / sum(weights**2 for weights, _ in parts)
    freedom = np.maximum(effective - 3.0, 0.01) if cautious else effective - 1.0
    return np.ravel(np.sqrt(between * effective / freedom) / weight)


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
