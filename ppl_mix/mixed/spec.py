"""A mixed model as plain data, in units of its own.

The samplers work with columns of X and Z that are orthogonal and scaled to the outcome, so that
neither they nor the default priors can tell a column's units or origin. ``beta_standard``,
``Sigma_standard`` and ``u_standard`` are the unknowns in those units. A variable with a prior of
the user's keeps the user's units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from ppl_mix.data.grouped import VISITS, Block, Grouped, whitener
from ppl_mix.data.packing import Packing
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import Prior, check_names, default
from ppl_mix.errors import InputError
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.repeated.patterns import Patterns


def parameter_packing(data: Grouped, outcome: Outcome) -> Packing:
    """The population parameters of a mixed model."""
    packing = Packing(data.coords)
    packing.add("beta", ("term",))
    for block in data.blocks:
        packing.add(f"Sigma{block.suffix}", block.square, block.free)
    if data.repeated and data.repeated.has_matrix:
        size = len(data.repeated.visits)
        packing.add("Sigma", VISITS, np.eye(size, dtype=bool) | (data.repeated.kind == "us"))
    elif outcome.parameter:
        packing.add(outcome.parameter, ())
    if data.repeated and not data.repeated.has_matrix:
        packing.add("rho", ())
    return packing


def absorbed(block: Block, z: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the combinations of the columns `x` that effects on `z` can mimic within each group.

    Returns the combinations [column, direction] and the effects [group, effect, direction].
    """
    zz, zx, squares = block.cross_products(z, z), block.cross_products(z, x), x.T @ x
    fitted = np.linalg.pinv(zz, rcond=1e-10, hermitian=True) @ zx
    scale = 1.0 / np.sqrt(np.diag(squares))
    left = (squares - np.tensordot(zx, fitted, ((0, 1), (0, 1)))) * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(left)
    directions = scale[:, None] * vectors[:, values < 1e-9] * np.sqrt(len(x))
    return directions, fitted @ directions


