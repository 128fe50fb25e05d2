"""The sparse mass matrix, against dense linear algebra."""

import numba
import numpy as np
import pytest
from scipy import linalg, sparse

from ppl_mix.numerics import mass

# Three groups of two sizes, and a last parameter that the prior ties to one of each.
GROUP, COLOUR = np.array([0, 0, 0, 1, 1, 1, 2, -1]), np.array([0, 1, 2, 2, 0, 1, 5, 0])
GAPS = np.eye(8) - np.outer([1, 0, 0, 1, 0, 0, 1, 0], np.arange(8) == 7)
PRIOR = GAPS.T @ GAPS


def measured(likelihood):
    """The structure, and the factor that it finds for a normal law with that curvature."""
    own = mass.Mass(PRIOR, GROUP, COLOUR)
    curvature = own.curvature(lambda steps: -steps @ (PRIOR + likelihood), np.random.default_rng(1))
    values = own.factor(curvature)
    return own, values, sparse.csc_array((values, *own.pattern[::-1])).toarray()


def by_group():
    roots = np.random.default_rng(2).normal(size=(2, 3, 3))
    return linalg.block_diag(*(roots @ roots.swapaxes(1, 2)), 4.0, 0.0)


def test_the_precision_of_a_normal_law_is_found():
    factor = measured(by_group())[2]
    assert factor == pytest.approx(np.linalg.cholesky(PRIOR + by_group()))


def test_a_negative_curvature_leaves_the_prior():
    factor = measured(-by_group())[2]
    assert factor @ factor.T == pytest.approx(PRIOR)


@numba.njit
def _solve(pattern, values, force, velocity):
    mass.solve(pattern, values, force)
    mass.solve_transposed(pattern, values, velocity)


def test_the_kernels_solve_with_the_factor():
    own, values, factor = measured(by_group())
    given = np.random.default_rng(3).normal(size=8)
    _solve(own.pattern, values, force := given.copy(), velocity := given.copy())
    assert factor @ force == pytest.approx(given)
    assert factor.T @ velocity == pytest.approx(given)
