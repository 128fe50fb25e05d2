"""Allocate what the Hamiltonian trajectories of a trial model's chain need."""

import numpy as np

from ppl_mix.numerics.lane_arrays import LaneArray, new_lanes
from ppl_mix.numerics.lanes import LANES
from ppl_mix.numerics.scalar_priors import FIXED
from ppl_mix.numerics.team import new_team
from ppl_mix.trial.kernels import gradient
from ppl_mix.trial.kernels.chain import POINTS, SLAB, Chain, Flow


def _lanes(values: np.ndarray, padding: float = 0.0) -> LaneArray:
    out = new_lanes(*values.shape[:-1], -(-values.shape[-1] // LANES))
    out[...], out[..., : values.shape[-1]] = padding, values
    return out


def new_flow(chain: Chain) -> Flow:
    """Allocate the arrays for a chain, with masses that are safe before any tuning."""
    data, places, size = chain.data, chain.places, chain.theta.size
    (features, slots, _), (antigens, parents, samples) = data.counts.shape, data.declared.shape
    ones = np.ones(samples)
    kinds = [
        np.ones((features, samples)),
        np.ones((len(places.loadings), samples)),
        data.present,
        np.ones((antigens * parents, samples)),
        np.outer(data.shifted[:, data.features[:-1]], ones),
    ]
    moves, slabs = np.concatenate(kinds), -(-samples // (LANES * SLAB))
    moving, links = chain.priors.family != FIXED, np.zeros(size, np.int64)
    moving[[places.well_scale[0], places.aberrant[0]]] = False
    for link, names in enumerate(
        [("psi", "spread", "sigma_scale", "sigma_ratio"), ("rho", "pi")], 1
    ):
        for name in names:
            links[getattr(places, name)] = link
    return Flow(
        np.cumsum([0, *map(len, kinds[:-1])]),
        *(_lanes(0.0 * moves) for _ in range(4)),
        _lanes(10.0 * moves),
        _lanes(moves),
        _lanes(0.0 * kinds[0]),
        _lanes(np.zeros((3, features, samples)), 0.0) + np.float32([0, 0, 1])[:, None, None],
        _lanes(data.present / (data.present.sum(axis=0) + 1e-9)),
        _lanes(data.visit),
        _lanes(data.declared),
        _lanes(ones),
        _lanes(ones),
        np.exp(-data.centre),
        new_lanes(slabs, features, gradient.BY_U + 1),
        new_lanes(slabs, features, slots, gradient.GAIN_SLOPE + 1),
        new_lanes(slabs, features, antigens, gradient.SHIFT + 1),
        new_lanes(slabs, POINTS, 2 + slots),
        new_lanes(slabs, antigens, parents),
        new_lanes(slabs, size + features),
        np.zeros((slabs, size + features + 1)),
        np.zeros(size + features + 1),
        np.flatnonzero(moving),
        links,
        np.full(size, 10.0 * samples),
        *np.zeros((2, moving.sum())),
        np.zeros(2),
        np.array([np.log(0.05), 0.0]),
        new_team(slabs),
    )
