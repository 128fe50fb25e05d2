"""Carry a graph's continuous latent variables along with its parameters.

EM is slow and noisy where the latent variables would say much more than the data do, as the states
of a random walk would about its step size. Let each parameter move them by a vector field v. That
adds

    v . gradient + div v

to the parameter's score, which has mean zero for any field, and takes most of the score's noise if
v follows the posterior of the latent variables as the parameter changes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]  # in the latent variables, given theta
_MOST_LATENT, _MOST_GRADIENTS = 1000, 4000
_NUDGE = 1e-4


@dataclass(frozen=True)
class Transport:
    """The fields v_a(x) = shifts_a + stretches_a (x - centre), one for each parameter."""

    shifts: np.ndarray  # [parameter, latent]
    stretches: np.ndarray | None = None  # [parameter, latent, latent]
    centre: np.ndarray | float = 0.0
    root: np.ndarray | None = None  # of the covariance of the normal law that they follow

    def fields(self, latent: np.ndarray) -> np.ndarray:
        """Evaluate the fields, as [parameter, latent]."""
        if self.stretches is None:
            return self.shifts
        return self.shifts + self.stretches @ (latent - self.centre)

    def volume(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the negative Hessian of the log Jacobian of a step."""
        if (stretches := self.stretches) is None:
            return np.zeros(len(self.shifts)), np.zeros((len(self.shifts),) * 2)
        return np.einsum("aii->a", stretches), np.einsum("aij,bji->ab", stretches, stretches)


def affordable(parameters: int, latent: int) -> bool:
    """Tell whether there are few enough variables for `by_laplace`."""
    return 0 < latent <= _MOST_LATENT and (parameters + 1) * latent <= _MOST_GRADIENTS


def _precision(
    gradient: Gradient, theta: np.ndarray, at: np.ndarray, nudges: np.ndarray
) -> np.ndarray:
    here = gradient(theta, at)
    slopes = (
        np.array([here - gradient(theta, at + row) for row in np.diag(nudges)]) / nudges[:, None]
    )
    return 0.5 * (slopes + slopes.T)


def by_laplace(
    gradient: Gradient, theta: np.ndarray, near: np.ndarray, scales: np.ndarray
) -> Transport | None:
    """Follow the normal approximation at a point `near` the posterior's centre, if there is one.

    `scales` are rough posterior SDs of the latent variables.
    """
    with np.errstate(all="ignore"):
        precision = _precision(gradient, theta, near, 10 * _NUDGE * scales)
        if not np.isfinite(precision).all() or np.linalg.eigvalsh(precision)[0] <= 0.0:
            return None
        root = np.linalg.inv(np.linalg.cholesky(precision)).T
        covariance = root @ root.T
        slope = gradient(theta, near)
        centre = near + covariance @ slope
        shifts, stretches = [], []
        for step in _NUDGE * np.eye(theta.size):
            change = (
                _precision(gradient, theta + step, near, 10 * _NUDGE * scales) - precision
            ) / _NUDGE
            pull = (gradient(theta + step, near) - slope) / _NUDGE
            shifts.append(covariance @ (pull - change @ (centre - near)))
            stretches.append(-0.5 * covariance @ change)
    found = Transport(np.array(shifts), np.array(stretches), centre, root)
    return found if np.isfinite(found.fields(near)).all() else None
