"""A mixed model as plain data, in units of its own.

The methods work with columns of X and Z that are orthogonal and scaled to the outcome, so that
neither they nor the default priors can tell a column's units or origin. ``beta_standard``,
``Sigma_standard`` and ``u_standard`` are the unknowns in those units. A variable with a prior of
the user's keeps the user's units.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import scipy.linalg

from ppl_mix.data.grouped import Grouped
from ppl_mix.data.packing import Packing
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import Prior, check_names
from ppl_mix.errors import InputError


def _whitener(matrix: np.ndarray, rotate: bool = True) -> np.ndarray:
    """An upper triangular A for which the columns of `matrix` A have a mean square of 1."""
    if not rotate:
        return np.diag(1.0 / np.sqrt((matrix**2).mean(axis=0)))
    triangle = np.linalg.qr(matrix / np.sqrt(len(matrix)), mode="r")
    return scipy.linalg.solve_triangular(triangle, np.diag(np.sign(np.diag(triangle))))


@dataclass(frozen=True)
class MixedSpec:
    """A mixed model as plain data, with the maps from its own units to the user's.

    The fixed effects are ``beta = origin + x_map b``, and a group's effects are ``z_map u``.
    """

    data: Grouped
    origin: np.ndarray
    x_map: np.ndarray
    z_map: np.ndarray
    scale: float  # of the linear predictor
    beta: Prior
    covariance: CovarianceBlock
    noise: NoiseBlock | None  # None for a binomial outcome

    @property
    def u_name(self) -> str:
        """The graph's name for the effects in the model's own units."""
        return self.covariance.name.replace("Sigma", "u")

    @cached_property
    def x(self) -> np.ndarray:
        """The fixed terms in the model's own units."""
        return self.data.x @ self.x_map

    @cached_property
    def z(self) -> np.ndarray:
        """The random terms in the model's own units."""
        return self.data.z @ self.z_map

    @cached_property
    def offset(self) -> np.ndarray:
        """The linear predictor where b and u are zero."""
        return self.data.offset + self.data.x @ self.origin

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of each dimension."""
        coding = self.data.coding
        effects = {"effect": coding.effects, "effect2": coding.effects}
        return {"term": coding.fixed.names, **effects, "group": self.data.groups}

    @cached_property
    def packing(self) -> Packing:
        """The population parameters."""
        packing, size = Packing(self.coords), len(self.z_map)
        packing.add("beta", ("term",))
        nonzero = np.ones((size, size)) if self.data.correlated else np.eye(size)
        packing.add("Sigma", ("effect", "effect2"), nonzero)
        if self.noise:
            packing.add("sigma", ())
        return packing

    @cached_property
    def absorbed_shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The changes of b that a shift of each group's effects can mimic, and those shifts."""
        zz, zx = (self.data.cross_products(self.z, m).transpose(2, 0, 1) for m in (self.z, self.x))
        fitted, squares = np.linalg.pinv(zz, rcond=1e-10, hermitian=True) @ zx, self.x.T @ self.x
        scale = 1.0 / np.sqrt(np.diag(squares))
        left = (squares - np.tensordot(zx, fitted, ((0, 1), (0, 1)))) * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(left)
        directions = scale[:, None] * vectors[:, values < 1e-9] * np.sqrt(len(self.x))
        return directions, (fitted @ directions).T

    def absorbed_mean(self, b: Any) -> Any:
        """The part of b that the effects can mimic, as their mean [group, effect]."""
        directions, shifts = self.absorbed_shifts
        return ((shifts.T @ np.linalg.pinv(directions)) * b).sum(axis=-1)

    def natural(self, b: Any, matrix: Any, sigma: Any = None) -> dict[str, Any]:
        """The parameters in the user's units. Arrays may have further axes in front."""
        beta = self.origin + b @ self.x_map.T
        return {"beta": beta, "Sigma": self.z_map @ matrix @ self.z_map.T, "sigma": sigma}

    def starting_values(self, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        """A value for each of the graph's free variables, scattered if `rng` is given."""
        data, size = self.data, len(self.z_map)

        def scatter(*shape: int) -> np.ndarray:
            return np.zeros(shape) if rng is None else rng.normal(0.0, 0.3, shape)

        target = (
            data.y if data.totals is None else np.log((data.y + 0.5) / (data.totals - data.y + 0.5))
        )
        b = np.linalg.lstsq(self.x, target - self.offset)[0]
        residual = target - self.offset - self.x @ b
        # Groups with many cells have narrow posteriors, which a chain is slow to find from afar.
        weight = (
            self.scale**-2.0
            if data.totals is None
            else 1.0 / (1.0 / (data.y + 0.5) + 1.0 / (data.totals - data.y + 0.5))
        )
        weighted = (self.z.T * weight).T
        squares = data.cross_products(weighted, self.z).T + np.diag(self.covariance.typical**-2.0)
        u = np.linalg.solve(squares, data.sum_by_group(weighted.T * residual).T[..., None])[..., 0]
        typical = self.covariance.typical
        values = {
            self.beta.name: b
            + 0.3 * scatter(len(b)) * self.scale / np.sqrt((self.x**2).mean(axis=0))
        }
        values |= self.covariance.values(np.diag(0.5 * typical**2 * np.exp(scatter(size))))
        if self.noise:
            values |= self.noise.values(np.array(0.7 * self.scale * np.exp(scatter())))
        return values | {self.u_name: u}


def declare_mixed(data: Grouped, priors: Mapping[str, Any] | None) -> MixedSpec:
    """Choose the units, and fill in the default priors."""
    gaussian = data.totals is None
    given = check_names(priors, ["beta", "Sigma"] + ["sigma", "precision"] * gaussian)
    terms, x_map = data.x.shape[1], _whitener(data.x)
    origin, scale, noise = np.zeros(terms), 1.0, None
    if gaussian:
        y, x = data.y - data.offset, data.x @ x_map
        fitted = np.linalg.lstsq(x, y)[0]
        origin, scale = x_map @ fitted, float(np.sqrt(np.mean((y - x @ fitted) ** 2)))
        if scale <= 1e-13 * np.abs(y).max():
            raise InputError(
                "The fixed terms fit the outcome exactly, so there is no noise to model."
            )
        # One observation's worth, centred far below the spread that the groups may explain.
        noise = NoiseBlock.declare(given, pm.Gamma.dist(0.5, 0.5 * (0.01 * scale) ** 2), ())
    if "beta" in given:
        beta, origin, x_map = Prior("beta", given["beta"], (terms,)), np.zeros(terms), np.eye(terms)
    else:
        sd = np.r_[10.0, np.full(terms - 1, 10.0 if gaussian else 2.5)]
        beta, x_map = Prior("beta_standard", pm.Normal.dist(0.0, sd), (terms,)), scale * x_map
    if "Sigma" in given:
        z_map, name = np.eye(data.z.shape[1]), "Sigma"
        typical = scale / np.sqrt((data.z**2).mean(axis=0))
    else:
        z_map, name = scale * _whitener(data.z, data.correlated), "Sigma_standard"
        typical = np.ones(len(z_map))
    covariance = CovarianceBlock.declare(typical, data.correlated, given.get("Sigma"), name)
    return MixedSpec(data, origin, x_map, z_map, scale, beta, covariance, noise)
