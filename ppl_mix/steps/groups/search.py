"""Find the highest maximum of a likelihood by groups, from several starts, under a coarse rule."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ppl_mix.errors import InputError, listing
from ppl_mix.numerics.minimise import Curvature, descend, leave_saddle
from ppl_mix.steps.groups import patterns
from ppl_mix.steps.groups.labels import redraw_labels
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood, Objective
from ppl_mix.steps.groups.patterns import Table

# Distances are squared, and in standard errors.
_CLOSE, _SETTLED = 1e-3, 0.3
_SAME_HEIGHT = 0.05
_COLLAPSE = 5.0  # in the log of a scale
_MOST_ROUNDS, _DRAWING_ROUNDS = 8, 12
_STARTS, _STARTS_WITH_LABELS, _MOST_STARTS, _AGREEING = 4, 10, 30, 3
_WORK = 1e10  # in operations, after which the default makes do with half the starts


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

    def __init__(self, likelihood: Likelihood, guard: np.ndarray) -> None:
        self.likelihood, self.structure, self.guard = likelihood, likelihood.structure, guard
        self.peaks: list[Peak] = []
        self.starts = 0

    def reach(self, theta: np.ndarray) -> np.ndarray:
        """How far each parameter may move in one step."""
        return np.where(self.structure.bounded, 2.0, np.maximum(np.abs(theta), 3.0))

    def objective(self, table: Table, level: int) -> Objective:
        """The function to minimise."""
        return Objective(self.likelihood, table, level, self.guard)

    def descend(self, peak: Peak, steps: int, tolerance: float = _CLOSE) -> Peak:
        """Take quasi-Newton steps."""
        objective = self.objective(peak.point.table, peak.level)
        with np.errstate(all="ignore"):
            point, inverse, count = descend(
                objective, peak.point, peak.inverse, steps, tolerance, self.reach
            )
        return Peak(cast(Evaluation, point), peak.level, inverse) if count else peak

    def measured(self, point: Evaluation, level: int, scales: np.ndarray | None = None) -> Peak:
        """Compute the Hessian at a point."""
        hessian = self.objective(point.table, level).hessian(point, scales)
        return Peak(point, level, curvature_of(hessian).safe_inverse(), hessian)

    def at_level(self, peak: Peak, level: int, table: Table | None = None) -> Peak:
        """Evaluate a peak again, by another rule or from another table."""
        point = self.objective(table or peak.point.table, level)(peak.point.x)
        return Peak(point, level, peak.inverse, peak.hessian)

    def climb(self, peak: Peak, rival: float = np.inf) -> Peak:
        """Climb until the Hessian confirms a maximum, or the climb ends no higher than a `rival`."""
        steps = 30 + 3 * peak.point.x.size
        for _ in range(_MOST_ROUNDS):
            before, peak = peak.point.value, self.descend(peak, steps)
            if peak.settled and peak.point.value > rival - _SAME_HEIGHT:
                break
            if peak.hessian is None:
                peak = self.measured(peak.point, peak.level)
            objective = self.objective(peak.point.table, peak.level)
            curvature = curvature_of(cast(np.ndarray, peak.hessian))
            if lower := leave_saddle(objective, peak.point, curvature):
                peak = self.measured(cast(Evaluation, lower), peak.level)
            elif peak.distance < 0.1 * _SETTLED:
                break
            elif peak.point.value > before - 0.01 and self.likelihood.sizes and peak.level < 3:
                # The score is the gradient of the rule only once the rule is accurate.
                finer = self.at_level(peak, peak.level + 1)
                peak = finer if finer.point.finite else peak
            elif peak.point.value == before:
                break
        return peak

    def evaluate_start(self, theta: np.ndarray, rng: np.random.Generator) -> Evaluation:
        """Evaluate the coarsest rule, with the latent variables found anew from their own start."""
        typical = patterns.at_the_start(self.structure)
        if self.structure.summable and (table := patterns.first_table(self.structure, typical)):
            return self.objective(table, 0)(theta, searching=True)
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

    def _proposal(self, rng: np.random.Generator) -> np.ndarray:
        """The next start."""
        recorded, inputs = self.structure.recorded, self.structure.theta_inputs
        own, given = recorded.start[inputs], np.zeros(recorded.size, bool)
        for each in recorded.variables.values():
            given[each.inputs] = each.has_initval
        neutral = np.where(given[inputs], own, 0.0)
        if not self.starts:
            return own
        if not self.peaks or self.starts == 1:
            noise = rng.normal(0.0, min(0.1 * self.starts, 2.0), own.size)
            return (neutral if self.starts % 2 else own) + noise * ~(
                given[inputs] & (self.starts < 4)
            )
        # The scatter is that of an estimate from a single group.
        best, units = self.best, self.structure.groups or sum(x.size for x in recorded.observed)
        spread = np.sqrt(max(units, 1)) * best.scales * np.exp(rng.uniform(-1.0, 1.2))
        widest = np.where(self.structure.bounded, 0.7, 0.5 * self.reach(best.point.x))
        centre = np.where(self.structure.bounded, best.point.x.clip(own - 3.0, None), best.point.x)
        return centre + rng.standard_normal(own.size) * np.minimum(spread, widest)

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
        self.starts += 1
        if not point.finite:
            return
        if not self.structure.summable:
            self.peaks.append(self._draw_and_climb(self.measured(point, 0), rng))
            return
        best = self.best if self.peaks and self.best.settled else None
        if best and self.starts > 2:
            peak = self.climb(Peak(point, 0, best.inverse), best.point.value)
        else:
            peak = self.climb(self.measured(point, 0), best.point.value if best else np.inf)
        # Heights are compared under one rule.
        if best and peak.level != best.level:
            level = max(peak.level, best.level)
            self.peaks = [self._raised(each, level) for each in self.peaks]
            peak = self._raised(peak, level)
        self.peaks.append(peak)

    def _raised(self, peak: Peak, level: int) -> Peak:
        return peak if peak.level >= level else self.descend(self.at_level(peak, level), 20)

    def _is_done(self, starts: int | None) -> bool:
        if not self.peaks:
            return self.starts >= _MOST_STARTS
        if starts or not self.structure.summable:
            return self.starts >= (starts or 1)
        mixture = self.structure.layout.labels.size > self.structure.is_count.sum()
        least = _STARTS_WITH_LABELS if mixture or not self.structure.groups else _STARTS
        if self.likelihood.work > _WORK:
            return self.starts >= least // 2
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
