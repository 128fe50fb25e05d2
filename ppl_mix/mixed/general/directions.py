"""The directions in which the sampler moves several blocks of unknowns at once."""

from itertools import permutations

import numpy as np

from ppl_mix.mixed.kernels.general_chain import Nests, Shifts
from ppl_mix.mixed.spec import MixedSpec, absorbed


def find_shifts(spec: MixedSpec, with_beta: bool) -> tuple[Shifts, Nests]:
    """Find the changes of beta, or of one group's effects, that another block can undo."""
    width = max((len(each.z_map) for each in spec.effects), default=1)
    of_beta, count, entries = [np.zeros((0, len(spec.origin)))], 0, []
    nests: list[tuple[int, ...]] = []
    parents, loadings = [np.zeros(0, np.int64)], [np.zeros((0, width))]

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, 0), (0, width - values.shape[1])))

    def add(numbers: np.ndarray, t: int, values: np.ndarray) -> None:
        """Add block t's `values` [group, effect] to the directions with these numbers."""
        entries.append((numbers, np.full(len(values), t), np.arange(len(values)), padded(values)))

    for t, each in enumerate(spec.effects if with_beta else []):
        directions, shifts = each.absorbed_shifts
        of_beta.append(directions.T)
        for shift in shifts:
            add(np.full(shift.shape[1], count), t, -shift.T)
            count += 1
    for (s, outer), (t, inner) in permutations(enumerate(spec.effects), 2):
        parent = np.zeros(len(inner.block.groups), np.int64)
        parent[inner.block.group] = outer.block.group
        if np.array_equal(parent[inner.block.group], outer.block.group):
            directions, shifts = absorbed(inner.block, inner.z, outer.z)
            groups = len(outer.block.groups)
            for direction, shift in zip(directions.T, shifts.transpose(2, 0, 1), strict=True):
                add(count + np.arange(groups), s, np.tile(direction, (groups, 1)))
                add(count + parent, t, -shift)
                count += groups
            weights = np.linalg.pinv(directions)
            for a in np.flatnonzero(np.diag(directions @ weights) > 1.0 - 1e-12):
                nests.append((s, t, int(a), sum(map(len, parents))))
                parents.append(parent)
                loadings.append(padded(shifts @ weights[:, a]))
    add(np.zeros(0, np.int64), 0, np.zeros((0, width)))
    numbers, *parts = (np.concatenate(each) for each in zip(*entries, strict=True))
    order = np.argsort(numbers, kind="stable")
    starts = np.searchsorted(numbers[order], np.arange(count + 1))
    beta = np.ascontiguousarray(np.concatenate(of_beta))
    table, stacked = np.array(nests, np.int64).reshape(-1, 4), np.concatenate(loadings)
    return (
        Shifts(beta, starts, *(np.ascontiguousarray(each[order]) for each in parts)),
        Nests(table, np.concatenate(parents), np.ascontiguousarray(stacked)),
    )


def follow_beta(
    spec: MixedSpec, weights: np.ndarray, precisions: list[np.ndarray], drags: list[np.ndarray]
) -> np.ndarray:
    """Regress X on the random effects, in place on `drags` [group, effect, term] of each block.

    A few rounds of backfitting are enough. Any drags give a valid move, and what backfitting is
    slow to find are the shifts, which have moves of their own. Returns the residuals of X.
    """

    def fitted(k: int) -> np.ndarray:
        each = spec.effects[k]
        return sum(z[:, None] * drags[k][each.block.group, a] for a, z in enumerate(each.z.T))  # type: ignore[return-value]

    count = len(drags)
    inverses = [
        np.linalg.inv(each.curvatures(weights, precision))
        for each, precision in zip(spec.effects, precisions, strict=True)
    ]
    residuals = spec.x - sum(fitted(k) for k in range(count))
    for k in [*range(count)] * (3 if count > 1 else 1):
        each, residuals = spec.effects[k], residuals + fitted(k)
        drags[k][:] = inverses[k] @ each.block.cross_products(each.z * weights[:, None], residuals)
        residuals -= fitted(k)
    return residuals
