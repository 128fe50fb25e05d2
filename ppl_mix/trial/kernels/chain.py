"""Everything that one chain of a trial model reads and writes.

Wells are held in slots. Each antigen has as many slots as any sample has wells of it, and the
controls come last, as if they were one more antigen. A slot without a well has a total of zero.
Arrays in single precision are padded with further samples, which have no cells.
"""

from typing import NamedTuple

from ppl_mix.numerics.arrays import Flags, Floats, Integers
from ppl_mix.numerics.lane_arrays import LaneArray
from ppl_mix.numerics.random import Stream
from ppl_mix.numerics.scalar_priors import ScalarPriors
from ppl_mix.numerics.single import Singles
from ppl_mix.numerics.team import Team

SLAB = 4  # chunks of samples that one thread takes at a time
POINTS = 3  # of the lattice over which a response's size is summed
# An aberrant well's effect has this logistic law. It leans upward, because contamination and
# activation add cells more often than anything removes them.
ABERRANT_CENTRE, ABERRANT_SCALE = 0.5, 1.0
# How much of the likelihood a move touches. Each level includes those before it.
NOTHING, RATES, FIELDS, COUNTS = range(4)


class Data(NamedTuple):
    """The counts, and how they are arranged."""

    counts: Singles  # [feature, slot, sample]
    totals: Singles  # [feature, slot, sample]
    slots: (
        Integers  # [antigen + 2]: the first slot of each antigen and of the controls, and the end
    )
    features: Integers  # [parent + 1]: the first feature of each parent, and the end
    parent: Integers  # [feature]
    measured: Singles  # [feature, antigen, sample]: 1 if some well has cells
    present: Floats  # [slot, sample]: 1 if there is a well
    visit: Floats  # [visit, sample]: the weights of pi in a sample's chance to respond at all
    declared: Floats  # [antigen, parent, sample]: 1 for a known negative
    leak: float  # the chance that a known negative responds after all
    shifted: Flags  # [antigen, feature]
    distinct: Floats  # [feature, any length]: the different counts that occur
    times: Floats  # how often each does
    centre: Floats  # [feature]: the log of a typical background
    least: Floats  # [feature]: what every response adds, besides the exponential of its log size


class Parameters(NamedTuple):
    """The population parameters, as views of one vector. docs/trial-model.md defines them."""

    beta: Floats  # [feature]
    psi: Floats  # [feature]
    loadings: Floats  # [factor, feature]
    sigma_scale: Floats  # [1]
    sigma_ratio: Floats  # [feature]
    well_scale: Floats  # [1]
    well_ratio: Floats  # [feature]
    aberrant: Floats  # [1]
    pi: Floats  # [visit]
    rho: Floats  # [antigen, parent]
    eta: Floats  # [antigen, feature]
    kappa: Floats  # [antigen]
    tau: Floats  # [antigen, feature]
    strength_slope: Floats  # [antigen]
    background_slope: Floats  # [antigen]
    spread: Floats  # [antigen, feature]
    shift: Floats  # [antigen, feature]
    shift_added: Floats  # [antigen, feature]
    shift_spread: Floats  # [antigen]


class Samples(NamedTuple):
    """The unknowns that belong to single samples, or their proposal scales."""

    u: Floats  # [feature, sample]: the log background
    factors: Floats  # [factor, sample]
    w: Floats  # [slot, sample]: the well's effect
    g: Floats  # [antigen, parent, sample]: the strength of a response
    h: Floats  # [antigen, parent, sample]: the strength of the shift
    level: Floats  # [sample]: only a proposal scale, for moving all of a sample's wells together


class Lattice(NamedTuple):
    """For each response, `POINTS` log sizes at equally spaced quantiles of a logistic law."""

    location: Floats  # [feature, antigen, sample]: of that law; adapted in tuning
    width: Floats  # likewise
    offset: Floats  # [feature, antigen, sample]: in (0, 1), and a part of the chain's state
    log_size: Singles  # [feature, antigen, point, sample]
    size: Singles  # least + exp(log_size)
    log_weight: Singles  # the log of 1 / (POINTS * that law's density)
    share: Singles  # of each point, given a response; filled by `summaries.refresh`


