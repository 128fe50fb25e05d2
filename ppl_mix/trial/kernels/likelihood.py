"""The likelihood with every indicator and class summed out, from `counts` upward.

    by_strength[g]       = sum_k weights[k, g] by_size[k]
    block_by_strength[g] = sum_features log by_strength[g]
    block                = log sum_g P(strength class g) exp(block_by_strength[g])
    sample               = log((1 - pi) exp(the blocks' class 0) + pi exp(the sum of its blocks))

``by_size`` does not depend on the parameters that a trajectory moves, so a trajectory sums over the
classes with a small matrix product, and never evaluates a count. Each count's terms are in single
precision, and their sums over blocks in double.

A move changes several unknowns that touch different counts, and calls `propose` once. It then takes
the changes one by one, with `log_ratio` to judge each and `commit` to keep it.
"""

import math

from ppl_mix.numerics import elementary
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import LaneArray, in_lanes
from ppl_mix.numerics.lane_functions import exp, log
from ppl_mix.numerics.lanes import Lanes, every, first_of, max_of, numbers, sum_of, where
from ppl_mix.trial.classes import CLASSES
from ppl_mix.trial.kernels.chain import Chain, Scope
from ppl_mix.trial.kernels.counts import evaluate_counts


@inline
def everything(chain: Chain) -> Scope:
    """Return the scope of a move that touches all of a sample's counts."""
    return Scope(0, chain.layout.parent.size, 0, chain.layout.slots.size - 1)


