"""The likelihood and the REML criterion of a linear mixed model, with beta profiled out.

With r^2 the least penalised sum of squares, S = X'V^-1 X and N the number of rows (less the number
of fixed effects, for REML), twice the criterion is

    log|P| + [log|S|] + r^2 / sigma^2 + N log(2 pi sigma^2) - sum(log weights).
"""

from dataclasses import dataclass

import numpy as np

from ppl_mix.data.grouped import Grouped
from ppl_mix.mixed.likelihood.criterion import Criterion, State
from ppl_mix.mixed.likelihood.factor import Factor
from ppl_mix.mixed.outcomes import Outcome


def square_root(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix whose product with its transpose is the given one, which may be singular."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return vectors * np.sqrt(values.clip(0.0))[..., None, :]


@dataclass
class LinearState(State):
    """The state, with beta and its covariance matrix in the user's units."""

    beta: np.ndarray
    root: np.ndarray  # of that matrix, which would lose the digits of an uncentred covariate

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of beta."""
        return self.root @ self.root.T


class LinearCriterion(Criterion):
    """x is theta and then log sigma. Given theta alone, sigma is profiled out too."""

    def __init__(self, data: Grouped, outcome: Outcome, restricted: bool) -> None:
        # Weights matter only in proportion, so their mean is moved into sigma.
        self._weight = data.observed.weights.mean()
        self.weights = data.observed.weights / self._weight
        super().__init__(data, outcome, self.weights)
        y, self.restricted = data.observed.y - data.offset, restricted
        self._origin = self.x.T @ y / data.rows
        self._columns = np.column_stack([self.x, y - self.x @ self._origin])
        self.count = data.rows - restricted * len(data.terms)
        self._constant = self.count * np.log(2.0 * np.pi) - np.log(self.weights).sum()
        self._constant -= 2.0 * restricted * np.log(np.abs(np.diag(self.x_map))).sum()

    def __call__(self, x: np.ndarray) -> LinearState:
        """Evaluate the criterion. The state's own x always ends with log sigma."""
        theta, weights = x[: self.roots.size], self.weights
        g = self.roots.z @ self.roots.root(theta)
        factor = Factor(self.pattern, g, weights)
        solved, residuals, squares = self.penalised(g, factor, weights, self._columns)
        inverse = np.linalg.inv(squares[:-1, :-1])
        contrast = np.r_[-inverse @ squares[:-1, -1], 1.0]
        v, error = solved @ contrast, residuals @ contrast
        total = (weights * error) @ error + v @ v
        variance = total / self.count if len(x) == len(theta) else np.exp(2.0 * x[-1])
        value = factor.log_determinant + total / variance + self.count * np.log(variance)
        mixing = np.outer(contrast, contrast / variance)
        if self.restricted:
            value += np.linalg.slogdet(squares[:-1, :-1])[1]
            mixing[:-1, :-1] += inverse
        by_g = factor.solve_rows(g) - self.pattern.pairs(residuals, solved @ mixing)
        gradient = self.roots.pull_back(theta, weights[:, None] * by_g)
        return LinearState(
            np.r_[theta, 0.5 * np.log(variance)],
            0.5 * (value + self._constant),
            np.r_[gradient, self.count - total / variance][: len(x)],
            1e-13 * (abs(value) + self.data.rows),
            factor,
            v,
            self.x_map @ (self._origin - contrast[:-1]),
            np.sqrt(variance) * self.x_map @ square_root(inverse),
        )

    def start(self, size: float = 1.0) -> np.ndarray:
        """Theta alone, for effects about as large as the noise. Without effects, log sigma."""
        if not self.data.blocks:
            return self(np.zeros(0)).x
        return self.roots.start(0.7 * size)

    def metric(self, state: State) -> np.ndarray:
        """The information that the groups would give if each were well measured."""
        return np.diag(np.r_[self.roots.groups, 2.0 * self.count][: len(state.gradient)])

    def unit(self, x: np.ndarray) -> float:
        """The standard deviation of a row of the mean weight."""
        return float(np.exp(x[-1]))

    def value(self, x: np.ndarray) -> float:
        """Sigma."""
        return self.unit(x) * float(np.sqrt(self._weight))
