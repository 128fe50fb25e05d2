"""Look for probability that the integration has missed, far from where it has been looking.

A rule that is centred on one mode does not see another, and a finer rule would agree with it. Nor
does a count's window grow across a valley.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ppl_mix.errors import counted
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.patterns import (
    Table,
    at_the_start,
    by_probability,
    copied,
    select,
    standardised,
    with_twins,
    within,
)
from ppl_mix.steps.kernels.normals import Normals

_APART = 1.5  # standard deviations, by either mode's normal
_REACH = 5.0  # of the rules in one and two dimensions, in standard deviations
_LEAST_SHARE, _LEAST_THIRD_SHARE = 1e-5, 1e-3
_MOST_MISSED = 0.02  # the shares of third modes in all groups together
_LADDER = np.unique(np.geomspace(1, 3e4, 40).round())  # the values of a count that are tried
_MOST_TERMS = 3 * 10**6


def _distances(normals: Normals, terms: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(standardised(normals, terms, points), axis=1)


def _within_reach(known: Normals, found: Normals, terms: np.ndarray) -> np.ndarray:
    """Mark the modes that are so near, and so wide, that the known one's finer rules see them."""
    near = _distances(known, terms, found.mode[terms]) < _REACH
    return near & (_distances(found, terms, known.mode[terms]) < 3.0 * _REACH)


def _from_afar(
    likelihood: Likelihood, theta: np.ndarray, normals: Normals, widths: tuple[float, ...]
) -> Iterator[Normals]:
    """Refit the terms from the mirror images of their modes, and from scattered starts."""
    rng, errors = np.random.default_rng(0), np.linalg.norm(normals.root, axis=2)
    spread = (3.0 * errors + 2.0 * normals.mode.std(axis=0)) * (errors > 0.0)
    yield likelihood.refitted(theta, normals._replace(mode=-normals.mode))
    for width in widths:
        step = width * spread * rng.standard_normal(spread.shape)
        for start in (normals.mode + step, normals.mode - step):
            yield likelihood.refitted(theta, normals._replace(mode=start))


def _from_extreme_labels(
    likelihood: Likelihood, theta: np.ndarray, normals: Normals
) -> Iterator[Normals]:
    """Where labels are summed out, refit from the modes with all at their least or greatest."""
    structure, whole = likelihood.structure, likelihood.structure.whole
    if not structure.elimination:
        return
    start, places = at_the_start(whole), structure.layout.effects[normals.group]
    parameters = likelihood.parameters(theta)
    for labels in (whole.low, whole.high):
        given = likelihood.with_labels.refitted(parameters, start._replace(labels=labels))
        inputs = whole.inputs(parameters, np.hstack([given.mode, labels]).T)
        yield likelihood.refitted(theta, normals._replace(mode=inputs[places] * (places >= 0)))


def with_lost_terms(likelihood: Likelihood, at: Evaluation) -> Table | None:
    """Give a new start to each pattern that is impossible only where its effects stand."""
    normals = at.table.normals
    if not likelihood.sizes or not (lost := np.flatnonzero(normals.height == -np.inf)).size:
        return None
    normals, regained = copied(normals), False
    for found in _from_afar(likelihood, at.x, select(normals, lost), (0.3, 1, 1, 1, 3, 3, 10, 100)):
        new = np.isfinite(found.height) & (normals.height[lost] == -np.inf)
        for name in ("mode", "root", "height"):
            getattr(normals, name)[lost[new]] = getattr(found, name)[new]
        regained |= bool(new.any())
    return at.table.with_normals(normals) if regained else None


def _other_modes(
    likelihood: Likelihood, at: Evaluation, found: Normals, pair: tuple[Normals, Normals]
) -> np.ndarray:
    """List the terms whose refit was `found` at a weighty mode that is neither of the `pair`."""
    errors = np.linalg.norm(pair[0].root, axis=2) + 1e-300
    moved = (np.abs(found.mode - pair[0].mode) > 0.3 * errors).any(axis=1)
    weighty = found.height - at.totals[found.group] > np.log(_LEAST_SHARE)
    if not (new := np.flatnonzero(moved & weighty)).size:
        return new
    # Newton's method may have stopped on its way.
    again = likelihood.refitted(at.x, select(found, new))
    new = new[_distances(found, new, again.mode) < 0.1]
    for other in pair:
        new = new[_distances(other, new, found.mode[new]) > _APART]
        new = new[_distances(found, new, other.mode[new]) > _APART]
    return new


