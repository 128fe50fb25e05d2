"""Refine the rule of integration until two in a row agree, and follow the maximum as it moves."""

from dataclasses import dataclass

import numpy as np

from ppl_mix.steps.groups.climbing import SAME_HEIGHT, Climber, Peak
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.modes import with_far_counts, with_lost_terms, with_second_modes
from ppl_mix.steps.groups.rules import describe, finest_level, rule_size

# Two rules agree if they differ by so little in the log-likelihood, and in standard errors.
_AGREEMENT, _ROUGH_AGREEMENT = (0.05, 0.04), (0.5, 0.1)
_TOLERANCE, _DEAR_TOLERANCE = 1e-5, 1e-4  # of the squared distance to the maximum
_ERROR_AGREEMENT = 0.02  # of two rules' standard errors, as a share
_MOST_WORK = 4e10  # the operations that one evaluation may take
_HESSIAN_WORK = 8e9, 4e10  # all those for a Hessian: usually, and at most
_MOST_ADDITIONS = 5
# A whole climb can use a rule of so many points, or a larger one whose work is so little.
_CLIMBING_POINTS, _CLIMBING_WORK = 100, 1e8
_FAR_RISE = 0.1  # of the log-likelihood, after which two rules must be compared anew
_AFFORDABLE_POINTS = 64  # of a rule, however many the groups are


@dataclass
class Refined:
    """A peak under the finest rule that was tried, with its differences from the rule before."""

    peak: Peak
    error: float  # of the log-likelihood
    shift: float  # of the estimates, in standard errors

    def failure(self) -> str | None:
        """Say why the integral cannot be trusted, if it cannot."""
        advice = "Use 'gibbs', which needs no rule of integration."
        if not (self.error < _ROUGH_AGREEMENT[0] and self.shift < _ROUGH_AGREEMENT[1]):
            return (
                f"The two finest rules of integration disagree, by {self.error:.2g} in the "
                f"log-likelihood and by {self.shift:.2g} standard errors in the estimates. The "
                f"density of the effects may have a jump or a very long tail. {advice}"
            )
        return None


def rule_in_words(likelihood: Likelihood, level: int) -> str:
    """Say how the likelihood is computed."""
    labels = likelihood.structure.whole.layout.labels
    parts = ["The discrete ones are summed out."] if labels.size else []
    if likelihood.sizes:
        parts.append(f"The effects are integrated by {describe(likelihood.sizes[-1], level)}.")
    return " ".join(parts)


def _work(likelihood: Likelihood, peak: Peak, level: int) -> float:
    """About how many operations an evaluation takes."""
    terms = np.sqrt(peak.point.shares).sum()
    return terms * rule_size(likelihood.most_effects, level) * likelihood.point_cost


def _is_dear(likelihood: Likelihood, peak: Peak) -> bool:
    return _work(likelihood, peak, peak.level) > 0.03 * _MOST_WORK


def polish(climber: Climber, peak: Peak) -> Peak:
    """Go to the maximum under the peak's rule, from nearby."""
    dear = _is_dear(climber.likelihood, peak)
    work = 8.0 * _work(climber.likelihood, peak, peak.level) + 0.1 * _MOST_WORK
    return climber.descend(peak, 100, _DEAR_TOLERANCE if dear else _TOLERANCE, work=work)


def with_all_modes(climber: Climber, peak: Peak) -> tuple[Peak, int]:
    """Add what the integration has missed, and climb again. Also counts the crowded groups."""
    likelihood, crowded = climber.likelihood, 0
    for _ in range(_MOST_ADDITIONS):
        table = with_lost_terms(likelihood, peak.point) or with_far_counts(likelihood, peak.point)
        if table is None:
            table, crowded = with_second_modes(likelihood, peak.point)
        if table is None or not (wider := climber.at_level(peak, peak.level, table)).point.finite:
            break
        slight = abs(wider.point.value - peak.point.value) < 0.01
        peak = wider if slight else climber.climb(Peak(wider.point, wider.level, wider.inverse))
    return peak, crowded


