"""The default prior of a covariance matrix, in the variables that suit NUTS.

Under the prior as it is stated, a small variance pins its mixing variable and its row of the
Cholesky factor, and trajectories diverge in that funnel. Here the matrix is split into log SDs and
the inverse hyperbolic tangents of its partial correlations. The mixing variables are integrated
out, and each is put back as a standard gamma variable over the rate of its conditional.
"""

from typing import Any

import numpy as np

from ppl_mix.distributions.covariance import HALF_T_DF, CovarianceBlock
from ppl_mix.lazy import pm, pt


def applies(block: CovarianceBlock) -> bool:
    """Tell whether the block is a full matrix with the default prior."""
    return block.prior is None and not block.diagonal


def build_root(block: CovarianceBlock, square: tuple[str, str]) -> Any:
    """Add the matrix and its mixing variables to the model, and return its Cholesky factor."""
    size = len(block.typical)
    rows, columns = np.tril_indices(size, -1)
    log_sd = pm.Flat(f"{block.name}_log_sd", shape=size)
    angles = pm.Flat(f"{block.name}_angles", shape=len(rows))
    # The log of the share of a row's length that each partial correlation leaves to the next.
    leaves = pt.zeros((size, size))[rows, columns].set(np.log(2.0) - pt.logaddexp(angles, -angles))
    left = leaves @ np.triu(np.ones((size, size)), 1)
    root = pt.exp(log_sd[:, None] + left) * pt.eye(size)[rows, columns].set(pt.tanh(angles))
    log_diagonal = log_sd + pt.diagonal(left)
    inverse = pt.linalg.solve_triangular(root, pt.eye(size), lower=True)
    rates = HALF_T_DF * (inverse**2).sum(axis=0) + block.typical**-2.0
    density = (
        -(block.df + size + 1) * log_diagonal.sum() - 0.5 * (block.df + 1) * pt.log(rates).sum()
    )
    jacobian = (size + 1) * log_sd.sum() + (leaves * (size - np.arange(size))).sum()
    pm.Potential(f"{block.name}_prior", density + jacobian)
    standard = pm.Gamma(f"{block.mixing}_standard", 0.5 * (block.df + 1), 1.0, shape=size)
    pm.Deterministic(block.mixing, standard / rates, dims=square[0])
    pm.Deterministic(block.name, root @ root.T, dims=square)
    return root


def build_effects(
    block: CovarianceBlock, name: str, mean: Any, dims: tuple[str, str], centred: bool
) -> Any:
    """Do what `CovarianceBlock.build` does, in these variables."""
    root, mean = build_root(block, block.square(dims[1])), mean * np.ones(len(block.typical))
    if centred:
        return pm.MvNormal(name, mean, chol=root, dims=dims)
    standard = pm.Normal(f"{name}_whitened", dims=dims)
    return pm.Deterministic(name, mean + standard @ root.T, dims=dims)


def separated_values(block: CovarianceBlock, matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Return the free variables that stand for a matrix."""
    sd = np.sqrt(np.diag(matrix))
    unit, below = np.linalg.cholesky(matrix) / sd[:, None], np.tril_indices(len(sd), -1)
    left = np.cumsum(unit[:, ::-1] ** 2, axis=1)[:, ::-1]
    return {
        f"{block.name}_log_sd": np.log(sd),
        f"{block.name}_angles": np.arctanh(unit[below] / np.sqrt(left[below])),
        f"{block.mixing}_standard": np.ones(len(sd)),
    }
