"""The patterns of the groups' discrete variables, as the terms of a table of normals.

All values of a label are listed. A count has a window, which grows until it holds the count's
probability. Zero is always listed too, since a count may be zero-inflated.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.normals import Normals

_FIRST_WINDOW = 6  # to either side of a count's start
_EDGE, _NEGLIGIBLE = 1e-8, 1e-11  # probabilities of a pattern
_MOST_TERMS, _MOST_TERMS_A_GROUP = 2 * 10**7, 10**5


def select(normals: Normals, terms: np.ndarray, labels: np.ndarray | None = None) -> Normals:
    """Make a table of copies of these terms, which are sorted by group, with other `labels`."""
    group, place = normals.group[terms], np.full(normals.group.size + 1, -1)
    if labels is None:
        place[terms] = np.arange(terms.size)
    return Normals(
        np.searchsorted(group, np.arange(normals.first.size)),
        group,
        normals.labels[terms] if labels is None else np.ascontiguousarray(labels, float),
        normals.mode[terms],
        normals.root[terms],
        normals.height[terms],
        place[normals.twin[terms]],
    )


def joined(normals: Normals, more: Normals) -> Normals:
    """Put two tables of the same groups one after the other, which `select` must then sort."""
    twin = np.where(more.twin >= 0, more.twin + normals.group.size, -1)
    columns: Any = zip(normals[1:], more._replace(twin=twin)[1:], strict=True)
    return Normals(normals.first, *(np.concatenate(pair) for pair in columns))


def copied(normals: Normals) -> Normals:
    """Copy what a refit changes."""
    return normals._replace(
        mode=normals.mode.copy(), root=normals.root.copy(), height=normals.height.copy()
    )


def standardised(normals: Normals, terms: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Measure points [point, effect] by their terms' normals. An absent effect is at zero."""
    present = np.diagonal(normals.root, axis1=1, axis2=2) != 0.0
    inverse = np.linalg.inv(normals.root + np.eye(present.shape[1]) * ~present[:, None, :])
    return np.einsum("nab,nb->na", inverse[terms], (points - normals.mode[terms]) * present[terms])


def by_probability(normals: Normals, weights: np.ndarray) -> np.ndarray:
    """Sort the terms by group, and within a group from the heaviest down."""
    return np.lexsort((-weights, normals.group))


def label_ranges(normals: Normals, used: Any = True) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest labels [group, variable] among those that are `used`."""
    labels, starts = normals.labels, normals.first[:-1]
    least = np.minimum.reduceat(np.where(used, labels, np.inf), starts)
    return least, np.maximum.reduceat(np.where(used, labels, -np.inf), starts)


def at_the_start(structure: Structure) -> Normals:
    """One term for each group, at the graph's starting point."""
    layout, start, groups = structure.layout, structure.recorded.start, structure.groups
    return Normals(
        np.arange(groups + 1),
        np.arange(groups),
        np.clip(start[layout.labels], structure.low, structure.high),
        np.where(layout.effects >= 0, start[layout.effects], 0.0),
        np.eye(layout.effects.shape[1]) * (layout.effects >= 0)[:, None],
        np.zeros(groups),
        np.full(groups, -1),
    )


def at_a_draw(structure: Structure, latent: np.ndarray) -> Normals:
    """One term for each group, at these values [variable, group] of its effects and its labels."""
    mode, labels = np.split(latent, [structure.layout.effects.shape[1]])
    return at_the_start(structure)._replace(mode=mode.T.copy(), labels=labels.T.copy())


@dataclass(frozen=True)
class Table:
    """The normals with the windows [group, variable] that their patterns fill."""

    normals: Normals
    low: np.ndarray
    high: np.ndarray
    edges: np.ndarray  # the terms at an end of a window, beyond which a count could go

    @classmethod
    def of(cls, normals: Normals) -> "Table":
        """Take these patterns as they are, without windows."""
        return cls(normals, np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0, int))

    def with_normals(self, normals: Normals) -> "Table":
        """The same windows, with other normals."""
        return replace(self, normals=normals)


