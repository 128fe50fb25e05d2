"""Explore the labels of groups that have too many patterns to list, with the effects integrated."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce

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


def _sweep(
    likelihood: Likelihood,
    theta: np.ndarray,
    normals: Normals,
    preference: Callable[[Normals, np.ndarray, int], np.ndarray],
) -> tuple[Normals, np.ndarray]:
    """Set each discrete variable in turn to its preferred value, as a Gibbs sampler might.

    `normals` has one term for each group. Also returns the log probability that such a sampler
    would make each group's choices, with the effects integrated by Laplace's approximation.
    """
    normals, chances = likelihood.refitted(theta, normals), np.zeros(normals.group.size)
    for j in range(normals.labels.shape[1]):
        others = likelihood.refitted(theta, _alternatives(likelihood.structure, normals, j))
        both, starts = joined(normals, others), normals.first[:-1] + others.first[:-1]
        # Impossible patterns are equally high, so that they wander.
        heights = np.maximum(both.height, -1e12)
        order = by_probability(both, preference(both, heights, j))
        chances += heights[order[starts]] - np.logaddexp.reduceat(heights[order], starts)
        normals = select(both, order[starts])
    return normals, chances


def redraw_labels(
    likelihood: Likelihood, theta: np.ndarray, normals: Normals, rng: np.random.Generator
) -> tuple[Normals, np.ndarray]:
    """Draw each discrete variable in turn given the others. Also gives the log probabilities."""
    return _sweep(likelihood, theta, normals, lambda _, x, __: x + rng.gumbel(size=x.size))


def chance_of_reaching(
    likelihood: Likelihood, theta: np.ndarray, normals: Normals, goal: np.ndarray
) -> np.ndarray:
    """The log probability that one such redrawing gives each group the labels of the `goal`."""

    def matches(terms: Normals, _: np.ndarray, j: int) -> np.ndarray:
        return 1.0 * (terms.labels[:, j] == goal[terms.group, j])

    reached, chances = _sweep(likelihood, theta, normals, matches)
    return np.where((reached.labels == goal).all(axis=1), chances, -np.inf)


def far_patterns(
    likelihood: Likelihood, theta: np.ndarray, normals: Normals, rng: np.random.Generator
) -> Iterator[Normals]:
    """Redraw the labels from their least values, from their greatest, and from random ones."""
    structure, terms = likelihood.structure, np.arange(normals.group.size)
    values = np.where(structure.is_count, 0.0, structure.high - structure.low + 1.0)
    for share in (0.0, 1.0 - 1e-9, *rng.random((2, *values.shape))):
        labels = np.where(structure.is_count, normals.labels, structure.low + share * values // 1)
        found = select(normals, terms, labels)
        for _ in range(2):
            found = redraw_labels(likelihood, theta, found, rng)[0]
        yield found


def _first_of_each(normals: Normals) -> np.ndarray:
    """Find the first term with each pattern of each group."""
    keys = np.column_stack([normals.group, normals.labels])
    return np.unique(keys.view(f"V{keys.strides[0]}"), return_index=True)[1]


def distinct(tables: Iterable[Normals]) -> Normals:
    """Put the patterns of several tables in one, each once."""
    whole = reduce(joined, tables)
    terms = _first_of_each(whole)
    return select(whole, terms[np.argsort(whole.group[terms], kind="stable")])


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
        new = _first_of_each(found)
        new = new[new >= known]
        fresh = select(found, new[np.argsort(found.group[new], kind="stable")])
        found = joined(select(found, np.arange(known)), likelihood.refitted(theta, fresh))
        order = by_probability(found, found.height)
        rank = np.arange(order.size) - np.searchsorted(found.group[order], found.group[order])
        kept = order[(rank == 0) | ((rank < most) & np.isfinite(found.height[order]))]
        found, tried = select(found, kept), np.r_[tried, np.zeros(new.size, bool)][kept]
    return found
