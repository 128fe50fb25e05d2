"""A sparse mass matrix for Hamiltonian moves, from the curvature of the log density.

The matrix is the prior's precision plus the likelihood's curvature within groups of parameters.
The curvature comes from differences of the gradient. Groups are taken to be independent, so one
difference serves a parameter of every group at once (Curtis, Powell and Reid 1974). The parameters
that are moved together have the same *colour*.

Kernels get the lower Cholesky factor L by columns. Column j has the rows
``rows[starts[j] : starts[j + 1]]``, of which the first is j itself.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ppl_mix.numerics.arrays import Floats, Integers
from ppl_mix.numerics.jit import kernel

_DIFFERENCE = 0.02  # long enough for a gradient in single precision


class Pattern(NamedTuple):
    """Where the factor is not zero."""

    starts: Integers
    rows: Integers


@kernel
def solve(pattern: Pattern, factor: Floats, x: Floats) -> None:
    """Multiply x by the inverse of L, which turns a gradient into a force in standard units."""
    for j in range(x.size):
        first = np.uint64(pattern.starts[j])
        x[j] = value = x[j] / factor[first]
        for k in range(first + np.uint64(1), np.uint64(pattern.starts[j + 1])):
            x[np.uint64(pattern.rows[k])] -= factor[k] * value


@kernel
def solve_transposed(pattern: Pattern, factor: Floats, x: Floats) -> None:
    """Multiply x by the inverse of L', which turns a momentum in standard units into a velocity."""
    for j in range(x.size - 1, -1, -1):
        first, value = np.uint64(pattern.starts[j]), x[j]
        for k in range(first + np.uint64(1), np.uint64(pattern.starts[j + 1])):
            value -= factor[k] * x[np.uint64(pattern.rows[k])]
        x[j] = value / factor[first]


def _cholesky(matrix: Any) -> Any:
    """Factor a sparse matrix in its own order."""
    found = splu(sparse.csc_array(matrix), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    return sparse.csc_array(found.L @ sparse.diags_array(np.sqrt(found.U.diagonal())))


class Mass:
    """The structure of a mass matrix. A parameter whose `group` is -1 is in the prior alone."""

    def __init__(self, prior: Any, group: np.ndarray, colour: np.ndarray) -> None:
        self._prior = sparse.csc_array(prior)
        probed = np.flatnonzero(group >= 0)
        self._probed = np.unique(colour[probed], return_inverse=True)[1], probed
        self._colour = np.zeros(group.size, int)
        self._colour[probed] = self._probed[0]
        # Groups of one size are stacked, and their entries stand one after the other.
        members = [np.flatnonzero(group == each) for each in np.unique(group[probed])]
        self._shapes, pairs = [], [np.zeros((2, 0), int)]
        for size in sorted({each.size for each in members}):
            stack = np.array([each for each in members if each.size == size])
            self._shapes.append((len(stack), size, size))
            pairs.append(np.reshape(np.broadcast_arrays(stack[..., None], stack[:, None]), (2, -1)))
        self._pairs = tuple(np.hstack(pairs))
        self.unit = 1.0 * np.equal(*self._pairs)  # the curvature that is an identity matrix
        # With no positive entry off the diagonal, no entry of the factor can cancel.
        links = abs(self._prior) + self._matrix(np.ones(self.unit.size))
        lower = _cholesky(sparse.diags_array(2.0 * links.sum(axis=0)) - links)
        lower.sort_indices()
        self.pattern = Pattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))

    def _matrix(self, entries: np.ndarray) -> Any:
        return sparse.csc_array((entries, self._pairs), shape=self._prior.shape)

    def curvature(
        self, changes: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Measure the likelihood's curvature within the groups, as a vector of their entries.

        `changes` takes rows of steps, and returns what each adds to the log density's gradient.
        """
        # With random signs, what dependence there is between groups averages out.
        step = _DIFFERENCE * rng.choice([-1.0, 1.0], self._colour.size)
        steps = np.zeros((self._colour.max(initial=0) + 1, step.size))
        steps[self._probed] = step[self._probed[1]]
        by_likelihood = changes(steps) + steps @ self._prior
        rows, columns = self._pairs
        found = -by_likelihood[self._colour[columns], rows] / step[columns]
        return np.where(np.isfinite(found), found, 0.0)

    def factor(self, curvature: np.ndarray) -> np.ndarray:
        """Return the values of L, without whatever part of the curvature is negative."""
        positive, first = curvature.copy(), 0
        for shape in self._shapes:
            blocks = positive[first : (first := first + math.prod(shape))].reshape(shape)
            values, vectors = np.linalg.eigh(0.5 * (blocks + blocks.swapaxes(1, 2)))
            blocks[...] = (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.swapaxes(1, 2)
        starts, rows = self.pattern
        columns = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        lower = _cholesky(self._prior + self._matrix(positive))
        return lower[rows, columns] if rows.size else np.zeros(0)
