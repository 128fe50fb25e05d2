"""The joint-distribution test of Geweke (2004), with independent replicates.

Draw the unknowns from the prior and data given them, then run some sweeps. If the sweeps leave the
posterior invariant, every statistic has the same law after as before. The paired differences have a
plain standard error, and the limit of 5 of them holds on any seed.
"""

import numpy as np
from scipy import special, stats

LIMIT = 5.0


def worst_change(changes):
    error = np.std(changes, axis=0) / np.sqrt(len(changes))
    return np.max(np.abs(np.mean(changes, axis=0)) / np.maximum(error, 1e-9))


def draw_prior(rng, prior):
    full = prior.full
    if prior.family == "TruncatedNormal":
        lower = (full("lower") - full("mu")) / full("sigma")
        above = special.ndtr(-lower) * rng.random(prior.shape)
        return full("mu") - full("sigma") * special.ndtri(above)
    draw, keys = {
        "Normal": (rng.normal, ("mu", "sigma")),
        "LogNormal": (rng.lognormal, ("mu", "sigma")),
        "Laplace": (rng.laplace, ("mu", "b")),
        "Beta": (rng.beta, ("alpha", "beta")),
    }[prior.family]
    return np.asarray(draw(*map(full, keys)))


def draw_covariance(rng, block):
    size, mixing = len(block.typical), rng.gamma(0.5, block.typical**2)
    if block.prior is None and block.diagonal:
        return np.diag(2 * mixing / rng.gamma(1.0, size=size)), mixing
    if block.diagonal:
        return np.diag(block.prior.full("beta") / rng.gamma(block.prior.full("alpha"))), mixing
    given = (
        block.prior.parameters if block.prior else {"df": size + 1, "scale": 4 * np.diag(mixing)}
    )
    return np.atleast_2d(
        stats.invwishart.rvs(float(given["df"]), given["scale"], random_state=rng)
    ), mixing
