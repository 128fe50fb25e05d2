"""Widen the counts' windows to all the values that they take under the posterior.

Given the parameters a large count is known closely, but the two can move far together, as a number
of animals does with the chance of seeing one. A chain can follow such a ridge only while it sums
over the count.
"""

from dataclasses import replace

import numpy as np

from ppl_mix.steps.groups.climbing import Climber, Peak
from ppl_mix.steps.groups.likelihood import Evaluation
from ppl_mix.steps.groups.patterns import label_ranges, within

_STEPS, _DEEPEST = 8, 4.5  # of one standard error, and the fall of the log density
_LEAST_SHARE, _DIRECTIONS = 1e-3, 2


def _follow(climber: Climber, peak: Peak, k: int, sign: float) -> list[Evaluation]:
    """Walk down the profile of parameter number `k`."""
    step = sign * peak.inverse[k] / np.sqrt(peak.inverse[k, k])
    held = np.arange(len(peak.inverse)) == k
    points = [peak.point]
    for _ in range(_STEPS):
        point = climber.objective(points[-1].table, peak.level)(points[-1].x + step)
        if point.finite:
            point = climber.descend(Peak(point, peak.level, peak.inverse), 10, 0.1, held).point
        if not point.finite:
            break
        step = point.x - points[-1].x
        points.append(point)
        if point.value > peak.point.value + _DEEPEST:
            break
    return points


def over_the_ridges(climber: Climber, peak: Peak) -> Evaluation:
    """Return the peak's point, with shares that make lanes of all the probable counts."""
    structure, at = climber.structure, peak.point
    if not at.table.edges.size:
        return at
    # A ridge shows in the parameters whose errors are far larger alone than given the others.
    inflation = np.sqrt(np.diag(peak.inverse)) / peak.scales
    along = [k for k in np.argsort(-inflation)[:_DIRECTIONS] if inflation[k] > 3.0]
    if not along:
        return at
    points = [x for k in along for sign in (1, -1) for x in _follow(climber, peak, k, sign)]
    ranges = np.array(
        [label_ranges(x.table.normals, x.shares[:, None] > _LEAST_SHARE) for x in points]
    )
    low, high = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
    table = within(
        structure,
        at.table,
        at.shares,
        np.minimum(low, at.table.low),
        np.maximum(high, at.table.high),
    )
    if (
        table is None
        or not (
            point := climber.likelihood(at.x, table, climber.likelihood.rules(peak.level))
        ).finite
    ):
        return at
    normals = point.table.normals
    inside = (normals.labels >= low[normals.group]) & (normals.labels <= high[normals.group])
    return replace(point, shares=np.maximum(point.shares, 0.01 * inside.all(axis=1)))
