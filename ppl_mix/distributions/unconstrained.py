"""A prior as a density on the whole line, for searches that run in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from ppl_mix.distributions.priors import Default, Prior
from ppl_mix.lazy import pm, pt, pytensor


class Point(NamedTuple):
    """A prior at a position on the line. The arrays are flat."""

    value: np.ndarray  # of the variable itself
    derivative: np.ndarray  # of the value in the position
    log_density: float  # of the position, up to a constant
    gradient: np.ndarray


class _Written:
    """The families of our default priors, which need no PyMC.

    An exponential prior stays on its own scale, with a bound, so that its mode can be zero.
    """

    def __init__(self, prior: Prior) -> None:
        self.family, self.shape = prior.family, prior.shape
        self.constants = [prior.full(key).ravel() for key in prior.parameters]
        self.lower = 0.0 if self.family == "Exponential" else -np.inf

    def position(self, value: np.ndarray) -> np.ndarray:
        value = np.broadcast_to(value, self.shape).ravel().astype(float)
        if self.family in ("LogNormal", "Beta"):
            value = np.maximum(value, 0.01)  # a start at the edge of the support
        return {"LogNormal": np.log, "LogStudentT": np.log, "Beta": logit}.get(
            str(self.family), np.array
        )(value)

    def at(self, x: np.ndarray) -> Point:
        if self.family == "Exponential":
            [scale] = self.constants
            return Point(x, np.ones_like(x), -np.sum(x / scale), -1.0 / scale)
        if self.family == "Beta":
            alpha, beta = self.constants
            share, density = expit(x), np.sum(alpha * log_expit(x) + beta * log_expit(-x))
            return Point(share, share * expit(-x), density, alpha - (alpha + beta) * share)
        if self.family == "LogStudentT":
            nu, scale = self.constants
            density = -0.5 * np.sum((nu + 1.0) * np.log1p((x / scale) ** 2 / nu))
            return Point(np.exp(x), np.exp(x), density, -(nu + 1.0) * x / (nu * scale**2 + x**2))
        mean, sd = self.constants
        value, derivative = (np.exp(x),) * 2 if self.family == "LogNormal" else (x, np.ones_like(x))
        return Point(value, derivative, -0.5 * np.sum(((x - mean) / sd) ** 2), (mean - x) / sd**2)


class _Compiled:
    """Any PyMC distribution, through PyMC's own transform."""

    lower = -np.inf

    def __init__(self, prior: Prior) -> None:
        with pm.Model(model=None) as graph:
            variable = prior.register(())
        [x], [value] = graph.value_vars, graph.replace_rvs_by_values([variable])
        density, transform = graph.logp(), graph.rvs_to_transforms[variable]
        outputs = [value, pt.grad(value.sum(), x), density, pt.grad(density, x)]
        given = x.type()
        entered = transform.forward(given, *variable.owner.inputs) if transform else given
        self.shape = prior.shape
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            self._usual = graph.initial_point()[x.name]
            self._at = graph.compile_fn(outputs, inputs=[x], point_fn=False)
            self._position = pytensor.function([given], entered)

    def position(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = self._position(np.broadcast_to(value, self.shape).astype(float))
        return np.where(np.isfinite(found), found, self._usual).ravel()

    def at(self, x: np.ndarray) -> Point:
        value, derivative, density, gradient = map(np.array, self._at(x.reshape(self.shape)))
        return Point(value.ravel(), derivative.ravel(), float(density), gradient.ravel())


def unconstrained(prior: Prior) -> _Written | _Compiled:
    """Return a prior's `position` for a value, its density `at` a position, and a `lower` bound."""
    written = prior.family in ("Normal", "LogNormal", "Beta") or isinstance(prior.stated, Default)
    return _Written(prior) if written else _Compiled(prior)
