"""Everything that one chain of the sampler for any family and structure reads and writes.

The blocks' arrays lie end to end in flat vectors, so that one compiled kernel serves any number
of blocks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_mix.numerics.arrays import Flags, Floats, Integers
from ppl_mix.numerics.covariance import Covariance, CovariancePrior
from ppl_mix.numerics.jit import selector
from ppl_mix.numerics.random import Stream

Indices = NDArray[np.uint32]  # unsigned, which spares each look-up a test for a negative index


class Rows(NamedTuple):
    """The data, and the rows' likelihood terms at the current state and at a proposal."""

    y: Floats
    totals: Floats
    weights: Floats
    offset: Floats
    x: Floats  # [term, row]
    z: Floats  # [effect of any block, row]
    group: Indices  # [block, row]
    starts: Indices  # each of the first block's groups' first row; empty if they are small
    distinct: Floats  # [2, value]: the values of y and their summed weights, for the normaliser
    predictor: Floats
    terms: Floats  # [4, row], as `rows` describes them
    new_predictor: Floats
    new_terms: Floats
    spare: Floats


class Blocks(NamedTuple):
    """The random effects, their covariance matrices, and the priors of these."""

    starts: Integers  # [3, block + 1]: in the vectors by effect, by pair of effects, and of u
    flags: Flags  # [block, 3]: free, correlated and mixed, as in `CovariancePrior`
    half_t_df: float
    by_effect: Floats  # [3, effect]: df, rate and mixing
    by_pair: Floats  # [4, pair]: the prior's scale, the matrix, its inverse, and the z_map
    u: Floats  # each block as [effect, group]
    sums: Floats  # [2, u]: of the effects in the user's units, and of their squares
    stretch_share: Floats  # [block]: how often to stretch the effects


class Fixed(NamedTuple):
    """The fixed effects, and the fixed directions along which the random ones follow them."""

    beta: Floats
    free: bool
    mean: Floats
    precision: Floats
    drags: Floats  # [term, u]: the effects move by minus these
    slopes: Floats  # [term, row]: how the linear predictor moves then
    information: Floats  # [term, term]: of the rows along the drags, for a shape of 1 if exact
    grams: Floats  # [pair, term, term]: the drags' products, which the precisions weight
    pace: Floats  # [1]: the log of the share of a Newton step that is proposed


class Shifts(NamedTuple):
    """Directions that leave the linear predictor as it is. The first ones move beta too."""

    beta: Floats  # [direction, term]
    starts: Integers  # [direction + 1]: in the entries
    block: Integers  # [entry]
    group: Integers  # [entry]
    values: Floats  # [entry, effect]


class Nests(NamedTuple):
    """The effects of outer blocks that the effects of a block nested in them can mimic."""

    blocks: Integers  # [nest, 4]: the outer and inner block, the outer's effect, the first entry
    parents: Integers  # [entry]: each inner group's outer one
    loadings: Floats  # [entry, inner effect]: what mimics an outer effect of 1


class Shape(NamedTuple):
    """The family's own parameter."""

    value: Floats  # [1]
    free: bool
    exact: bool  # whether it is the precision of a normal outcome
    gamma: Floats  # the prior's shape and rate
    width: Floats  # [1]: the log of the width of its random walk


class Chain(NamedTuple):
    """The one argument of every move."""

    rows: Rows
    blocks: Blocks
    fixed: Fixed
    shifts: Shifts
    nests: Nests
    shape: Shape
    by_group: Floats  # scratch [what, group], for the largest block
    by_term: Floats  # scratch [2 term + 3, term]
    by_unknown: Floats  # scratch, as long as u
    by_matrix: Floats  # scratch, for two of the largest matrices
    stream: Stream


class Block(NamedTuple):
    """Views of one block's part of the chain."""

    z: Floats  # [effect, row]
    group: Indices
    starts: Indices  # empty unless the rows are in the order of the groups
    u: Floats  # [effect, group]
    prior: CovariancePrior
    covariance: Covariance


@selector
def block_of(chain: Chain, t: int) -> Block:
    """Take the views of block `t`."""
    blocks = chain.blocks
    a, b = blocks.starts[0, t], blocks.starts[0, t + 1]
    low, high, size = blocks.starts[1, t], blocks.starts[1, t + 1], b - a
    prior = CovariancePrior(
        blocks.flags[t, 0],
        blocks.flags[t, 1],
        blocks.flags[t, 2],
        blocks.half_t_df,
        blocks.by_effect[0, a:b],
        blocks.by_pair[0, low:high].reshape(size, size),
        blocks.by_effect[1, a:b],
    )
    covariance = Covariance(
        blocks.by_pair[1, low:high].reshape(size, size),
        blocks.by_pair[2, low:high].reshape(size, size),
        blocks.by_effect[2, a:b],
        chain.by_matrix[: 2 * size * size].reshape(2, size, size),
    )
    u = blocks.u[blocks.starts[2, t] : blocks.starts[2, t + 1]].reshape(size, -1)
    starts = chain.rows.starts[: chain.rows.starts.size * (t == 0)]
    return Block(chain.rows.z[a:b], chain.rows.group[t], starts, u, prior, covariance)
