"""The Ising parameters by pseudo-likelihood: a logistic regression of each z on the others.

The two regressions that a coupling appears in share it. Parameters are eta, then gamma in the order
of ``np.triu_indices``.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import squareform
from scipy.special import expit

FIELD_BOUND, COUPLING_BOUND = 12.0, 4.0
_PATH = np.geomspace(0.9, 0.03, 12)
_EBIC_WEIGHT = 0.25


class PseudoLikelihood:
    """For rows of indicators that stand for `subjects` subjects in all."""

    def __init__(self, z: np.ndarray, subjects: int, hurdle: bool = False) -> None:
        packed = np.ascontiguousarray(np.packbits(z.astype(bool), axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, times = np.unique(keys, return_index=True, return_counts=True)
        self.z, self.weight = z[first].astype(float), times[:, None] * (subjects / len(z))
        if hurdle:
            # The Ising conditional of a subset holds only where some other subset responds.
            self.weight = self.weight * (self.z.sum(axis=1, keepdims=True) > self.z)
        self.subjects, self.size = subjects, z.shape[1]
        self.pairs = np.triu_indices(self.size, 1)

    def _log_odds(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[: self.size] + self.z @ squareform(parameters[self.size :])

    def value_and_score(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The log pseudo-likelihood and its gradient."""
        log_odds = self._log_odds(parameters)
        residual = self.weight * (self.z - expit(log_odds))
        products = self.z.T @ residual
        value = (self.weight * (self.z * log_odds - np.logaddexp(0.0, log_odds))).sum()
        return value, np.r_[residual.sum(axis=0), (products + products.T)[self.pairs]]

    def curvature(self, parameters: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The negative Hessian in eta and the couplings `edges`."""
        p = expit(self._log_odds(parameters))
        variance, (first, second) = self.weight * p * (1.0 - p), (x[edges] for x in self.pairs)
        out = np.zeros((self.size + len(edges),) * 2)
        for node in range(self.size):
            own = np.flatnonzero((first == node) | (second == node))
            x = np.column_stack([np.ones(len(p)), self.z[:, first[own] + second[own] - node]])
            places = np.r_[node, self.size + own]
            out[np.ix_(places, places)] += (x.T * variance[:, node]) @ x
        return out

    def _maximise(self, start: np.ndarray, allowed: np.ndarray, penalty: float) -> np.ndarray:
        """With each coupling as a difference of two positive parts, L1 gives exact zeros."""
        size, pairs = self.size, len(allowed)

        def joined(x: np.ndarray) -> np.ndarray:
            return np.r_[x[:size], x[size : size + pairs] - x[size + pairs :]]

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, score = self.value_and_score(joined(x))
            gradient = np.r_[-score[:size], penalty - score[size:], penalty + score[size:]]
            return penalty * x[size:].sum() - value, gradient

        upper = np.r_[np.full(size, FIELD_BOUND), np.tile(COUPLING_BOUND * allowed, 2)]
        lower = np.r_[-upper[:size], np.zeros(2 * pairs)]
        x = np.clip(np.r_[start, -start[size:]], lower, upper)
        bounds, options = np.column_stack([lower, upper]), {"ftol": 1e-6}
        return joined(minimize(loss, x, jac=True, bounds=bounds, options=options).x)

    def select(self) -> np.ndarray:
        """The couplings to keep: the point of an L1 path with the best extended BIC."""
        every = np.ones(len(self.pairs[0]), bool)
        point = self._maximise(np.zeros(self.size + len(every)), ~every, 0.0)
        best, score = self.value_and_score(point)
        price = np.log(self.subjects) + 4.0 * _EBIC_WEIGHT * np.log(self.size)
        chosen = latest = ~every
        for penalty in np.abs(score[self.size :]).max() * _PATH:
            point = self._maximise(point, every, penalty)
            if ((support := point[self.size :] != 0.0) == latest).all():
                continue
            # Each edge counts in two regressions, so the value is already on the deviance's scale.
            value = self.value_and_score(self._maximise(point, latest := support, 0.0))[0]
            if (criterion := value - price * support.sum()) > best:
                best, chosen = criterion, support
            elif criterion < best - 5.0 * price:
                break
        return chosen
