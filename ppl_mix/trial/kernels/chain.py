"""Everything that one chain of a trial model reads and writes.

Wells are held in slots. Each antigen has as many slots as any sample has wells of it, and the
controls come last, as if they were one more antigen. A slot without a well has a total of zero.

The first `Data.teaching` samples inform the parameters. Any others only follow them, as the known
negatives do when they are judged as if undeclared.
"""

from typing import Any, NamedTuple

from ppl_mix.numerics.arrays import Flags, Floats, Integers
from ppl_mix.numerics.lane_arrays import LaneArray
from ppl_mix.numerics.random import Stream
from ppl_mix.numerics.scalar_priors import ScalarPriors


class Layout(NamedTuple):
    """How the wells and the features are arranged."""

    slots: (
        Integers  # [antigen + 2]: the first slot of each antigen and of the controls, and the end
    )
    features: Integers  # [parent + 1]: the first feature of each parent, and the end
    parent: Integers  # [feature]
    groups: Flags  # [group, feature]: all of each parent's features, then each union's parts
    group_parent: Integers  # [group]
    shapes: LaneArray  # [antigen, feature]: of the negative binomial law, by size class
    control_shapes: LaneArray  # [feature], padded
    sizes: LaneArray  # [feature]: what each size class adds beyond the least response
    blur: Floats  # [feature, size class]: the coefficient of variation of that within the class
    strengths: LaneArray  # [1]
    strength_chances: LaneArray  # [1]


class Data(NamedTuple):
    """The samples' counts, and what is known about each sample before stage two."""

    teaching: int
    counts: LaneArray  # [sample, slot, feature], with the features padded to whole vectors
    totals: LaneArray  # likewise
    saturated: (
        LaneArray  # [sample, antigen, feature]: the log-likelihood at means equal to the counts
    )
    bounded: Integers  # each lower bound's slot, feature, count and total, which are 0 above
    first_bound: Integers  # [sample + 1]
    measured: Flags  # [sample, antigen, feature]: whether some well has cells
    present: Flags  # [sample, slot]: whether there is a well
    visit: Floats  # [sample, visit]: the weights of pi in a sample's chance to respond at all
    declared: Flags  # [sample, antigen, parent]
    guess: Floats  # [sample, feature]: the posterior mean of u, given the controls alone
    doubt: Floats  # its variance
    well_sd: Floats  # [sample, slot]: roughly the conditional standard deviation of w
    height: Floats  # [sample, slot]: the effect that would explain a well that is high throughout


class Samples(NamedTuple):
    """The continuous unknowns of single samples."""

    u: Floats  # [sample, feature]: the log background
    factors: Floats  # [sample, factor]
    w: Floats  # [sample, slot]: the well's effect
    h: Floats  # [sample, antigen or control, parent]: the strength of the shift


class Terms(NamedTuple):
    """The cached parts of the log-likelihood, from the bottom up."""

    controls: LaneArray  # [sample, feature]: the log-likelihood of the controls
    peak: Floats  # [sample, antigen, feature]: that of the likeliest size class
    by_size: LaneArray  # [antigen, feature, sample]: each size class's likelihood, over that peak
    by_strength: LaneArray  # likewise, with the size summed out under each strength class
    block_by_strength: LaneArray  # [antigen, parent, sample]: the log of the features' product
    block: Floats  # likewise, with the strength summed out
    quiet: Floats  # [sample]: the sum over its blocks of class 0
    active: Floats  # [sample]: the sum of its blocks
    sample: Floats  # [sample]: those two, with the sample's indicator summed out


class Proposed(NamedTuple):
    """The same terms under a proposal, with a row in place of the sample as the first axis."""

    controls: LaneArray
    peak: Floats
    by_size: LaneArray
    by_strength: LaneArray
    change: LaneArray  # in the log of ``by_strength``
    block_by_strength: LaneArray
    block: Floats
    quiet: Floats
    active: Floats
    sample: Floats


