"""A random walk that learns its target's scales and covariance (Haario et al. 2001).

Tuning first tries one coordinate at a time, to find scales that may be orders of magnitude apart.
Then it follows the covariance of the draws, weighting late ones most, and steers one overall scale
to the acceptance rate that is best for a normal target.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.adaptation import RANDOM_WALK_RATE, observe, scale_of
from ppl_mix.numerics.arrays import Floats, Integers, cholesky
from ppl_mix.numerics.jit import entry
from ppl_mix.numerics.random import Stream, accepts, normal

_ROUNDS = 24  # of the first stage
_HEAD_START = 10  # the draws for each coordinate that the first stage counts as


class Walk(NamedTuple):
    """All that a walk has learned."""

    root: Floats  # the Cholesky factor of the proposal's shape
    mean: Floats
    covariance: Floats
    scratch: Floats
    tuner: Floats
    tuned: Integers  # the steps of tuning so far


def new_walk(size: int, scale: float = 0.3) -> Walk:
    """A walk in `size` dimensions."""
    tuner = np.array([np.log(2.38 / np.sqrt(max(size, 1))), 0.0])
    square = np.zeros((size, size))
    return Walk(
        scale * np.eye(size), np.zeros(size), square, square.copy(), tuner, np.zeros(1, np.int64)
    )


@entry
def propose(stream: Stream, walk: Walk, now: Floats, out: Floats, tuning: bool) -> None:
    """Fill `out` with a proposal."""
    size = now.size
    for a in range(size):
        out[a] = now[a]
    if tuning and walk.tuned[0] < _ROUNDS * size:
        a = walk.tuned[0] % size
        out[a] += math.copysign(1.6 * walk.root[a, a], normal(stream))
        return
    for b in range(size):
        noise = scale_of(walk.tuner) * normal(stream)
        for a in range(b, size):
            out[a] += walk.root[a, b] * noise


@entry
def decide(
    stream: Stream, walk: Walk, now: Floats, new: Floats, ratio: float, tuning: bool
) -> bool:
    """Move `now` to the proposal if its log ratio is accepted, and learn from the outcome."""
    size, accepted = now.size, accepts(stream, ratio)
    for a in range(size if accepted else 0):
        now[a] = new[a]
    chance = math.exp(min(ratio, 0.0)) if ratio == ratio else 0.0
    steps = walk.tuned[0] - _ROUNDS * size
    walk.tuned[0] += tuning
    if tuning and steps < 0:
        a = (steps + _ROUNDS * size) % size
        walk.root[a, a] *= math.exp((chance - 0.4) * (0.6 - 3.0 * steps / (_ROUNDS * size)))
        walk.mean[a], walk.covariance[a, a] = now[a], walk.root[a, a] ** 2
        return accepted
    observe(walk.tuner, chance, 0.44 if size == 1 else RANDOM_WALK_RATE, tuning)
    if tuning:
        weight = 2.0 / (steps + 2.0 * _HEAD_START * size)
        for a in range(size):
            for b in range(a + 1):
                product = (now[a] - walk.mean[a]) * (now[b] - walk.mean[b])
                walk.covariance[a, b] += weight * (product - walk.covariance[a, b])
                walk.scratch[a, b] = walk.covariance[a, b] * (1.0 + 1e-10 * (a == b))
        for a in range(size):
            walk.mean[a] += weight * (now[a] - walk.mean[a])
        if steps % size == 0 and math.isfinite(cholesky(walk.scratch, size)):
            for a in range(size):
                for b in range(a + 1):
                    walk.root[a, b] = walk.scratch[a, b]
    return accepted
