"""Checks of a maximum that look at the likelihood itself, and not only at its derivatives."""

import numpy as np

from ppl_mix.errors import InputError, listing
from ppl_mix.steps.groups.climbing import Climber, Peak

_LEAST_JUMP = 0.1  # in the log-likelihood, over one standard error
_LEAST_FALL = 0.2  # at two standard errors, where a parabola falls by 2
_RISE = 0.1
_MOST_WORK = 8e9  # in operations


def find_unseen(climber: Climber, peak: Peak, rng: np.random.Generator) -> np.ndarray:
    """Mark the parameters that the likelihood does not depend on, such as a hyperprior's."""
    likelihood, structure, table = climber.likelihood, climber.structure, peak.point.table
    rules = likelihood.rules(0)
    nudge = 1e-3 * np.minimum(peak.scales, 1.0) * rng.standard_normal(peak.point.x.size)
    near = likelihood(peak.point.x + nudge, table, rules)
    level = (near.gradient == 0.0) & near.finite
    if not structure.summable:
        # One draw of the labels may leave out a parameter that other draws need.
        level[level] = [not structure.has_slope_in(x) for x in structure.theta_inputs[level, None]]
    if not level.any():
        return level
    step = 0.3 * level * climber.reach(near.x)
    changes = [likelihood(near.x + x, table, rules).value - near.value for x in (step, -step)]
    if not (np.abs(changes) > 1e-3).any():
        return level
    inputs = structure.theta_inputs[level]
    if structure.has_slope_in(inputs):  # which is merely too small to hold, as in an empty class
        return np.zeros_like(level)
    raise InputError(
        f"The likelihood changes with {listing(structure.owners(inputs))} only in jumps, so it has "
        "no slope to climb. Use the sampler 'mh'."
    )


def score_is_the_slope(climber: Climber, peak: Peak) -> bool:
    """Compare the likelihood's own differences with the integral of its score."""
    objective, theta = climber.objective(peak.point.table, peak.level), peak.point.x
    steps = peak.inverse / np.sqrt(np.diag(peak.inverse))[:, None]
    here, begun = peak.point, climber.likelihood.work
    # One direction that mixes all the parameters comes first, and may be all that can be afforded.
    for direction in (steps.mean(axis=0), *steps):
        if climber.likelihood.work > begun + _MOST_WORK:
            break
        step = 0.5 * direction / np.sqrt(direction @ np.linalg.solve(peak.inverse, direction))
        step /= max(np.max(np.abs(step) / climber.reach(theta)), 1.0)
        down, up = objective(theta - step), objective(theta + step)
        by_score = (down.gradient + 4.0 * here.gradient + up.gradient) @ step / 3.0
        if up.finite and down.finite and abs(up.value - down.value - by_score) > _LEAST_JUMP:
            return False
    return True


def probe(climber: Climber, peak: Peak, estimated: np.ndarray) -> tuple[np.ndarray, bool]:
    """See whether the likelihood falls as the vague standard errors say that it should.

    Marks the parameters along which it levels off, and tells whether it rises along any.
    """
    likelihood, theta, table = climber.likelihood, peak.point.x, peak.point.table
    errors, falls = np.sqrt(np.diag(peak.inverse)), np.full(theta.size, np.inf)
    vague = estimated & ~climber.structure.bounded & (errors > np.maximum(np.abs(theta), 1.0))
    rules = likelihood.rules(min(peak.level, 1))
    here = likelihood(theta, table, rules).value if vague.any() else 0.0
    for k in np.flatnonzero(vague):
        step = 2.0 * peak.inverse[k] / errors[k]
        falls[k] = min(likelihood(theta + x, table, rules).value for x in (step, -step)) - here
    return falls < _LEAST_FALL, bool((falls < -_RISE).any())
