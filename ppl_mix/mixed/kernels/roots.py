"""The root Lambda of the effects' covariance, from the parameters theta of `likelihood.Roots`.

`entries` has the row and the column of each parameter, and `knee` the unit of each row.
"""

import math

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers
from ppl_mix.numerics.jit import entry, kernel


@kernel
def _diagonal_of(entries: Integers, k: int) -> int:
    """Find the parameter on the diagonal of the same row, which is the row's last."""
    while entries[0, k] != entries[1, k]:
        k += 1
    return k


@entry
def root_of(entries: Integers, knee: Floats, theta: Floats) -> Floats:
    """Lambda."""
    root = np.zeros((knee.size, knee.size))
    for k in range(entries.shape[1]):
        row, own = entries[0, k], _diagonal_of(entries, k)
        size = math.sinh(theta[k]) if k == own else theta[k] * math.cosh(theta[own])
        root[row, entries[1, k]] = knee[row] * size
    return root


@entry
def pull_back(entries: Integers, knee: Floats, theta: Floats, by_root: Floats) -> Floats:
    """The gradient in theta, from the gradient in Lambda."""
    gradient = np.zeros(entries.shape[1])
    for k in range(gradient.size):
        row, own = entries[0, k], _diagonal_of(entries, k)
        slope = knee[row] * by_root[row, entries[1, k]]
        gradient[k] += slope * math.cosh(theta[own])
        if k != own:
            gradient[own] += slope * theta[k] * math.sinh(theta[own])
    return gradient
