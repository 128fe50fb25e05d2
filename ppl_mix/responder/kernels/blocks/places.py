"""Where each parameter stands in a block."""

from ppl_mix.numerics.jit import inline
from ppl_mix.responder.kernels.blocks.layout import Blocks


@inline
def columns(chain: Blocks) -> int:
    """The number of coefficients. The spread and sigma follow them."""
    return chain.state.coefficients.shape[1]


@inline
def first_root(chain: Blocks) -> int:
    """The start of the row of Sigma's inverse root, which has one entry if Sigma is diagonal."""
    return columns(chain) + 2


@inline
def own_root(chain: Blocks) -> int:
    """The present subset's own entry in that row."""
    return first_root(chain) + (chain.block.subset[0] if chain.priors.covariance.correlated else 0)


@inline
def first_field(chain: Blocks) -> int:
    """The start of the row of gamma, which has one entry unless the couplings are free."""
    return chain.block.position.size - chain.block.change.size


@inline
def own_field(chain: Blocks) -> int:
    """The present subset's own entry in that row, which is its eta."""
    return first_field(chain) + (chain.block.subset[0] if chain.ising.pairwise else 0)
