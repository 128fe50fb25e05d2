"""An E-step's outcome from Markov chain draws, by Louis's identity."""

import numpy as np

from ppl_mix.steps.em import BURN_IN, Expectation
from ppl_mix.steps.exact import as_expectation

_FORGETTING = 0.7


class PooledInformation:
    """The observed information. Late iterates are close together, so their E-steps pool it."""

    def __init__(self) -> None:
        self.observed: np.ndarray | float = 0.0
        self._weight = 0.0

    def expectation(self, scores: np.ndarray, complete: np.ndarray, iteration: int) -> Expectation:
        """Add an E-step's scores [draw, parameter], and its mean negative Hessian."""
        self._weight = (iteration > BURN_IN) * _FORGETTING * self._weight + len(scores)
        latest = complete - np.cov(scores, rowvar=False)
        self.observed += len(scores) / self._weight * (latest - self.observed)
        split = as_expectation(scores[-1], complete)
        curvature = split.curvature - (1.0 - 1e-9) * split.missing
        return Expectation(scores.mean(axis=0), curvature, curvature - self.observed)
