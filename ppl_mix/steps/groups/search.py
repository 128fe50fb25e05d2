"""Find the highest maximum of a likelihood by groups, from several starts, under a coarse rule."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ppl_mix.errors import InputError, listing
from ppl_mix.numerics.minimise import Curvature, descend, leave_saddle
from ppl_mix.steps.groups import patterns
from ppl_mix.steps.groups.labels import redraw_labels
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood, Objective
from ppl_mix.steps.groups.modes import with_lost_terms
from ppl_mix.steps.groups.patterns import Table

# Distances are squared, and in standard errors.
_CLOSE, _SETTLED = 1e-3, 0.3
_SAME_HEIGHT, _SADDLE = 0.05, 1e-3
_COLLAPSE = 5.0  # in the log of a scale
_COARSE, _FINEST_LEVEL = 0.1, 2  # the first is a distance for each parameter
_MOST_ROUNDS, _DRAWING_ROUNDS = 8, 12
_STARTS, _STARTS_WITH_LABELS, _MOST_STARTS, _AGREEING = 4, 10, 30, 3
_WORK = 8e9  # in operations, after which the default makes do with fewer starts


def curvature_of(hessian: np.ndarray) -> Curvature:
    """Decompose a Hessian, relative to its diagonal."""
    diagonal = np.abs(np.diag(hessian))
    return Curvature.of(hessian, np.diag(np.where(diagonal > 1e-200, diagonal, 1.0)))


@dataclass
class Peak:
    """Where a climb ended."""

    point: Evaluation
    level: int
    inverse: np.ndarray  # of the Hessian, or a positive definite stand-in
    hessian: np.ndarray | None = None  # if it was computed there

    @property
    def distance(self) -> float:
        """The squared distance to the maximum, in standard errors, by Newton's step."""
        return float(self.point.gradient @ self.inverse @ self.point.gradient)

    @property
    def settled(self) -> bool:
        """Whether it is near a maximum."""
        return self.distance < _SETTLED

    @property
    def scales(self) -> np.ndarray:
        """Rough standard errors, each given the other parameters."""
        return np.diag(np.linalg.inv(self.inverse)).clip(1e-200) ** -0.5


