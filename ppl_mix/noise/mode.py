"""Find the posterior mode of a few named parameters, and its normal approximation.

Each parameter is searched on the scale that makes its prior's support the whole line, such as the
log or the logit, and the mode is that of the density on this scale.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from ppl_mix.distributions.priors import Prior
from ppl_mix.distributions.unconstrained import unconstrained

Values = dict[str, np.ndarray]
_DRAWS = 400  # from the normal approximation, for the standard errors of derived quantities
_TOLERANCE = 0.02  # of the gradient, in standard errors
# The standard errors at a poor start are poor units, so the first descents are short.
_STEPS = 15, 30, 60, 400, 400, 400
_TOO_FAR = 1e12  # the loss where something overflows, from which a line search then steps back


class Score(NamedTuple):
    """The slopes of independent units' log-likelihoods in one parameter. All three broadcast."""

    unit: np.ndarray
    entry: np.ndarray | int  # in the flattened parameter
    slope: np.ndarray


Likelihood = Callable[[Values], tuple[float, dict[str, Score]]]


@dataclass(frozen=True)
class Mode:
    """The estimates, draws that show their error, and whether the search came to rest."""

    values: Values
    draws: Values
    converged: bool


class _End(NamedTuple):
    loss: float
    position: np.ndarray
    converged: bool


class _Posterior:
    """A likelihood and its priors, as a function of one unconstrained vector."""

    def __init__(self, likelihood: Likelihood, priors: Mapping[str, Prior], start: Values) -> None:
        self.likelihood, self.fixed = likelihood, start
        self.scales = {name: unconstrained(prior) for name, prior in priors.items()}
        self.shapes = {name: prior.shape for name, prior in priors.items()}
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes.values())])
        self.spans = {name: slice(*ends[k : k + 2]) for k, name in enumerate(priors)}
        self.lower = np.repeat([x.lower for x in self.scales.values()], np.diff(ends))

    def position(self, values: Values) -> np.ndarray:
        """Return the vector that stands for these values."""
        return np.concatenate([x.position(values[name]) for name, x in self.scales.items()])

    def prior(self, position: np.ndarray) -> tuple[Values, np.ndarray, float, np.ndarray]:
        """Return the values with their derivatives, and the log prior with its gradient."""
        points = {name: x.at(position[self.spans[name]]) for name, x in self.scales.items()}
        return (
            self.fixed | {name: x.value.reshape(self.shapes[name]) for name, x in points.items()},
            np.concatenate([x.derivative for x in points.values()]),
            sum(x.log_density for x in points.values()),
            np.concatenate([x.gradient for x in points.values()]),
        )

    def _entries(self, scores: dict[str, Score]) -> list[np.ndarray]:
        parts = [
            np.broadcast_arrays(scores[name].unit, span.start + scores[name].entry, scores[name][2])
            for name, span in self.spans.items()
        ]
        return [np.concatenate([np.ravel(x) for x in same]) for same in zip(*parts, strict=True)]

    def loss(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log posterior density, and its gradient."""
        values, derivative, density, gradient = self.prior(position)
        total, scores = self.likelihood(values)
        _, entry, slope = self._entries(scores)
        gradient = gradient + derivative * np.bincount(entry, slope, len(position))
        if not np.isfinite(total + density + gradient.sum()):
            return _TOO_FAR, np.zeros(len(position))
        return -total - density, -gradient

    def information(self, position: np.ndarray) -> np.ndarray:
        """Estimate the posterior's precision from the outer products of the units' scores."""
        values, derivative, _, gradient = self.prior(position)
        unit, entry, slope = self._entries(self.likelihood(values)[1])
        shape = unit.max(initial=0) + 1, len(position)
        scores = sparse.csr_array((slope * derivative[entry], (unit, entry)), shape)
        curvature = (gradient - self.prior(position + 1e-4)[3]) / 1e-4
        # A prior whose mode is at its bound has no curvature, and its slope is what confines it.
        curvature += np.isfinite(self.lower) * gradient**2
        return (scores.T @ scores).toarray() + np.diag(np.maximum(curvature, 0.1))

    def _descend(self, position: np.ndarray, steps: int) -> _End:
        unit = np.diag(self.information(position)) ** -0.5

        def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self.loss(unit * x)
            return loss, unit * gradient

        found = optimize.minimize(
            scaled,
            position / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(self.lower / unit, np.inf),
            options={"gtol": _TOLERANCE, "ftol": 1e-12, "maxiter": steps, "maxcor": 20},
        )
        blocked = (unit * found.x <= self.lower) & (found.jac > 0)
        slope = np.abs(found.jac[~blocked]).max(initial=0.0)
        return _End(found.fun, unit * found.x, bool(found.nit < steps and slope < 5.0 * _TOLERANCE))

    def search(self, position: np.ndarray) -> _End:
        """Descend in units of the standard errors, and renew those until it comes to rest."""
        for steps in _STEPS:
            _, position, converged = end = self._descend(position, steps)
            if converged:
                break
        return end


def find_mode(
    likelihood: Likelihood, priors: Mapping[str, Prior], *starts: Values, errors: bool = True
) -> Mode:
    """Maximise over the parameters that have `priors`, and keep the best of the `starts`.

    Any other parameters keep their value in the first of those.
    """
    posterior = _Posterior(likelihood, priors, starts[0])
    with np.errstate(all="ignore"):
        ends = [posterior.search(posterior.position(start)) for start in starts]
        _, position, converged = min(ends, key=lambda end: end.loss)
        values, draws = posterior.prior(position)[0], {}
        if errors:
            noise = np.random.default_rng(0).normal(size=(len(position), _DRAWS))
            steps = linalg.solve_triangular(linalg.cholesky(posterior.information(position)), noise)
            moved = np.maximum(position + steps.T, posterior.lower)
            drawn = [posterior.prior(each)[0] for each in moved]
            draws = {name: np.array([each[name] for each in drawn]) for name in values}
    return Mode(values, draws, converged)