class Terms(NamedTuple):
    """The cached parts of the log-likelihood, from the bottom up."""

    null: Singles  # [feature, antigen or control, sample]: of the counts without a response
    gain: Singles  # [feature, antigen, sample]: the log-likelihood ratio of a response
    evidence: Singles  # the same with the subset's indicator summed out
    block_sum: Floats  # [antigen, parent, sample]: the evidence of the block's features
    block: Floats  # the same with the block's indicator summed out
    sample_sum: Floats  # [sample]: over its blocks
    sample: Floats  # the same with the sample's indicator summed out


class Scope(NamedTuple):
    """The features and antigens that a move touches. The controls are the last antigen."""

    first_feature: int
    last_feature: int  # one past it, like the next
    first_antigen: int
    last_antigen: int
    depth: int


class Walks(NamedTuple):
    """A table of random walks on the population parameters, each along one direction."""

    scopes: Integers  # [walk, 5]
    carries: Flags  # [walk]: whether the backgrounds are carried along
    chances: Floats  # [walk]: the share of the sweeps in which it is taken
    noisy: Flags  # [walk]: whether sigma changes
    starts: Integers  # [walk + 1]: into the next two
    members: Integers  # the parameters that move; the first of each walk leads
    slopes: Floats  # their steps for a unit step of the leader; adapted in tuning
    scales: Floats  # [walk]; adapted in tuning


class Tuning(NamedTuple):
    """What else warm-up adapts."""

    sweeps: Floats  # [1]
    scales: Samples
    stretch: Floats  # [1]: the scale of the walk in `wells.stretch_wells`
    information: Floats  # [feature, sample]: about u, if the counts were Poisson
    target: Floats  # that information times the value of u that the counts suggest
    wells: Floats  # the number of wells that bear on u
    size_mass: Floats  # [feature, antigen, sample]: the weight behind the lattice's location
    size_hold: Floats  # likewise: 1 where the counts show a plain excess
    height: Floats  # [slot, sample]: the effect that would explain a high well, or else 0


class Scratch(NamedTuple):
    """Room for intermediate results. A field has an entry a sample unless its comment says more."""

    change: Floats  # the move's log ratio, to which `likelihood` and `backgrounds` add
    refused: Floats  # 1 where `likelihood.undo` is to restore the terms
    by_count: Floats  # [distinct count], for `likelihood`, like the next
    chance: Floats  # of a sample's or a block's indicator
    old: Floats  # for `proposals`: the values before the move
    noise: Floats  # likewise: uniform draws
    mean_well: Floats  # for `backgrounds`, like the next five: the average of w
    prior_mean: Floats  # of u
    mean: Floats  # of the normal approximation to u's conditional
    sd: Floats
    standard: Floats  # [feature, sample]: u in the units of that approximation
    old_u: Floats  # [feature, sample]
    old_w: Floats  # [slot, sample], for `wells` and `symmetries`
    seen: Floats  # for `rereading`, like the next: the cells counted in some of a sample's wells
    exposure: Floats  # their totals, times the wells' effects
    uniform: Floats  # decides whether a well counts as aberrant
    residual: Floats  # [feature, sample], for `factors`, like the next: u less its prior mean
    draw: Floats
    ones: Floats  # never written
    responds: Floats  # for `summaries`, like the next three: the chance of the sample's indicator
    product: Floats
    quiet: Floats  # [antigen, parent, sample]: no response in the block, given that indicator
    probability: Floats  # [feature, antigen, sample]
    old_theta: Floats  # [parameter], for `walks` and `symmetries`


