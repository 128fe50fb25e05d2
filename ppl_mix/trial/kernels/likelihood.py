"""The likelihood with every indicator and class summed out, from `counts` upward.

    by_strength[g] = sum_k weights[k, g] by_size[k]
    block          = log sum_g P(strength class g) prod_features by_strength[g]

Strength class 0 is no response, and has the probability 1 - pi.

``by_size`` does not depend on the parameters that a trajectory moves, so a trajectory sums over the
classes with a small matrix product, and never evaluates a count. Each count's terms are in single
precision, and their sums over blocks in double.

A move calls `propose`, which writes the terms that it touches to a spare row, and then `commit` if
it accepts.
"""

import math

from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lanes import (
    every,
    exponent,
    larger,
    mantissa,
    max_of,
    numbers,
    power_of_two,
    sum_of,
    where,
)
from ppl_mix.trial.classes import CLASSES
from ppl_mix.trial.kernels.chain import Chain, Scope
from ppl_mix.trial.kernels.counts import evaluate_controls, evaluate_counts

_LN2 = math.log(2.0)
_LEAST_POWER = -60.0  # of two, so that no product of two shares is denormal


@inline
def everything(chain: Chain) -> Scope:
    """Return the scope of a move that touches all of a sample's counts."""
    return Scope(0, chain.layout.slots.size - 1, 0, chain.layout.features.size - 1)


@inline
def features_of(chain: Chain, first_parent: int, end_parent: int) -> range:
    """Return the features of a range of parents."""
    return range(max(chain.layout.features[first_parent], 0), chain.layout.features[end_parent])


@inline
def block_chance(chain: Chain, sample: int, antigen: int, parent: int) -> float:
    """Return the prior probability that a block responds."""
    if chain.data.declared[sample, antigen, parent]:
        return chain.held.leak
    chance, pi = 0.0, chain.parameters.pi
    for visit in range(len(pi)):
        chance += pi[visit, antigen, parent] * chain.data.visit[sample, visit]
    return chance


@inline
def sum_sizes(chain: Chain, row: int, antigen: int, features: range) -> None:
    """Fill ``by_strength`` for some of an antigen's features."""
    by_size = chain.terms.by_size[row, antigen]
    for feature in range(max(features.start, 0), features.stop):
        weights, first = in_lanes(chain.mixture.weights)[antigen, feature], feature * CLASSES
        # Two sums, since each addition has to wait for the one before.
        even = odd = every(0.0)
        for half in range(CLASSES // 2):
            even = even + by_size[first + 2 * half] * weights[2 * half]
            odd = odd + by_size[first + 2 * half + 1] * weights[2 * half + 1]
        in_lanes(chain.terms.by_strength)[row, antigen, feature] = even + odd


@inline
def sum_strengths(chain: Chain, sample: int, row: int, antigen: int, parent: int) -> None:
    """Fill one block's ``posterior`` and ``block``."""
    terms, by_strength = chain.terms, in_lanes(chain.terms.by_strength)[row, antigen]
    # The product keeps its power of two apart, which costs less than a logarithm for each feature.
    product, power = every(1.0), every(0.0)
    for feature in features_of(chain, parent, parent + 1):
        product = product * by_strength[feature]
        power = power + exponent(product)
        product = mantissa(product)
    chance = block_chance(chain, sample, antigen, parent)
    prior = where(numbers(), chance * in_lanes(chain.layout.strength_chances)[0], 1.0 - chance)
    top = max_of(power)
    joint = prior * product * power_of_two(larger(power - top, _LEAST_POWER))
    mass = sum_of(joint)
    in_lanes(terms.posterior)[row, antigen, parent] = joint * (1.0 / mass)
    terms.block[row, antigen, parent] = math.log(mass) + top * _LN2


@kernel
def sum_blocks(chain: Chain, first: int, end: int) -> float:
    """Add up ``block`` over a range of samples."""
    block, value = chain.terms.block, 0.0
    for sample in range(max(first, 0), end):
        for antigen in range(block.shape[1]):
            for parent in range(block.shape[2]):
                value += block[sample, antigen, parent]
    return value


@kernel
def sum_within_block(chain: Chain, antigen: int, parent: int, first: int, end: int) -> None:
    """Renew one block's terms above ``by_size`` in a range of samples."""
    antigen, parent = max(antigen, 0), max(parent, 0)
    for sample in range(max(first, 0), end):
        sum_sizes(chain, sample, antigen, features_of(chain, parent, parent + 1))
    for sample in range(max(first, 0), end):
        sum_strengths(chain, sample, sample, antigen, parent)


@kernel
def sum_classes(chain: Chain, first: int, end: int) -> float:
    """Renew all terms above ``by_size`` in a range of samples, and add up their ``block``."""
    for antigen in range(chain.terms.block.shape[1]):
        for parent in range(chain.terms.block.shape[2]):
            sum_within_block(chain, antigen, parent, first, end)
    return sum_blocks(chain, first, end)


@kernel
def renew_counts(chain: Chain, first: int) -> None:
    """Renew the terms of `counts` from the sample `first` on. `sum_classes` must follow."""
    for sample in range(first, len(chain.samples.u)):
        evaluate_controls(chain, sample, sample)
        for antigen in range(chain.terms.block.shape[1]):
            evaluate_counts(chain, sample, sample, antigen, range(chain.layout.parent.size))


@kernel
def propose(chain: Chain, sample: int, row: int, scope: Scope) -> float:
    """Write the terms within `scope` to a spare row, and return the log-likelihood ratio."""
    terms, antigens = chain.terms, chain.terms.block.shape[1]
    features, ratio = features_of(chain, scope.first_parent, scope.end_parent), 0.0
    for antigen in range(max(scope.first_antigen, 0), scope.end_antigen):
        if antigen == antigens:
            evaluate_controls(chain, sample, row)
        else:
            evaluate_counts(chain, sample, row, antigen, features)
            sum_sizes(chain, row, antigen, features)
            for parent in range(max(scope.first_parent, 0), scope.end_parent):
                sum_strengths(chain, sample, row, antigen, parent)
                ratio += terms.block[row, antigen, parent] - terms.block[sample, antigen, parent]
        for feature in features:
            ratio += terms.peak[row, antigen, feature] - terms.peak[sample, antigen, feature]
    return ratio


@inline
def commit_item(chain: Chain, sample: int, row: int, antigen: int, feature: int) -> None:
    """Keep the proposed terms of one feature under one antigen, or in the controls."""
    terms, new, old = chain.terms, (row, antigen, feature), (sample, antigen, feature)
    terms.peak[old] = terms.peak[new]
    if antigen < terms.block.shape[1]:
        in_lanes(terms.by_size)[old] = in_lanes(terms.by_size)[new]
        in_lanes(terms.by_strength)[old] = in_lanes(terms.by_strength)[new]


@kernel
def commit(chain: Chain, sample: int, row: int, scope: Scope) -> None:
    """Keep the terms that `propose` has written."""
    terms = chain.terms
    for antigen in range(max(scope.first_antigen, 0), scope.end_antigen):
        for feature in features_of(chain, scope.first_parent, scope.end_parent):
            commit_item(chain, sample, row, antigen, feature)
    for antigen in range(scope.first_antigen, min(scope.end_antigen, terms.block.shape[1])):
        for parent in range(scope.first_parent, scope.end_parent):
            new, old = (row, antigen, parent), (sample, antigen, parent)
            in_lanes(terms.posterior)[old] = in_lanes(terms.posterior)[new]
            terms.block[old] = terms.block[new]
