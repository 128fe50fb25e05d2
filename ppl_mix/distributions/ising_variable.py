"""The Ising prior as a PyMC distribution, so that PyMC can both evaluate it and draw from it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.basic import BernoulliRV

from ppl_mix.distributions.ising import ENUMERATION_LIMIT, draw_indicators, energy, log_prior


def _scalar_if_single(vector: Any, length: int) -> Any:
    return None if length == 0 else vector[0] if length == 1 else vector


class _IsingRV(BernoulliRV):
    """Being a kind of Bernoulli variable makes PyMC choose its Gibbs step for binary variables."""

    name = "ising"
    signature = "(l),(k),(h)->(l)"
    _print_name = ("Ising", "\\operatorname{Ising}")

    def __call__(self, *parameters: Any, **options: Any) -> Any:
        return super(BernoulliRV, self).__call__(*parameters, **options)

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        eta, gamma, pi = map(np.ravel, parameters)
        shape = () if size is None else tuple(size)
        optional = (_scalar_if_single(each, each.size) for each in (gamma, pi))
        return draw_indicators(rng, int(np.prod(shape)), eta, *optional).reshape(*shape, -1)


@numba_core_rv_funcify.register(_IsingRV)
def _no_compiled_draws(op: Any, node: Any) -> None:
    raise NotImplementedError  # PyTensor then calls `rng_fn`, and not Bernoulli's compiled code


class Ising(Discrete):
    """A subject's vector of indicators, with fields eta and optional couplings gamma.

    With `pi`, no subset responds with probability 1 - pi. For free couplings among more subsets
    than can be enumerated, the log density lacks its normaliser.
    """

    rv_op = _IsingRV()

    @classmethod
    def dist(cls, eta: Any, gamma: Any, pi: Any, *, subsets: int, **options: Any) -> Any:
        """Make the unnamed distribution. `gamma` is None, a scalar or one value for each pair."""

        def vector(value: Any, length: int) -> Any:
            if value is None:
                return pt.constant(np.zeros(0))
            return pt.specify_shape(value, length) if value.ndim else value[None]

        pairs = subsets * (subsets - 1) // 2
        return super().dist([vector(eta, subsets), vector(gamma, pairs), vector(pi, 1)], **options)

    def support_point(rv: Any, size: Any, eta: Any, gamma: Any, pi: Any) -> Any:
        """Start with no response in any subset."""
        return pt.zeros((*(() if rv_size_is_none(size) else size), eta.shape[-1]), "int64")

    def logp(value: Any, eta: Any, gamma: Any, pi: Any) -> Any:
        """Return the log probability of each subject's vector."""
        subsets = eta.type.shape[-1]
        gamma, pi = (_scalar_if_single(x.ravel(), x.type.shape[-1]) for x in (gamma, pi))
        if gamma is not None and gamma.ndim and subsets > ENUMERATION_LIMIT:
            density = energy(value, eta.ravel(), gamma, subsets)
        else:
            density = log_prior(value, eta.ravel(), gamma, pi, subsets)
        return pt.where(((value >= 0) & (value <= 1)).all(axis=-1), density, -np.inf)
