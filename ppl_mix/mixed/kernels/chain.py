"""Everything that one chain of a linear model with one block of effects reads and writes."""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats, add_product, add_scaled, copy, fill
from ppl_mix.numerics.covariance import Covariance, CovariancePrior
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import Stream


class Products(NamedTuple):
    """Cross-products, where W is X with the outcome as one more column.

    They are all that a Gaussian model needs.
    """

    zz: Floats  # [effect, effect, group]
    zw: Floats  # [effect, column, group]
    ww: Floats  # [column, column]
    rows: int


class Priors(NamedTuple):
    """The priors' constants. Whatever is not `free` is left to another step."""

    beta_free: bool
    beta_mean: Floats
    beta_precision: Floats
    covariance: CovariancePrior
    noise_free: bool
    noise_gamma: Floats  # the shape and rate of the precision


class Scratch(NamedTuple):
    """Room for intermediate results. A field has an entry a group unless its comment says more."""

    natural: Floats  # for `record`: one effect in the user's units
    noise: Floats  # for `gaussian`: standard normal draws
    residual: Floats  # for `gaussian`: one column of Z times the residuals
    logs: Floats  # for `marginal`: the log of one diagonal entry of the groups' factors
    zeros: Floats  # [effect, group], for `marginal`; never written


class Chain(NamedTuple):
    """The one argument of every move."""

    products: Products
    priors: Priors
    beta: Floats
    covariance: Covariance
    precision: Floats  # of the noise
    u: Floats  # [effect, group]
    z_map: Floats  # to the user's units, for the running sums
    sums: Floats  # [2, effect, group]
    factor: Floats  # [effect, effect, group], with its diagonal inverted
    solved: Floats  # [effect, column, group]
    marginal: Floats  # [column, column]
    scratch: Scratch
    stream: Stream


def new_chain(products: Products, priors: Priors, z_map: Floats) -> Chain:
    """A chain of the right shapes."""
    effects, columns, groups = products.zw.shape
    matrices = (np.eye(effects), np.eye(effects), np.ones(effects), np.zeros((2, effects, effects)))
    return Chain(
        products,
        priors,
        np.zeros(columns - 1),
        Covariance(*matrices),
        np.ones(1),
        np.zeros((effects, groups)),
        np.ascontiguousarray(z_map),
        np.zeros((2, effects, groups)),
        np.zeros((effects, effects, groups)),
        np.zeros((effects, columns, groups)),
        np.zeros((columns, columns)),
        Scratch._make([*np.zeros((4, groups)), np.zeros((effects, groups))]),
        np.zeros(1, np.uint64),
    )


@kernel
def record(chain: Chain, out: Floats, accepted: float) -> None:
    """Add the effects to the running sums, and write the state to `out`.

    The order is beta, Sigma, sigma, the mixing variables, u if there is room, and `accepted`.
    """
    terms, effects, natural = chain.beta.size, len(chain.u), chain.scratch.natural
    for a in range(terms):
        out[a] = chain.beta[a]
    for a in range(effects):
        fill(natural, 0.0)
        for b in range(effects):
            out[terms + a * effects + b] = chain.covariance.matrix[a, b]
            add_scaled(natural, chain.z_map[a, b], chain.u[b])
        add_scaled(chain.sums[0, a], 1.0, natural)
        add_product(chain.sums[1, a], 1.0, natural, natural)
    first = terms + effects * effects
    out[first], out[out.size - 1] = 1.0 / math.sqrt(chain.precision[0]), accepted
    rest = out[first + 1 : out.size - 1]
    copy(rest[:effects], chain.covariance.mixing)
    for a in range(effects if rest.size > effects else 0):
        copy(rest[effects + a * natural.size : effects + (a + 1) * natural.size], chain.u[a])
