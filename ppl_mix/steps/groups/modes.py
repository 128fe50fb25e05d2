"""Look for other modes of a group's effects, such as a second sign of a factor.

A rule that is centred on one mode does not see another, and a finer one would agree with it.
"""

import numpy as np

from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.patterns import Table, joined, select
from ppl_mix.steps.kernels.normals import Normals

_SCATTERED_STARTS = 3
_APART = 1.5  # standard deviations, by either mode's normal
_LEAST_SHARE = 1e-5


def _distances(normals: Normals, terms: np.ndarray, points: np.ndarray) -> np.ndarray:
    root = normals.root[terms]
    padded = root + np.eye(root.shape[1]) * (root == 0.0)
    gaps = np.linalg.solve(padded, (points - normals.mode[terms])[..., None])
    return np.linalg.norm(gaps[..., 0], axis=1)


def with_second_modes(likelihood: Likelihood, at: Evaluation) -> tuple[Table | None, int]:
    """Run Newton's method from scattered starts, and add a twin for each term with a new mode.

    Returns the larger table, if any was found, and the number of groups with yet more modes.
    """
    normals, rng = at.table.normals, np.random.default_rng(0)
    terms = np.flatnonzero(at.shares > _LEAST_SHARE)
    trial = select(normals, terms)
    if not likelihood.sizes:
        return None, 0
    present = np.diagonal(trial.root, axis1=1, axis2=2) > 0.0
    spread = 3.0 * np.linalg.norm(trial.root, axis=2) + 2.0 * trial.mode.std(axis=0)
    noise = rng.standard_normal((_SCATTERED_STARTS, *spread.shape)) * spread
    starts = [-trial.mode, trial.mode - noise[0], *(trial.mode + noise)]
    crowded, count = np.zeros(normals.first.size, bool), normals.group.size
    for start in starts:
        found = likelihood.refitted(at.x, trial._replace(mode=start * present))
        gaps = np.abs(found.mode - trial.mode) / (np.linalg.norm(trial.root, axis=2) + 1e-300)
        weighty = found.height - at.totals[trial.group] > np.log(_LEAST_SHARE)
        new = np.flatnonzero(weighty & (gaps.max(axis=1) > 0.3))
        if not new.size:
            continue
        # Newton's method may have stopped on its way.
        again = likelihood.refitted(at.x, select(found, new))
        new = new[_distances(found, new, again.mode) < 0.1]
        new = new[_distances(normals, terms[new], found.mode[new]) > _APART]
        new = new[_distances(found, new, normals.mode[terms[new]]) > _APART]
        twins = normals.twin[terms[new]]
        third = new[twins >= 0][
            _distances(normals, twins[twins >= 0], found.mode[new[twins >= 0]]) > _APART
        ]
        crowded[trial.group[third[found.height[third] - at.totals[trial.group[third]] > -7.0]]] = (
            True
        )
        new, size = new[twins < 0], normals.group.size
        normals = joined(normals, select(found, new))
        normals.twin[terms[new]], normals.twin[size:] = size + np.arange(new.size), terms[new]
    if normals.group.size == count:
        return None, int(crowded.sum())
    order = np.argsort(normals.group, kind="stable")
    edges = np.flatnonzero(np.isin(order, at.table.edges))
    return Table(select(normals, order), at.table.low, at.table.high, edges), int(crowded.sum())
