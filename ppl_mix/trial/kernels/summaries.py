"""What a fit reports of the summed-out classes: their probabilities, and draws of them.

Averaging the probabilities given the continuous unknowns is more precise than counting draws. These
functions need `likelihood.sum_classes` to have run since the state last changed.
"""

from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import lane
from ppl_mix.numerics.lanes import every, first_of, sum_of
from ppl_mix.numerics.random import uniform
from ppl_mix.trial.classes import CLASSES
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.samples import well_densities


@kernel
def _add_antigen(chain: Chain, sample: int, antigen: int) -> None:
    """Add the probabilities of an antigen's subsets and groups of subsets, and fill ``silent``."""
    layout, terms, sums, able = chain.layout, chain.terms, chain.sums, chain.mixture.able[sample]
    none, posterior = in_lanes(chain.room.none), in_lanes(chain.mixture.posterior)[antigen]
    for feature in range(layout.parent.size):
        none[feature] = every(1.0)
        if chain.data.measured[sample, antigen, feature]:
            null = first_of(in_lanes(terms.by_size)[antigen, feature, sample])
            joint = null * in_lanes(chain.mixture.weights)[antigen, feature, 0]
            none[feature] = joint / in_lanes(terms.by_strength)[antigen, feature, sample]
            some = sum_of(posterior[layout.parent[feature], sample] * (1.0 - none[feature]))
            sums.subset[sample, antigen, feature] += able * some
    for group in range(len(layout.groups)):
        parent, product = layout.group_parent[group], every(1.0)
        for feature in range(layout.features[parent], layout.features[parent + 1]):
            if layout.groups[group, feature]:
                product = product * none[feature]
        some = sum_of(posterior[parent, sample] * (1.0 - product))
        sums.group[sample, antigen, group] += able * some
        if group == parent:
            chain.room.silent[antigen, parent] = 1.0 - some


@inline
def _any(chain: Chain, sample: int, antigens: range, parents: range) -> float:
    """Return the probability of a response in some of these blocks that is not declared."""
    silent = 1.0
    for antigen in antigens:
        for parent in parents:
            if not chain.data.declared[sample, antigen, parent]:
                silent *= chain.room.silent[antigen, parent]
    return chain.mixture.able[sample] * (1.0 - silent)


@kernel
def add_to_sums(chain: Chain, sample: int) -> None:
    """Add a sample's present probabilities to the running sums."""
    sums = chain.sums
    antigens, parents = range(sums.antigen.shape[1]), range(sums.parent.shape[1])
    for antigen in antigens:
        _add_antigen(chain, sample, antigen)
        sums.antigen[sample, antigen] += _any(chain, sample, range(antigen, antigen + 1), parents)
    for parent in parents:
        sums.parent[sample, parent] += _any(chain, sample, antigens, range(parent, parent + 1))
    sums.sample[sample] += _any(chain, sample, antigens, parents)
    for slot in range(sums.w.shape[1]):
        ordinary, odd = well_densities(chain, chain.samples.w[sample, slot])
        sums.aberrant[sample, slot] += odd / (ordinary + odd)
        sums.w[sample, slot] += chain.samples.w[sample, slot]


@kernel
def _draw_size(chain: Chain, sample: int, antigen: int, feature: int, strength: int) -> int:
    by_size = chain.terms.by_size[antigen, feature, sample * CLASSES : (sample + 1) * CLASSES]
    weights = chain.mixture.weights[antigen, feature]
    whole = lane(in_lanes(chain.terms.by_strength)[antigen, feature, sample], strength)
    left, size = whole * uniform(chain.stream), 0
    for k in range(CLASSES):
        share = by_size[k] * weights[k * CLASSES + strength]
        if left > 0.0 and share > 0.0:
            left, size = left - share, k
    return size


@kernel
def draw_classes(chain: Chain, sample: int) -> None:
    """Draw a sample's indicator, then its blocks' strengths, then its subsets' sizes."""
    layout, classes = chain.layout, chain.classes
    classes.able[sample] = uniform(chain.stream) < chain.mixture.able[sample]
    for antigen in range(classes.size.shape[1]):
        for parent in range(classes.strength.shape[2]):
            shares = chain.mixture.posterior[antigen, parent, sample * CLASSES :]
            left, strength = uniform(chain.stream) * classes.able[sample], 0
            for g in range(CLASSES):
                if left > 0.0 and shares[g] > 0.0:
                    left, strength = left - shares[g], g
            classes.strength[sample, antigen, parent] = strength
            for feature in range(layout.features[parent], layout.features[parent + 1]):
                size = _draw_size(chain, sample, antigen, feature, strength) if strength else 0
                classes.size[sample, antigen, feature] = size
