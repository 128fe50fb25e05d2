"""The likelihood sum_k P(k) f_k(y) of the units, whose gradient is that of log f_k, weighted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ppl_mix.errors import InputError
from ppl_mix.mixed.classes.coding import Units
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.mixed.kernels.class_criterion import (
    NO_SHAPE,
    NORMAL_SHAPE,
    OTHER_SHAPE,
    Design,
    Model,
    descend,
    shape_of,
)
from ppl_mix.mixed.kernels.classes import ByClass, Rows, by_class, normalised
from ppl_mix.mixed.likelihood.criterion import Roots
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.mixed.likelihood.quadrature import ladder, rule
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.numerics.minimise import Point

_FEWEST_POINTS, _MOST_EFFECTS = 3, 8
_NONE = np.zeros((0, 0))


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
        logs, basis = rule(points, size) if size else (np.zeros(1), np.ones((1, 1)))
        self.rows = Rows(*data.observed, starts, logs, np.ascontiguousarray(basis[:, : 1 + size]))
        self.unit_of_group, groups = units.unit[starts[:-1]], (count, len(starts) - 1)
        rows = count, data.rows
        shapes = groups, groups, rows, (*rows, size), (*groups, size), (*groups, size, size)
        self.found = ByClass(*map(np.zeros, shapes))
        self.family = outcome.concave_terms, outcome.normaliser

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Add up values [class, group] within each unit."""
        return np.array([np.bincount(self.unit_of_group, each) for each in values])

    def __call__(self, beta: np.ndarray, g: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods [class, unit] less their constant, and fill ``found``."""
        return self.at(self.units.data.offset + beta @ self.units.data.x.T, g, shapes)

    def at(self, predictor: np.ndarray, g: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Do the same from the linear predictors [class, row] without the effects."""
        predictor = np.ascontiguousarray(predictor)
        by_class(*self.family, self.outcome.normal, self.rows, predictor, g, shapes, self.found)
        return self.by_unit(self.found.logs)

    def given(self, at: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the memberships [class, unit], and the effects' modes and variances in each."""
        root, shapes = square_root(at.matrix), self.outcome.shape(at.value)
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
        self._knee = spec.base.noise_scale if outcome.normal else outcome.knee(data.observed)
        self._model = Model(
            outcome.normal, self.integrate.rows, self._design(), self.integrate.found
        )

    def _design(self) -> Design:
        spec, data, outcome, roots = self.spec, self.spec.data, self.spec.outcome, self.roots
        shape_kind = NORMAL_SHAPE if outcome.normal else OTHER_SHAPE
        return Design(
            offset=data.offset + spec.origin @ data.x.T,
            x=np.ascontiguousarray(data.x.T),
            to_beta=spec.to_beta,
            contrasts=np.array(spec.contrasts, order="C"),
            w=np.ascontiguousarray((spec.units.w @ spec.w_map).T),
            z=spec.base.scale * roots.z if roots else np.zeros((data.rows, 0)),
            entries=roots.entries if roots else np.zeros((2, 0), np.int64),
            knees=roots.knee if roots else np.zeros(0),
            unit=spec.units.unit,
            unit_of_group=self.integrate.unit_of_group,
            variances=spec.variances,
            shape_kind=shape_kind if outcome.parameter else NO_SHAPE,
            knee=float(self._knee),
            constant=float(outcome.constant(data.observed)),
        )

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

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return each class's value of the family's own parameter."""
        spec, variances = self.spec, self.split(x)[2]
        if not spec.outcome.parameter:
            return np.zeros(spec.count)
        shapes = [shape_of(self._model.design, last)[0] for last in variances[:, -1]]
        return np.array(shapes * (spec.count // spec.variances)) ** (1.0 / spec.outcome.power)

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
        return Parameters(beta, alpha, root @ root.mT, self.values(x))

    def descend(
        self,
        x: np.ndarray,
        inverse: np.ndarray,
        most: int,
        tolerance: float,
        held: np.ndarray | None = None,
    ) -> tuple[State, int]:
        """Take BFGS steps, on EM's objective if the memberships are `held`, and count them.

        `inverse` is a guess at the inverse Hessian, and is improved in place.
        """
        family, held = self.integrate.family, _NONE if held is None else held
        x, found, steps = descend(*family, self._model, x, held, inverse, most, tolerance)
        return State(x, *found), steps

    def __call__(self, x: np.ndarray) -> State:
        """Evaluate the criterion."""
        return self.descend(x, _NONE, 0, 0.0)[0]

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
