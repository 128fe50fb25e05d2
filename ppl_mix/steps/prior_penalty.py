"""The priors as a penalty, for EM that is asked for the posterior mode."""

import numpy as np

from ppl_mix.lazy import pt
from ppl_mix.steps.em import Problem
from ppl_mix.steps.points import compile_function


class PriorPenalty:
    """A problem's log prior as a function of theta."""

    def __init__(self, problem: Problem) -> None:
        vector = pt.vector(shape=problem.theta.shape, dtype="float64")
        density = problem.log_prior(vector)
        gradient = pt.grad(density, vector, disconnected_inputs="ignore")
        self._function, self._problem = compile_function([vector], [density, gradient]), problem

    def value(self, theta: np.ndarray) -> float:
        """The log prior."""
        return float(self._function(theta)[0])

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its gradient, and its curvature where that is positive."""
        gradient, problem = self._function(theta)[1].copy(), self._problem
        # Differences away from the nearer bound stay inside the prior's support.
        nudges = 1e-6 * np.maximum(np.abs(theta), 1e-4)
        nudges *= np.where(problem.upper - theta < theta - problem.lower, -1.0, 1.0)
        changes = [gradient - self._function(theta + row)[1] for row in np.diag(nudges)]
        slopes = np.array(changes) / nudges[:, None]
        values, vectors = np.linalg.eigh(0.5 * (slopes + slopes.T))
        return gradient, (vectors * np.maximum(values, 0.0)) @ vectors.T
