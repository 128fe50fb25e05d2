"""The parts of the block sampler's tuning that are renewed now and then, between runs of sweeps."""

import numpy as np

from ppl_mix.numerics.adaptation import LOG_SCALE
from ppl_mix.numerics.lane_arrays import by_lane
from ppl_mix.responder.kernels.blocks.layout import MARGINALS, Adapted, Blocks

_FIRST, _GROWTH, _SETTLED = 2, 1.4, 60
_MEMORY = 0.6  # the share of the sums that outlasts a renewal


def sweeps_to_renewal(sweeps: int) -> int:
    """Count the sweeps of tuning that remain until the next renewal, after so many."""
    due = _FIRST
    while due <= sweeps:
        due = int(due * _GROWTH) + 1
    return due - sweeps


def renew_masses(adapted: Adapted) -> None:
    """Set each block's mass matrix.

    Along a leap the gradient changes by minus the curvature times the change in position. So if X
    and G are the sums of the products of those changes, the curvature M solves M X M = G. That is
    exact for a normal target, however the leaps fell, and positive definite for any target.
    """
    used = adapted.seen > 0
    roots, size = adapted.roots[used], adapted.roots.shape[-1]
    inverse, unit = np.linalg.inv(roots), np.eye(size)
    # In the old matrix's units, where it stands in for the directions that no leap has taken.
    moves = inverse @ adapted.secants[used, 0] @ inverse.mT
    forces = roots.mT @ adapted.secants[used, 1] @ roots
    for sums in (moves, forces):
        sums += unit * (0.2 * np.trace(sums, axis1=1, axis2=2) / adapted.seen[used])[:, None, None]
    factor = np.linalg.cholesky(moves)
    values, vectors = np.linalg.eigh(factor.mT @ forces @ factor)
    half = roots @ factor @ vectors / values[:, None] ** 0.25
    # This root keeps the parameters that never move apart from the others.
    adapted.roots[used] = np.linalg.cholesky(half @ half.mT)
    if adapted.sweeps[0] < _SETTLED:
        # Leaps that were cut short under a wrong matrix would take too long to grow back.
        adapted.tuners[:, LOG_SCALE] = np.maximum(adapted.tuners[:, LOG_SCALE], np.log(0.2))
    adapted.secants[:] *= _MEMORY
    adapted.seen[:] *= _MEMORY


def renew_centres(blocks: Blocks) -> None:
    """Find the share who respond in each subset, among those whom the Ising law describes."""
    z = blocks.state.z
    inside = z.any(axis=0).sum() if blocks.ising.hurdle else z.shape[1]
    shares = blocks.latent.chance[:, : z.shape[1]].sum(axis=1) / (inside + 1.0)
    blocks.adapted.centres[:] += 0.4 * (np.minimum(shares, 0.95) - blocks.adapted.centres)


def renew_drags(blocks: Blocks) -> None:
    """Find how far each subject's effects move, from no response to a typical pattern."""
    z, covariance = blocks.state.z, blocks.state.covariance
    laws = np.moveaxis(by_lane(blocks.latent.paired)[:, :, MARGINALS:], 2, 0).astype(float)
    means, sds = (x.reshape(2, len(z), -1).mT for x in (laws[::2], laws[1::2]))
    # What the wells say of nu is a normal approximation less the marginal prior that it had.
    precisions, sums = np.maximum(sds**-2.0 - 1.0 / np.diag(covariance.matrix), 0.0), means / sds**2
    shares = (z.sum(axis=1) + 1.0) / (z.any(axis=0).sum() + 1.0)
    for each in (precisions, sums):
        each[1] = shares * each[1] + (1.0 - shares) * each[0]
    joint = covariance.precision + precisions[..., None] * np.eye(len(z))
    without, within = np.linalg.solve(joint, sums[..., None])[..., 0]
    blocks.adapted.drags[:] = np.nan_to_num(within - without).T


def renew_doubtful(adapted: Adapted) -> None:
    """Choose the subjects whose wells are read again many times in a sweep."""
    adapted.doubtful[:] = np.argsort(-adapted.doubt, kind="stable")[: adapted.doubtful.size]
