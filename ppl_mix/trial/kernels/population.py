"""The log density as a function of the parameters, with its gradient.

    logit P(a subset responds | strength g) = eta + kappa g
    logit P(its size class is at most k)    = (edge[k] - tau - strength_slope g) / scale

The scale makes ``spread`` the standard deviation of the log size. The gradient weights each class's
slope by its posterior probability, which `likelihood.sum_classes` leaves behind.
"""

from ppl_mix.noise.constants import LOGISTIC_SCALE
from ppl_mix.numerics.arrays import copy, fill
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp
from ppl_mix.numerics.lanes import Lanes, every, first_of, numbers, sum_of, where
from ppl_mix.numerics.scalar_priors import log_prior, slope_on_steps
from ppl_mix.trial.classes import CLASSES, STRAY
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.likelihood import block_chance, sum_classes


@inline
def _subset_chances(chain: Chain, antigen: int, feature: int) -> tuple[Lanes, Lanes]:
    """Return the probabilities of no response and of one, under each strength class."""
    p, g = chain.parameters, in_lanes(chain.layout.strengths)[0]
    odds = where(numbers(), exp(p.eta[antigen, feature] + p.kappa[antigen] * g), 0.0)
    without = 1.0 / (1.0 + odds)
    return without, odds * without


@inline
def _size_law(chain: Chain, antigen: int, feature: int) -> tuple[Lanes, float]:
    """Return the mean log size under each strength class, and one over the law's scale."""
    p, g = chain.parameters, in_lanes(chain.layout.strengths)[0]
    mean = p.tau[antigen, feature] + p.strength_slope[antigen] * g
    return mean, 1.0 / (LOGISTIC_SCALE * p.spread[antigen, feature])


@kernel
def set_item_weights(chain: Chain, antigen: int, feature: int) -> None:
    """Compute the prior probability of each size class under each strength class."""
    weights = in_lanes(chain.mixture.weights)[antigen, feature]
    edge_odds = in_lanes(chain.mixture.edge_odds)[antigen, feature]
    weights[0], within = _subset_chances(chain, antigen, feature)
    mean, steepness = _size_law(chain, antigen, feature)
    # A difference of two probabilities near one would lose its digits. Their odds do not.
    usual, stray = (1.0 - STRAY) * within, STRAY / (CLASSES - 1) * within
    odds_below, above_below = every(0.0), every(1.0)
    for k in range(1, CLASSES - 1):
        odds = exp((chain.held.edges[feature, k - 1] - mean) * steepness)
        above = 1.0 / (1.0 + odds)
        weights[k] = usual * ((odds - odds_below) * above) * above_below + stray
        edge_odds[k] = odds
        odds_below, above_below = odds, above
    weights[CLASSES - 1] = usual * above_below + stray


@kernel
def set_weights(chain: Chain) -> None:
    """Do that for every antigen and feature."""
    for antigen in range(len(chain.mixture.weights)):
        for feature in range(chain.layout.parent.size):
            set_item_weights(chain, antigen, feature)


@kernel
def _weight_slopes(chain: Chain, antigen: int, feature: int) -> None:
    """Fill ``by_weight`` with the log-likelihood's slope in each of one item's weights."""
    terms, parent = chain.terms, chain.layout.parent[feature]
    by_weight, slopes = in_lanes(chain.mixture.by_weight), in_lanes(chain.mixture.by_sample)
    for sample in range(chain.data.teaching):
        by_strength = in_lanes(terms.by_strength)[sample, antigen, feature]
        slopes[sample] = in_lanes(terms.posterior)[sample, antigen, parent] / by_strength
    # Four classes at a time, so that their sums stay in registers.
    for k in range(0, CLASSES, 4):
        place = max(feature, 0) * CLASSES + k
        first = second = third = fourth = every(0.0)
        for sample in range(chain.data.teaching):
            by_size = terms.by_size[sample, max(antigen, 0), place : place + 4]
            first = first + by_size[0] * slopes[sample]
            second = second + by_size[1] * slopes[sample]
            third = third + by_size[2] * slopes[sample]
            fourth = fourth + by_size[3] * slopes[sample]
        by_weight[k], by_weight[k + 1] = first, second
        by_weight[k + 2], by_weight[k + 3] = third, fourth


