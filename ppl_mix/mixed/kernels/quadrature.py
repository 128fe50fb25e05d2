"""Adaptive Gauss-Hermite quadrature over each group's effects, for rows that are sorted by group.

The nodes x are standardised: at a node, a group's spherical effects are ``mode + spread x``, and a
row's linear predictor is ``predictor + slopes . x``.
"""

from typing import Any, NamedTuple

import numpy as np

from ppl_mix.mixed.kernels.rows import SCORE, VALUE
from ppl_mix.numerics.arrays import Floats, Integers, add_product, add_scaled, copy, fill
from ppl_mix.numerics.elementary import exp, log
from ppl_mix.numerics.jit import entry

_CHUNK = 256  # rows that are taken through all nodes together, to stay in the processor's cache


class Integrand(NamedTuple):
    """The rows, and each group's normal approximation."""

    y: Floats
    totals: Floats
    weights: Floats
    starts: Integers
    predictor: Floats
    slopes: Floats  # [effect, row]
    mode: Floats  # [group, effect]
    spread: Floats  # [group, effect, effect]


class Integrals(NamedTuple):
    """What the rule gives. Its moments are of the functions ``basis`` of the nodes."""

    logs: Floats  # [group]: the log of the sum over the nodes
    scores: Floats  # [1 + effect, row]: the mean of the score times the first functions
    moments: Floats  # [group, function]


@entry
def integrate(
    terms: Any, shape: float, of: Integrand, log_weights: Floats, basis: Floats, out: Integrals
) -> None:
    """Apply the rule. Each row of `basis` is 1, a node, and any other functions of that node."""
    nodes, effects, starts = log_weights.size, len(of.slopes), of.starts
    first = 0
    while first < starts.size - 1:
        last = first + 1
        while last < starts.size - 1 and starts[last + 1] - starts[first] <= _CHUNK:
            last += 1
        low, high = starts[first], starts[last]
        eta, found = np.empty(high - low), np.empty((4, high - low))
        scores, logs = np.empty((nodes, high - low)), np.empty((nodes, last - first))
        for node in range(nodes):
            copy(eta, of.predictor[low:high])
            for a in range(effects):
                add_scaled(eta, basis[node, 1 + a], of.slopes[a, low:high])
            terms(of.y[low:high], of.totals[low:high], of.weights[low:high], shape, eta, found)
            copy(scores[node], found[SCORE])
            for g in range(first, last):
                value = log_weights[node]
                for a in range(effects):
                    v = of.mode[g, a]
                    for b in range(effects):
                        v += of.spread[g, a, b] * basis[node, 1 + b]
                    value -= 0.5 * v * v
                for i in range(starts[g] - low, starts[g + 1] - low):
                    value += found[VALUE, i]
                logs[node, g - first] = value
        largest, total = np.empty(last - first), np.empty(last - first)
        copy(largest, logs[0])
        fill(total, 0.0)
        for node in range(nodes):
            for g in range(last - first):
                largest[g] = max(largest[g], logs[node, g])
        for node in range(nodes):
            for g in range(last - first):
                gap = logs[node, g] - largest[g]
                logs[node, g] = exp(gap) if gap > -50.0 else 0.0
                total[g] += logs[node, g]
        for g in range(first, last):
            out.logs[g] = largest[g - first] + log(total[g - first])
        for node in range(nodes):
            for g in range(first, last):
                share = logs[node, g - first] / total[g - first]
                for k in range(basis.shape[1]):
                    out.moments[g, k] += share * basis[node, k]
                for i in range(starts[g] - low, starts[g + 1] - low):
                    eta[i] = share
            for k in range(1 + effects):
                add_product(out.scores[k, low:high], basis[node, k], eta, scores[node])
        first = last
