"""The likelihood of a generalised linear mixed model, by Laplace's method or by quadrature.

Both are built around the mode of the spherical effects v and the observed information there, and
both gradients allow for how these two move with the parameters. If the criterion changes by
``tr(B dP) / 2`` through P, then B is the inverse of P under Laplace's method, and has a correction
under quadrature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_mix.data.grouped import Grouped
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, SLOPE, VALUE, normalise
from ppl_mix.mixed.likelihood.criterion import Criterion, State
from ppl_mix.mixed.likelihood.factor import Factor
from ppl_mix.mixed.outcomes import Outcome

_NEWTON_STEPS, _HALVINGS, _NUDGE = 100, 40, 4e-3


@dataclass
class Mode:
    """The mode of the spherical effects for given parameters."""

    g: np.ndarray
    shape: float
    v: np.ndarray
    predictor: np.ndarray
    terms: np.ndarray  # the rows' log-likelihoods and their derivatives
    factor: Factor


class Integral(NamedTuple):
    """The log integral over the effects, and the parts of its gradient with the mode held."""

    value: float
    score: np.ndarray  # [row]: in the linear predictor
    by_g: np.ndarray  # [row, effect]: in the entries of G, but for the change of P
    by_mode: np.ndarray | float
    leverage: np.ndarray  # [row, effect]: the entries of G B


@dataclass
class LaplaceState(State):
    """The state, with the mode that it rests on."""

    mode: Mode


class LaplaceCriterion(Criterion):
    """x is theta, the standardised fixed effects, and any parameter of the family's shape.

    The shape is ``(knee * sinh(x[-1]))^2``, so that it can reach zero as a variance can.
    """

    def __init__(self, data: Grouped, outcome: Outcome) -> None:
        self._target, self._weights = outcome.linearise(
            data.observed, outcome.typical(data.observed)
        )
        super().__init__(data, outcome, self._weights)
        self.fixed = slice(self.roots.size, self.roots.size + len(data.terms))
        self._constant, self._v = outcome.constant(data.observed), np.zeros(self.pattern.size)
        self._knee = outcome.knee(data.observed)

    def _shape(self, x: float) -> float:
        return float((self._knee * np.sinh(x)) ** 2) if self.outcome.parameter else 0.0

    def _terms(self, shape: float, predictor: np.ndarray) -> np.ndarray:
        return self.outcome.evaluate(self.data.observed, shape, predictor)

    def _normaliser(self, shape: float) -> float:
        y, _, weights = self.data.observed
        return normalise(self.outcome.normaliser, y, weights, shape) if shape else 0.0

    def _mode(self, x: np.ndarray) -> Mode:
        """Newton's method from the last mode, with steps halved until they gain."""
        g, shape = self.roots.z @ self.roots.root(x[: self.roots.size]), self._shape(x[-1])
        base, pattern = self.data.offset + self.x @ x[self.fixed], self.pattern

        def at(v: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
            terms = self._terms(shape, predictor := base + pattern.times(g, v))
            return terms[VALUE].sum() - 0.5 * v @ v, v, predictor, terms

        value, v, predictor, terms = at(self._v)
        for _ in range(_NEWTON_STEPS):
            factor = Factor(pattern, g, terms[INFORMATION])
            if np.isnan(factor.log_determinant) and (terms[INFORMATION] < 0.0).any():
                # A likelihood that is not concave can do that, but not at the mode.
                factor = Factor(pattern, g, np.abs(terms[INFORMATION]))
            # A factor serves for further steps as long as they shrink fast.
            previous, fresh = np.inf, True
            while True:
                step = factor.solve(pattern.times(g, terms[SCORE], True) - v)
                size = max(np.abs(pattern.times(g, step)).max(), np.abs(step).max())
                if not 1e-11 < size < 0.05 * previous:
                    break
                length = min(1.0, 5.0 / size)
                for _ in range(_HALVINGS):
                    if (tried := at(v + length * step))[0] >= value or length * size < 1e-3:
                        break
                    length /= 2.0
                (value, v, predictor, terms), previous, fresh = tried, size, False
            if fresh or (size < 1e-8 and size >= 0.05 * previous):
                break
        if np.isfinite(value + factor.log_determinant):
            self._v = v
        return Mode(g, shape, v, predictor, terms, factor)

    def _integral(self, mode: Mode) -> Integral:
        score = mode.terms[SCORE]
        value = mode.terms[VALUE].sum() - 0.5 * (mode.v @ mode.v + mode.factor.log_determinant)
        by_g = score[:, None] * mode.v[self.pattern.columns]
        return Integral(value, score, by_g, 0.0, mode.factor.solve_rows(mode.g))

    def _with_shape(self, mode: Mode, shape: float, terms: np.ndarray) -> float:
        """The log integral for another shape, up to a constant, around the same mode and spread."""
        return terms[VALUE].sum()

    def __call__(self, x: np.ndarray) -> LaplaceState:
        """Evaluate the criterion."""
        mode, pattern = self._mode(x), self.pattern
        found, terms = self._integral(mode), mode.terms
        hat = np.einsum("ik,ik->i", found.leverage, mode.g)
        through_p = -0.5 * hat * terms[SLOPE]
        # One solve carries the whole gradient in the mode back to the parameters.
        adjoint = mode.factor.solve(pattern.times(mode.g, through_p, True) + found.by_mode)
        moved = pattern.times(mode.g, adjoint)
        indirect = through_p - terms[INFORMATION] * moved
        by_g = found.by_g - terms[INFORMATION, :, None] * found.leverage
        by_g += pattern.pairs(np.c_[indirect, terms[SCORE]], np.c_[mode.v, adjoint])
        by_theta = self.roots.pull_back(x[: self.roots.size], by_g)
        gradient = np.r_[by_theta, (found.score + indirect) @ self.x]

        def held(last: float) -> float:
            other = self._terms(shape := self._shape(last), mode.predictor)
            own = self._with_shape(mode, shape, other) + self._normaliser(shape)
            return own - 0.5 * hat @ other[INFORMATION] + moved @ other[SCORE]

        if self.outcome.parameter:
            # With huge counts `held` has few digits to spare, so the steps are long, and a
            # five-point rule makes up for that.
            near, far = (held(x[-1] + k * _NUDGE) - held(x[-1] - k * _NUDGE) for k in (1, 2))
            gradient = np.r_[gradient, (8.0 * near - far) / (12.0 * _NUDGE)]
        value = found.value + self._normaliser(mode.shape) + self._constant
        noise = 1e-12 * np.abs(terms[VALUE]).sum() + 1e-10
        return LaplaceState(x, -value, -gradient, noise, mode.factor, mode.v, mode)

    def start(self, size: float = 1.0) -> np.ndarray:
        """Moderate variances, and beta from a few rounds of penalised least squares."""
        shape = 0.5 / self.outcome.typical(self.data.observed)
        theta, last = self.roots.start(0.7 * size), np.arcsinh(np.sqrt(shape) / self._knee)
        g, target, weights = self.roots.z @ self.roots.root(theta), self._target, self._weights
        predictor = target
        for _ in range(4):
            columns = np.column_stack([self.x, target - self.data.offset])
            solved, _, squares = self.penalised(
                g, Factor(self.pattern, g, weights), weights, columns
            )
            b = np.linalg.lstsq(squares[:-1, :-1], squares[:-1, -1])[0]
            self._v = solved @ np.r_[-b, 1.0]
            predictor = self.data.offset + self.x @ b + self.pattern.times(g, self._v)
            terms = self._terms(self._shape(last), predictor)
            weights = np.maximum(terms[INFORMATION], 0.2 * np.abs(terms[SCORE])) + 1e-12
            target = predictor + terms[SCORE] / weights
        return np.r_[theta, b, ([last] if self.outcome.parameter else [])]

    def metric(self, state: State) -> np.ndarray:
        """The fixed effects' information given theta, and rough figures for the rest."""
        assert isinstance(state, LaplaceState)
        # The floor keeps a scale for a direction that separation has left without information.
        g, weights, factor = state.mode.g, state.mode.terms[INFORMATION], state.factor
        if (weights < 0.0).any():
            factor = Factor(self.pattern, g, weights := np.abs(weights))
        metric = np.diag(np.full(len(state.x), 0.1 * self.data.rows))
        metric[: self.roots.size, : self.roots.size] = np.diag(0.5 * self.roots.groups)
        squares = self.penalised(g, factor, weights, self.x)[2]
        metric[self.fixed, self.fixed] = squares + 1e-2 * np.eye(len(squares))
        return metric

    def unit(self, x: np.ndarray) -> float:
        """One, since these families have no scale."""
        return 1.0

    def value(self, x: np.ndarray) -> float:
        """The family's own parameter, which is infinite where the shape is zero."""
        return float(np.float64(self._shape(x[-1])) ** (1.0 / self.outcome.power))
