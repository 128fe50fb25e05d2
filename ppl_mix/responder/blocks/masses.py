"""How tuning sets the mass matrices of the block sampler.

Along a leap the gradient changes by minus the curvature times the change in position. So if X and G
are the sums of the products of those changes, the curvature M solves M X M = G. That holds exactly
for a normal target, however the leaps fell, and M is positive definite for any target.
"""

import numpy as np

from ppl_mix.responder.kernels.blocks.layout import Adapted

_FIRST, _GROWTH = 2, 1.4
_MEMORY = 0.6  # the share of the sums that outlasts a renewal


def sweeps_to_renewal(sweeps: int) -> int:
    """Count the sweeps of tuning that remain until the next renewal, after so many."""
    due = _FIRST
    while due <= sweeps:
        due = int(due * _GROWTH) + 1
    return due - sweeps


def renew_masses(adapted: Adapted) -> None:
    """Set each block's mass matrix."""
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
    adapted.secants[:] *= _MEMORY
    adapted.seen[:] *= _MEMORY
