"""A model's prior on Sigma, in the form that the kernels take."""

import numpy as np

from ppl_mix.distributions.covariance import HALF_T_DF, CovarianceBlock
from ppl_mix.numerics.covariance import CovariancePrior


def covariance_prior(block: CovarianceBlock, released: set[str]) -> CovariancePrior:
    """The kernels' prior. It is not `free` if they have no update for it."""
    size, prior = len(block.typical), block.prior
    df, scale, known = np.full(size, block.df), np.zeros((size, size)), True
    if prior is not None and prior.family == "InverseWishart":
        df, scale = np.full(size, prior.parameters["df"].item()), prior.full("scale")
    elif prior is not None and prior.family == "InverseGamma" and block.diagonal:
        df, scale = 2.0 * prior.full("alpha"), np.diag(2.0 * prior.full("beta"))
    elif prior is not None:
        known = False
    free = known and not released & {block.variable, block.mixing}
    scale = np.ascontiguousarray(scale)
    return CovariancePrior(
        free, not block.diagonal, prior is None, HALF_T_DF, df, scale, block.typical**-2.0
    )


def covariance_variables(block: CovarianceBlock) -> list[str]:
    """The block's free variables in the graph."""
    return [block.variable] + ([block.mixing] if block.prior is None else [])
