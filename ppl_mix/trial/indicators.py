"""Between the graph's indicators and sizes, and the lattice over which the kernels sum them."""

import numpy as np
from scipy.special import expit

from ppl_mix.trial.kernels import sweep
from ppl_mix.trial.kernels.chain import POINTS, Chain


def _by_feature(chain: Chain, values: np.ndarray) -> np.ndarray:
    """Spread values [antigen, parent, sample] over [feature, antigen, sample]."""
    return values.swapaxes(0, 1)[chain.data.parent]


def size_means(chain: Chain) -> np.ndarray:
    """Return the prior mean of each log size, as [feature, antigen, sample]."""
    p, above = chain.parameters, chain.samples.u - chain.data.centre[:, None]
    strength = p.strength_slope[:, None] * _by_feature(chain, chain.samples.g)
    return p.tau.T[..., None] + strength + p.background_slope[:, None] * above[:, None]


def set_offsets(chain: Chain, size: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> None:
    """Lay each response's lattice through its log size. Without a response, any offset will do."""
    lattice = chain.lattice
    through = POINTS * expit((size - lattice.location) / lattice.width) % 1.0
    lattice.offset[:] = np.clip(np.where(z, through, rng.random(z.shape)), 1e-12, 1.0 - 1e-12)


def draw_indicators(chain: Chain, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draw the indicators and log sizes from the top down, given the chain's state.

    The arrays have the samples as their last axis. What has no effect is drawn from its prior.
    """
    sweep.log_density(chain)
    data, p, terms, lattice = chain.data, chain.parameters, chain.terms, chain.lattice

    own = np.s_[..., : data.present.shape[1]]  # without the padding

    def below(chance: np.ndarray) -> np.ndarray:
        return np.asarray(rng.random(chance.shape) < chance)

    able = below(
        (1.0 + (p.pi - 1.0) @ data.visit)
        * np.exp(np.minimum(terms.sample_sum - terms.sample, 700.0))
    )
    rho = np.where(data.declared != 0, data.leak, p.rho[..., None])
    block = below(rho * np.exp(able * (terms.block_sum - terms.block)))
    active, fields = (
        _by_feature(chain, block & able),
        p.eta.T[..., None] + p.kappa[:, None] * _by_feature(chain, chain.samples.g),
    )
    subset = below(expit(fields + active * terms.gain[own]))
    z = active & subset
    point = (lattice.share[own].cumsum(axis=2)[:, :, :-1] < rng.random(z.shape)[:, :, None]).sum(
        axis=2
    )
    fitted = np.take_along_axis(lattice.log_size[own], point[:, :, None], axis=2)[:, :, 0]
    size = np.where(
        z & (data.measured[own] != 0), fitted, rng.normal(size_means(chain), p.spread.T[..., None])
    )
    return {"z_sample": able, "z_block": block, "z_subset": subset, "z": z, "size": size}
