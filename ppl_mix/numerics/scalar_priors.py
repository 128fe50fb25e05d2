"""Independent priors of scalar parameters, and steps on the scale that suits each.

A positive parameter steps on the log scale, and a proportion on the logit scale. The densities
include the Jacobian of that scale, so a symmetric step needs no further correction.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers
from ppl_mix.numerics.jit import kernel

# A FIXED parameter is a constant, or is left to another step.
FIXED, NORMAL, LOG_NORMAL, GAMMA, BETA = range(5)


class ScalarPriors(NamedTuple):
    """For each parameter, a family of distributions and its constants."""

    family: Integers
    first: Floats  # a normal's mean, or the first shape
    second: Floats  # a normal's SD, a gamma's scale, or a beta's second shape
    lower: Floats  # where a normal is cut off


@kernel
def log_prior(priors: ScalarPriors, k: int, value: float) -> float:
    """Return the log density of parameter k on the scale of its steps, up to a constant."""
    family, first, second = priors.family[k], priors.first[k], priors.second[k]
    if family == NORMAL:
        return -0.5 * ((value - first) / second) ** 2 if value > priors.lower[k] else -math.inf
    if family == FIXED:
        return 0.0
    if not value > 0.0 or (family == BETA and not value < 1.0):
        return -math.inf
    if family == LOG_NORMAL:
        return -0.5 * ((math.log(value) - first) / second) ** 2
    if family == GAMMA:
        return first * math.log(value) - value / second
    return first * math.log(value) + second * math.log1p(-value)


@kernel
def stepped(family: int, now: float, step: float) -> float:
    """Return the value that a step on the family's scale leads to."""
    if family == NORMAL:
        return now + step
    moved = now * math.exp(step)
    return moved / (1.0 - now + moved) if family == BETA else moved


@kernel
def slope_on_steps(priors: ScalarPriors, k: int, value: float, slope: float) -> float:
    """Put a log-likelihood's `slope` on the scale of parameter k's steps, and add its prior's."""
    family, first, second = priors.family[k], priors.first[k], priors.second[k]
    if family == NORMAL:
        return slope - (value - first) / (second * second)
    if family == LOG_NORMAL:
        return slope * value - (math.log(value) - first) / (second * second)
    if family == GAMMA:
        return slope * value + first - value / second
    return (slope * value + first) * (1.0 - value) - second * value


def mean_curvatures(priors: ScalarPriors) -> np.ndarray:
    """Return the mean curvature of each log prior, on the scale of its steps."""
    family, first, second = priors[:3]
    with np.errstate(divide="ignore", invalid="ignore"):
        of_beta = first * second / (first + second + 1.0)
        by_family = [np.zeros(family.size), second**-2.0, second**-2.0, first, of_beta]
    return np.choose(family, by_family)