class SingleScratch(NamedTuple):
    """Room in single precision, which only `likelihood` writes. A field has an entry a sample."""

    ratios: Singles  # [point, sample]: each size's log-likelihood ratio, times its weight
    rate: Singles  # a well's proportion without a response
    by_rate: Singles  # 1 / rate
    by_mean: Singles  # total / (shape + mean)
    strength: Singles  # the log of the shift
    size_mean: Singles  # of the log size
    field: Singles  # the prior log odds of a subset's indicator
    without: Singles  # the prior probability that an indicator is 0
    within: Singles  # that it is 1
    part: Singles  # of the log-likelihood with that indicator summed out
    location: Singles  # copies of the lattice's, like the next two
    width: Singles
    offset: Singles
    rest: Singles  # 1 - offset
    refused: Singles  # a copy of ``scratch.refused``


class Chain(NamedTuple):
    """The one argument of every move."""

    data: Data
    theta: Floats
    parameters: Parameters
    places: Parameters  # where each entry stands in theta, as integers
    priors: ScalarPriors
    samples: Samples
    lattice: Lattice
    terms: Terms
    old_terms: Terms
    walks: Walks
    tuning: Tuning
    scratch: Scratch
    singles: SingleScratch
    stream: Stream


class Sums(NamedTuple):
    """Sums over sweeps of the probabilities that a fit reports."""

    subset: Floats  # [feature, antigen, sample]
    block: Floats  # [antigen, parent, sample]: of a response in some subset, like the next three
    antigen: Floats  # [antigen, sample]
    parent: Floats  # [parent, sample]
    sample: Floats  # [sample]
    aberrant: Floats  # [slot, sample]
    w: Floats  # [slot, sample]: the sum of the wells' effects themselves


class Flow(NamedTuple):
    """What a Hamiltonian trajectory needs. Samples are in chunks of lanes, and chunks in slabs.

    The rows of the samples' unknowns are u in standard units, the factors, w, g and h.
    """

    firsts: Integers  # the first row of each of those
    position: LaneArray  # [row, chunk], like the next five
    momentum: LaneArray
    force: LaneArray
    scale: LaneArray  # 1 / the root of the mass
    squares: LaneArray  # the mean square of the force; adapted in tuning
    moves: LaneArray  # 0 where there is no such unknown
    u: LaneArray  # [feature, chunk]
    guide: LaneArray  # [3, feature, chunk]: the tuning's information, target and wells
    well_weights: LaneArray  # [slot, chunk]: in the mean of a sample's w
    visits: LaneArray  # as in `Data`, like the next
    declared: LaneArray
    real: LaneArray  # [chunk]: 0 in the padding
    start: LaneArray  # [chunk]: the log density less the kinetic energy, at the start
    by_centre: Floats  # [feature]: exp(-centre)
    features: LaneArray  # [slab, feature, ...]: scratch for `gradient`, like the next five
    wells: LaneArray  # [slab, feature, slot, ...]
    items: LaneArray  # [slab, feature, antigen, ...]
    points: (
        LaneArray  # [slab, point, the log ratio, its slope in the shape, and in each slot's rate]
    )
    blocks: LaneArray  # [slab, antigen, parent]
    sums: LaneArray  # [slab, theta and then the features' shapes]
    totals: Floats  # those added up, and then the change in the samples' energy
    slopes: Floats  # and added up over the slabs
    free: Integers  # the entries of theta that move
    links: Integers  # [theta]: 1 where `gradient` works with the log, and 2 with the logit
    masses: Floats  # [theta]; adapted in tuning
    impulse: Floats  # [free]: the parameters' momentum
    paces: Floats  # [free]: the step over the root of the mass
    settings: Floats  # the present step, and the rate at which the masses are adapted
    tuner: Floats
    team: Team


class Chains(NamedTuple):
    """A chain, and its shadow of the known negatives, which shares its parameters."""

    chain: Chain
    sums: Sums
    shadow: Chain
    shadow_sums: Sums
    flow: Flow
