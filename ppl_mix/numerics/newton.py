"""Metropolis-Hastings proposals: a Newton step plus matching noise, for scalars or a vector."""

import math

from ppl_mix.numerics.arrays import Floats, solve_upper
from ppl_mix.numerics.elementary import clip, log
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import Stream, normal

_LONGEST_DRIFT = 2.0


@kernel
def newton_forward(
    gradient: Floats, curvature: Floats, overshoot: float, step: Floats, ratio: Floats
) -> None:
    """Turn standard normal noise in `step` into steps, and start their log ratios.

    A positive `overshoot` aims that far past the mode, with less noise to match (Adler 1981).
    """
    for i in range(step.size):
        variance, noise = 1.0 / curvature[i], step[i]
        drift = (1.0 + overshoot) * clip(gradient[i] * variance, -_LONGEST_DRIFT, _LONGEST_DRIFT)
        step[i] = drift + noise * math.sqrt(variance * (1.0 - overshoot * overshoot))
        ratio[i] = 0.5 * noise * noise


@kernel
def newton_backward(
    gradient: Floats,
    curvature: Floats,
    forward: Floats,
    overshoot: float,
    step: Floats,
    ratio: Floats,
) -> None:
    """Add the density of the way back, from the derivatives at the proposals."""
    narrowing = 1.0 / (1.0 - overshoot * overshoot)
    for i in range(step.size):
        drift = (1.0 + overshoot) * clip(
            gradient[i] / curvature[i], -_LONGEST_DRIFT, _LONGEST_DRIFT
        )
        miss = narrowing * curvature[i] * (step[i] + drift) ** 2
        ratio[i] += 0.5 * (log(curvature[i] / forward[i]) - miss)


@kernel
def vector_forward(
    stream: Stream, factor: Floats, drift: Floats, overshoot: float, step: Floats
) -> float:
    """Draw a step, given the curvature's Cholesky `factor` and the gradient divided by it.

    Returns its share of the log ratio, but for the factor's determinant.
    """
    width, ratio = math.sqrt(1.0 - overshoot * overshoot), 0.0
    for a in range(step.size):
        noise = normal(stream)
        step[a] = (1.0 + overshoot) * drift[a] + width * noise
        ratio += 0.5 * noise * noise
    solve_upper(factor, step, step.size)
    return ratio


@kernel
def vector_backward(factor: Floats, drift: Floats, overshoot: float, step: Floats) -> float:
    """The same share for the way back, from the derivatives at the proposal."""
    ratio = 0.0
    for a in range(step.size):
        miss = (1.0 + overshoot) * drift[a]
        for b in range(a, step.size):
            miss += factor[b, a] * step[b]
        ratio -= 0.5 * miss * miss / (1.0 - overshoot * overshoot)
    return ratio