@dataclass(frozen=True)
class Effects:
    """One block of random effects with its prior. In the user's units they are ``z_map u``."""

    block: Block
    x: np.ndarray  # the fixed terms in the model's own units
    z_map: np.ndarray
    covariance: CovarianceBlock

    @property
    def name(self) -> str:
        """The graph's name for the effects in the model's own units."""
        return self.covariance.name.replace("Sigma", "u", 1)

    @cached_property
    def z(self) -> np.ndarray:
        """The random terms in the model's own units."""
        return self.block.z @ self.z_map

    @cached_property
    def absorbed_shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The changes of b that a shift of each group's effects can mimic, and those shifts."""
        directions, shifts = absorbed(self.block, self.z, self.x)
        return directions, shifts.T

    def absorbed_mean(self, b: Any) -> Any:
        """The part of b that the effects can mimic, as their mean [group, effect]."""
        directions, shifts = self.absorbed_shifts
        return ((shifts.T @ np.linalg.pinv(directions)) * b).sum(axis=-1)

    def contribution(self, u: np.ndarray) -> np.ndarray:
        """Z u, for effects [group, effect] in the model's own units."""
        return (u[self.block.group] * self.z).sum(axis=1)

    def curvatures(self, weight: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Each group's Z'WZ plus a prior precision."""
        return self.block.cross_products(self.z * weight[:, None], self.z) + precision


class MixedSpec:
    """A mixed model's data and priors, with the maps from its own units to the user's.

    The fixed effects are ``beta = origin + x_map b``. The default priors are made on first use,
    since maximum likelihood has no need of them.
    """

    def __init__(self, data: Grouped, outcome: Outcome, priors: Mapping[str, Any] | None) -> None:
        self.data, self.outcome = data, outcome
        names = [*(f"Sigma{block.suffix}" for block in data.blocks), *outcome.prior_names]
        if data.repeated:
            names = ["Sigma"] if data.repeated.has_matrix else [*names, "rho"]
        self._given = check_names(priors, ["beta", *names])
        self.origin, self.x_map = np.zeros(len(data.terms)), whitener(data.x)
        self.scale = 1.0  # of the linear predictor
        if outcome.normal:
            y, x = data.observed.y - data.offset, data.x @ self.x_map
            fitted = np.linalg.lstsq(x, y)[0]
            self.origin = self.x_map @ fitted
            self.scale = float(np.sqrt(np.mean((y - x @ fitted) ** 2)))
            if self.scale <= 1e-13 * np.abs(y).max():
                raise InputError(
                    "The fixed terms fit the outcome exactly, so there is no noise to model."
                )
        else:
            means = (data.x @ self.x_map).mean(axis=0)
            self.origin = outcome.usual_predictor(data.observed, data.offset) * self.x_map @ means
            if np.ptp(data.x[:, 0]) and means @ means > 1.0 - 1e-9:
                # Without an intercept, the overall level must still be the first, widest direction.
                self.x_map = self.x_map @ np.linalg.qr(means[:, None], mode="complete")[0]
        self.x_map = self.scale * self.x_map
        if "beta" in self._given:
            self.origin, self.x_map = np.zeros(len(data.terms)), np.eye(len(data.terms))
        if self._given:
            _ = self.beta, self.effects, self.noise, self.residuals  # to refuse a bad prior now

    @cached_property
    def beta(self) -> Prior:
        """The prior of the fixed effects."""
        terms = len(self.origin)
        if "beta" in self._given:
            return Prior("beta", self._given["beta"], (terms,))
        sd = np.r_[10.0, np.full(terms - 1, 10.0 if self.outcome.normal else 2.5)]
        return Prior("beta_standard", default("Normal", mu=0.0, sigma=sd), (terms,))

    def _declare(self, block: Block) -> Effects:
        given = self._given.get(f"Sigma{block.suffix}")
        if given is None:
            z_map = self.scale * whitener(block.z, block.correlated)
            name, typical = "Sigma_standard", np.ones(len(z_map))
        else:
            z_map, name = np.eye(len(block.effects)), "Sigma"
            typical = self.scale / np.sqrt((block.z**2).mean(axis=0))
        prior = CovarianceBlock.declare(typical, block.correlated, given, name, block.suffix)
        return Effects(block, self.x, z_map, prior)

    @cached_property
    def effects(self) -> list[Effects]:
        """Each block of random effects."""
        return [self._declare(block) for block in self.data.blocks]

    @property
    def first(self) -> Effects:
        """The block with the most groups, which the methods for one factor take as the only one."""
        return self.effects[0]

    @property
    def noise_scale(self) -> float:
        """The size of sigma if the groups explained nothing."""
        return self.scale * float(np.exp(0.5 * np.log(self.data.observed.weights).mean()))

    @cached_property
    def noise(self) -> NoiseBlock | None:
        """The prior of the family's own parameter."""
        if "Sigma" in self.packing.dims and self.data.repeated:
            return None
        if not self.outcome.normal:
            return self.noise_near(self._rough_theta()) if self.outcome.parameter else None
        # Without a row to spare, sigma may be far below anything that the data show directly.
        within, scale = self._spread_within(), self.noise_scale
        return self.noise_near(within if within > 1e-12 * scale else 0.1 * scale)

    def noise_near(self, value: float) -> NoiseBlock | None:
        """That prior, with a default that suits a rough `value` of the parameter."""
        return self.outcome.declare(self._given, value)

    def _rough_theta(self) -> float:
        """Find by moments the theta of a model without terms. Terms would only raise it."""
        observed, outcome = self.data.observed, self.outcome
        shares, thetas = observed.y / observed.totals.clip(1.0), np.geomspace(1e-3, 1e3, 25)
        mean = outcome.link.inverse(self.offset)
        if outcome.has_trials:
            mean = np.full(len(shares), observed.y.sum() / observed.totals.sum())
        squares = observed.weights @ ((shares - mean) ** 2 * (observed.totals > 0))
        with np.errstate(all="ignore"):
            variances = [outcome.variance(mean, observed, x) * observed.weights**2 for x in thetas]
        expected = np.nan_to_num(variances, posinf=0.0).sum(axis=1)
        return float(thetas[expected >= squares].max(initial=thetas[0]))

    @cached_property
    def patterns(self) -> Patterns:
        """The sums by which repeated measures enter the likelihood."""
        return Patterns(self.data)

    @cached_property
    def residuals(self) -> CovarianceBlock | Prior | None:
        """The prior of the covariance matrix of repeated measures, or of their correlation."""
        if not (repeated := self.data.repeated):
            return None
        if repeated.has_matrix:
            given = self._given.get("Sigma")
            return CovarianceBlock.declare(self.patterns.spreads, repeated.kind == "us", given)
        uniform = default("Uniform", lower=repeated.least_rho, upper=1.0)
        return Prior("rho", self._given.get("rho", uniform), ())

    def _spread_within(self) -> float:
        """The residual SD if the random effects were fixed ones, or 0 if no rows are left."""
        data, root = self.data, np.sqrt(self.data.observed.weights)
        parts = [scipy.sparse.csr_array(data.x @ whitener(data.x))]
        for block in data.blocks:
            (groups, size), z = block.shape, block.z @ whitener(block.z, block.correlated)
            columns = size * block.group[:, None] + np.arange(size)
            entries = z.ravel(), columns.ravel(), size * np.arange(data.rows + 1)
            parts.append(scipy.sparse.csr_array(entries, (data.rows, groups * size)))
        matrix = scipy.sparse.hstack(parts, "csr") * root[:, None]
        if (spare := data.rows - matrix.shape[1]) < 1:
            return 0.0
        matrix = (matrix / (np.sqrt((matrix**2).sum(axis=0)) + 1e-300)).tocsr()
        y = root * (data.observed.y - self.offset)
        return float(lsqr(matrix, y, atol=1e-9, btol=1e-9, iter_lim=100)[3] / np.sqrt(spare))

    @cached_property
    def x(self) -> np.ndarray:
        """The fixed terms in the model's own units."""
        return self.data.x @ self.x_map

    @cached_property
    def offset(self) -> np.ndarray:
        """The linear predictor where b and u are zero."""
        return self.data.offset + self.data.x @ self.origin

    @cached_property
    def packing(self) -> Packing:
        """The population parameters."""
        return parameter_packing(self.data, self.outcome)

    def natural(self, b: Any, matrices: Sequence[Any], value: Any = None) -> dict[str, Any]:
        """The parameters in the user's units. Arrays may have further axes in front."""
        found = {"beta": self.origin + b @ self.x_map.T, str(self.outcome.parameter): value}
        for each, matrix in zip(self.effects, matrices, strict=True):
            found[f"Sigma{each.block.suffix}"] = each.z_map @ matrix @ each.z_map.T
        return found

    @property
    def typical_value(self) -> float:
        """A rough value of the family's own parameter."""
        return self.noise_scale if self.outcome.normal else self.outcome.typical(self.data.observed)

    def starting_values(self, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        """A value for each of the graph's free variables, scattered if `rng` is given."""

        def scatter(*shape: int) -> np.ndarray:
            return np.zeros(shape) if rng is None else rng.normal(0.0, 0.3, shape)

        target, weight = self.outcome.linearise(self.data.observed, self.typical_value)
        b = np.linalg.lstsq(self.x, target - self.offset)[0]
        residual, sizes = target - self.offset - self.x @ b, np.sqrt((self.x**2).mean(axis=0))
        values = {self.beta.name: b + 0.3 * scatter(len(b)) * self.scale / sizes}
        for each in self.effects:
            # Large groups have narrow posteriors, which a chain is slow to find from afar.
            typical = each.covariance.typical
            pull = each.block.sum_by_group(each.z * (weight * residual)[:, None])[..., None]
            u = np.linalg.solve(each.curvatures(weight, np.diag(typical**-2.0)), pull)[..., 0]
            values[each.name], residual = u, residual - each.contribution(u)
            matrix = np.diag(0.5 * typical**2 * np.exp(scatter(len(typical))))
            values |= each.covariance.values(matrix)
        if self.noise:
            values |= self.noise.values(np.array(0.7 * self.typical_value * np.exp(scatter())))
        if isinstance(self.residuals, CovarianceBlock):
            spreads = self.residuals.typical
            values |= self.residuals.values(np.diag(spreads**2 * np.exp(scatter(len(spreads)))))
        elif self.residuals:
            values["rho"] = 0.4 * np.exp(np.clip(scatter(), -0.8, 0.8))
        return values
