"""An E-step's outcome from Markov chain draws, by Louis's identity.

The missing information is the covariance of the complete-data score. Where the latent variables
fall into independent groups, it is the sum of the groups' own. The products between groups, whose
mean is zero, would be nearly all of the noise.
"""

import numpy as np

from ppl_mix.steps.em import BURN_IN, Batches, Expectation
from ppl_mix.steps.exact import as_expectation

_FORGETTING, _BATCHES = 0.7, 10


def _deviations(by_group: np.ndarray) -> np.ndarray:
    """Centre each group's scores, and scale them so that their mean square is unbiased."""
    return (by_group - by_group.mean(axis=0)) / np.sqrt(1.0 - 1.0 / len(by_group))


def _missing(deviations: np.ndarray) -> np.ndarray:
    rows = deviations.reshape(-1, deviations.shape[2])
    return rows.T @ rows / len(deviations)


class PooledInformation:
    """The observed information. Late iterates are close together, so their E-steps pool it."""

    def __init__(self) -> None:
        self.observed: np.ndarray | float = 0.0
        self._weight = 0.0
        # Of the last E-steps: each batch's score, Hessian and spread, and each step's mean scores.
        self._batches: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._means: list[np.ndarray] = []

    def _split(
        self, score: np.ndarray, complete: np.ndarray, batches: Batches | None = None
    ) -> Expectation:
        split = as_expectation(score, complete)
        curvature = split.curvature - (1.0 - 1e-9) * split.missing
        return Expectation(score, curvature, curvature - self.observed, batches=batches)

    def expectation(
        self, score: np.ndarray, complete: np.ndarray, by_group: np.ndarray, iteration: int
    ) -> Expectation:
        """Add an E-step's mean score and negative Hessian, with scores [draw, group, parameter]."""
        self._batches, self._means = [], []
        self._weight = (iteration > BURN_IN) * _FORGETTING * self._weight + len(by_group)
        latest = complete - _missing(_deviations(by_group))
        self.observed += len(by_group) / self._weight * (latest - self.observed)
        return self._split(score, complete)

    def at_the_estimate(
        self, scores: np.ndarray, hessians: np.ndarray, by_group: np.ndarray
    ) -> Expectation:
        """Add one of the last E-steps, which count alike. All draws are evenly spaced."""
        count = min(_BATCHES, len(hessians))
        self._means.append(means := by_group.mean(axis=0))
        parts = (np.array_split(x, count) for x in (scores, hessians, by_group - means))
        for own, complete, deviations in zip(*parts, strict=True):
            self._batches.append((own.mean(axis=0), complete.mean(axis=0), _missing(deviations)))
        scores, hessians, within = map(np.array, zip(*self._batches, strict=True))
        # A chain's mean varies more than that of independent draws, which only several steps show.
        if len(self._means) > 1:
            between = _missing(_deviations(np.array(self._means)))
        else:
            between = within.mean(axis=0) / (len(by_group) - 1)
        batches = Batches(scores, hessians - within - between)
        self.observed = batches.information.mean(axis=0)
        return self._split(scores.mean(axis=0), hessians.mean(axis=0), batches)
