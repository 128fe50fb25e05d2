"""How kernels reach the likelihood of any family: through two functions that they are handed.

``terms(y, totals, weights, shape, predictor, out)`` writes four rows of `out`: each observation's
log-likelihood, its first derivative in the linear predictor (the score), the negative of its second
(the observed information), and that information's derivative. It may leave out what does not depend
on the predictor. ``normaliser(y, weights, shape)`` returns the sum of what it left out that depends
on the shape.
"""

from typing import Any

import numpy as np
from numba import types

from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.jit import entry, inline

Derivatives = tuple[float, float, float, float]
VALUE, SCORE, INFORMATION, SLOPE = range(4)

_VECTOR = types.float64[::1]
TERMS = types.void(_VECTOR, _VECTOR, _VECTOR, types.float64, _VECTOR, types.float64[:, ::1])
NORMALISER = types.float64(_VECTOR, _VECTOR, types.float64)


@inline
def store(out: Floats, i: int, weight: float, terms: Derivatives) -> None:
    """Write the weighted terms of one observation."""
    out[VALUE, i], out[SCORE, i] = weight * terms[VALUE], weight * terms[SCORE]
    out[INFORMATION, i], out[SLOPE, i] = weight * terms[INFORMATION], weight * terms[SLOPE]


def no_normaliser(y: Floats, weights: Floats, shape: float) -> float:
    """The normaliser of a family that needs none."""
    return 0.0


@entry
def evaluate(
    terms: Any, y: Floats, totals: Floats, weights: Floats, shape: float, predictor: Floats
) -> Floats:
    """Call a family's `terms` from Python."""
    out = np.empty((4, y.size))
    terms(y, totals, weights, shape, predictor, out)
    return out


@entry
def normalise(normaliser: Any, y: Floats, weights: Floats, shape: float) -> float:
    """Call a family's `normaliser` from Python."""
    return normaliser(y, weights, shape)