@kernel
def _item_slopes(chain: Chain, antigen: int, feature: int) -> None:
    """Carry the slopes in one item's weights on to its parameters."""
    gradient, g = chain.gradient, in_lanes(chain.layout.strengths)[0]
    weights = in_lanes(chain.mixture.weights)[antigen, feature]
    edge_odds = in_lanes(chain.mixture.edge_odds)[antigen, feature]
    by_weight = in_lanes(chain.mixture.by_weight)
    without, within = _subset_chances(chain, antigen, feature)
    mean, steepness = _size_law(chain, antigen, feature)
    responses = by_weight[CLASSES - 1] * weights[CLASSES - 1]
    by_mean = by_spread = every(0.0)
    for k in range(1, CLASSES - 1):
        responses = responses + by_weight[k] * weights[k]
        above = 1.0 / (1.0 + edge_odds[k])
        slope = (by_weight[k + 1] - by_weight[k]) * (edge_odds[k] * above) * above
        by_mean = by_mean + slope
        by_spread = by_spread + slope * (chain.held.edges[feature, k - 1] - mean)
    by_field = without * (responses - within * by_weight[0])
    by_mean = by_mean * within * ((1.0 - STRAY) * steepness)
    by_spread = by_spread * within * ((1.0 - STRAY) * steepness)
    gradient.eta[antigen, feature] = sum_of(by_field)
    gradient.kappa[antigen] += sum_of(by_field * g)
    gradient.tau[antigen, feature] = sum_of(by_mean)
    gradient.strength_slope[antigen] += sum_of(by_mean * g)
    gradient.spread[antigen, feature] = (
        sum_of(by_spread) / chain.parameters.spread[antigen, feature]
    )


@kernel
def _rate_slopes(chain: Chain) -> None:
    """Add the slopes in pi, and clear class 0 of ``posterior``, which has no other slope."""
    data, by_pi, posterior = chain.data, chain.gradient.pi, in_lanes(chain.terms.posterior)
    for sample in range(data.teaching):
        for antigen in range(by_pi.shape[1]):
            for parent in range(by_pi.shape[2]):
                block, chance = (
                    (sample, antigen, parent),
                    block_chance(chain, sample, antigen, parent),
                )
                if 0.0 < chance < 1.0 and not data.declared[block]:
                    slope = (1.0 - first_of(posterior[block]) - chance) / (chance * (1.0 - chance))
                    for visit in range(len(by_pi)):
                        by_pi[visit, antigen, parent] += slope * data.visit[sample, visit]
                posterior[block] = where(numbers(), posterior[block], 0.0)


@kernel
def parameters_prior(chain: Chain) -> float:
    """Centre each pooled parameter's prior on its pools, and return the log prior density."""
    own, priors, value = chain.population, chain.population.priors, 0.0
    copy(priors.first, own.centres)
    for pair in range(len(own.pools)):
        priors.first[own.pools[pair, 0]] += own.values[own.pools[pair, 1]]
    for k in own.moving:
        value += log_prior(priors, k, own.values[k])
    return value


@kernel
def _prior_slopes(chain: Chain) -> None:
    """Add the slopes of that density, and put the gradient on the scales of the steps."""
    own, priors = chain.population, chain.population.priors
    for pair in range(len(own.pools)):
        member, pool = own.pools[pair, 0], own.pools[pair, 1]
        gap = own.values[member] - priors.first[member]
        own.gradient[pool] += gap / (priors.second[member] * priors.second[member])
    for k in own.moving:
        own.gradient[k] = slope_on_steps(priors, k, own.values[k], own.gradient[k])


@kernel
def density_and_gradient(chain: Chain) -> float:
    """Return the part of the log density that a trajectory changes, and fill ``gradient``."""
    set_weights(chain)
    value = sum_classes(chain, 0, chain.data.teaching) + parameters_prior(chain)
    fill(chain.population.gradient, 0.0)
    _rate_slopes(chain)
    for antigen in range(len(chain.mixture.weights)):
        for feature in range(chain.layout.parent.size):
            _weight_slopes(chain, antigen, feature)
            _item_slopes(chain, antigen, feature)
    _prior_slopes(chain)
    return value
