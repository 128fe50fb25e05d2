"""EM with an exact E-step. It takes Newton's step instead wherever that climbs higher."""

from abc import abstractmethod

import numpy as np

from ppl_mix.steps.em import Expectation, Penalty, Problem, Spectrum, analyse

_PLAIN_ITERATIONS = 3
EXACT_FLOOR = 1e-5


class ExactProblem(Problem):
    """A problem whose likelihood can be computed."""

    exact = True
    height: float  # the (penalised) log-likelihood after the latest iteration

    @abstractmethod
    def value_at(self, theta: np.ndarray) -> float:
        """The log-likelihood."""

    @abstractmethod
    def em_step(self) -> np.ndarray:
        """The iterate after a plain E-step and M-step."""

    def log_likelihood(self) -> tuple[float, float]:
        """The log-likelihood at the iterate, and its Monte Carlo error: none."""
        return float(self.value_at(self.theta)), 0.0

    def iterate(self, iteration: int, size: int, penalty: Penalty | None) -> tuple[Spectrum, float]:
        """One iteration, which never lowers the (penalised) likelihood."""
        if not self.exact:
            return super().iterate(iteration, size, penalty)

        def height(theta: np.ndarray) -> float:
            try:
                with np.errstate(all="ignore"):
                    value = self.value_at(theta) + (penalty.value(theta) if penalty else 0.0)
            except np.linalg.LinAlgError:
                return -np.inf
            return float(value) if np.isfinite(value) else -np.inf

        spectrum = analyse(self, self.expect(size, iteration), penalty)
        best = max([self.theta, self.em_step()], key=height)
        reached, step = height(best), spectrum.step(EXACT_FLOOR)
        step /= max(self.stride(step), 1.0)
        for shortening in (1.0, 0.5, 0.1, 0.01) if iteration >= _PLAIN_ITERATIONS else ():
            if (value := height(moved := self.moved(shortening * step))) > reached:
                best, reached = moved, value
                break
        self.theta, self.height = best, reached
        return spectrum, EXACT_FLOOR


def as_expectation(score: np.ndarray, observed: np.ndarray) -> Expectation:
    """An E-step's outcome from the observed information, which need not be positive definite."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(observed)), 1e-9))
    values, vectors = np.linalg.eigh(observed / np.outer(scale, scale))
    # Flat directions get a curvature of 1 and a share near 0, so that they can be reported.
    flat = np.abs(values) < EXACT_FLOOR
    used = np.where(flat, 1.0, np.abs(values))
    curvature, missing = (
        (vectors * each) @ vectors.T * np.outer(scale, scale)
        for each in (used, used - np.abs(values))
    )
    return Expectation(score, curvature, missing)