def _disagreement(coarse: Peak, fine: Peak) -> tuple[float, float]:
    """How far two rules differ at one point: in the log-likelihood, and in standard errors."""
    gaps = fine.point.totals - coarse.point.totals
    change = fine.point.gradient - coarse.point.gradient
    shifts = np.abs(fine.inverse @ change) / np.sqrt(np.diag(fine.inverse))
    return max(abs(gaps.sum()), np.linalg.norm(gaps)), np.max(shifts, initial=0.0)


def under_a_fine_rule(climber: Climber, point: Evaluation, least: int) -> Peak | None:
    """Evaluate a start under a rule that is accurate there, of at `least` some level.

    Returns None if the coarsest rule is as good, or if no climb could afford a better one.
    """
    likelihood, effects = climber.likelihood, climber.likelihood.most_effects
    peak, error = Peak(point, 0, np.eye(point.x.size)), np.inf
    for level in range(1, finest_level(effects) + 1):
        wanted = error > _ROUGH_AGREEMENT[0] and _work(likelihood, peak, level) < _CLIMBING_WORK
        if not (wanted or level <= least or rule_size(effects, level) <= _CLIMBING_POINTS):
            break
        if not (finer := climber.at_level(peak, level)).point.finite:
            return None
        peak, error = finer, abs(finer.point.value - peak.point.value)
    return peak if abs(peak.point.value - point.value) > SAME_HEIGHT else None


def refine(climber: Climber, peak: Peak, maximise: bool) -> Refined:
    """Compute the likelihood accurately, at the peak or, with `maximise`, at the maximum."""
    likelihood, effects = climber.likelihood, climber.likelihood.most_effects
    if not effects:
        return Refined(polish(climber, peak) if maximise else peak, 0.0, 0.0)
    if effects <= 2 and peak.level == 0:
        peak = climber.at_level(peak, 1)
    if peak.level == (finest := max(map(finest_level, likelihood.sizes))):
        peak = climber.at_level(peak, finest - 1)
    error = shift = np.inf
    while peak.level < finest:
        level = peak.level + 1
        dear = _work(likelihood, peak, level) > _MOST_WORK and np.isfinite(error)
        if dear and rule_size(effects, level) > _AFFORDABLE_POINTS:
            break
        if not (finer := climber.at_level(peak, level)).point.finite:
            break
        error, shift = _disagreement(peak, finer)
        # While the rules still differ by more than a step would gain, a dear step is wasted.
        wasted = _is_dear(likelihood, finer) and error > 10.0 * _ROUGH_AGREEMENT[0]
        peak = polish(climber, finer) if maximise and not wasted else finer
        if peak.point.value < finer.point.value - _FAR_RISE:
            error, shift = _disagreement(climber.at_level(peak, level - 1), peak)
        if error < _AGREEMENT[0] and (shift < _AGREEMENT[1] or not maximise):
            break
    return Refined(peak, float(error), float(shift) * maximise)


def _affordable_level(likelihood: Likelihood, peak: Peak, work: float) -> int:
    """The finest rule, up to the peak's own, by which a Hessian takes no more than this work."""
    level = peak.level
    while level > 1 and peak.point.x.size * _work(likelihood, peak, level) > work:
        level -= 1
    return level


def _errors_agree(coarse: Peak, fine: Peak) -> bool:
    ratios = np.sqrt(np.diag(coarse.inverse) / np.diag(fine.inverse))
    return bool((np.abs(ratios - 1.0) < _ERROR_AGREEMENT).all())


def with_hessian(climber: Climber, peak: Peak, accurately: bool = True) -> Peak:
    """Compute the Hessian. Where the peak's own rule is dear, a coarser one may do.

    To do so `accurately`, the rule is refined while that changes the standard errors.
    """
    level, finest = (_affordable_level(climber.likelihood, peak, work) for work in _HESSIAN_WORK)
    found = climber.measured(peak.point, level, peak.scales)
    if accurately and level < finest:
        coarse = climber.measured(peak.point, level - 1, peak.scales)
        while found.level < finest and not _errors_agree(coarse, found):
            coarse, found = found, climber.measured(peak.point, found.level + 1, peak.scales)
    return Peak(peak.point, peak.level, found.inverse, found.hessian)
