"""Everything that one chain of a trial model reads and writes.

Wells are held in the slots of `trial_table.coding`, with the controls as one more antigen. A slot
without a well has a total of zero.
A *padded* array has its features filled up to whole vectors, with ones that have no cells.

The first `Data.teaching` samples inform the parameters. Any others only follow them, as the known
negatives do when they are judged as if undeclared.
"""

from typing import Any, NamedTuple

from ppl_mix.numerics.arrays import Flags, Floats, Integers
from ppl_mix.numerics.lane_arrays import LaneArray
from ppl_mix.numerics.mass import Pattern
from ppl_mix.numerics.random import Stream
from ppl_mix.numerics.scalar_priors import ScalarPriors


class Layout(NamedTuple):
    """How the wells and the features are arranged."""

    slots: Integers  # [antigen + 2]: the first slot of each antigen and the controls, and the end
    slot_antigen: Integers  # [slot]
    features: Integers  # [parent + 1]: the first feature of each parent, and the end
    parent: Integers  # [feature]
    parent_lanes: LaneArray  # the same, padded
    groups: Flags  # [group, feature]: all of each parent's features, then each union's parts
    group_parent: Integers  # [group]
    shapes: LaneArray  # [antigen, feature]: of the negative binomial law, by size class
    null_shapes: LaneArray  # [antigen or control, feature], padded: those of class 0
    sizes: LaneArray  # [feature]: what each size class adds beyond the least response
    blur: Floats  # [feature, size class]: the coefficient of variation of that within the class
    strengths: LaneArray  # [1]
    strength_chances: LaneArray  # [1]


class Data(NamedTuple):
    """The samples' counts, and what is known about each sample before stage two."""

    teaching: int
    counts: LaneArray  # [sample, slot, feature], padded
    totals: LaneArray  # likewise
    saturated: LaneArray  # [sample, antigen, feature]: the log-likelihood at mean = count
    bounded: Integers  # each lower bound's slot, feature, count and total, which are 0 above
    first_bound: Integers  # [sample + 1]
    measured: Flags  # [sample, antigen, feature]: whether some well has cells
    present: Flags  # [sample, slot]: whether there is a well
    visit: Floats  # [sample, visit]: the weight of each visit's pi in a sample's rates
    declared: Flags  # [sample, antigen, parent]
    guess: LaneArray  # [sample, feature], padded: the posterior mean of u, given the controls alone
    doubt: LaneArray  # its variance
    well_sd: Floats  # [sample, slot]: roughly the conditional standard deviation of w
    height: Floats  # [sample, slot]: the effect that would explain a well that is high throughout
    raised: Flags  # [sample, slot]: the stimulated wells that are high on the whole


class Samples(NamedTuple):
    """The continuous unknowns of single samples."""

    u: LaneArray  # [sample, feature], padded: the log background
    factors: Floats  # [sample, factor]
    w: Floats  # [sample, slot]: the well's effect
    h: Floats  # [sample, antigen or control, parent]: the strength of the shift


class Terms(NamedTuple):
    """The cached parts of the log-likelihood, from the bottom up.

    Each sample has a row, and there are as many spare rows after those, for proposals.
    """

    peak: LaneArray  # [row, antigen or control, feature], padded: of the likeliest size class
    by_size: LaneArray  # [row, antigen, feature]: each size class's likelihood, over that peak
    by_strength: LaneArray  # likewise, with the size summed out under each strength class
    posterior: LaneArray  # [row, antigen, parent]: the probability of each strength class
    block: Floats  # likewise: the log-likelihood, with the strength summed out


class Scope(NamedTuple):
    """The antigens and parents that a move touches. The controls are the last antigen."""

    first_antigen: int
    end_antigen: int
    first_parent: int
    end_parent: int


class Mixture(NamedTuple):
    """The size classes' prior probabilities. The lanes are the strength classes."""

    weights: LaneArray  # [antigen, feature, size class]: P(size class | strength class)
    edge_odds: LaneArray  # likewise: the odds of that class or a smaller one, given a response
    by_weight: LaneArray  # [size class]: room for the slopes in one item's weights
    by_sample: LaneArray  # [sample]: and for the slopes in its ``by_strength``


class Approximation(NamedTuple):
    """One sample's factors and backgrounds as `backgrounds` approximates them."""

    pull: LaneArray  # [feature], padded like the next two: u's mean less beta, at factors of 0
    sd: LaneArray  # of u, given the factors
    standard_u: LaneArray  # u in standard units
    factor_root: Floats  # [factor, factor]: the lower Cholesky factor of their precision
    factor_mean: Floats  # [factor]: times the transpose of that
    standard_factors: Floats


class Population(NamedTuple):
    """The parameters as one vector, and their priors."""

    values: Floats
    gradient: Floats
    priors: ScalarPriors  # the means of pooled parameters follow their pools
    centres: Floats  # those means without the pools
    pools: Integers  # [pair, 2]: a parameter, and one that is added to its prior mean
    moving: Integers  # the parameters that a trajectory moves
    pattern: Pattern  # of the factor of their mass matrix
    slopes: Integers  # the place of each antigen's background_slope


class Tuning(NamedTuple):
    """What warm-up adapts."""

    step_size: Floats  # a tuner of `numerics.adaptation`
    curvature: Floats  # its running mean: see `numerics.mass`
    mass_factor: Floats
    repeats: Integers  # [sample]: how often a sweep updates it
    slope_mean: Floats  # [antigen]: running moments of background_slope
    slope_variance: Floats


class Room(NamedTuple):
    """Space for intermediate results."""

    momentum: Floats  # [moving], in standard units
    force: Floats  # likewise
    velocity: Floats  # [moving]
    start: Floats  # [parameter]: where a trajectory or a jump began
    null: LaneArray  # [slot, feature], padded like the next four: see `counts.set_rates`
    growth: LaneArray  # [feature]
    old_u: LaneArray  # [feature]
    ratio: LaneArray  # [feature]: the log acceptance ratio of a new u, less its threshold
    quotient: LaneArray  # [antigen or control, feature]: its ``by_strength`` over the old one's
    old_factors: Floats  # [factor]
    old_w: Floats  # [slot]
    none: LaneArray  # [feature]: P(no response in it | strength class)
    silent: Floats  # [antigen, parent]: P(no response in the block)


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
    held: Any  # a `noise.held.Held`, with its arrays by feature padded
    data: Data
    population: Population
    parameters: Any  # named views of ``population.values``: see `arrays.Parameters`
    gradient: Any  # the same of ``population.gradient``
    samples: Samples
    terms: Terms
    approximation: Approximation
    mixture: Mixture
    tuning: Tuning
    room: Room
    sums: Sums
    classes: Classes
    record: Record
    stream: Stream
