"""Normal random effects and the prior of their covariance matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_mix.distributions.priors import Prior, distribution_class, number_text
from ppl_mix.errors import InputError
from ppl_mix.lazy import pm, pt

HALF_T_DF = 2.0


def normal_effects(name: str, mean: Any, spread: Any, dims: tuple[str, str], centred: bool) -> Any:
    """Add normal effects with a vector of SDs or a covariance matrix as their `spread`."""
    if not centred:
        standard = pm.Normal(f"{name}_whitened", dims=dims)
        scaled = standard * spread if spread.ndim == 1 else standard @ pt.linalg.cholesky(spread).T
        return pm.Deterministic(name, mean + scaled, dims=dims)
    if spread.ndim == 1:
        return pm.Normal(name, mean, spread, dims=dims)
    return pm.MvNormal(name, mean, cov=spread, dims=dims)


def whitened(name: str, deviations: np.ndarray, matrix: np.ndarray) -> dict[str, np.ndarray]:
    """The free variable of effects that are not centred."""
    return {f"{name}_whitened": np.linalg.solve(np.linalg.cholesky(matrix), deviations.T).T}


@dataclass(frozen=True)
class CovarianceBlock:
    """``Sigma``: by default the prior of Huang and Wand (2013), else the user's.

    The default mixes an inverse-Wishart over the diagonal of its scale, which gives each standard
    deviation a half-t law with 2 degrees of freedom and scale `typical`, and each correlation a
    uniform one. A plain inverse-Wishart would inflate small variances.
    """

    typical: np.ndarray
    diagonal: bool  # the free variable is then the vector ``variances``
    prior: Prior | None
    stem: str = "Sigma"
    suffix: str = ""  # of the variables' names, in a model with several such blocks

    @classmethod
    def declare(
        cls,
        typical: np.ndarray,
        correlated: bool,
        given: Any,
        stem: str = "Sigma",
        suffix: str = "",
    ) -> "CovarianceBlock":
        """The block for the user's distribution, of the matrix or of each variance, or for None."""
        size, name = len(typical), f"Sigma{suffix}"
        if given is None:
            return cls(typical, not correlated or size == 1, None, stem, suffix)
        of_matrix = getattr(given, "ndim", 0) == 2
        if size > 1 and of_matrix != correlated:
            wanted = (
                "a matrix, such as ppl_mix.InverseWishart.dist(df, scale)"
                if correlated
                else "each variance, such as pm.InverseGamma.dist(3, 1)"
            )
            raise InputError(f"Here the prior of {name!r} must be a distribution of {wanted}.")
        if not of_matrix:
            return cls(typical, True, Prior(f"variances{suffix}", given, (size,)), suffix=suffix)
        prior = Prior(name, given, (size, size))
        if prior.family == "InverseWishart":
            df, scale = prior.parameters["df"], prior.full("scale")
            if (
                df <= size - 1
                or np.linalg.eigvalsh(scale)[0] <= 0
                or not np.allclose(scale, scale.T)
            ):
                raise InputError(
                    f"The prior of {name!r} needs df above {size - 1} and a positive definite "
                    "scale."
                )
        return cls(typical, False, prior, suffix=suffix)

    @property
    def name(self) -> str:
        """The name of the matrix in the graph."""
        return self.stem + self.suffix

    @property
    def mixing(self) -> str:
        """The name of the default prior's mixing variables."""
        return f"Sigma_mixing{self.suffix}"

    @property
    def variable(self) -> str:
        """The name of the free variable in the graph."""
        return self.name.replace("Sigma", "variances", 1) if self.diagonal else self.name

    @property
    def df(self) -> float:
        """The degrees of freedom of the default prior."""
        return HALF_T_DF + (0 if self.diagonal else len(self.typical) - 1)

    def square(self, effect: str) -> tuple[str, str]:
        """Name the dimensions of the matrix, given that of the effects."""
        return effect, f"{effect.removesuffix(self.suffix)}2{self.suffix}"

    def build_matrix(self, effect: str) -> Any:
        """Add ``Sigma`` to the model, and return its free variable. `effect` is its dimension."""
        square = self.square(effect)
        own_dims = (effect,) if self.diagonal else square
        if self.prior is not None:
            variable = self.prior.register(own_dims)
        else:
            rate = self.typical**-2.0
            mixing = pm.Gamma(self.mixing, 0.5, rate, dims=effect)
            scale = 2.0 * HALF_T_DF * mixing
            if self.diagonal:
                variable = pm.InverseGamma(self.variable, 0.5 * self.df, 0.5 * scale, dims=own_dims)
            else:
                variable = distribution_class("InverseWishart")(
                    self.name, self.df, scale * np.eye(len(rate)), dims=own_dims
                )
        if self.diagonal:
            pm.Deterministic(self.name, pt.diag(variable), dims=square)
        return variable

    def build(self, name: str, mean: Any, dims: tuple[str, str], centred: bool = True) -> Any:
        """Add ``Sigma`` and the effects `name`, with `dims` (group, effect), to the model."""
        variable = self.build_matrix(dims[1])
        spread = pt.sqrt(variable) if self.diagonal else variable
        return normal_effects(name, mean * np.ones(len(self.typical)), spread, dims, centred)

    def log_prior(self, matrix: Any) -> Any:
        """The log prior density of the matrix, up to a constant, with the mixing summed out."""
        variances = pt.diagonal(matrix)
        if self.prior is not None:
            return pm.logp(self.prior.distribution, variances if self.diagonal else matrix).sum()
        order = 1 if self.diagonal else len(self.typical)
        precisions = 1.0 / variances if self.diagonal else pt.diagonal(pt.linalg.inv(matrix))
        volume = pt.log(variances).sum() if self.diagonal else pt.log(pt.linalg.det(matrix))
        tails = pt.log(HALF_T_DF * precisions + self.typical**-2.0).sum()
        return -0.5 * ((self.df + order + 1) * volume + (self.df + 1) * tails)

    def values(self, matrix: np.ndarray, mixing: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The block's free variables for a given matrix."""
        values = {self.variable: np.diag(matrix).copy() if self.diagonal else matrix.copy()}
        if self.prior is None:
            values[self.mixing] = np.diag(matrix).copy() if mixing is None else mixing.copy()
        return values

    def matrix(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The matrix, from the block's free variables."""
        return np.diag(values[self.variable]) if self.diagonal else values[self.name]

    def __str__(self) -> str:
        if self.prior is not None:
            return f"{self.prior}, each variance" if self.diagonal else str(self.prior)
        correlations = "" if self.diagonal else ", uniform correlations"
        return f"Huang-Wand: half-t(2, {number_text(self.typical)}) SDs{correlations}"