@inline
def _sum_sizes(weights: Lanes, by_size: LaneArray, place: int) -> Lanes:
    """Sum the size classes out of the item at this place in a row of them."""
    # Two sums, since each addition has to wait for the one before.
    even, odd = every(0.0), every(0.0)
    for half in range(CLASSES // 2):
        even = even + by_size[max(place, 0) * CLASSES + 2 * half] * weights[2 * half]
        odd = odd + by_size[max(place, 0) * CLASSES + 2 * half + 1] * weights[2 * half + 1]
    return even + odd


@inline
def block_chance(chain: Chain, sample: int, antigen: int, parent: int) -> float:
    """Return the prior probability of a block's indicator."""
    if chain.data.declared[sample, antigen, parent]:
        return chain.held.leak
    return chain.parameters.rho[antigen, parent]


@inline
def sample_chance(chain: Chain, sample: int) -> float:
    """Return the prior probability that a sample is able to respond."""
    chance, pi = 1.0, chain.parameters.pi
    for visit in range(pi.size):
        chance += (pi[visit] - 1.0) * chain.data.visit[sample, visit]
    return chance


@inline
def strength_shares(chain: Chain, chance: float, by_strength: Lanes) -> tuple[Lanes, float]:
    """Return the strength classes' posterior probabilities, and the block's log-likelihood."""
    prior = where(numbers(), chance * in_lanes(chain.layout.strength_chances)[0], 1.0 - chance)
    peak = max_of(by_strength)
    joint = prior * exp(by_strength - peak)
    mass = sum_of(joint)
    return joint * (1.0 / mass), peak + elementary.log(mass)


@inline
def _either(chance: float, quiet: float, active: float) -> float:
    """Sum a sample's indicator out."""
    if chance >= 1.0:
        return active
    small = elementary.exp(-abs(active - quiet))
    if active > quiet:
        return active + elementary.log(chance + (1.0 - chance) * small)
    return quiet + elementary.log(chance * small + (1.0 - chance))


@kernel
def propose(chain: Chain, sample: int, row: int, first_antigen: int) -> None:
    """Write a sample's terms from one antigen on, as its state now stands, to ``proposed``."""
    new, now = chain.proposed, in_lanes(chain.terms.by_strength)
    evaluate_counts(chain, sample, row, first_antigen)
    for antigen in range(max(first_antigen, 0), len(now)):
        weights, by_size = in_lanes(chain.mixture.weights)[antigen], new.by_size[row, antigen]
        by_strength, change = (
            in_lanes(new.by_strength)[row, antigen],
            in_lanes(new.change)[row, antigen],
        )
        for feature in range(len(change)):
            by_strength[feature] = _sum_sizes(weights[feature], by_size, feature)
        for feature in range(len(change)):
            change[feature] = log(by_strength[feature] / now[antigen, feature, sample])


@kernel
def log_ratio(chain: Chain, sample: int, scope: Scope, row: int) -> float:
    """Return the log-likelihood ratio of taking the proposed terms within `scope`."""
    layout, now, new = chain.layout, chain.terms, chain.proposed
    antigens, ratio = len(now.block), 0.0
    quiet, active = now.quiet[sample], now.active[sample]
    for parent in range(
        layout.parent[scope.first_feature], layout.parent[scope.end_feature - 1] + 1
    ):
        first = max(scope.first_feature, layout.features[parent], 0)
        features = range(first, min(scope.end_feature, layout.features[parent + 1]))
        for antigen in range(max(scope.first_antigen, 0), min(scope.end_antigen, antigens)):
            change = every(0.0)
            for feature in features:
                change = change + in_lanes(new.change)[row, antigen, feature]
                ratio += new.peak[row, antigen, feature] - now.peak[sample, antigen, feature]
            after = in_lanes(now.block_by_strength)[antigen, parent, sample] + change
            _, block = strength_shares(chain, block_chance(chain, sample, antigen, parent), after)
            in_lanes(new.block_by_strength)[row, antigen, parent] = after
            new.block[row, antigen, parent] = block
            quiet += first_of(change)
            active += block - now.block[antigen, parent, sample]
    if scope.end_antigen > antigens:
        for feature in range(scope.first_feature, scope.end_feature):
            ratio += new.controls[row, feature] - now.controls[sample, feature]
    new.quiet[row], new.active[row] = quiet, active
    new.sample[row] = _either(sample_chance(chain, sample), quiet, active)
    return ratio + new.sample[row] - now.sample[sample]


@kernel
def _commit_items(chain: Chain, sample: int, scope: Scope, row: int) -> None:
    now, new = chain.terms, chain.proposed
    antigens, features = len(now.block), range(max(scope.first_feature, 0), scope.end_feature)
    for antigen in range(max(scope.first_antigen, 0), min(scope.end_antigen, antigens)):
        for feature in features:
            own, source = (antigen, feature, sample), (row, antigen, feature)
            now.peak[sample, antigen, feature] = new.peak[source]
            in_lanes(now.by_size)[own] = in_lanes(new.by_size)[source]
            in_lanes(now.by_strength)[own] = in_lanes(new.by_strength)[source]
    if scope.end_antigen > antigens:
        for feature in features:
            now.controls[sample, feature] = new.controls[row, feature]


@kernel
def commit(chain: Chain, sample: int, scope: Scope, row: int) -> None:
    """Keep the proposed terms that `log_ratio` has just judged."""
    layout, now, new = chain.layout, chain.terms, chain.proposed
    _commit_items(chain, sample, scope, row)
    for parent in range(
        layout.parent[scope.first_feature], layout.parent[scope.end_feature - 1] + 1
    ):
        for antigen in range(scope.first_antigen, min(scope.end_antigen, len(now.block))):
            own, source = (antigen, parent, sample), (row, antigen, parent)
            now.block[own] = new.block[source]
            in_lanes(now.block_by_strength)[own] = in_lanes(new.block_by_strength)[source]
    now.quiet[sample] = new.quiet[row]
    now.active[sample] = new.active[row]
    now.sample[sample] = new.sample[row]


@kernel
def renew_counts(chain: Chain, first: int) -> None:
    """Renew the terms of `counts` from the sample `first` on. `sum_classes` must follow."""
    for sample in range(first, chain.terms.sample.size):
        evaluate_counts(chain, sample, 0, 0)
        _commit_items(chain, sample, everything(chain), 0)


@kernel
def sum_classes(chain: Chain, first: int, end: int) -> float:
    """Renew all terms above ``by_size`` in a range of samples, and add up their ``sample``.

    This also fills ``able``, and the strength classes' ``posterior`` given that a sample is able.
    """
    layout, terms, mixture = chain.layout, chain.terms, chain.mixture
    for sample in range(first, end):
        terms.quiet[sample] = terms.active[sample] = 0.0
    for antigen in range(len(terms.block)):
        for parent in range(terms.block.shape[1]):
            blocks = in_lanes(terms.block_by_strength)[antigen, parent]
            for sample in range(first, end):
                blocks[sample] = every(0.0)
            for feature in range(layout.features[parent], layout.features[parent + 1]):
                by_strength = in_lanes(terms.by_strength)[antigen, feature]
                weights = in_lanes(mixture.weights)[antigen, feature]
                by_size = terms.by_size[antigen, feature]
                for sample in range(first, end):
                    by_strength[sample] = _sum_sizes(weights, by_size, sample)
                for sample in range(first, end):
                    blocks[sample] = blocks[sample] + log(by_strength[sample])
            for sample in range(first, end):
                chance = block_chance(chain, sample, antigen, parent)
                shares, block = strength_shares(chain, chance, blocks[sample])
                in_lanes(mixture.posterior)[antigen, parent, sample] = shares
                terms.block[antigen, parent, sample] = block
                terms.quiet[sample] += first_of(blocks[sample])
                terms.active[sample] += block
    value = 0.0
    for sample in range(first, end):
        chance = sample_chance(chain, sample)
        terms.sample[sample] = _either(chance, terms.quiet[sample], terms.active[sample])
        mixture.able[sample] = chance * math.exp(terms.active[sample] - terms.sample[sample])
        value += terms.sample[sample]
    return value
