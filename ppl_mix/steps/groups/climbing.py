"""Climb a likelihood by groups to the nearest maximum."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ppl_mix.numerics.minimise import Curvature, descend, leave_saddle
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood, Objective
from ppl_mix.steps.groups.patterns import Table

# Distances are squared, and in standard errors.
_CLOSE, _SETTLED = 1e-3, 0.3
SAME_HEIGHT, _SADDLE = 0.05, 1e-3
_MOST_ROUNDS = 8
_FIRST_BOUT, _COARSE_LEVEL = 6, 2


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


class Climber:
    """Climbs the likelihood less a normal penalty, whose precision is the `guard`."""

    def __init__(self, likelihood: Likelihood, guard: np.ndarray) -> None:
        self.likelihood, self.structure, self.guard = likelihood, likelihood.structure, guard
        self.steps = 0  # of all climbs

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
        self,
        peak: Peak,
        steps: int,
        tolerance: float = _CLOSE,
        held: np.ndarray | None = None,
        work: float = np.inf,
    ) -> Peak:
        """Take quasi-Newton steps, in all the parameters but the `held`, within some `work`.

        Where most patterns are faint, the steps leave those out, and come in bouts. The likelihood
        is then too low between bouts, so a rise is never false.
        """
        likelihood, bout, deadline = self.likelihood, _FIRST_BOUT, self.likelihood.work + work
        while steps > 0:
            whole = peak.point.table
            if peak.level > _COARSE_LEVEL or (table := likelihood.probable(peak.point)) is whole:
                return self._steps(peak, steps, tolerance, held, deadline)
            start = self.at_level(peak, peak.level, table)
            end = self._steps(start, min(bout, steps), tolerance, held, deadline)
            if np.array_equal(end.point.x, start.point.x):
                break
            if not (end := self.at_level(end, peak.level, whole)).point.finite:
                break
            peak, steps, bout = end, steps - bout, 2 * bout
        return peak

    def _steps(
        self, peak: Peak, steps: int, tolerance: float, held: np.ndarray | None, deadline: float
    ) -> Peak:
        objective, point = self.objective(peak.point.table, peak.level), peak.point
        inverse = self._damped(peak).inverse
        objective.deadline = deadline
        if held is not None:
            objective.held, inverse = held, inverse * (held[:, None] == held)
            point = objective(point.x)
        # The score is the gradient of a rule's value only so far as the rule is accurate.
        rough = bool(self.likelihood.sizes)
        with np.errstate(all="ignore"):
            end, inverse, count = descend(
                objective, point, inverse, steps, tolerance, self.reach, rough
            )
        self.steps += count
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
            if peak.distance < _CLOSE and peak.point.value > rival - SAME_HEIGHT:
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
