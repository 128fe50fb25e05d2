"""Robbins-Monro tuning of proposal scales."""

import math

from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.jit import kernel

# The entries of a tuner.
LOG_SCALE, UPDATES = range(2)
RANDOM_WALK_RATE = 0.234
DIVERGENCE = 1000.0  # the error in a trajectory's energy at which NUTS too gives up


@kernel
def scale_of(tuner: Floats) -> float:
    """The proposal scale that a tuner holds."""
    return math.exp(tuner[LOG_SCALE])


@kernel
def observe(tuner: Floats, accepted: float, target: float, tuning: bool) -> None:
    """While tuning, steer the scale by an acceptance, or a share of them, toward `target`."""
    if tuning:
        tuner[UPDATES] += 1.0
        step = 2.0 * (accepted - target) / (tuner[UPDATES] + 3.0) ** 0.7
        tuner[LOG_SCALE] = min(max(tuner[LOG_SCALE] + step, -30.0), 5.0)
