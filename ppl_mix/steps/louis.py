"""An E-step's outcome from Markov chain draws, by Louis's identity."""

import numpy as np

from ppl_mix.steps.em import BURN_IN, Expectation
from ppl_mix.steps.exact import as_expectation

_FORGETTING, _BATCHES = 0.7, 10


class PooledInformation:
    """The observed information. Late iterates are close together, so their E-steps pool it."""

    def __init__(self) -> None:
        self.observed: np.ndarray | float = 0.0
        self._weight = 0.0
        self._batches: list[np.ndarray] = []

    def _split(
        self, score: np.ndarray, complete: np.ndarray, batches: np.ndarray | None = None
    ) -> Expectation:
        split = as_expectation(score, complete)
        curvature = split.curvature - (1.0 - 1e-9) * split.missing
        return Expectation(score, curvature, curvature - self.observed, batches=batches)

    def expectation(self, scores: np.ndarray, complete: np.ndarray, iteration: int) -> Expectation:
        """Add an E-step's scores [draw, parameter], and its mean negative Hessian."""
        self._weight = (iteration > BURN_IN) * _FORGETTING * self._weight + len(scores)
        latest = complete - np.cov(scores, rowvar=False)
        self.observed += len(scores) / self._weight * (latest - self.observed)
        return self._split(scores.mean(axis=0), complete)

    def at_the_estimate(self, scores: np.ndarray, hessians: np.ndarray) -> Expectation:
        """Add one of the last E-steps, which count alike. The Hessians are evenly spaced."""
        score, count = scores.mean(axis=0), min(_BATCHES, len(hessians))
        parts = np.array_split(scores - score, count), np.array_split(hessians, count)
        for centred, complete in zip(*parts, strict=True):
            self._batches.append(complete.mean(axis=0) - centred.T @ centred / len(centred))
        self.observed = np.mean(self._batches, axis=0)
        return self._split(score, hessians.mean(axis=0), np.array(self._batches))
