"""What a fit reports of the summed-out classes: their probabilities, and draws of them.

Averaging the probabilities given the continuous unknowns is more precise than counting draws, which
serve only for sizes and for joint events.
"""

from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lanes import every, first_of, sum_of
from ppl_mix.numerics.random import uniform
from ppl_mix.trial.classes import CLASSES, LEVEL_STEP, TOP_LEVEL
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.counts import draw_within_class, set_rates
from ppl_mix.trial.kernels.samples import draw_strengths, well_densities


@kernel
def _add_antigen(chain: Chain, sample: int, antigen: int) -> None:
    """Add the probabilities of an antigen's subsets and groups of subsets, and fill ``silent``."""
    layout, terms, sums = chain.layout, chain.terms, chain.sums
    none, posterior = in_lanes(chain.room.none), in_lanes(terms.posterior)[sample, antigen]
    for feature in range(layout.parent.size):
        none[feature] = every(1.0)
        if chain.data.measured[sample, antigen, feature]:
            null = first_of(in_lanes(terms.by_size)[sample, antigen, feature])
            joint = null * in_lanes(chain.mixture.weights)[antigen, feature, 0]
            none[feature] = joint / in_lanes(terms.by_strength)[sample, antigen, feature]
            some = sum_of(posterior[layout.parent[feature]] * (1.0 - none[feature]))
            sums.subset[sample, antigen, feature] += some
    for group in range(len(layout.groups)):
        parent, product = layout.group_parent[group], every(1.0)
        for feature in range(layout.features[parent], layout.features[parent + 1]):
            if layout.groups[group, feature]:
                product = product * none[feature]
        some = sum_of(posterior[parent] * (1.0 - product))
        sums.group[sample, antigen, group] += some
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
    return 1.0 - silent


@kernel
def add_to_sums(chain: Chain, sample: int) -> None:
    """Add a sample's present probabilities to the running sums."""
    sums = chain.sums
    sums.updates[sample] += 1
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
    by_size = chain.terms.by_size[sample, antigen, feature * CLASSES :]
    weights = chain.mixture.weights[antigen, feature]
    whole = chain.terms.by_strength[sample, antigen, feature * CLASSES + strength]
    left, size = whole * uniform(chain.stream), 0
    for k in range(CLASSES):
        share = by_size[k] * weights[k * CLASSES + strength]
        if left > 0.0 and share > 0.0:
            left, size = left - share, k
    return size


@kernel
def _draw_net(chain: Chain, sample: int, antigen: int, feature: int, size: int) -> float:
    """Draw the share of the cells that a response adds, within its size class."""
    data, layout, room, least = chain.data, chain.layout, chain.room, chain.held.least[feature]
    count = cells = null = 0.0
    for slot in range(layout.slots[antigen], layout.slots[antigen + 1]):
        total = data.totals[sample, slot, feature]
        count += data.counts[sample, slot, feature]
        cells += total
        null += total * room.null[slot, feature]
    excess = room.growth[feature] * layout.sizes[feature * CLASSES + size]
    mean = null + cells * (least + excess)
    noise = mean + mean * mean / chain.held.shape[antigen, feature, 0]
    blur = layout.blur[feature, size]
    return least + draw_within_class(chain.stream, excess, blur, cells, count - mean, noise)


@kernel
def draw_classes(chain: Chain, sample: int) -> None:
    """Draw the strengths of a sample's blocks, and then its subsets' sizes."""
    layout, classes = chain.layout, chain.classes
    draw_strengths(chain, sample)
    for antigen in range(classes.size.shape[1]):
        set_rates(chain, sample, antigen)
        for feature in range(layout.parent.size):
            strength = classes.strength[sample, antigen, layout.parent[feature]]
            size = _draw_size(chain, sample, antigen, feature, strength) if strength else 0
            net = _draw_net(chain, sample, antigen, feature, size) if size else 0.0
            classes.size[sample, antigen, feature] = size
            classes.net[sample, antigen, feature] = net


@kernel
def _keep_every_second(chain: Chain, sample: int) -> None:
    levels = chain.record.levels
    for draw in range(levels.shape[1] // 2):
        for antigen in range(levels.shape[2]):
            for feature in range(levels.shape[3]):
                later = levels[sample, 2 * draw + 1, antigen, feature]
                levels[sample, draw, antigen, feature] = later
    chain.record.spacing[sample] *= 2


@kernel
def add_to_record(chain: Chain, sample: int) -> None:
    """Keep a draw of a sample's net responses, if one is due. A full record is thinned."""
    levels, updates = chain.record.levels, chain.sums.updates[sample]
    if updates % chain.record.spacing[sample]:
        return
    draw = updates // chain.record.spacing[sample] - 1
    draw_classes(chain, sample)
    for antigen in range(levels.shape[2]):
        for feature in range(levels.shape[3]):
            net, level = chain.classes.net[sample, antigen, feature], 0
            if net:
                # Rounding at random leaves the mean as it is.
                exact = TOP_LEVEL + log(net) / LEVEL_STEP
                level = min(max(int(exact + uniform(chain.stream)), 1), TOP_LEVEL)
            levels[sample, draw, antigen, feature] = level
    if draw + 1 == levels.shape[1]:
        _keep_every_second(chain, sample)
