"""The arrays of the block sampler.

Subjects are held in chunks of `LANES`, and the last chunk is padded with subjects who have no
cells. A block is the vector

    beta and tau,  log spread,  log sigma,  a row of Sigma's inverse root,  eta and gamma

of one subset. In the row, the subset's own entry is replaced by its inverse, the conditional SD of
nu.
"""

from typing import NamedTuple

from ppl_mix.numerics.arrays import Flags, Floats, Integers
from ppl_mix.numerics.ising import Ising
from ppl_mix.numerics.lane_arrays import LaneArray
from ppl_mix.numerics.random import Stream
from ppl_mix.responder.kernels.chain import Chain, Population, Priors, State

DRAWS_A_CHUNK = 4  # vectors of uniform draws that a pass over the subjects may use

# What is known of a well. SHARE and LOG_ODDS are read off its count, and the design follows.
COUNT, TOTAL, STIMULATED, SHARE, LOG_ODDS, DESIGN = range(6)
# A well as a normal observation TARGET of BY_BASELINE baseline + BY_RESPONSE response, whose
# variance is VARIANCE + sigma^2. It is the well's likelihood to first order at the two anchors.
BY_BASELINE, BY_RESPONSE, TARGET, VARIANCE, BASELINE_ANCHOR, RESPONSE_ANCHOR = range(6)
# What a site has at one value of the block, and the density's slopes in the well's two predictors.
WEIGHT, RESIDUAL, IN_BASELINE, IN_RESPONSE = range(4)
# nu ~ Normal(NU_MEAN, NU_SD) and size | nu ~ Normal(SIZE_LEVEL - SIZE_SLOPE nu, SIZE_SD)
NU_MEAN, NU_SD, SIZE_LEVEL, SIZE_SLOPE, SIZE_SD = range(5)
# A subject at one value of the block: the log density, the chance of a response, nu without one and
# with one, the size, and the density's slopes. Those in the coefficients come last.
VALUE, CHANCE, IDLE_NU, NU, SIZE, BY_PULL, BY_ROOT, BY_SPREAD, BY_NOISE, BY_COEFFICIENT = range(10)
# What follows from the block, for all subjects alike.
ROOT, SIZE_ROOT, NOISE_VARIANCE, SHAPE, COUPLING, GATE, LOG_GROWTH = range(7)
CURRENT, PROPOSED = range(2)
# For a switch. nu if no subset responds, if only others do, and if this one does. The size. The
# log-likelihood ratios of those two steps. z if the subject responds at all. Then, for each class,
# the mean and the SD of nu under its marginal prior.
QUIET, WITHOUT, WITHIN, PAIRED_SIZE, BASE, EVIDENCE, PATTERN, MARGINALS = range(8)
OWN = 2  # beside the classes z = 0 and 1: each subject's present class, under a logit shift


class Wells(NamedTuple):
    """The counts and the model's switches."""

    table: LaneArray  # [subset, chunk, well, what is known]
    present: LaneArray  # [chunk]: 0 in the padding
    above: Floats  # [subset, k], like the next two: the arguments of `rising_sum`
    distinct: Floats
    times: Floats
    listed: Integers  # [subset]: how many of those counts there are
    is_between: Flags  # [column]: whether it varies only between subjects
    first_stimulated: int
    baseline_columns: int
    by_subject: bool
    additive: bool
    overdispersed: bool


class Latent(NamedTuple):
    """The subjects' unknowns during a sweep."""

    nu: LaneArray  # [subset, chunk], like the next three
    size: LaneArray
    z: LaneArray
    chance: LaneArray  # of z = 1, in the last update
    w: LaneArray  # [well, chunk]
    active: LaneArray  # [chunk]: the number of subsets that respond
    standard: LaneArray  # [chunk, nu or size or the latter's density], for the present subset
    points: LaneArray  # [current or proposed, chunk, VALUE...], likewise
    paired: LaneArray  # [subset, chunk, QUIET...], for `switches`
    odds: LaneArray  # [chunk], likewise: against any response, before pi


class Block(NamedTuple):
    """The block of the subset that is being updated."""

    subset: Integers  # [1]
    counter: Stream  # where the present pass's random numbers start
    free: Flags
    lower: Floats
    start: Floats
    position: (
        Floats  # a bounded entry stands here as the square root of its distance from the bound
    )
    natural: Floats  # the same without that change of scale
    gradient: Floats
    force: Floats  # the gradient in the momentum's units
    secant: Floats  # [3, parameter]: a leap's change in position, gradient and force
    momentum: Floats
    derived: Floats  # [ROOT...]
    origin: Floats  # eta and gamma when the subset's visit began
    change: Floats  # since then
    moments: Floats  # the prior means of their statistics
    divergences: Floats  # [1]: the trajectories of any block that diverged during this draw
    energies: Floats  # [subset]: where each block's latest trajectory ended


class Adapted(NamedTuple):
    """All that tuning changes."""

    sweeps: Floats  # [1]
    sites: LaneArray  # [subset, chunk, z, well, BY_BASELINE...]
    drags: LaneArray  # [subset, chunk]: how correlated effects move when a subject is switched on
    centres: Floats  # [subset]: see `ising.arrive`
    secants: Floats  # [subset, position or gradient, parameter, parameter]: products of changes
    seen: Floats  # [subset]: the number of leaps in those sums
    roots: Floats  # [subset, parameter, parameter]: a root of the inverse mass matrix
    tuners: Floats  # [subset, tuner]
    repeats: Integers  # [subset]: updates in a sweep
    doubt: Floats  # [subject]: whether some well is aberrant
    doubtful: Integers  # the subjects who have most of that


class Room(NamedTuple):
    """Scratch space."""

    predictors: LaneArray  # [well, baseline or response]
    weighted: LaneArray  # [z, well, WEIGHT...]
    normals: LaneArray  # [z, NU_MEAN...]
    slopes: LaneArray  # [z, BY_PULL...], with unused rows before those
    guesses: LaneArray  # [subset, the log odds of a response or its chance], for `switches`
    sums: LaneArray  # [parameter, then the change in the log density]
    totals: Floats  # the lanes of `sums` added up


class Blocks(NamedTuple):
    """The one argument of every move."""

    wells: Wells
    priors: Priors
    ising: Ising
    state: State
    population: Population
    latent: Latent
    block: Block
    adapted: Adapted
    room: Room
    general: Chain  # with the same state, for the moves of w
    few: Chain  # with the same parameters, and room for the doubtful subjects
    stream: Stream
