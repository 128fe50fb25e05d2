"""Find the highest maximum of a likelihood with latent classes, from many starts.

Most starts are a partition of the units, to which each class is first fitted. The partitions come
from the units' own scores: in the model without classes, in a class of the best fit with one class
fewer, or in a class of the best fit so far after another has been dissolved. The remaining starts
scatter the coefficients at random.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ppl_mix.data.grouped import whitener
from ppl_mix.errors import InputError
from ppl_mix.mixed.classes.likelihood import ClassCriterion, State, rules_for
from ppl_mix.mixed.classes.spec import ClassSpec
from ppl_mix.numerics.minimise import Curvature, leave_saddle, neighbours, slopes

SAME_HEIGHT = 0.01
_STARTS_A_CLASS, _AGREEING, _MANY_UNITS = 12, 3, 10_000
_SHORT, _PROMISING = 20, 8.0  # steps, after which a climb goes on only if it is so near the best
_TOLERANCE = 1e-4  # of the squared distance to a maximum, in standard errors
_ROUNDS, _CLOSE, _AGREEMENT = 6, 1e-5, 5e-4
_NARROW, _VANISHED = 0.25, 1e-4  # a class's sigma, over the largest

Start = tuple[np.ndarray, np.ndarray | None]  # x, and any memberships to fit the classes to first


@dataclass
class Maximum:
    """Where the search ended."""

    criterion: ClassCriterion
    state: State
    curvature: Curvature
    converged: bool
    rule_error: float


class Search:
    """The starts of one model, and the maxima that they have reached."""

    def __init__(
        self, spec: ClassSpec, seed: int, points: int | None = None, pooled: "Search | None" = None
    ) -> None:
        self.spec, self.rng, self.rules = spec, np.random.default_rng(seed), rules_for(spec, points)
        self.criterion, self._points = ClassCriterion(spec, self.rules[0]), points
        self.peaks: list[State] = []
        self.collapsed: list[State] = []
        self.starts = self.steps = self._least = 0
        if pooled is None and spec.count > 1:
            shared = np.ones_like(spec.shared)
            classes = replace(spec.classes, shared=shared, own=~shared[None])
            pooled = Search(ClassSpec(classes, spec.units, None), seed, points).run()
        self.pooled = pooled or self  # the search of the model without classes

    @cached_property
    def _first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """A start for a single class, and a rough Hessian."""
        spec, criterion, roots = self.spec, self.criterion, self.criterion.roots
        data, weights = spec.data, np.sqrt(criterion.information)
        target = spec.outcome.linearise(data.observed, spec.base.typical_value)[0] - data.offset
        columns = data.x @ (standard := whitener(data.x))
        beta = standard @ np.linalg.lstsq(columns * weights[:, None], target * weights)[0]
        variances = roots.start(0.7) if roots else np.zeros(0)
        curvatures = roots.groups if roots else np.zeros(0)
        if spec.outcome.parameter:
            variances = np.r_[variances, criterion.usual_shape()]
            curvatures = np.r_[curvatures, data.rows]
        x = criterion.join(beta[None], np.zeros((1, len(spec.w_map))), variances[None])
        total = criterion.information.sum()
        total = min(total, 10.0 * len(data.blocks[0].groups)) if roots else total
        design = spec.triangle @ spec.to_beta[0] / spec.base.scale
        return x, scipy.linalg.block_diag(total * design.T @ design, np.diag(curvatures))

    @cached_property
    def information(self) -> np.ndarray:
        """The Hessian of a single class at its maximum, made positive definite."""
        hessian = slopes(neighbours(self.criterion, self.best), lambda point: point.gradient)
        return np.linalg.inv(Curvature.of(hessian, self._first_guess[1]).safe_inverse())

    @cached_property
    def _informations(self) -> np.ndarray:
        """The information about x if all units were known to be in one class, for each class."""
        spec, pooled, size = self.spec, self.pooled, self.criterion.width
        first, inverse = spec.to_beta.shape[2], np.linalg.inv(pooled.spec.to_beta[0])
        second = first + (spec.count - 1) * len(spec.w_map)
        maps = np.zeros((spec.count, len(pooled.information), second + size * spec.variances))
        for k, each in enumerate(maps):
            each[: len(inverse), :first] = inverse @ spec.to_beta[k]
            start = second + size * (k % spec.variances)
            each[len(inverse) :, start : start + size] = np.eye(size)
        found = maps.mT @ pooled.information @ maps
        found[:, range(first, second), range(first, second)] = len(spec.units.w) / spec.count
        return found

    def metric(self, memberships: np.ndarray) -> np.ndarray:
        """Guess the Hessian, as if the memberships were known."""
        if self.spec.count == 1:
            return self._first_guess[1]
        return self._informations.T @ np.maximum(memberships.mean(axis=1), 0.02)

    @cached_property
    def _directions(self) -> np.ndarray:
        """The changes of beta [term, direction] in which classes differ, of one unit's error."""
        some, pooled = self.spec.classes.own.any(axis=0), self.pooled
        changes = np.eye(some.size)[:, some]
        if some.any():
            changes = changes @ whitener(self.spec.data.x[:, some])
        mapped = np.linalg.solve(pooled.spec.to_beta[0], changes)
        information = mapped.T @ pooled.information[: some.size, : some.size] @ mapped
        return changes @ np.linalg.inv(np.linalg.cholesky(information / len(self.spec.units.w))).T

    def _scores(self, source: "Search", k: int) -> np.ndarray:
        """Return the units' scores in a class of a best fit, in the ways that classes differ."""
        spec, columns = self.spec, self.spec.data.x @ self._directions
        return source.criterion.unit_scores(source.best.x, k, columns, spec.variances > 1)

    def _places(self, scores: np.ndarray, weights: np.ndarray, leading: bool) -> np.ndarray:
        """Rank the units from 0 to 1, along the scores' first principal axis or a random one."""
        spread = (scores.T * weights) @ scores
        axis = np.linalg.eigh(spread)[1][:, -1] if leading else self.rng.normal(size=len(spread))
        order = np.argsort(scores @ axis * self.rng.choice([-1, 1]), kind="stable")
        places = np.empty(len(order))
        places[order] = np.cumsum(weights[order]) / (weights.sum() + 1e-300)
        return places

    def _from(self, source: "Search", classes: np.ndarray) -> np.ndarray:
        """Return an x whose classes are copies of these classes of a best fit."""
        beta, alpha, variances = source.criterion.of_each_class(source.best.x)
        return self.criterion.join(beta[classes], 0.0 * alpha[classes], variances[classes])

    @cached_property
    def _alike(self) -> np.ndarray:
        """The x at which every class is the fit without classes."""
        return self._from(self.pooled, np.zeros(self.spec.count, int))

    @cached_property
    def _pooled_scores(self) -> np.ndarray:
        return self._scores(self.pooled, 0)

    def _partition(self, leading: bool) -> Start:
        """Cut the units along an axis of their scores without classes, or cluster them there."""
        scores, count = self._pooled_scores, self.spec.count
        if leading or self.rng.random() < 0.5:
            sizes = np.ones(count) / count if leading else self.rng.dirichlet(np.full(count, 1.5))
            labels = np.searchsorted(
                np.cumsum(sizes)[:-1], self._places(scores, np.ones(len(scores)), leading)
            )
        else:
            centres = scores[self.rng.choice(len(scores), count, replace=False)]
            labels = ((scores[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
        return self._alike, np.eye(count)[:, labels]

    def _split(self, source: "Search", k: int, new: int, leading: bool) -> Start:
        """Give a part of class `k` of a best fit to the class `new`, which is dissolved first."""
        classes = np.arange(self.spec.count)
        shares = np.zeros((self.spec.count, len(self.spec.units.w)))
        shares[: source.spec.count] = source.best.memberships + 1e-12
        shares[new], classes[new] = 0.0, k
        shares /= shares.sum(axis=0)
        cut = 0.5 if leading else self.rng.beta(0.8, 1.6)
        leaving = self._places(self._scores(source, k), shares[k], leading) <= cut
        shares[new], shares[k] = shares[k] * leaving, shares[k] * ~leaving
        return self._from(source, classes), shares

    def _scattered(self) -> np.ndarray:
        """Move each class from the pooled fit by about as much as the units differ."""
        count, directions = self.spec.count, self._directions
        beta, alpha, variances = self.pooled.criterion.of_each_class(self.pooled.best.x)
        scores = self._pooled_scores[:, : directions.shape[1]]
        mixing = self.rng.normal(size=(count, len(scores))) / np.sqrt(len(scores))
        beta = beta + self.rng.uniform(0.3, 1.2) * (mixing @ scores) @ directions.T
        variances = variances + self.rng.normal(-0.2, 0.3, (count, variances.size))
        return self.criterion.join(beta, alpha.repeat(count, axis=0), variances)

    @cached_property
    def _fewer(self) -> "Search":
        """A shorter search of the model with one class fewer."""
        if (count := self.spec.count - 1) == 1:
            return self.pooled
        spec = ClassSpec(self.spec.classes.with_count(count), self.spec.units, None)
        fewer = Search(spec, int(self.rng.integers(2**31)), self._points, self.pooled)
        return fewer.run(min(2 * count + 2, self._least // 3 + 1))

    def _next_start(self) -> Start:
        count, number = self.spec.count, self.starts
        if count == 1:
            return self._first_guess[0], None
        if self.spec.classes.exchangeable and count > 2 and (number < count - 1 or number % 5 == 4):
            k = number % (count - 1)
            return self._split(self._fewer, k, count - 1, number < count - 1)
        if number % 5 == 3:
            return self._scattered(), None
        if number % 5 == 2 and self.peaks and count > 2:
            k, new = self.rng.permutation(count)[:2]
            return self._split(self, k, new, False)
        return self._partition(number <= count - 1)

    def is_collapsed(self, state: State) -> bool:
        """Tell whether a class's sigma has shrunk onto a few rows, or onto tied values."""
        spec = self.spec
        if spec.variances == 1 or not (spec.outcome.normal or spec.outcome.name == "gamma"):
            return False
        value = self.criterion.values(state.x)
        spreads = value if spec.outcome.normal else value**-0.5
        rows = state.memberships @ np.bincount(spec.units.unit)
        few = rows < 3 * (spec.classes.own.sum(axis=1) + self.criterion.width)
        return bool((spreads / spreads.max() < np.where(few, _NARROW, _VANISHED)).any())

    def _descend(
        self,
        x: np.ndarray,
        inverse: np.ndarray,
        most: int,
        tolerance: float,
        held: np.ndarray | None = None,
    ) -> State:
        state, steps = self.criterion.descend(x, inverse, most, tolerance, held)
        self.steps += steps
        return state

    def _climb(self, x: np.ndarray, held: np.ndarray | None) -> State:
        inverse = np.linalg.inv(
            self.metric(self.criterion(x).memberships if held is None else held)
        )
        if held is not None:
            softened = np.ascontiguousarray((held + 1e-4) / (1.0 + 1e-4 * len(held)))
            x = self._descend(x, inverse, 10, 1.0, softened).x
        state = self._descend(x, inverse, _SHORT + x.size, _TOLERANCE)
        remaining = state.gradient @ inverse @ state.gradient
        promising = not self.peaks or state.value - self.best.value < _PROMISING + 5.0 * remaining
        if promising and remaining > _TOLERANCE:
            return self._descend(state.x, inverse, 100 + 10 * x.size, _TOLERANCE)
        return state

    @property
    def best(self) -> State:
        """The highest maximum, of those without a collapsed class if there are any."""
        return min(self.peaks or self.collapsed, key=lambda state: state.value)

    @property
    def agreeing(self) -> int:
        """How many starts reached it."""
        return sum(int(state.value < self.best.value + SAME_HEIGHT) for state in self.peaks)

    @property
    def usual_starts(self) -> int:
        """The least number of starts by default. With many units, the maxima are fewer."""
        return (
            _STARTS_A_CLASS * self.spec.count // (3 if len(self.spec.units.w) > _MANY_UNITS else 1)
        )

    def run(self, starts: int | None = None) -> "Search":
        """Make so many starts. By default, go on until several have reached the best maximum."""
        count = self.spec.count
        self._least = least = 1 if count == 1 else starts or self.usual_starts
        most = least if starts or count == 1 else 4 * least
        with np.errstate(all="ignore"):
            while self.starts < least or (self.starts < most and self.agreeing < _AGREEING):
                with suppress(np.linalg.LinAlgError):  # a wild start
                    if np.isfinite((state := self._climb(*self._next_start())).value):
                        (self.collapsed if self.is_collapsed(state) else self.peaks).append(state)
                self.starts += 1
        if not (self.peaks or self.collapsed):
            raise InputError("The likelihood overflows. Check the offset and the outcome's size.")
        return self

    def _in_order(self, x: np.ndarray) -> np.ndarray:
        """Sort the classes by their mean linear predictor, or else by their variance.

        Classes with different terms stay as they are, unless sorting keeps the likelihood.
        """
        at, parts = self.criterion.parameters(x), self.criterion.of_each_class(x)
        keys = at.beta @ self.spec.data.x.mean(axis=0)
        if not self.spec.classes.own.any():
            keys = at.value if self.spec.outcome.parameter else np.trace(at.matrix, 0, 1, 2)
        ordered = self.criterion.join(*(each[np.argsort(keys)] for each in parts))
        if self.spec.classes.exchangeable or self.criterion(ordered).value < self.best.value + 1e-4:
            return ordered
        return x

    def finish(self) -> Maximum:
        """Refine the best maximum, with finer rules of quadrature and then the true Hessian."""
        with np.errstate(all="ignore"):
            state, error = self.criterion(self._in_order(self.best.x)), 0.0
            inverse = np.linalg.inv(metric := self.metric(state.memberships))
            for points in self.rules[1:]:
                state = self._descend(state.x, inverse, 200, _TOLERANCE)
                self.criterion, coarse = ClassCriterion(self.spec, points), state.value
                state = self.criterion(state.x)
                error = abs(state.value - coarse)
                if error < _AGREEMENT * max(1.0, self.spec.data.rows / 1e4):
                    break
            for _ in range(_ROUNDS):
                hessian = slopes(neighbours(self.criterion, state), lambda point: point.gradient)
                curvature = Curvature.of(hessian, metric)
                inverse = curvature.safe_inverse()
                lower = leave_saddle(self.criterion, state, curvature)
                close = lower is None and state.gradient @ inverse @ state.gradient < _CLOSE
                if close:
                    break
                state = self._descend((lower or state).x, np.ascontiguousarray(inverse), 200, 1e-8)
        return Maximum(self.criterion, state, curvature, bool(close), error)
