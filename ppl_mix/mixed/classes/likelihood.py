"""The likelihood sum_k P(k) f_k(y) of the units, whose gradient is that of log f_k, weighted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ppl_mix.errors import InputError
from ppl_mix.mixed.classes.coding import Units
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.mixed.kernels.classes import ByClass, Rows, by_class, normalised
from ppl_mix.mixed.likelihood.criterion import Roots
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.mixed.likelihood.quadrature import ladder, rule
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.numerics.minimise import Point

_FEWEST_POINTS, _MOST_EFFECTS = 3, 8


def rules_for(spec: ClassSpec, points: int | None = None) -> list[int]:
    """List the numbers of quadrature points to try in turn. Only 1 means that none is needed."""
    if spec.outcome.normal or not spec.data.blocks:
        if points is not None:
            raise InputError("This model needs no quadrature, so leave points out.")
        return [1]
    if spec.z.shape[1] > _MOST_EFFECTS or (points or _FEWEST_POINTS) < _FEWEST_POINTS:
        raise InputError(
            f"Latent classes need at least {_FEWEST_POINTS} points of quadrature, and so outside "
            f"the Gaussian family at most {_MOST_EFFECTS} random effects."
        )
    return ladder(spec.data, points) or [_FEWEST_POINTS]


class Integrator:
    """Integrates the effects out of some units' likelihood, in every class."""

    def __init__(self, units: Units, outcome: Outcome, count: int, points: int) -> None:
        self.units, self.outcome, self.points, data = units, outcome, points, units.data
        self.z = np.hstack([data.x[:, :0], *(block.z for block in data.blocks)])
        size = self.z.shape[1]
        starts = data.starts if data.blocks else np.arange(data.rows + 1)
        logs, basis = rule(points, size) if points > 1 else (np.zeros(1), np.ones((1, 1)))
        self._rows = Rows(*data.observed, starts, logs, np.ascontiguousarray(basis[:, : 1 + size]))
        self.unit_of_group, groups = units.unit[starts[:-1]], (count, len(starts) - 1)
        rows = count, data.rows
        shapes = groups, groups, rows, (*rows, size), (*groups, size), (*groups, size, size)
        self.found = ByClass(*map(np.zeros, shapes))
        self._family = outcome.concave_terms, outcome.normaliser, outcome.normal

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Add up values [class, group] within each unit."""
        return np.array([np.bincount(self.unit_of_group, each) for each in values])

    def __call__(self, beta: np.ndarray, g: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods [class, unit] less their constant, and fill ``found``."""
        return self.at(self.units.data.offset + beta @ self.units.data.x.T, g, shapes)

    def at(self, predictor: np.ndarray, g: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Do the same from the linear predictors [class, row] without the effects."""
        by_class(*self._family, self._rows, np.ascontiguousarray(predictor), g, shapes, self.found)
        if not np.isfinite(self.found.logs.sum()):
            self.found.mode[:] = 0.0
        return self.by_unit(self.found.logs)

    def given(self, at: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the memberships [class, unit], and the effects' modes and variances in each."""
        root, outcome = square_root(at.matrix), self.outcome
        shapes = at.value**outcome.power if outcome.parameter else np.zeros(len(root))
        logs = self(at.beta, self.z @ root, shapes) + at.alpha @ self.units.w.T
        variances = ((root[:, None] @ self.found.spread) ** 2).sum(axis=-1)
        return normalised(logs)[1], self.found.mode @ root.mT, variances


@dataclass
class State(Point):
    """The negative log-likelihood at one point, with the memberships [class, unit]."""

    memberships: np.ndarray


class ClassCriterion:
    """x is b, a, and one or each class's theta of `Roots` with the family's parameter.

    That parameter is the log of sigma over the outcome's scale, or as in `LaplaceCriterion`.
    """

    def __init__(self, spec: ClassSpec, points: int) -> None:
        self.spec, data, outcome = spec, spec.data, spec.outcome
        self.integrate = Integrator(spec.units, outcome, spec.count, points)
        self.information = data.observed.weights / data.observed.weights.mean()  # of each row
        if not outcome.normal:
            self.information = outcome.linearise(data.observed, outcome.typical(data.observed))[1]
        self.roots = Roots(data.blocks, self.information) if data.blocks else None
        self.width = (self.roots.size if self.roots else 0) + bool(outcome.parameter)
        first = spec.to_beta.shape[2]
        self._ends = first, first + (spec.count - 1) * len(spec.w_map)
        self._constant, self._w = outcome.constant(data.observed), spec.units.w @ spec.w_map
        self._knee = spec.base.noise_scale if outcome.normal else outcome.knee(data.observed)
        self._no_effects = np.zeros((spec.count, data.rows, 0))

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """View b, a and the variances [one or each class, entry]."""
        (first, second), spec = self._ends, self.spec
        a = x[first:second].reshape(spec.count - 1, len(spec.w_map))
        return x[:first], a, x[second:].reshape(spec.variances, self.width)

    def join(self, beta: np.ndarray, alpha: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the x that comes nearest to these values of every class."""
        b, a = self.spec.standard(beta, alpha)
        return np.r_[b, a.ravel(), variances[: self.spec.variances].ravel()]

    def of_each_class(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `join`."""
        b, a, variances = self.split(x)
        every = np.repeat(variances, self.spec.count // self.spec.variances, axis=0)
        return *self.spec.linear_parts(b, a), every

    def _roots(self, variances: np.ndarray) -> np.ndarray:
        if not self.roots:
            return np.zeros((len(variances), 0, 0))
        roots = [self.roots.root(each[: self.roots.size]) for each in variances]
        return self.spec.base.scale * np.array(roots)

    def _shapes(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the family's shapes, and the derivatives of their logarithms."""
        if not self.spec.outcome.parameter:
            return np.zeros(len(variances)), 0.0
        last = variances[:, -1]
        if self.spec.outcome.normal:
            return (self._knee * np.exp(last)) ** -2.0, -2.0
        return (self._knee * np.sinh(last)) ** 2, 2.0 / np.tanh(last)

    def usual_shape(self) -> float:
        """A value of the last entry to start from."""
        if (outcome := self.spec.outcome).normal:
            return -0.3
        return float(np.arcsinh(outcome.typical(self.spec.data.observed) ** -0.5 / self._knee))

    def parameters(self, x: np.ndarray) -> Parameters:
        """Take x to the user's units."""
        beta, alpha, variances = self.of_each_class(x)
        root = self._roots(variances)
        root = self.roots.z_map @ root if self.roots else root
        value = self._shapes(variances)[0] ** (1.0 / self.spec.outcome.power)
        return Parameters(beta, alpha, root @ root.mT, value)

    def __call__(self, x: np.ndarray, held: np.ndarray | None = None) -> State:
        """Evaluate the criterion, or EM's objective if the memberships are `held`."""
        spec, found, units = self.spec, self.integrate.found, self.spec.units
        b, a, variances = self.split(x)
        (shapes, slopes), copies = self._shapes(variances), spec.count // spec.variances
        g = self._no_effects
        if self.roots:
            g = self.roots.z @ self._roots(variances).repeat(copies, 0)
        odds = spec.contrasts @ a @ self._w.T
        total, prior = normalised(odds)
        beta = spec.origin + spec.to_beta @ b
        logs = self.integrate(beta, g, shapes.repeat(copies)) + (odds - total)
        value, shares = normalised(logs) if held is None else (held * logs, held)
        gradient, of_rows = np.zeros(len(x)), shares[:, units.unit]
        by_b, by_a, by_variances = self.split(gradient)
        by_b += ((found.score * of_rows) @ spec.data.x).ravel() @ spec.to_beta.reshape(
            beta.size, b.size
        )
        by_a += spec.contrasts.T @ (shares - prior) @ self._w
        for k in range(spec.count):
            if self.roots:
                by_g = spec.base.scale * of_rows[k, :, None] * found.by_g[k]
                theta = variances[k // copies, : self.roots.size]
                by_variances[k // copies, : self.roots.size] += self.roots.pull_back(theta, by_g)
        if spec.outcome.parameter:
            by_shape = (found.by_shape * shares[:, self.integrate.unit_of_group]).sum(axis=1)
            by_variances[:, -1] = slopes * by_shape.reshape(-1, copies).sum(axis=1)
        noise = 1e-12 * np.abs(value).sum() + 1e-10
        return State(x, -value.sum() - self._constant, -gradient, noise, shares)

    @cached_property
    def _by_unit(self) -> scipy.sparse.csr_array:
        unit = self.spec.units.unit
        return scipy.sparse.csr_array((np.ones(unit.size), (unit, np.arange(unit.size))))

    def unit_scores(self, x: np.ndarray, k: int, columns: np.ndarray, spreads: bool) -> np.ndarray:
        """Return the units' scores in class `k`, for some columns and perhaps for the spreads."""
        self(x)
        found, parts = self.integrate.found, []
        if spreads:
            sizes = (found.mode[k] ** 2).sum(axis=1)
            parts = [
                x for x in self.integrate.by_unit(np.array([found.by_shape[k], sizes])) if x.std()
            ]
        scores = self._by_unit @ (found.score[k, :, None] * columns)
        return np.column_stack([scores, *((x - x.mean()) / x.std() for x in parts)])