def with_second_modes(
    likelihood: Likelihood, at: Evaluation, least: float = _LEAST_SHARE
) -> tuple[Table | None, int]:
    """Give each term a twin at its highest other mode.

    Where the patterns are too many to sum over, only terms with a share of `least` are searched.
    Returns the table, if it has changed, and the number of groups with yet more modes that matter.
    """
    if not likelihood.sizes:
        return None, 0
    structure, normals = likelihood.structure, copied(at.table.normals)
    # A term may be faint only because it stands in the wrong mode.
    searched = np.isfinite(normals.height) if structure.summable else at.shares > least
    terms = np.flatnonzero(searched)
    known, twins, missed = select(normals, terms), normals.twin[terms], np.zeros(at.totals.size)
    second = select(normals, np.where(twins >= 0, twins, terms))
    changed = np.zeros(terms.size, bool)
    second.height[twins < 0] = -np.inf
    leading = (twins < 0) | (known.height >= second.height)  # of its pair, and so kept in any case
    extremes = _from_extreme_labels(likelihood, at.x, known)
    for found in chain(extremes, _from_afar(likelihood, at.x, known, (1.0, 1.0))):
        third = new = _other_modes(likelihood, at, found, (known, second))
        for other in (known, second) if likelihood.most_effects <= 2 else ():
            third = third[~_within_reach(other, found, third)]
        lowest = np.minimum(found.height, second.height)[third] - at.totals[known.group[third]]
        np.maximum.at(missed, known.group[third], np.exp(lowest.clip(None, 0.0)) * leading[third])
        new = new[leading[new] & (found.height[new] > second.height[new])]
        for name in ("mode", "root", "height"):
            getattr(second, name)[new] = getattr(found, name)[new]
        changed[new] = True
    crowded = int((missed > _LEAST_THIRD_SHARE).sum()) if missed.sum() > _MOST_MISSED else 0
    if not changed.any():
        return None, crowded
    moved, added = changed & (twins >= 0), changed & (twins < 0)
    normals.mode[twins[moved]], normals.root[twins[moved]] = second.mode[moved], second.root[moved]
    table = at.table.with_normals(normals)
    return with_twins(table, terms[added], second.mode[added], second.root[added]), crowded


def missed_modes(crowded: int) -> str | None:
    """Warn of so many groups with more than two modes, if there are any."""
    if not crowded:
        return None
    return (
        f"The effects of {counted(crowded, 'group')} have more than two modes, and the fit may "
        "miss some. Constrain the effects so that they have fewer."
    )


def _far_peaks(
    likelihood: Likelihood, theta: np.ndarray, bases: Normals, j: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the local maxima of count number `j` in each base. Gives groups, values and heights."""
    structure = likelihood.structure

    def heights(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
        labels, group = bases.labels[terms], bases.group[terms]
        labels[:, j] = values.clip(structure.low[group, j], structure.high[group, j])
        found = likelihood.refitted(theta, select(bases, terms, labels)).height
        return np.where(labels[:, j] == values, found, -np.inf)

    ladder = np.r_[-_LADDER[::-1], _LADDER] if structure.low[:, j].min() < 0 else _LADDER
    terms = np.arange(bases.group.size)
    rungs = heights(np.repeat(terms, ladder.size), np.tile(ladder, terms.size))
    rungs = np.pad(rungs.reshape(-1, ladder.size), [(0, 0), (1, 1)], constant_values=-np.inf)
    terms, rung = np.nonzero((rungs[:, 1:-1] > rungs[:, :-2]) & (rungs[:, 1:-1] >= rungs[:, 2:]))
    values, best = ladder[rung], rungs[terms, rung + 1]
    for share in 0.16 * 0.5 ** np.arange(7):
        for sign in (1.0, -1.0):
            tried = values + sign * np.ceil(share * np.abs(values))
            found = heights(terms, tried)
            values, best = np.where(found > best, tried, values), np.maximum(found, best)
    return bases.group[terms], values, best


def with_far_counts(likelihood: Likelihood, at: Evaluation) -> Table | None:
    """Widen the windows to hold each count's modes under every pattern of its group's labels."""
    structure, table, normals = likelihood.structure, at.table, at.table.normals
    if not table.edges.size:
        return None
    best = normals.labels[by_probability(normals, at.shares)[normals.first[:-1]]]
    typical = (normals.labels == best[normals.group]) | ~structure.is_count[normals.group]
    bases = select(normals, np.flatnonzero(typical.all(axis=1))[: _MOST_TERMS // _LADDER.size])
    low, high = table.low.copy(), table.high.copy()
    for j in np.flatnonzero(structure.is_count.any(axis=0)):
        group, values, heights = _far_peaks(likelihood, at.x, bases, int(j))
        weighty = (heights - at.totals[group] > np.log(_LEAST_SHARE) - 5.0) & structure.is_count[
            group, j
        ]
        np.minimum.at(low[:, j], group[weighty], values[weighty])
        np.maximum.at(high[:, j], group[weighty], values[weighty])
    if np.array_equal(low, table.low) and np.array_equal(high, table.high):
        return None
    return within(structure, table, at.shares, low, high)
