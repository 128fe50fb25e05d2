"""Exact EM for the linear mixed model.

The effects are written u = Lambda e with standard normal e, so that a variance of zero is an
ordinary point. The M-step regresses the outcome on e, which is parameter expansion, and then sets
beta by generalised least squares (ECME, Liu and Rubin 1994). Neither can lower the likelihood.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_mix.mixed.em.problem import MixedProblem
from ppl_mix.mixed.sampler import cross_products
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.steps.em import Expectation, inverse
from ppl_mix.steps.engine import Values
from ppl_mix.steps.exact import ExactProblem, as_expectation


@dataclass(frozen=True)
class _Posterior:
    """The E-step at one point."""

    log_likelihood: float
    marginal: np.ndarray  # W' V^-1 W
    mean: np.ndarray  # of e, [group, effect]
    second: np.ndarray  # [group, effect, effect]
    product: np.ndarray  # the sum of Z'r e', with r = y - X beta
    gram: np.ndarray  # the sum of Z'Z (x) e e', for the entries of Lambda
    squares: float  # r'r


class GaussianProblem(MixedProblem, ExactProblem):
    """The likelihood of a linear mixed model."""

    def __init__(self, spec: MixedSpec) -> None:
        super().__init__(spec)
        products = cross_products(spec)
        self.zz, self.zw = (np.ascontiguousarray(x.transpose(2, 0, 1)) for x in products[:2])
        self.ww, self.stream = products.ww, np.zeros(1, np.uint64)
        # A matrix from the entries, by a product that works for tensors too.
        self._spread = np.zeros((self.effects, self.effects, len(self.entries[0])))
        self._spread[*self.entries, np.arange(len(self.entries[0]))] = (
            spec.first.covariance.typical[self.entries[0]]
        )
        self._latest: tuple[bytes, _Posterior] | None = None

    def _root(self, theta: Any) -> Any:
        return (self._spread * theta[self.terms : -1]).sum(axis=-1)

    def _pack(self, b: np.ndarray, root: np.ndarray, sigma: float) -> np.ndarray:
        return np.r_[
            b, (root.T / self.spec.first.covariance.typical).T[self.entries], np.log(sigma)
        ]

    def parts(self, theta: Any) -> tuple[Any, Any, Any]:
        """b, Sigma and sigma, from an array or a tensor."""
        return theta[: self.terms], self._root(theta) @ self._root(theta).T, np.e ** theta[-1]

    def load(self, values: Values) -> None:
        """Take the graph's free variables as the iterate."""
        spec = self.spec
        sigma = spec.noise.value(values) if spec.noise else 1.0
        root = np.linalg.cholesky(spec.first.covariance.matrix(values))
        self.theta = self._pack(values[spec.beta.name], root, sigma)

    def _posterior(self, theta: np.ndarray) -> _Posterior:
        if self._latest and self._latest[0] == theta.tobytes():
            return self._latest[1]
        root, precision, size = self._root(theta), np.exp(-2.0 * theta[-1]), self.effects
        contrast, groups = np.r_[-theta[: self.terms], 1.0], len(self.zz)
        inner = (self.zz.reshape(groups, -1) @ np.kron(root, root)).reshape(self.zz.shape)
        inner = precision * inner + np.eye(size)
        covariance, pulled = np.linalg.inv(inner), precision * root.T @ self.zw
        solved = covariance @ pulled
        marginal = precision * self.ww - np.tensordot(pulled, solved, ((0, 1), (0, 1)))
        mean = solved @ contrast
        second = covariance + mean[:, :, None] * mean[:, None]
        volume = np.linalg.slogdet(inner)[1].sum() + self.observations * np.log(
            2 * np.pi / precision
        )
        gram = np.tensordot(self.zz, second, (0, 0)).transpose(0, 2, 1, 3).reshape(size**2, -1)
        found = _Posterior(
            -0.5 * (volume + contrast @ marginal @ contrast),
            marginal,
            mean,
            second,
            (self.zw @ contrast).T @ mean,
            gram,
            contrast @ self.ww @ contrast,
        )
        self._latest = theta.tobytes(), found
        return found

    @staticmethod
    def _residual_squares(found: _Posterior, root: np.ndarray) -> float:
        flat = root.ravel()
        return float(found.squares - 2.0 * flat @ found.product.ravel() + flat @ found.gram @ flat)

    def _score(self, theta: np.ndarray) -> np.ndarray:
        found, root, precision = self._posterior(theta), self._root(theta), np.exp(-2.0 * theta[-1])
        by_root = precision * (found.product - (found.gram @ root.ravel()).reshape(root.shape))
        return np.r_[
            found.marginal[:-1] @ np.r_[-theta[: self.terms], 1.0],
            np.tensordot(by_root, self._spread, 2),
            precision * self._residual_squares(found, root) - self.observations,
        ]

    def value_at(self, theta: np.ndarray) -> float:
        """The log-likelihood."""
        return self._posterior(theta).log_likelihood

    def em_step(self) -> np.ndarray:
        """The iterate after a plain E-step and M-step."""
        found, size = self._posterior(self.theta), self.effects
        free = (
            np.ones((size, size)) if self.spec.first.block.correlated else np.eye(size)
        ).ravel() > 0
        root, second = np.zeros((size, size)), found.second.mean(axis=0)
        root.ravel()[free] = inverse(found.gram[np.ix_(free, free)]) @ found.product.ravel()[free]
        variance = self._residual_squares(found, root) / self.observations
        root = root @ np.linalg.cholesky(second * free.reshape(size, size))
        sigma = np.sqrt(max(variance, (1e-7 * self.spec.scale) ** 2))
        theta = self._pack(self.theta[: self.terms], np.linalg.qr(root.T, mode="r").T, sigma)
        marginal = self._posterior(theta).marginal
        theta[: self.terms] = inverse(marginal[:-1, :-1]) @ marginal[:-1, -1]
        return theta

    def expect(self, size: int, iteration: int) -> Expectation:
        """The score and the observed information, the latter by differences of the score."""
        theta, terms = self.theta, self.terms
        score, observed = self._score(theta), np.zeros((theta.size, theta.size))
        observed[:terms, :terms] = self._posterior(theta).marginal[:-1, :-1]
        for k in range(terms, theta.size):
            nudge = 1e-6 * np.eye(theta.size)[k]
            observed[k] = observed[:, k] = (score - self._score(theta + nudge)) / 1e-6
        if self.thorough:
            # As in lme4, beta's standard errors are those of generalised least squares.
            cross = observed[terms:, :terms].copy()
            observed[terms:, terms:] -= cross @ inverse(observed[:terms, :terms]) @ cross.T
            observed[terms:, :terms], observed[:terms, terms:] = 0.0, 0.0
        return as_expectation(score, observed)

    def effect_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each group's posterior mean [group, effect] and second moments, in standard units."""
        found, root = self._posterior(self.theta), self._root(self.theta)
        return found.mean @ root.T, root @ found.second @ root.T

    def draw_effects(self, draws: int) -> np.ndarray:
        """Draw the effects at the iterate, as [draw, group, effect] in standard units."""
        found = self._posterior(self.theta)
        factor = np.linalg.cholesky(
            found.second
            - found.mean[:, :, None] * found.mean[:, None]
            + 1e-12 * np.eye(self.effects) * (1.0 + np.abs(found.second).max())
        )
        noise = self.generator().standard_normal((draws, *found.mean.shape))
        return (found.mean + np.einsum("gab,mgb->mga", factor, noise)) @ self._root(self.theta).T

    def failure(self) -> str | None:
        """Return the reason why the iterate is not a proper maximum, or None if it is one."""
        if np.exp(self.theta[-1]) > 1e-6 * self.spec.scale:
            return None
        return "The effects fit the outcome exactly, so the likelihood has no maximum."