class Scope(NamedTuple):
    """The features and antigens that a move touches. The controls are the last antigen."""

    first_feature: int
    end_feature: int
    first_antigen: int
    end_antigen: int


class Mixture(NamedTuple):
    """The classes' prior and posterior probabilities. The lanes are the strength classes."""

    weights: LaneArray  # [antigen, feature, size class]: P(size class | strength class)
    edge_odds: LaneArray  # likewise: the odds of that class or a smaller one, given a response
    posterior: LaneArray  # [antigen, parent, sample]: P(strength class | the sample's counts)
    able: Floats  # [sample]: the posterior probability of the sample's indicator
    by_weight: LaneArray  # [size class]: room for the slopes in one item's weights


class Population(NamedTuple):
    """The parameters as one vector, and their priors."""

    values: Floats
    gradient: Floats
    priors: ScalarPriors  # the means of pooled parameters follow their pools
    centres: Floats  # those means without the pools
    pools: Integers  # [pair, 2]: a parameter, and one that is added to its prior mean
    moving: Integers  # the parameters that a trajectory moves
    slopes: Integers  # the place of each antigen's background_slope


class Tuning(NamedTuple):
    """What warm-up adapts."""

    step_size: Floats  # a tuner of `numerics.adaptation`
    scale: Floats  # [moving]: one over the root of the mass
    mean: Floats  # [moving]: running moments of the position, and of the gradient
    variance: Floats
    gradient_square: Floats
    repeats: Integers  # [sample]: how often a sweep updates it
    slope_mean: Floats  # [antigen]: running moments of background_slope
    slope_variance: Floats


class Room(NamedTuple):
    """Space for intermediate results."""

    momentum: Floats  # [moving]
    start: Floats  # [parameter]: where a trajectory began
    varying: LaneArray  # [slot, feature], padded, like the next: see `counts.set_null_rates`
    fixed: LaneArray
    growth: LaneArray  # [antigen, feature], padded
    old_w: Floats  # [slot]
    old_factors: Floats  # [factor]
    old_h: Floats  # [antigen, parent]
    old_slopes: Floats  # [antigen]
    prior_mean: Floats  # [feature], like the next five: of u given the factors
    mean: Floats  # of the normal approximation to u's conditional
    sd: Floats
    standard: Floats  # u in the units of that approximation
    old_u: Floats
    point: Floats  # at which that approximation is made
    none: LaneArray  # [feature]: P(no response in it | strength class)
    silent: Floats  # [antigen, parent]: P(no response in the block | the sample's indicator)


class Sums(NamedTuple):
    """The probabilities that a fit reports, summed over each sample's own updates."""

    updates: Integers  # [sample]
    subset: Floats  # [sample, antigen, feature]
    group: Floats  # [sample, antigen, group]: of a response in some subset, like the next three
    antigen: Floats  # [sample, antigen]
    parent: Floats  # [sample, parent]
    sample: Floats  # [sample]
    aberrant: Floats  # [sample, slot]
    w: Floats  # [sample, slot]: the sum of the wells' effects themselves


class Classes(NamedTuple):
    """One draw of all that is summed out. Class 0 is no response."""

    able: Flags  # [sample]
    strength: Integers  # [sample, antigen, parent]
    size: Integers  # [sample, antigen, feature]
    net: Floats  # likewise: the share of the cells that the response adds


class Record(NamedTuple):
    """Draws of the net responses, evenly spaced over each sample's own updates."""

    levels: Any  # [sample, draw, antigen, feature]: bytes, which `joint_draws` explains
    spacing: Integers  # [sample]: the updates from one draw to the next


class Chain(NamedTuple):
    """The one argument of every move."""

    layout: Layout
    held: Any  # a `noise.held.Held`
    data: Data
    population: Population
    parameters: Any  # named views of ``population.values``: see `arrays.Parameters`
    gradient: Any  # the same of ``population.gradient``
    samples: Samples
    terms: Terms
    proposed: Proposed
    mixture: Mixture
    tuning: Tuning
    room: Room
    sums: Sums
    classes: Classes
    record: Record
    stream: Stream
