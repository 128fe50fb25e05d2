"""Say which parameters of a trial depend on which, for the mass matrix of their trajectory.

The likelihood ties together the parameters of one antigen and parent, since the strengths of their
responses are unknown. The prior ties each ``eta`` and ``tau`` to its pools.
"""

import numpy as np
from scipy import sparse

from ppl_mix.numerics.mass import Mass
from ppl_mix.numerics.scalar_priors import NORMAL, ScalarPriors, mean_curvatures
from ppl_mix.trial.parameters import PARAMETERS
from ppl_mix.trial.structure import Structure

_MOST_FEATURES = 16  # of a group, whose cost grows as the square of its size
_LEAST_PRECISION = 1e-3  # keeps the matrix definite, and the steps short enough for the model


def _groups(structure: Structure, at: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's group and colour. `at` has the parameters' places."""
    parent, size = structure.coded.parent, sum(x.size for x in at.values())
    rank = (np.arange(parent.size) - structure.first_features[parent]) % _MOST_FEATURES
    by_item = np.cumsum(np.tile(rank == 0, len(at["tau"]))).reshape(at["tau"].shape)
    by_dims = {"feature": by_item, "parent": by_item[:, structure.first_features[:-1]]}
    group, colour = by_item.size + 1 + np.arange(size), np.zeros(size, int)
    for number, (name, places) in enumerate(at.items()):
        dims = PARAMETERS[name].dims
        colour[places] = number * _MOST_FEATURES + (rank if dims[-1] == "feature" else 0)
        if PARAMETERS[name].pooled_in:
            group[places] = -1
        elif len(dims) >= 2:
            group[places] = by_dims[dims[-1]]
    # The rates of a block at its visits belong to one group, in which each needs its own colour.
    colour[at["pi"]] = len(at) * _MOST_FEATURES + np.arange(len(at["pi"]))[:, None, None]
    return group, colour


def plan_mass(
    structure: Structure, at: dict[str, np.ndarray], priors: ScalarPriors, pools: np.ndarray
) -> tuple[np.ndarray, Mass]:
    """Return the places of the parameters that a trajectory moves, and their mass matrix."""
    group, colour = _groups(structure, at)
    # A trajectory can be reflected at a bound only along a parameter that is tied to no other.
    bounded = np.flatnonzero((priors.family == NORMAL) & np.isfinite(priors.lower))
    group[bounded] = group.max() + 1 + np.arange(bounded.size)
    members, means = pools[~np.isin(pools[:, 1], bounded)].T
    shape = group.size, group.size
    gaps = sparse.eye_array(*shape) - sparse.csc_array(
        (np.ones(means.size), (members, means)), shape
    )
    precisions = np.maximum(mean_curvatures(priors), _LEAST_PRECISION)
    prior = sparse.csc_array(gaps.T @ sparse.diags_array(precisions) @ gaps)
    moving = np.setdiff1d(np.flatnonzero(priors.family), at["background_slope"])
    # With the pools last, the factor stays sparse.
    moving = moving[np.lexsort([group[moving], group[moving] < 0])]
    return moving, Mass(prior[moving][:, moving], group[moving], colour[moving])
