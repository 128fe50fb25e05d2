"""The inverse-Wishart distribution, with real degrees of freedom."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from ppl_mix.errors import InputError


def _diagonal(matrix: Any) -> Any:
    return pt.diagonal(matrix, axis1=-2, axis2=-1)


class LogCholesky(Transform):
    """A covariance matrix as the rows of its Cholesky factor, with the diagonal in logs."""

    name = "logcholesky"  # PyMC takes an underscore here for a part of the variable's name

    def __init__(self, size: int) -> None:
        self.size = size
        self.rows, self.columns = np.tril_indices(size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """From the matrix to the vector."""
        packed = pt.linalg.cholesky(value)[..., self.rows, self.columns]
        return packed[..., self.diagonal].set(pt.log(packed[..., self.diagonal]))

    def backward(self, value: Any, *inputs: Any) -> Any:
        """From the vector to the matrix."""
        packed = value[..., self.diagonal].set(pt.exp(value[..., self.diagonal]))
        factor = pt.zeros((*tuple(value.shape)[:-1], self.size, self.size))
        factor = factor[..., self.rows, self.columns].set(packed)
        return factor @ factor.mT

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """The log Jacobian of `backward`, onto the matrix's distinct entries."""
        powers = self.size + 1.0 - np.arange(self.size)
        return self.size * np.log(2.0) + (powers * value[..., self.diagonal]).sum(axis=-1)


class _InverseWishartRV(RandomVariable):
    name = "inverse_wishart"
    signature = "(),(p,p)->(p,p)"
    dtype = "floatX"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, df: Any, scale: Any, size: Any) -> np.ndarray:
        order = scale.shape[-1]
        batch = np.broadcast_shapes(np.shape(df), scale.shape[:-2]) if size is None else size
        # Bartlett's decomposition of a Wishart matrix with the identity as its scale.
        factor = np.tril(rng.normal(size=(*batch, order, order)), -1)
        squares = rng.chisquare(np.asarray(df)[..., None] - np.arange(order), (*batch, order))
        factor[..., np.arange(order), np.arange(order)] = np.sqrt(squares)
        root = np.linalg.cholesky(scale) @ np.linalg.inv(factor).mT
        return root @ root.mT


class InverseWishart(Continuous):
    """The inverse-Wishart distribution of a covariance matrix.

    Its density is proportional to ``|Sigma|^(-(df + p + 1) / 2) exp(-tr(scale Sigma^-1) / 2)``.
    Inside a model, write ``InverseWishart(name, df, scale)``, with the parameters of `dist`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import ppl_mix
    >>> with pm.Model() as model:
    ...     Sigma = ppl_mix.InverseWishart("Sigma", 5, np.eye(2))
    >>> model.free_RVs
    [Sigma]
    """

    rv_op = _InverseWishartRV()

    @classmethod
    def dist(cls, df: Any, scale: Any, **kwargs: Any) -> Any:
        """Make an unnamed inverse-Wishart distribution, to use as a prior.

        Parameters
        ----------
        df : float
            Degrees of freedom, any real number above p - 1.
        scale : array_like of shape (p, p)
            A positive definite matrix.
        **kwargs
            As for any PyMC distribution.

        Returns
        -------
        TensorVariable
            The distribution, to give to a model as ``priors={"Sigma": prior}``.

        Examples
        --------
        >>> import numpy as np
        >>> import ppl_mix
        >>> prior = ppl_mix.InverseWishart.dist(5, np.eye(2))
        >>> prior.eval().shape
        (2, 2)
        """
        scale = pt.as_tensor_variable(scale).astype("float64")
        if scale.ndim < 2:
            raise InputError("The scale of an inverse-Wishart distribution must be a matrix.")
        return super().dist([pt.as_tensor_variable(df).astype("float64"), scale], **kwargs)

    def support_point(rv: Any, size: Any, df: Any, scale: Any) -> Any:
        """The mode."""
        mode = scale / (df[..., None, None] + scale.shape[-1] + 1)
        return mode if rv_size_is_none(size) else pt.full((*size, *tuple(scale.shape)[-2:]), mode)

    def logp(value: Any, df: Any, scale: Any) -> Any:
        """The log density."""
        order = scale.shape[-1]
        root, scale_root = pt.linalg.cholesky(value), pt.linalg.cholesky(scale)
        ratio = pt.linalg.solve_triangular(root, scale_root, lower=True, b_ndim=2)
        log_gamma = pt.gammaln(0.5 * (df[..., None] - pt.arange(order))).sum(axis=-1)
        density = (
            df * (pt.log(_diagonal(scale_root)).sum(axis=-1) - 0.5 * order * np.log(2.0))
            - (df + order + 1) * pt.log(_diagonal(root)).sum(axis=-1)
            - 0.5 * (ratio**2).sum(axis=(-2, -1))
            - (log_gamma + 0.25 * order * (order - 1) * np.log(np.pi))
        )
        density = pt.switch(pt.isnan(density), -np.inf, density)
        return check_parameters(density, df > order - 1, msg="df > p - 1")


@_default_transform.register(InverseWishart)
def _log_cholesky(op: Any, rv: Any) -> LogCholesky:
    size = rv.type.shape[-1]
    return LogCholesky(int(rv.shape[-1].eval(mode="FAST_COMPILE")) if size is None else size)
