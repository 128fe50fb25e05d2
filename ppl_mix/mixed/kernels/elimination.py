"""Integrate the random effects out of a normal model, for all groups at once.

With L L' = precision Z'Z + Sigma^-1 and M = L^-1 precision Z'W, the marginal cross-products
W' V^-1 W are precision W'W less the sum of M'M. No group needs a least-squares estimate of its own.

It reads the cross-products, Sigma and the noise's precision, and fills ``factor``, ``solved`` and
``marginal``.
"""

import math

from ppl_mix.mixed.kernels.chain import Chain
from ppl_mix.numerics.arrays import Floats, add_product, add_scaled, cholesky, dot, fill, multiply
from ppl_mix.numerics.jit import kernel


@kernel
def eliminate(chain: Chain, marginal: bool) -> None:
    """Fill `factor` and `solved`, and the lower triangle of W' V^-1 W, or else of precision W'W."""
    products, factor, solved, weight = (
        chain.products,
        chain.factor,
        chain.solved,
        chain.precision[0],
    )
    effects, columns = len(factor), len(products.ww)
    for a in range(effects):
        for b in range(a + 1):
            entry = factor[a, b]
            fill(entry, chain.covariance.precision[a, b])
            add_scaled(entry, weight, products.zz[a, b])
            for k in range(b):
                add_product(entry, -1.0, factor[a, k], factor[b, k])
            if b < a:
                multiply(entry, factor[b, b])
            else:
                for g in range(entry.size):
                    entry[g] = 1.0 / math.sqrt(entry[g])
        for column in range(columns):
            fill(solved[a, column], 0.0)
            add_scaled(solved[a, column], weight, products.zw[a, column])
            for k in range(a):
                add_product(solved[a, column], -1.0, factor[a, k], solved[k, column])
            multiply(solved[a, column], factor[a, a])
    for a in range(columns):
        for b in range(a + 1):
            chain.marginal[a, b] = weight * products.ww[a, b]
            for k in range(effects if marginal else 0):
                chain.marginal[a, b] -= dot(solved[k, a], solved[k, b])


@kernel
def back_substitute(chain: Chain, values: Floats) -> None:
    """values = L'^-1 values, group by group."""
    for a in range(len(values) - 1, -1, -1):
        for k in range(a + 1, len(values)):
            add_product(values[a], -1.0, chain.factor[k, a], values[k])
        multiply(values[a], chain.factor[a, a])


@kernel
def factor_beta_precision(chain: Chain) -> None:
    """Add beta's prior to the leading block of `marginal`, and factor that block in place."""
    for a in range(chain.beta.size):
        chain.marginal[a, a] += chain.priors.beta_precision[a]
    cholesky(chain.marginal, chain.beta.size)
