"""The priors as a penalty, for EM that is asked for the posterior mode."""

import numpy as np
import pytensor.tensor as pt

from ppl_mix.steps.em import Penalty, Problem
from ppl_mix.steps.points import compile_function


def prior_penalty(problem: Problem) -> Penalty:
    """A function from theta to the log prior's gradient, and its curvature where that is upward."""
    vector = pt.dvector()
    padded = pt.concatenate([vector, [0.0]])
    density = problem.log_prior({name: padded[at] for name, at in problem.layout.places.items()})
    gradient = compile_function([vector], pt.grad(density, vector, disconnected_inputs="ignore"))

    def penalty(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = gradient(theta).copy()
        # Differences away from the nearer bound stay inside the prior's support.
        nudges = 1e-6 * np.maximum(np.abs(theta), 1e-4)
        nudges *= np.where(problem.upper - theta < theta - problem.lower, -1.0, 1.0)
        slopes = np.array([at - gradient(theta + row) for row in np.diag(nudges)]) / nudges[:, None]
        values, vectors = np.linalg.eigh(0.5 * (slopes + slopes.T))
        return at, (vectors * np.maximum(values, 0.0)) @ vectors.T

    return penalty
