"""The arrays of the block sampler.

Subjects are held in chunks of `LANES`, and the last chunk is padded with subjects who have no cells.
Chunks are grouped in slabs, each of which one thread can work on. A block is the vector

    beta and tau,  log spread,  log sigma,  a row of Sigma's inverse root,  eta and gamma

of one subset. In the row, the subset's own entry is the log of 1 / the conditional SD of its nu.
"""

from typing import NamedTuple

from ppl_mix.numerics.arrays import Flags, Floats, Integers
from ppl_mix.numerics.ising import Ising
from ppl_mix.numerics.lanes import LaneArray
from ppl_mix.numerics.random import Stream
from ppl_mix.numerics.team import Team
from ppl_mix.responder.kernels.chain import Population, Priors, State

SLAB = 8  # chunks

# What is known of a well. SHARE and LOG_ODDS are read off its count, and the design follows.
COUNT, TOTAL, STIMULATED, SHARE, LOG_ODDS, DESIGN = range(6)
# A well as a normal observation TARGET of BY_BASELINE baseline + BY_RESPONSE response, whose variance
# is VARIANCE + sigma^2. It is the well's likelihood to first order at the two anchors.
BY_BASELINE, BY_RESPONSE, TARGET, VARIANCE, BASELINE_ANCHOR, RESPONSE_ANCHOR = range(6)
# nu ~ Normal(NU_MEAN, NU_SD) and size | nu ~ Normal(SIZE_LEVEL - SIZE_SLOPE nu, SIZE_SD)
NU_MEAN, NU_SD, SIZE_LEVEL, SIZE_SLOPE, SIZE_SD = range(5)
# A subject at one value of the block: the log density, the chance of a response, nu without one and
# with one, the size, and the density's slopes. Those in the coefficients come last.
VALUE, CHANCE, IDLE_NU, NU, SIZE, BY_PULL, BY_ROOT, BY_SPREAD, BY_NOISE, BY_COEFFICIENT = range(10)
# What follows from the block, for all subjects alike.
ROOT, SIZE_ROOT, NOISE_VARIANCE, SHAPE, COUPLING, GATE, LOG_GROWTH = range(7)
CURRENT, PROPOSED = range(2)
# A subject's two classes at the same standard values: nu in each, the size, the log-likelihood
# ratio, and z if the subject responds at all.
WITHOUT, WITHIN, PAIRED_SIZE, PATTERN, EVIDENCE = range(5)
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
    active: LaneArray  # [chunk]: the number of subsets that respond
    standard: LaneArray  # [chunk, nu or size or the latter's density], for the present subset
    points: LaneArray  # [current or proposed, chunk, VALUE...], likewise
    paired: LaneArray  # [subset, chunk, WITHOUT...], for `switches`
    odds: LaneArray  # [chunk], likewise: against any response, before pi


class Block(NamedTuple):
    """The block of the subset that is being updated."""

    task: Integers  # the subset, and an argument for the job in hand
    counter: Stream  # where the job's random numbers start
    free: Flags
    lower: Floats
    start: Floats
    position: Floats
    gradient: Floats
    scores: Floats  # the gradient without the priors
    curvature: Floats  # of the priors
    momentum: Floats
    velocity: Floats
    derived: Floats  # [ROOT...]
    change: Floats  # of eta and gamma since the start
    moments: Floats  # the prior means of their statistics
    factor: Floats  # [parameter, parameter]: scratch


class Adapted(NamedTuple):
    """All that tuning changes."""

    sweeps: Floats  # [1]
    sites: LaneArray  # [subset, chunk, z, well, BY_BASELINE...]
    information: Floats  # [subset, parameter, parameter]: the lower triangle
    steepness: Floats  # [subset, parameter]: the mean square of the gradient
    roots: Floats  # [subset, parameter, parameter]: the inverse of the information's factor
    tuners: Floats  # [subset, tuner]


class Room(NamedTuple):
    """Scratch space. The first axis of each is the slab."""

    predictors: LaneArray  # [well, baseline or response]
    weighted: LaneArray  # [z, well, weight or residual]
    normals: LaneArray  # [z, NU_MEAN...]
    slopes: LaneArray  # [z, BY_PULL...], with unused rows before those
    guesses: LaneArray  # [subset, the log odds of a response or its chance], for `switches`
    scores: LaneArray  # [parameter]
    sums: LaneArray  # [parameter, then the change in the log density]
    products: LaneArray  # [parameter, parameter]
    totals: Floats  # the lanes of `sums` added up
    squares: Floats  # and those of `products`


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
    team: Team
    stream: Stream