class Search:
    """Climbs from several starts. The first is the graph's own, and so honours every initval."""

    def __init__(self, likelihood: Likelihood, guard: np.ndarray, budget: float = _WORK) -> None:
        self.budget = budget
        self.likelihood, self.structure, self.guard = likelihood, likelihood.structure, guard
        self.peaks: list[Peak] = []
        self.starts = self.level = 0
        self._first_value = np.inf

    def reach(self, theta: np.ndarray) -> np.ndarray:
        """How far each parameter may move in one step."""
        sizes = np.abs(theta)
        plain = np.where(
            self.structure.transformed, np.maximum(0.5 * sizes, 1.0), np.maximum(sizes, 3.0)
        )
        return np.where(self.structure.bounded, 1.5, plain)

    def objective(self, table: Table, level: int) -> Objective:
        """The function to minimise."""
        return Objective(self.likelihood, table, level, self.guard)

    def descend(
        self, peak: Peak, steps: int, tolerance: float = _CLOSE, held: np.ndarray | None = None
    ) -> Peak:
        """Take quasi-Newton steps, in all the parameters but the `held`."""
        objective, point = self.objective(peak.point.table, peak.level), peak.point
        inverse = self._damped(peak).inverse
        if held is not None:
            objective.held, inverse = held, inverse * (held[:, None] == held)
            point = objective(point.x)
        # The score is the gradient of a rule's value only so far as the rule is accurate.
        rough = bool(self.likelihood.sizes)
        with np.errstate(all="ignore"):
            end, inverse, count = descend(
                objective, point, inverse, steps, tolerance, self.reach, rough
            )
        if held is not None:
            return self.at_level(Peak(cast(Evaluation, end), peak.level, peak.inverse), peak.level)
        return Peak(cast(Evaluation, end), peak.level, inverse) if count else peak

    def measured(self, point: Evaluation, level: int, scales: np.ndarray | None = None) -> Peak:
        """Compute the Hessian at a point."""
        hessian = self.objective(point.table, level).hessian(point, scales)
        return Peak(point, level, curvature_of(hessian).safe_inverse(), hessian)

    def _damped(self, peak: Peak) -> Peak:
        """Far from a maximum, stiffen each parameter so much that its step is within its reach."""
        if peak.distance < 1.0:
            return peak
        reach = self.reach(peak.point.x)
        stiffness = np.diag(np.abs(peak.point.gradient) / reach + 0.1 / reach**2)
        inverse = curvature_of(np.linalg.inv(peak.inverse) + stiffness).safe_inverse()
        return Peak(peak.point, peak.level, inverse)

    def at_level(self, peak: Peak, level: int, table: Table | None = None) -> Peak:
        """Evaluate a peak again, by another rule or from another table."""
        point = self.objective(table or peak.point.table, level)(peak.point.x)
        return Peak(point, level, peak.inverse, peak.hessian)

    def climb(self, peak: Peak, rival: float = np.inf) -> Peak:
        """Climb until the Hessian confirms a maximum, or it is clear that a `rival` is higher."""
        for number in range(_MOST_ROUNDS):
            steps = 20 + (1 + number) * peak.point.x.size
            before, peak = peak.point.value, self.descend(peak, steps)
            if peak.distance < _CLOSE and peak.point.value > rival - _SAME_HEIGHT:
                break
            if number and peak.point.value - rival > 3.0 * (before - peak.point.value) + 1.0:
                break
            if peak.hessian is None:
                peak = self.measured(peak.point, peak.level, peak.scales if peak.settled else None)
            objective = self.objective(peak.point.table, peak.level)
            curvature = curvature_of(cast(np.ndarray, peak.hessian))
            saddle = curvature.values[0] < -_SADDLE
            if saddle and (lower := leave_saddle(objective, peak.point, curvature)):
                peak = self.measured(cast(Evaluation, lower), peak.level)
            elif peak.distance < 10.0 * _CLOSE or abs(peak.point.value - before) < 1e-3:
                break
        return peak

    def evaluate_start(self, theta: np.ndarray, rng: np.random.Generator) -> Evaluation:
        """Evaluate the coarsest rule, with the latent variables found anew from their own start."""
        typical = patterns.at_the_start(self.structure)
        if self.structure.summable and (table := patterns.first_table(self.structure, typical)):
            point = self.objective(table, 0)(theta, searching=True)
            regained = with_lost_terms(self.likelihood, point) if self.starts < 2 else None
            return self.objective(regained, 0)(theta, searching=True) if regained else point
        for _ in range(5):
            typical = redraw_labels(self.likelihood, theta, typical, rng)
            if np.isfinite(typical.height).all():
                break
        return self.objective(Table.of(typical), 0)(theta)

    def _draw_and_climb(self, peak: Peak, rng: np.random.Generator) -> Peak:
        """Stochastic EM, which alternates a draw of the labels with a climb given them."""
        for number in range(_DRAWING_ROUNDS):
            peak = self.descend(peak, 8, 1.0)
            normals = redraw_labels(self.likelihood, peak.point.x, peak.point.table.normals, rng)
            peak = self.at_level(peak, 0, Table.of(normals))
            if number in (1, 4, _DRAWING_ROUNDS - 1):
                peak = self.measured(peak.point, 0)
        return peak

    def _is_better(self, theta: np.ndarray, rng: np.random.Generator) -> bool:
        """Tell whether a point beats the graph's own start, which may be only the priors'."""
        return self.evaluate_start(theta, rng).value < self._first_value

    def _proposal(self, rng: np.random.Generator) -> np.ndarray:
        """The next start."""
        recorded, inputs = self.structure.recorded, self.structure.theta_inputs
        own, given = recorded.start[inputs], self.structure.marked(lambda each: each.has_initval)
        neutral = np.where(given, own, 0.0)
        if not self.starts:
            return own
        if not self.peaks or (self.starts == 1 and self._is_better(neutral, rng)):
            noise = rng.normal(0.0, min(0.1 * self.starts, 2.0), own.size)
            return (neutral if self.starts % 2 else own) + noise * ~(given & (self.starts < 4))
        # The scatter is that of an estimate from a single group.
        best, units = self.best, self.structure.groups or sum(x.size for x in recorded.observed)
        spread = np.sqrt(max(units, 1)) * best.scales * np.exp(rng.uniform(-1.0, 1.2))
        # The best maximum so far may be a trap, and has often let a class or a variance dwindle.
        centre = own if self.starts % 4 == 0 else best.point.x
        if self.starts == 3:
            centre = np.where(self.structure.transformed, centre, 2.0 * own - centre)  # other signs
        centre = np.where(self.structure.bounded, np.maximum(centre, own - 3.0), centre)
        widest = 0.5 * self.reach(centre)
        scattered = centre + rng.standard_normal(own.size) * np.minimum(spread, widest)
        return np.where(self.structure.mixing, own, scattered)

    @property
    def best(self) -> Peak:
        """The highest proper maximum. Of equal ones it is the first, as nearest to the initvals."""
        proper = [peak for peak in self.peaks if peak.settled] or self.peaks
        least = min(peak.point.value for peak in proper)
        return next(peak for peak in proper if peak.point.value < least + _SAME_HEIGHT)

    @property
    def agreeing(self) -> int:
        """How many starts reached its height."""
        height = self.best.point.value
        return sum(abs(peak.point.value - height) < 2.0 * _SAME_HEIGHT for peak in self.peaks)

    def failure(self) -> str | None:
        """Say so if a climb that never came to rest got higher than the best maximum."""
        best, bounded = self.best.point, self.structure.bounded
        for point in (peak.point for peak in self.peaks):
            # A class whose spread shrinks onto a few points has a likelihood without a bound.
            collapsed = (point.x - best.x)[bounded].min(initial=0.0) < -_COLLAPSE
            if point.value < best.value - 1.0 and not collapsed:
                return (
                    "One of the starts climbed higher than this maximum without coming to rest, so "
                    "the likelihood may have no bound. Simplify the model, or use a sampler."
                )
        return None

    def _try(self, rng: np.random.Generator) -> None:
        point = self.evaluate_start(self._proposal(rng), rng)
        self._first_value = self._first_value if self.starts else point.value
        self.starts += 1
        if not point.finite:
            return
        if not self.structure.summable:
            self.peaks.append(self._draw_and_climb(self.measured(point, 0), rng))
            return
        best = self.best if self.peaks and self.best.settled else None
        peak = Peak(point, 0, best.inverse) if best and self.starts > 2 else self.measured(point, 0)
        # The classes' sizes are held at first, so that none is emptied on the way.
        if self.structure.mixing.any() and self.starts > 1:
            peak = self.descend(peak, 25, 0.05, self.structure.mixing)
        if self.level:
            peak = self.at_level(self.descend(peak, 30 + 3 * point.x.size, 1.0), self.level)
        rival = best.point.value if best else np.inf
        if peak.point.finite:
            hopeless = self.level and peak.point.value - rival > 10.0 + 5.0 * peak.distance
            self.peaks.append(peak if hopeless else self.climb(peak, rival))
            self._check_level()

    def _check_level(self) -> None:
        """Go to a finer rule if the latest maximum would move far under it."""
        while self.likelihood.sizes and self.level < _FINEST_LEVEL and self.peaks[-1] is self.best:
            if not self.best.settled:
                return
            peak, finer = self.best, self.at_level(self.best, self.level + 1)
            change = finer.point.gradient - peak.point.gradient
            if not (finer.point.finite and change @ peak.inverse @ change > _COARSE * change.size):
                return
            self.level += 1
            raised = (self.at_level(each, self.level) for each in self.peaks)
            self.peaks = [self.climb(each) for each in raised if each.point.finite]

    def _is_done(self, starts: int | None) -> bool:
        if not self.peaks:
            return self.starts >= _MOST_STARTS
        if starts or not self.structure.summable:
            return self.starts >= (starts or 1)
        mixture = self.structure.layout.labels.size > self.structure.is_count.sum()
        least = _STARTS_WITH_LABELS if mixture or not self.structure.groups else _STARTS
        if self.likelihood.work > self.budget:
            return self.starts >= (least // 2 if self.agreeing < self.starts else 2)
        return self.starts >= _MOST_STARTS or (self.starts >= least and self.agreeing >= _AGREEING)

    def run(self, rng: np.random.Generator, starts: int | None) -> Peak:
        """Make so many starts. By default, go on until several have reached the best maximum."""
        while not self._is_done(starts):
            self._try(rng)
        if not self.peaks:
            recorded = self.structure.recorded
            names = listing(recorded.impossible(recorded.start))
            raise InputError(
                "The model's log density is not finite at its starting point, nor near it. "
                + (f"The data or the start are impossible for {names}. " if names else "")
                + "Check the data, and give the variables an initval at which they are possible."
            )
        return self.best
