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
    guide = _lanes(np.zeros((3, features, samples)))
    guide[2] = 1.0  # the padding too must have a well, to divide by
    return Flow(
        firsts=np.cumsum([0, *map(len, kinds[:-1])]),
        position=_lanes(0.0 * moves),
        momentum=_lanes(0.0 * moves),
        force=_lanes(0.0 * moves),
        scale=_lanes(0.0 * moves),
        squares=_lanes(10.0 * moves),
        moves=_lanes(moves),
        u=_lanes(0.0 * kinds[0]),
        guide=guide,
        well_weights=_lanes(data.present / (data.present.sum(axis=0) + 1e-9)),
        visits=_lanes(data.visit),
        declared=_lanes(data.declared),
        real=_lanes(ones),
        start=_lanes(ones),
        by_centre=np.exp(-data.centre),
        features=new_lanes(slabs, features, gradient.BY_U + 1),
        wells=new_lanes(slabs, features, slots, gradient.GAIN_SLOPE + 1),
        items=new_lanes(slabs, features, antigens, gradient.SHIFT + 1),
        points=new_lanes(slabs, POINTS, 2 + slots),
        blocks=new_lanes(slabs, antigens, parents),
        sums=new_lanes(slabs, size + features),
        totals=np.zeros((slabs, size + features + 1)),
        slopes=np.zeros(size + features + 1),
        free=np.flatnonzero(moving),
        links=links,
        masses=np.full(size, 10.0 * samples),
        impulse=np.zeros(moving.sum()),
        paces=np.zeros(moving.sum()),
        settings=np.zeros(2),
        tuner=np.array([np.log(0.05), 0.0]),
        team=new_team(slabs),
    )
