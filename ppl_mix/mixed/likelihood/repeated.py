"""The likelihood and the REML criterion of repeated measures, with beta profiled out.

With V the residuals' covariance over all rows, r the generalised least-squares residuals and N as
in `linear`, twice the criterion is ``log|V| + [log|X'V^-1 X|] + r'V^-1 r + N log(2 pi)``.
"""

import numpy as np
from scipy.special import expit, logit

from ppl_mix.data.grouped import Grouped
from ppl_mix.mixed.likelihood.criterion import Criterion, State
from ppl_mix.mixed.likelihood.factor import Factor
from ppl_mix.mixed.likelihood.linear import LinearState, square_root
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.repeated.patterns import Patterns


class RepeatedCriterion(Criterion):
    """x has log standard deviations, and then the parameters of the correlations.

    Under ``us`` those are each visit's regression on the earlier ones, and the standard deviations
    are about these regressions. For complete data the criterion is then quadratic in the former.
    """

    def __init__(self, data: Grouped, outcome: Outcome, restricted: bool) -> None:
        assert data.repeated
        super().__init__(data, outcome, data.observed.weights)
        self.repeated, self.patterns, self.restricted = data.repeated, Patterns(data), restricted
        self._factor = Factor(self.pattern, 0.0 * self.roots.z, data.observed.weights)
        self._products = self.patterns.products.tocsr()
        self._transposed = self._products.T.tocsr()
        self._below = np.tril_indices(len(self.repeated.visits) * (self.repeated.kind == "us"), -1)
        self._constant = (data.rows - restricted * len(data.terms)) * np.log(2.0 * np.pi)
        self._constant -= np.log(data.observed.weights).sum()
        self._constant -= 2.0 * restricted * np.linalg.slogdet(self.patterns.x_map)[1]

    def _rho(self, x: np.ndarray) -> float:
        return float(self.repeated.least_rho + (1.0 - self.repeated.least_rho) * expit(x[1]))

    def _matrix(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance matrix, and its derivative in each entry of x."""
        if not self.repeated.has_matrix:
            rho, lags, variance = self._rho(x), self.repeated.lags, np.exp(2.0 * x[0])
            by_rho = variance * lags * rho ** np.maximum(lags - 1, 0)
            rate = (rho - self.repeated.least_rho) * expit(-x[1])
            return (matrix := variance * rho**lags), np.array([2.0 * matrix, rate * by_rho])
        spreads, (later, earlier) = self.patterns.spreads, self._below
        regressions = np.eye(size := len(spreads))
        regressions[later, earlier] = -x[size:]
        paths = spreads[:, None] * np.linalg.inv(regressions)
        root = paths * np.exp(x[:size])
        matrix = root @ root.T
        halves = paths.T[later, :, None] * (matrix / spreads[:, None])[earlier, None]
        halves = np.concatenate([root.T[:, :, None] * root.T[:, None], halves])
        return matrix, halves + halves.mT

    def __call__(self, x: np.ndarray) -> LinearState:
        """Evaluate the criterion."""
        patterns, (matrix, derivatives) = self.patterns, self._matrix(x)
        inverses, value = patterns.inverses(matrix)
        squares = (self._transposed @ inverses.ravel()).reshape(len(self.data.terms) + 1, -1)
        inverse = np.linalg.inv(squares[:-1, :-1])
        contrast = np.r_[-inverse @ squares[:-1, -1], 1.0]
        value += squares[-1] @ contrast
        mixing = np.outer(contrast, contrast)
        if self.restricted:
            value += np.linalg.slogdet(squares[:-1, :-1])[1]
            mixing[:-1, :-1] += inverse
        scatters = (self._products @ mixing.ravel()).reshape(inverses.shape)
        by_matrix = patterns.sizes[:, None, None] * inverses - inverses @ scatters @ inverses
        return LinearState(
            x,
            0.5 * (value + self._constant),
            0.5 * np.tensordot(derivatives, by_matrix.sum(axis=0)),
            1e-12 * (abs(value) + self.data.rows),
            self._factor,
            np.zeros(1),
            patterns.origin - patterns.x_map @ contrast[:-1],
            patterns.x_map @ square_root(inverse),
        )

    def start(self, size: float = 1.0) -> np.ndarray:
        """Take the spreads and the correlations of the least-squares residuals."""
        scatter, least = self.patterns.scatter, self.repeated.least_rho
        lengths = np.sqrt(np.diag(scatter)) + 1e-300
        correlations = 0.95 * scatter / np.outer(lengths, lengths) + 0.05 * np.eye(len(scatter))
        if self.repeated.kind == "diag":
            return np.zeros(len(scatter))
        if self.repeated.kind == "us":
            root = np.linalg.cholesky(correlations)
            return np.r_[np.log(np.diag(root)), -np.linalg.inv(root / np.diag(root))[self._below]]
        rho = np.clip(np.diag(correlations, 1).mean(), 0.5 * least, 0.9)
        return np.r_[
            0.5 * np.log(np.trace(scatter) / self.data.rows), logit(1 - (1 - rho) / (1 - least))
        ]

    def metric(self, state: State) -> np.ndarray:
        """The information that as many rows would give if no visit were missing."""
        matrix, derivatives = self._matrix(state.x)
        whiten = np.linalg.inv(np.linalg.cholesky(matrix))
        flat = (whiten @ derivatives @ whiten.T).reshape(len(derivatives), -1)
        return 0.5 * self.data.rows / len(matrix) * flat @ flat.T

    def unit(self, x: np.ndarray) -> float:
        """One, since there are no effects."""
        return 1.0

    def value(self, x: np.ndarray) -> float:
        """The least standard deviation of a visit about its regression on the others."""
        return float(np.diag(np.linalg.inv(self._matrix(x)[0])).max() ** -0.5)

    def dispersions(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters of the covariance matrix, in the user's units."""
        if self.repeated.has_matrix:
            return {"Sigma": self._matrix(x)[0]}
        return {"sigma": np.exp(x[0]), "rho": np.array(self._rho(x))}
