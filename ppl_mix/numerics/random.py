"""Random numbers that fill a vector at a time.

The generator is SplitMix64 (Steele, Lea and Flood 2014): each number is a hash of a counter, so
a loop has no dependence between its iterations and vectorises. A stream is that one counter,
started from a NumPy ``Generator``.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.elementary import as_float, exp, log, sine
from ppl_mix.numerics.jit import inline, kernel

Stream = NDArray[np.uint64]

INCREMENT = np.uint64(0x9E3779B97F4A7C15)
MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE_BITS = np.uint64(0x3FF0000000000000)


def new_stream(rng: np.random.Generator) -> Stream:
    """A stream that starts where `rng` says."""
    return rng.integers(0, 2**64, size=1, dtype=np.uint64)


@inline
def reserve(stream: Stream, count: int) -> np.uint64:
    """Set so many of the stream's numbers aside, and return the counter of the first."""
    start = stream[0]
    stream[0] = start + np.uint64(count) * INCREMENT
    return start


@inline
def _uniform_at(start: np.uint64, index: int) -> float:
    bits = start + np.uint64(index) * INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * MIXERS[0]
    bits = (bits ^ (bits >> np.uint64(27))) * MIXERS[1]
    bits ^= bits >> np.uint64(31)
    return as_float(np.int64((bits >> np.uint64(12)) | _ONE_BITS)) - (1.0 - 2.0**-53)


@inline
def _normal_at(start: np.uint64, index: int) -> float:
    radius = math.sqrt(-2.0 * log(_uniform_at(start, 2 * index)))
    return radius * sine(math.pi * (_uniform_at(start, 2 * index + 1) - 0.5))


@kernel
def uniform(stream: Stream) -> float:
    """One draw from the open interval (0, 1)."""
    return _uniform_at(reserve(stream, 1), 0)


@kernel
def normal(stream: Stream) -> float:
    """One standard normal draw."""
    return _normal_at(reserve(stream, 2), 0)


@kernel
def uniforms(stream: Stream, out: Floats) -> None:
    """Fill `out` with uniform draws."""
    start = reserve(stream, out.size)
    for i in range(out.size):
        out[i] = _uniform_at(start, i)


@kernel
def normals(stream: Stream, out: Floats) -> None:
    """Fill `out` with standard normal draws, by the Box-Muller transform."""
    start = reserve(stream, 2 * out.size)
    for i in range(out.size):
        out[i] = _normal_at(start, i)


@inline
def _gamma_log_weight(d: float, x: float) -> tuple[float, float]:
    """The gamma variable d (1 + x / sqrt(9 d))^3, and x's log density over a normal one."""
    v = (1.0 + x / math.sqrt(9.0 * d)) ** 3
    return d * v, -math.inf if v <= 0.0 else 0.5 * x * x + d * (1.0 - v + log(v))


@kernel
def gamma(stream: Stream, shape: float) -> float:
    """One draw from Gamma(shape, 1), by the method of Marsaglia and Tsang (2000)."""
    boost = uniform(stream) ** (1.0 / shape) if shape < 1.0 else 1.0
    d = (shape + 1.0 if shape < 1.0 else shape) - 1.0 / 3.0
    while True:
        value, weight = _gamma_log_weight(d, normal(stream))
        if accepts(stream, weight) or not d > 0.0:  # a NaN shape must end the loop too
            return max(value * boost, 1e-300)


@kernel
def accepts(stream: Stream, log_ratio: float) -> bool:
    """The Metropolis test. NaN is refused."""
    chance = uniform(stream)
    return chance < 1.0 + log_ratio or log(chance) < log_ratio


@kernel
def relax_normal(stream: Stream, now: float, overshoot: float) -> float:
    """A standard normal draw that leans to the opposite of `now` (Adler 1981)."""
    fresh = normal(stream)
    return math.sqrt(1.0 - overshoot * overshoot) * fresh - overshoot * now if overshoot else fresh


@kernel
def relax_gamma(stream: Stream, shape: float, now: float, overshoot: float) -> float:
    """The like for Gamma(shape, 1), on its nearly normal cube root, with a Metropolis test.

    It cannot leave a far tail, so callers mix in draws with no overshoot, which are exact.
    """
    if overshoot == 0.0 or shape < 1.0:
        return gamma(stream, shape)
    d = shape - 1.0 / 3.0
    log_share = log(now / d)
    x = (exp(log_share / 3.0) - 1.0) * math.sqrt(9.0 * d)
    value, weight = _gamma_log_weight(d, relax_normal(stream, x, overshoot))
    return value if accepts(stream, weight - 0.5 * x * x - d + now - d * log_share) else now


@kernel
def accept_each(stream: Stream, log_ratio: Floats) -> None:
    """Replace each log ratio by 1 if the Metropolis test accepts it, else by 0."""
    start = reserve(stream, log_ratio.size)
    for i in range(log_ratio.size):
        log_ratio[i] = 1.0 if log(_uniform_at(start, i)) < log_ratio[i] else 0.0
