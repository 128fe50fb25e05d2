"""The likelihood of stage one's pairs of wells, with its scores. `noise.wells` states the model.

A pair has blocks, one for each parent, and a block has a row for each subset. The difference d of
the two wells' effects is summed over a grid of nodes, which are the inner loop throughout.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from ppl_mix.numerics.arrays import Floats, Integers, copy, dot, total, weighted_dot
from ppl_mix.numerics.elementary import exp, expit, log, polynomial, softplus
from ppl_mix.numerics.jit import entry, inline, kernel

_ROOT_2PI = math.sqrt(2.0 * math.pi)
# The normal law's tail is exp(-z^2 / 2) times a smooth function of t = (4 - z) / (4 + z).
_SMOOTH = np.polynomial.chebyshev.chebinterpolate(
    lambda t: 0.5 * erfcx(math.sqrt(8.0) * (1.0 - t) / (1.0 + t)), 15
)
_TAIL = tuple(np.polynomial.chebyshev.cheb2poly(_SMOOTH).tolist())


class Rows(NamedTuple):
    """What the counts say, and what the present parameters imply for each row."""

    first_block: Integers  # [pair + 1]
    first_row: Integers  # [block + 1]
    edges: Floats  # [row, 2, 2]: the probit and the steepness, below the count and at it
    wild: Floats  # [row]: the probability that a count is wild, and is what was seen
    risen: Floats  # that of what was seen, under a response
    scale: Floats  # of an ordinary d
    ratio: Floats  # by which d enters its log ratio
    lowering: Floats
    variance: Floats  # of that log ratio, given d
    rising: Floats  # the probability of a response, in a block that has some
    rate: Floats  # [block]: the probability that it has


class Grid(NamedTuple):
    """The nodes of d."""

    ordinary: Floats  # in units of a row's scale, or else 0
    aberrant: Floats  # on the log scale, or else 0
    log_weights: Floats
    showing: Floats  # the share of the responses that raise a count above its control
    tame: float  # the share of the counts that are not wild


class Scores(NamedTuple):
    """Each pair's log-likelihood, and its slopes in what `Rows` has."""

    value: Floats  # [pair]
    aberrant: Floats  # [pair]: the posterior probability of such a node
    responds: Floats  # [block]: that of a response
    log_scale: Floats  # [row], like the rest
    ratio: Floats
    lowering: Floats
    variance: Floats
    rising: Floats


class _Room(NamedTuple):
    null: Floats  # [row of a pair, node]: the probability without a response, and its slopes
    by_mean: Floats
    by_variance: Floats
    odds: Floats  # [block of a pair, node]: the log odds of a response
    node: Floats  # the nodes' log joint density, and then their posterior probabilities
    by_null: Floats  # [node]
    by_rising: Floats


@inline
def _at_most(probit: float, steepness: float, mean: float) -> tuple[float, float, float]:
    """Return Phi(z) for z = probit - steepness mean, with its slopes in the mean and variance."""
    z = probit - steepness * mean
    density = exp(-0.5 * z * z)
    tail = density * polynomial(_TAIL, (4.0 - abs(z)) / (4.0 + abs(z)))
    by_mean = density * (-steepness / _ROOT_2PI)
    return 1.0 - tail if z > 0.0 else tail, by_mean, 0.5 * steepness * z * by_mean


@kernel
def _evaluate_row(rows: Rows, grid: Grid, room: _Room, row: int, place: int) -> None:
    null, by_mean, by_variance = room.null[place], room.by_mean[place], room.by_variance[place]
    scale, ratio, lowering = rows.scale[row], rows.ratio[row], rows.lowering[row]
    for node in range(null.size):
        null[node] = rows.wild[row]
        by_mean[node] = by_variance[node] = 0.0
    for edge in range(2):
        shrink = 1.0 / math.sqrt(1.0 + rows.edges[row, edge, 1] ** 2 * rows.variance[row])
        probit, steepness = rows.edges[row, edge, 0] * shrink, rows.edges[row, edge, 1] * shrink
        sign = grid.tame if edge else -grid.tame
        for node in range(null.size):
            mean = ratio * (scale * grid.ordinary[node] + grid.aberrant[node]) - lowering
            chance, slope, curve = _at_most(probit, steepness, mean)
            null[node] += sign * chance
            by_mean[node] += sign * slope
            by_variance[node] += sign * curve
    # Far from where they were matched the two edges may cross.
    least = rows.wild[row]
    for node in range(null.size):
        by_mean[node] *= null[node] > least
        by_variance[node] *= null[node] > least
        null[node] = max(null[node], least)


