"""Climb from a start by stochastic EM, where a group has too many patterns of labels to sum over.

The effects are integrated by the coarsest rule. This only has to come near a maximum, and to tell a
high one from a low one.
"""

from dataclasses import replace

import numpy as np

from ppl_mix.steps.groups.climbing import Climber, Peak
from ppl_mix.steps.groups.labels import redraw_labels
from ppl_mix.steps.groups.patterns import Table
from ppl_mix.steps.proposal import log_mean

_ROUNDS, _MOST_BOUTS, _RATING_DRAWS = 10, 8, 6
# A parameter is vague if its error is so large, and its start lies within so many errors.
_VAGUE, _WITHIN_ERRORS = 2.0, 6.0
_INWARD_STEPS, _OBJECTION = 20, 1.0  # the second is a fall in the log-likelihood


def scatter_of_climbs(parameters: int) -> float:
    """About how far apart two climbs to the same maximum end, in the log-likelihood."""
    return 2.0 + parameters**0.5


def _rated(climber: Climber, peak: Peak, rng: np.random.Generator) -> Peak:
    """Give a peak the marginal likelihood, by importance sampling with the draws of the labels.

    The slope given one draw says nothing of the distance to the maximum, and is set to zero.
    """
    point, weights = peak.point, []
    normals = point.table.normals
    for _ in range(_RATING_DRAWS):
        normals, chances = redraw_labels(climber.likelihood, point.x, normals, rng)
        weights.append(normals.height - chances)
    totals = log_mean(np.array(weights))
    value = point.value + (point.totals - totals).sum()
    noise = np.sqrt(np.exp(weights - totals).var(axis=0, ddof=1).sum() / _RATING_DRAWS)
    rated = replace(point, value=value, gradient=0.0 * point.gradient, noise=noise, totals=totals)
    return replace(peak, point=rated)


def _off_the_boundaries(climber: Climber, peak: Peak, start: np.ndarray) -> Peak:
    """Bring the vague parameters back toward their `start`, until the likelihood objects.

    One draw of the labels can take a variance or a probability to zero, and no kind of EM returns
    from there.
    """
    errors, way = np.sqrt(np.diag(peak.inverse)), start - peak.point.x
    vague = errors > np.maximum(_VAGUE, np.abs(way) / _WITHIN_ERRORS)
    if not vague.any():
        return peak
    best, step = peak.point.value, vague * way / _INWARD_STEPS
    for _ in range(_INWARD_STEPS):
        if not (point := climber.objective(peak.point.table, 0)(peak.point.x + step)).finite:
            break
        inner = climber.descend(Peak(point, 0, peak.inverse), 8, 0.1, vague)
        if not inner.point.value < best + _OBJECTION * np.sqrt(vague.sum()):
            break
        peak, best = inner, min(best, inner.point.value)
    return climber.measured(peak.point, 0)


def _bout(climber: Climber, peak: Peak, first: bool, rng: np.random.Generator) -> Peak:
    """Alternate a climb given the labels with a draw of them."""
    for number in range(_ROUNDS):
        peak = climber.descend(peak, 8, 1.0)
        normals = redraw_labels(climber.likelihood, peak.point.x, peak.point.table.normals, rng)[0]
        peak = climber.at_level(peak, 0, Table.of(normals))
        if first and number in (1, 4):
            peak = climber.measured(peak.point, 0)
    return climber.measured(peak.point, 0)


def draw_and_climb(
    climber: Climber, peak: Peak, start: np.ndarray, rng: np.random.Generator
) -> Peak:
    """Go on in bouts while the likelihood rises. `start` is the graph's own."""
    ends: list[Peak] = []
    least_rise = 0.5 * scatter_of_climbs(start.size)
    for _ in range(_MOST_BOUTS):
        peak = _off_the_boundaries(climber, _bout(climber, peak, not ends, rng), start)
        ends.append(_rated(climber, peak, rng))
        if len(ends) > 1 and not ends[-2].point.value - ends[-1].point.value > least_rise:
            break
    return next((end for end in reversed(ends) if end.point.finite), ends[0])
