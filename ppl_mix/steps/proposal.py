"""An importance proposal for each group's random effects, for marginal likelihoods.

It has the posterior's moments and logistic tails. Its points are a shifted Sobol sequence, so in
one or two dimensions it is as good as quadrature.
"""

import numpy as np
from scipy.stats import qmc

_WIDTH = 0.6  # of a logistic a little wider than the standard normal
LOG_ROOT_2PI = 0.5 * np.log(2.0 * np.pi)


def log_mean(values: np.ndarray) -> np.ndarray:
    """The log of the mean of exp(values) over the first axis."""
    top = values.max(axis=0)
    return np.log(np.exp(values - top).mean(axis=0)) + top


def logistic_points(
    rng: np.random.Generator, draws: int, coordinates: int, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points [draw, coordinate, group] and their log densities. `draws` is a power of 2."""
    shifted = qmc.Sobol(coordinates, rng=rng).random(draws)[..., None] + rng.random(
        (coordinates, groups)
    )
    uniform = np.clip(shifted - (shifted >= 1.0), 1e-12, 1.0 - 1e-12)
    below, above = np.log(uniform), np.log(1.0 - uniform)
    return _WIDTH * (below - above), below + above - np.log(_WIDTH)


class Proposal:
    """For effects with a posterior `mean` [group, effect] and a `covariance` for each group."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        least = 0.02 * np.einsum("gaa->ga", covariance)[:, None] + 1e-12
        self.mean, self.root = (
            mean.T,
            np.linalg.cholesky(covariance + least * np.eye(mean.shape[1])),
        )

    def place(
        self, noise: np.ndarray, density: np.ndarray, matrix: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Effects [draw, effect, group], and the log of their prior N(0, matrix) over this law."""
        effects, root = self.mean + (self.root @ noise.T).T, np.linalg.cholesky(matrix)
        volume = np.log(np.einsum("gaa->ga", self.root) / np.diag(root)).sum(axis=1)
        terms = 0.5 * (np.linalg.inv(root) @ effects) ** 2 + density + LOG_ROOT_2PI
        return np.ascontiguousarray(effects), volume - terms.sum(axis=1)