@kernel
def _add_block(rows: Rows, grid: Grid, room: _Room, block: int, pair: int) -> None:
    """Add a block's log-likelihood to ``room.node``."""
    first, rate = rows.first_row[rows.first_block[pair]], rows.rate[block]
    odds, node = room.odds[block - rows.first_block[pair]], room.node
    for k in range(node.size):
        odds[k] = log(rate + 1e-300) - log(1.0 - rate)
    for row in range(rows.first_row[block], rows.first_row[block + 1]):
        _evaluate_row(rows, grid, room, row, row - first)
        null, risen, rising = room.null[row - first], rows.risen[row], rows.rising[row]
        for k in range(node.size):
            node[k] += log(null[k])
            odds[k] += log(1.0 + rising * grid.showing[k] * (risen / null[k] - 1.0))
    for k in range(node.size):
        node[k] += log(1.0 - rate) + softplus(odds[k])


@kernel
def _score_block(rows: Rows, grid: Grid, room: _Room, out: Scores, block: int, pair: int) -> None:
    first, node = rows.first_row[rows.first_block[pair]], room.node
    responds = room.odds[block - rows.first_block[pair]]
    for k in range(node.size):
        responds[k] = node[k] * expit(responds[k])
    out.responds[block] = total(responds)
    for row in range(rows.first_row[block], rows.first_row[block + 1]):
        null, risen, rising = room.null[row - first], rows.risen[row], rows.rising[row]
        for k in range(node.size):
            excess = grid.showing[k] * (risen - null[k])
            by_mixed = responds[k] / (null[k] + rising * excess)
            room.by_rising[k] = by_mixed * excess
            room.by_null[k] = (node[k] - responds[k]) / null[k]
            room.by_null[k] += by_mixed * (1.0 - rising * grid.showing[k])
        by_mean = room.by_mean[row - first]
        ordinary = rows.scale[row] * weighted_dot(room.by_null, by_mean, grid.ordinary)
        out.log_scale[row] = rows.ratio[row] * ordinary
        out.ratio[row] = ordinary + weighted_dot(room.by_null, by_mean, grid.aberrant)
        out.lowering[row] = -dot(room.by_null, by_mean)
        out.variance[row] = dot(room.by_null, room.by_variance[row - first])
        out.rising[row] = total(room.by_rising)


@entry
def _score_pairs(rows: Rows, grid: Grid, room: _Room, out: Scores) -> None:
    node = room.node
    for pair in range(out.value.size):
        blocks = range(rows.first_block[pair], rows.first_block[pair + 1])
        copy(node, grid.log_weights)
        for block in blocks:
            _add_block(rows, grid, room, block, pair)
        peak = node.max()
        for k in range(node.size):
            node[k] = exp(node[k] - peak)
        mass = total(node)
        out.value[pair] = peak + log(mass)
        for k in range(node.size):
            node[k] /= mass
            out.aberrant[pair] += node[k] * (grid.aberrant[k] != 0.0)
        for block in blocks:
            _score_block(rows, grid, room, out, block, pair)


def score_pairs(rows: Rows, grid: Grid) -> Scores:
    """Return the log-likelihood of each pair, and its scores."""
    pairs, nodes = len(rows.first_block) - 1, len(grid.ordinary)
    most = np.diff(rows.first_row[rows.first_block]).max(initial=0)
    out = Scores._make(map(np.zeros, [pairs, pairs, len(rows.rate), *[len(rows.wild)] * 5]))
    _score_pairs(rows, grid, _Room(*np.zeros((4, most, nodes)), *np.zeros((3, nodes))), out)
    return out
