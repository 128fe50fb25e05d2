"""The Ising prior: its normaliser and moments.

The parameters are one vector: the fields eta, the couplings gamma (none, one that is shared, or
one a pair in the order of ``np.triu_indices``), and last the log odds of any response. The last
matters only with a hurdle, where z = 0 has probability 1 - pi and the Ising law shares pi among
the other states. A state is numbered by its bits, the first subset lowest.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers, add_product, add_scaled, fill, rescale, total
from ppl_mix.numerics.elementary import clip, exp, expit, log
from ppl_mix.numerics.jit import inline, kernel

_TINY = 1e-150  # keeps products from becoming denormal, which is slow


class Ising(NamedTuple):
    """The structure of an Ising prior, with room for its sums."""

    subsets: int
    pairwise: bool  # a coupling a pair
    hurdle: bool
    pair_states: Integers  # the state in which only that pair responds
    probability: Floats  # [state], as `normaliser` last left it; empty if not enumerated
    scratch: Floats  # [state]
    recursion: Floats  # [subset + 2, subset + 1], if not enumerated
    moments: Floats  # [parameter]


def new_ising(subsets: int, couplings: int, *, pairwise: bool, hurdle: bool, listed: bool) -> Ising:
    """An Ising prior whose states are enumerated if `listed`."""
    first, second = np.triu_indices(subsets if listed and couplings else 0, 1)
    states = 2**subsets if listed else 0
    recursion = np.zeros((0, 0) if listed or pairwise else (subsets + 2, subsets + 1))
    return Ising(
        subsets,
        pairwise,
        hurdle,
        (1 << first) + (1 << second),
        np.zeros(states),
        np.zeros(states),
        recursion,
        np.zeros(subsets + couplings + 1),
    )


@inline
def pair_index(subsets: int, a: int, b: int) -> int:
    """Where the coupling of two different subsets stands among the parameters."""
    low, high = min(a, b), max(a, b)
    return subsets + low * (2 * subsets - low - 1) // 2 + high - low - 1


@inline
def shared_coupling(ising: Ising, parameters: Floats) -> float:
    """The coupling of a prior that is not pairwise."""
    return parameters[ising.subsets] if parameters.size > ising.subsets + 1 else 0.0


@kernel
def _sum_along_bits(values: Floats, upward: bool) -> None:
    """Replace each state's value by the sum over its subsets (`upward`) or its supersets."""
    bit = 1
    while bit < values.size:
        to, source = (bit, 0) if upward else (0, bit)
        for start in range(0, values.size, 2 * bit):
            for s in range(start, start + bit):
                values[np.uint64(s + to)] += values[np.uint64(s + source)]
        bit *= 2


@kernel
def state_moments(ising: Ising, weights: Floats, out: Floats) -> None:
    """Sum the sufficient statistics over states with `weights`, which are destroyed."""
    none = weights[0]
    _sum_along_bits(weights, False)
    fill(out, 0.0)
    for subset in range(ising.subsets):
        out[subset] = weights[1 << subset]
    for pair in range(ising.pair_states.size):
        out[ising.subsets + (pair if ising.pairwise else 0)] += weights[ising.pair_states[pair]]
    out[out.size - 1] = weights[0] - none


@kernel
def _to_probabilities(energy: Floats, hurdle: bool) -> float:
    if hurdle:
        energy[0] = -np.inf
    top = -np.inf
    for s in range(energy.size):
        top = max(top, energy[s])
    for s in range(energy.size):
        energy[s] = exp(energy[s] - top)
    mass = total(energy)
    rescale(energy, 1.0 / mass)
    return top + math.log(mass)


@kernel
def _by_enumeration(ising: Ising, parameters: Floats) -> float:
    energy, scratch = ising.probability, ising.scratch
    fill(energy, 0.0)
    for subset in range(ising.subsets):
        energy[1 << subset] = parameters[subset]
    for pair in range(ising.pair_states.size):
        coupling = parameters[ising.subsets + (pair if ising.pairwise else 0)]
        energy[ising.pair_states[pair]] = coupling
    _sum_along_bits(energy, True)
    log_sum = _to_probabilities(energy, ising.hurdle)
    for s in range(energy.size):
        scratch[s] = energy[s]
    state_moments(ising, scratch, ising.moments)
    return log_sum


@kernel
def _add_subset(weight: float, ratio: Floats, share: Floats, spare: Floats) -> None:
    """Take one more subset into the ratios e[m + 1] / e[m], of which the last is still zero.

    `share` gets, of the states with m + 1 responses, those that include this subset.
    """
    for m in range(ratio.size):
        inverse = 1.0 / (ratio[m] + weight)
        share[m], spare[m] = weight * inverse, ratio[m] * inverse
    ratio[0] += weight
    rest = ratio[1:]
    for m in range(rest.size):
        rest[m] = (rest[m] + weight) * spare[m]


@kernel
def _by_recursion(ising: Ising, parameters: Floats) -> float:
    """The elementary symmetric polynomials e of exp(eta), and back down for the moments.

    They would overflow, and their logs are slow, so the recursion is on ratios of neighbours.
    """
    size, moments = ising.subsets, ising.moments
    level, spare = ising.recursion[size], ising.recursion[size + 1]
    fill(level, 0.0)
    for subset in range(size):
        weight = exp(clip(parameters[subset], -300.0, 300.0))
        _add_subset(weight, level[1 : subset + 2], ising.recursion[subset], spare)
    for m in range(size):
        level[m + 1] = level[m] + log(level[m + 1])
    coupling = shared_coupling(ising, parameters)
    for m in range(size + 1):
        level[m] += coupling * (m * (m - 1) // 2)
    log_sum = _to_probabilities(level, ising.hurdle)
    fill(moments, 0.0)
    if moments.size > size + 1:
        for m in range(size + 1):
            moments[size] += level[m] * (m * (m - 1) // 2)
    for subset in range(size - 1, -1, -1):
        included, above = spare[: subset + 1], level[1 : subset + 2]
        fill(included, _TINY)
        add_product(included, 1.0, above, ising.recursion[subset])
        moments[subset] = total(included)
        add_scaled(above, -1.0, included)
        add_scaled(level[: subset + 1], 1.0, included)
    return log_sum


@kernel
def normaliser(ising: Ising, parameters: Floats) -> float:
    """log C, without z = 0 under a hurdle. Leaves its gradient in ``ising.moments``."""
    if ising.probability.size:
        return _by_enumeration(ising, parameters)
    return _by_recursion(ising, parameters)


@kernel
def gate(ising: Ising, parameters: Floats) -> float:
    """What the hurdle adds to the energy of every state but z = 0."""
    return parameters[parameters.size - 1] - normaliser(ising, parameters) if ising.hurdle else 0.0


@kernel
def include_hurdle(ising: Ising, parameters: Floats) -> None:
    """Turn the probabilities that `normaliser` left into those of the whole prior."""
    if ising.hurdle:
        log_odds = parameters[parameters.size - 1]
        rescale(ising.probability, expit(log_odds))
        ising.probability[0] = expit(-log_odds)
