"""Give nearly collinear parameters new axes, along which the likelihood is well conditioned.

An intercept and the slope on a calendar year look flat to a Hessian by differences along their own
axes. Long steps along their ridge tell them from parameters that really are not identified.
"""

import numpy as np

from ppl_mix.numerics.minimise import FLAT, Curvature
from ppl_mix.steps.groups.climbing import Climber, Peak, curvature_of
from ppl_mix.steps.groups.refinement import polish, with_hessian

# Curvatures, relative to the Hessian's diagonal. A coarse rule can raise the first to the second.
_WEAK, _SUSPECT = 1e-3, 0.1
_ROUNDS, _MOST_STRETCH = 4, 1e3  # beyond these, rounding would pass for curvature
_FINE_LEVEL, _CHEAP_EFFECTS = 3, 2  # a rule, and the effects of a group for which it costs little
_SHORT, _LONG = 0.1, 1.0  # steps, in standard errors


def _curvature_along(climber: Climber, peak: Peak, axes: np.ndarray, step: float) -> Curvature:
    at, rules = peak.point, climber.likelihood.rules(peak.level)
    table = climber.likelihood.probable(at)
    up, down = (
        np.array([climber.likelihood(at.x + x, table, rules).gradient for x in length * axes.T])
        for length in (step, -step)
    )
    slopes = (up - down) @ axes / (2.0 * step)
    return Curvature.of(np.where(np.abs(slopes) < 1e100, slopes, 0.0), np.eye(axes.shape[1]))


def _is_standard(curvature: Curvature) -> bool:
    return bool(((curvature.values > 0.5) & (curvature.values < 2.0)).all())


def _measured(climber: Climber, peak: Peak) -> Peak:
    return climber.measured(peak.point, peak.level) if peak.hessian is None else peak


def _along_their_own_axes(peak: Peak, free: np.ndarray) -> Curvature:
    return curvature_of(np.asarray(peak.hessian)[np.ix_(free, free)])


def made_accurate(climber: Climber, peak: Peak) -> Peak:
    """Refine the rule if the peak may lie on a ridge, which would magnify a coarse rule's error."""
    free = ~climber.structure.bounded
    if free.sum() < 2 or not 0 < climber.likelihood.most_effects <= _CHEAP_EFFECTS:
        return peak
    if _along_their_own_axes(_measured(climber, peak), free).values[0] > _SUSPECT:
        return peak
    finer = climber.at_level(peak, max(peak.level, _FINE_LEVEL))
    return with_hessian(climber, polish(climber, finer)) if finer.point.finite else peak


def _standard_axes(climber: Climber, peak: Peak, free: np.ndarray) -> np.ndarray | None:
    """Find steps of one standard error that span the `free` parameters, if those need new ones."""
    axes, curvature = np.eye(free.size)[:, free], _along_their_own_axes(peak, free)
    if np.abs(curvature.values).min() > _WEAK:
        return None
    for _ in range(_ROUNDS):
        stretches = np.abs(curvature.values).clip(_MOST_STRETCH**-2) ** -0.5
        axes = axes @ curvature.directions * stretches
        if _is_standard(curvature := _curvature_along(climber, peak, axes, _SHORT)):
            # A step off a ridge that bends also meets a fall, but not that of a parabola.
            return axes if _is_standard(_curvature_along(climber, peak, axes, _LONG)) else None
    return None


def on_better_axes(climber: Climber, peak: Peak, estimated: np.ndarray) -> Peak | None:
    """If it helps, give the climber's likelihood new axes, and return the peak on those.

    The likelihood must still have the parameters' own axes.
    """
    likelihood, structure, peak = climber.likelihood, climber.structure, _measured(climber, peak)
    estimated = estimated & (np.diag(np.asarray(peak.hessian)) != 0.0)  # unlike a hyperprior's
    # A transform bends a ridge, which must not deny the other parameters their axes.
    for free in (estimated & ~structure.bounded, estimated & ~structure.transformed):
        if free.sum() > 1 and (own := _standard_axes(climber, peak, free)) is not None:
            break
    else:
        return None
    axes = np.eye(free.size)
    axes[:, free] = own
    likelihood.set_axes(axes)
    point = climber.objective(peak.point.table, peak.level)(likelihood.coordinates(peak.point.x))
    return climber.measured(point, peak.level, np.where(free, 1.0, peak.scales))


def on_a_ridge(climber: Climber, peak: Peak, estimated: np.ndarray) -> np.ndarray:
    """Mark the parameters whose variance comes mostly from a ridge that got no new axes."""
    marks, free = np.zeros(estimated.size, bool), estimated & ~climber.structure.bounded
    if free.sum() > 1:
        curvature = _along_their_own_axes(peak, free)
        sizes = np.abs(curvature.values)
        variances = curvature.directions**2 / sizes.clip(FLAT)
        marks[free] = variances[:, sizes < _WEAK].sum(axis=1) > 0.5 * variances.sum(axis=1)
    return marks
