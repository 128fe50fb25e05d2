"""The parts of a BFGS step, for a descent in Python or in a kernel."""

import math

import numpy as np

from ppl_mix.numerics.arrays import Floats, dot
from ppl_mix.numerics.jit import entry

USUAL_REACH = 1.5  # how far an entry may move in one step
TRIALS = 25  # of a step's length


@entry
def direction(inverse: Floats, gradient: Floats) -> Floats:
    """Newton's step, given a guess at the inverse Hessian."""
    step = np.empty(gradient.size)
    for k in range(step.size):
        step[k] = -dot(inverse[k], gradient)
    return step


@entry
def shortening(rise: float, slope: float, end_slope: float, noise: float, rough: bool) -> float:
    """Return 1 if a step is to be taken, or else the factor by which to shorten it.

    The slopes are those at the step's two ends, times its length. If the function is only `rough`,
    and so not quite the integral of its gradient, a step may also raise it a little, as long as the
    slope levels off.
    """
    if not (math.isfinite(rise) and math.isfinite(end_slope)):
        return 0.2
    if rise <= 1e-4 * slope + noise:
        return 1.0
    if rough and rise < 0.5 - slope and abs(end_slope) < -0.9 * slope:
        return 1.0
    return min(max(-0.5 * slope / (rise - slope), 0.1), 0.5)  # the minimum of the parabola


@entry
def update(inverse: Floats, step: Floats, length: float, before: Floats, after: Floats) -> None:
    """Learn from the gradients `before` and `after` a move by `length` times Newton's step."""
    guessed = -length * length * dot(step, before)
    actual = length * (dot(step, after) - dot(step, before))
    # Powell's damping keeps the guess positive definite where the function is concave.
    share = 0.8 * guessed / (guessed - actual) if actual < 0.2 * guessed else 1.0
    change = np.empty(step.size)
    for k in range(step.size):
        change[k] = share * (after[k] - before[k]) - (1.0 - share) * length * before[k]
    back, curvature = direction(inverse, change), dot(step, change)
    stretch = (length - dot(change, back) / curvature) / curvature
    for j in range(step.size):
        for k in range(step.size):
            inverse[j, k] += (step[j] * back[k] + back[j] * step[k]) / curvature
            inverse[j, k] += stretch * (step[j] * step[k])