def with_twins(table: Table, terms: np.ndarray, mode: np.ndarray, root: np.ndarray) -> Table:
    """Give some terms a twin each, with this mode and root."""
    size, more = table.normals.group.size, select(table.normals, terms)
    both = joined(table.normals, more._replace(mode=mode, root=root))
    both.twin[terms], both.twin[size:] = size + np.arange(terms.size), terms
    order = np.argsort(both.group, kind="stable")
    edges = np.isin(np.r_[np.arange(size), terms][order], table.edges)
    return Table(select(both, order), table.low, table.high, np.flatnonzero(edges))


def _fill(
    structure: Structure, typical: Normals, low: np.ndarray, high: np.ndarray
) -> Table | None:
    """List all patterns within the windows, or return None if they are too many."""
    low, high = np.maximum(low, structure.low), np.minimum(high, structure.high)
    zero = structure.is_count & (structure.low <= 0.0) & (low > 0.0)
    widths = high - low + 1.0 + zero
    counts = widths.prod(axis=1)
    if counts.sum() > _MOST_TERMS or counts.max(initial=0) > _MOST_TERMS_A_GROUP:
        return None
    counts, widths = counts.astype(int), widths.astype(int)
    group = np.repeat(np.arange(structure.groups), counts)
    number = np.arange(group.size) - (np.cumsum(counts) - counts)[group]
    labels = np.empty((group.size, low.shape[1]))
    for j in range(low.shape[1]):
        number, digit = np.divmod(number, widths[group, j])
        labels[:, j] = np.where(low[group, j] + digit > high[group, j], 0.0, low[group, j] + digit)
    edges = (labels == low[group]) & (low > structure.low)[group]
    edges |= (labels == high[group]) & (high < structure.high)[group]
    return Table(select(typical, group, labels), low, high, np.flatnonzero(edges.any(axis=1)))


def first_table(structure: Structure, typical: Normals) -> Table | None:
    """List the patterns around one term for each group."""
    reach = np.where(structure.is_count, _FIRST_WINDOW, np.inf)
    return _fill(structure, typical, typical.labels - reach, typical.labels + reach)


def is_too_narrow(table: Table, shares: np.ndarray) -> bool:
    """Tell whether some count has probability at an end of its window."""
    return bool(table.edges.size and shares[table.edges].max() > _EDGE)


def is_too_wide(table: Table, shares: np.ndarray) -> bool:
    """Tell whether most of the patterns are wasted."""
    return bool(table.edges.size and np.mean(shares > _NEGLIGIBLE) < 0.4)


def within(
    structure: Structure, table: Table, shares: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Table | None:
    """Fill other windows. Each group's terms start from its likeliest term, or pair of twins."""
    normals = table.normals
    likeliest = by_probability(normals, shares + (normals.twin >= 0))[normals.first[:-1]]
    if (new := _fill(structure, select(normals, likeliest), low, high)) is None:
        return None
    twin = normals.twin[likeliest][new.normals.group]
    if not (terms := np.flatnonzero(twin >= 0)).size:
        return new
    return with_twins(new, terms, normals.mode[twin[terms]], normals.root[twin[terms]])


def resized(structure: Structure, table: Table, shares: np.ndarray) -> Table | None:
    """Fit the windows to the probabilities. Those of a group that has none are doubled."""
    normals, starts = table.normals, table.normals.first[:-1]
    lost = np.add.reduceat(shares, starts) == 0.0
    inside = (normals.labels >= table.low[normals.group]) & (shares > _NEGLIGIBLE)[:, None]
    least, most = label_ranges(normals, inside)
    unknown = lost[:, None] | (least > most)
    least, most = np.where(unknown, table.low, least), np.where(unknown, table.high, most)
    # A window that lies to one side of the probability grows as it slides, or it would not arrive.
    at_edges = np.bincount(normals.group[table.edges], shares[table.edges], structure.groups)
    margin = np.maximum(
        (table.high - table.low) // np.where(at_edges > 0.01, 0.5, 2.0)[:, None], 3.0
    )
    low = np.where(least <= table.low, least - margin * (lost[:, None] | ~unknown), least - 1.0)
    high = np.where(most >= table.high, most + margin * (lost[:, None] | ~unknown), most + 1.0)
    low = np.where(structure.is_count, low, structure.low)
    high = np.where(structure.is_count, high, structure.high)
    return within(structure, table, shares, low, high)
