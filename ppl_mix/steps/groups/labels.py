"""Explore the labels of groups that have too many patterns to list, with the effects integrated."""

import numpy as np

from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import by_probability, joined, select
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.normals import Normals


def _alternatives(structure: Structure, normals: Normals, j: int) -> Normals:
    """For each term, all other values of label number `j`, or a few nearby ones of a count."""
    low, high = structure.low[normals.group, j, None], structure.high[normals.group, j, None]
    is_count, now = structure.is_count[normals.group, j, None], normals.labels[:, j, None]
    leaps = np.outer([1.0, -1.0], 2.0 ** np.arange(8)).ravel() if is_count.any() else np.zeros(0)
    listed = low + np.arange(np.where(is_count, 0.0, high - low).max() + 1.0)
    values = np.hstack([np.where(is_count, now, listed), np.where(is_count, now + leaps, now)])
    term, column = np.nonzero((values != now) & (low <= values) & (values <= high))
    labels = normals.labels[term]
    labels[:, j] = values[term, column]
    return select(normals, term, labels)


def redraw_labels(
    likelihood: Likelihood, theta: np.ndarray, normals: Normals, rng: np.random.Generator
) -> tuple[Normals, np.ndarray]:
    """Draw each discrete variable in turn given the others, by Laplace's approximation.

    `normals` has one term for each group. Also returns the log probability of each group's draws.
    This finds starting points, and need not be exact.
    """
    normals, chances = likelihood.refitted(theta, normals), np.zeros(normals.group.size)
    for j in range(normals.labels.shape[1]):
        others = likelihood.refitted(theta, _alternatives(likelihood.structure, normals, j))
        both, starts = joined(normals, others), normals.first[:-1] + others.first[:-1]
        # Among impossible patterns the noise alone decides, so that they wander.
        heights = np.maximum(both.height, -1e12)
        order = by_probability(both, heights + rng.gumbel(size=heights.size))
        chances += heights[order[starts]] - np.logaddexp.reduceat(heights[order], starts)
        normals = select(both, order[starts])
    return normals, chances


def probable_patterns(
    likelihood: Likelihood, theta: np.ndarray, normals: Normals, most: int, rounds: int
) -> Normals:
    """List the `most` probable patterns that can be reached from these, the likeliest first.

    In each round, the likeliest patterns not yet tried have each discrete variable changed.
    """
    structure, found = likelihood.structure, likelihood.refitted(theta, normals)
    tried = np.zeros(found.group.size, bool)
    for width in np.minimum(2 ** np.arange(rounds), max(most // 8, 1)):
        top = np.maximum.reduceat(found.height, found.first[:-1])[found.group]
        open_ = np.flatnonzero(~tried & (found.height > top - 12.0))
        chosen = open_[
            np.arange(open_.size) - np.searchsorted(found.group[open_], found.group[open_]) < width
        ]
        if not chosen.size:
            break
        tried[chosen], parents, known = True, select(found, chosen), found.group.size
        for j in range(found.labels.shape[1]):
            found = joined(found, _alternatives(structure, parents, j))
        keys = np.column_stack([found.group, found.labels])
        distinct = np.unique(keys.view(f"V{keys.strides[0]}"), return_index=True)[1]
        new = distinct[distinct >= known]
        fresh = select(found, new[np.argsort(found.group[new], kind="stable")])
        found = joined(select(found, np.arange(known)), likelihood.refitted(theta, fresh))
        order = by_probability(found, found.height)
        rank = np.arange(order.size) - np.searchsorted(found.group[order], found.group[order])
        kept = order[(rank == 0) | ((rank < most) & np.isfinite(found.height[order]))]
        found, tried = select(found, kept), np.r_[tried, np.zeros(new.size, bool)][kept]
    return found
