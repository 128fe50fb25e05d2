"""Log priors of draws, for ArviZ's analysis of how much a prior matters.

That analysis raises the prior to a power, and so depends on the scale on which the density is
written. Here it is that of standard deviations and correlations, on which the defaults are weak.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import Prior
from ppl_mix.lazy import module, pm, pt


def _at_each(density: Callable[[Any], Any], values: np.ndarray) -> np.ndarray:
    one = pt.tensor(shape=values.shape[2:])
    every = module("pytensor.graph").vectorize_graph(density(one), {one: pt.constant(values)})
    return np.asarray(every.eval(mode="FAST_COMPILE"))


def of_values(prior: Prior, values: np.ndarray) -> np.ndarray:
    """The log prior of values [chain, draw, ...]."""
    logs = pm.logp(prior.distribution, values).eval(mode="FAST_COMPILE")
    return logs.reshape(*values.shape[:2], -1).sum(axis=-1)


def of_covariance(block: CovarianceBlock, matrices: np.ndarray) -> np.ndarray:
    """That of matrices [chain, draw, effect, effect]."""
    logs = 0.5 * np.log(np.diagonal(matrices, 0, -2, -1)).sum(axis=-1)
    return _at_each(block.log_prior, matrices) + logs * (
        1 if block.diagonal else matrices.shape[-1]
    )


def of_noise(block: NoiseBlock, values: np.ndarray) -> np.ndarray:
    """That of ``sigma``, or of ``theta`` as a prior on its inverse square root."""
    own = block.values(values)[block.prior.name]
    power = 0.0 if block.prior.name == "sigma" else 1.5
    return of_values(block.prior, own) + power * np.log(own).reshape(*own.shape[:2], -1).sum(-1)
