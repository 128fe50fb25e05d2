"""The Ising prior: its normaliser and moments.

The parameters are one vector: the fields eta, the couplings gamma (none, one that is shared, or
one a pair in the order of ``np.triu_indices``), and last the log odds of any response. The last
matters only with a hurdle, where z = 0 has probability 1 - pi and the Ising law shares pi among
the other states. A state is numbered by its bits, the first subset lowest.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import (
    Floats,
    Integers,
    add_product,
    add_scaled,
    copy,
    fill,
    multiply,
    rescale,
    total,
)
from ppl_mix.numerics.elementary import clip, exp, log
from ppl_mix.numerics.jit import inline, kernel

_TINY = 1e-150  # keeps products from becoming denormal, which is slow
# log C, the prior chance that the subset in hand responds, and the centre that `arrive` was given
LOG_SUM, _SHARE, CENTRE = range(3)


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
    visit: Floats  # [LOG_SUM...], while the subsets are visited in turn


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
        np.zeros(CENTRE + 1),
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
def _state_moments(ising: Ising, weights: Floats, out: Floats) -> None:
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
    _state_moments(ising, scratch, ising.moments)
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
def _count_responses(ising: Ising, parameters: Floats) -> float:
    """Find the law of the number of responses, from the symmetric polynomials e of exp(eta).

    They would overflow, and their logs are slow, so the recursion is on ratios of neighbours.
    Returns log C.
    """
    size = ising.subsets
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
    return _to_probabilities(level, ising.hurdle)


@kernel
def _share_of(ising: Ising, subset: int) -> float:
    """The chance of a response in the last subset that the law of their number still counts."""
    level, included = ising.recursion[ising.subsets], ising.recursion[ising.subsets + 1]
    fill(included[: subset + 1], _TINY)
    add_product(included[: subset + 1], 1.0, level[1 : subset + 2], ising.recursion[subset])
    return total(included[: subset + 1])


@kernel
def _leave_out(ising: Ising, subset: int, odds_ratio: float) -> None:
    """Stop counting that subset, after the odds of its response were multiplied by a ratio."""
    level, included = ising.recursion[ising.subsets], ising.recursion[ising.subsets + 1]
    add_scaled(level[1 : subset + 2], -1.0, included)
    add_scaled(level[: subset + 1], odds_ratio, included)


@kernel
def _by_recursion(ising: Ising, parameters: Floats) -> float:
    log_sum, size, moments = _count_responses(ising, parameters), ising.subsets, ising.moments
    level = ising.recursion[size]
    fill(moments, 0.0)
    if moments.size > size + 1:
        for m in range(size + 1):
            moments[size] += level[m] * (m * (m - 1) // 2)
    for subset in range(size - 1, -1, -1):
        moments[subset] = _share_of(ising, subset)
        _leave_out(ising, subset, 1.0)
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


@inline
def field_place(ising: Ising, subset: int, k: int) -> int:
    """Where entry k of a subset's row stands: its coupling with subset k, or else its own eta."""
    return pair_index(ising.subsets, subset, k) if ising.pairwise and k != subset else subset


@kernel
def begin_visits(ising: Ising, parameters: Floats) -> None:
    """Prepare to change one subset's row at a time, from the last subset to the first.

    A visit is `arrive`, any number of calls of `tilt`, and `depart`. Together the visits cost no
    more than one `normaliser` under a shared coupling.
    """
    if ising.pairwise:
        ising.visit[LOG_SUM] = _by_enumeration(ising, parameters)
    else:
        ising.visit[LOG_SUM] = _count_responses(ising, parameters)


@kernel
def arrive(ising: Ising, subset: int, centre: float) -> None:
    """Begin the visit of a subset.

    A rise in its coupling with another subset will lower that one's eta by `centre` times as much.
    With the share who respond in this subset, that offsets most of the change in the other's share.
    """
    ising.visit[CENTRE] = centre
    if not ising.pairwise:
        ising.visit[_SHARE] = _share_of(ising, subset)


@kernel
def _tilted_states(ising: Ising, subset: int, change: Floats) -> None:
    """Fill the scratch with the states' probabilities, times what the `change` does to each."""
    weights, own = ising.scratch, 1 << subset
    weights[0], weights[own] = 1.0, exp(change[subset])
    for k in range(ising.subsets):
        without = exp(-ising.visit[CENTRE] * change[k])
        within = without * exp(change[k])
        lower, upper = weights[: 1 << k], weights[1 << k :]
        for s in range(lower.size if k != subset else 0):
            upper[s] = (within if s & own else without) * lower[s]
        lower, upper = weights[own : own + (1 << k)], weights[own + (1 << k) :]
        for s in range(lower.size if k < subset else 0):
            upper[s] = within * lower[s]
    multiply(weights, ising.probability)


@kernel
def tilt(ising: Ising, subset: int, change: Floats, moments: Floats) -> float:
    """Return the change of log C for a `change` of the subset's row, and leave its gradient."""
    if not ising.pairwise:
        within = ising.visit[_SHARE] * exp(change[0])
        mass = max(1.0 - ising.visit[_SHARE], 0.0) + within
        moments[0] = within / mass
        return log(mass)
    _tilted_states(ising, subset, change)
    weights, own, centre = ising.scratch, 1 << subset, ising.visit[CENTRE]
    mass = total(weights)
    for s in range(weights.size):
        weights[s] *= 1.0 - centre if s & own else -centre
    for k in range(ising.subsets - 1, -1, -1):
        upper = weights[1 << k : 2 << k]
        moments[k] = total(upper) / mass
        add_scaled(weights[: 1 << k], 1.0, upper)
    moments[subset] /= 1.0 - centre
    return log(mass)


@kernel
def depart(ising: Ising, subset: int, change: Floats) -> None:
    """End the visit, in which the subset's row has had this `change`."""
    law = ising.probability if ising.pairwise else ising.recursion[ising.subsets, : subset + 1]
    if ising.pairwise:
        _tilted_states(ising, subset, change)
        copy(law, ising.scratch)
    else:
        _leave_out(ising, subset, exp(change[0]))
    mass = total(law)
    rescale(law, 1.0 / mass)
    ising.visit[LOG_SUM] += log(mass)
