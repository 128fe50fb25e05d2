"""A model with latent classes as plain data: its parameters, their standard units and priors.

As in `mixed.spec`, the unknowns are the coefficients b and a of orthogonal columns. Exchangeable
classes stay exchangeable in those units, and so have the same priors.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import softmax

from ppl_mix.data.grouped import Grouped, whitener
from ppl_mix.data.packing import Packing
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import Prior, default
from ppl_mix.errors import InputError
from ppl_mix.mixed.classes.coding import Classes, Units
from ppl_mix.mixed.spec import MixedSpec

_ROUGH_STARTS = 3  # for each class


class Parameters(NamedTuple):
    """Every class's parameters in the user's units. Each may have further axes in front."""

    beta: np.ndarray  # [class, term], with zeros for the terms that a class lacks
    alpha: np.ndarray  # [class, term of membership]
    matrix: np.ndarray  # [class, effect, effect]
    value: np.ndarray  # [class]: of the family's own parameter


def _whitener(x: np.ndarray) -> np.ndarray:
    return whitener(x) if x.shape[1] else np.zeros((0, 0))


class ClassSpec:
    """The data and priors. A class's coefficients are ``origin + to_beta b``."""

    def __init__(self, classes: Classes, units: Units, priors: Mapping[str, Any] | None) -> None:
        self.classes, self.units, self.priors = classes, units, priors
        self.data, self.outcome, self.count = units.data, classes.coding.outcome, len(classes.own)
        self._beta_prior = priors.get("beta") if isinstance(priors, Mapping) else None
        if self._beta_prior is not None:
            if getattr(self._beta_prior, "ndim", 0):
                raise InputError("With classes, the prior of 'beta' is one for every coefficient.")
            priors = {name: x for name, x in (priors or {}).items() if name != "beta"}
        self.base = MixedSpec(self.data, self.outcome, priors)  # the model without classes
        self.shared = classes.shared & ~classes.own.all(axis=0)
        self.variances = self.count if classes.variance_by_class else 1
        self.z = np.hstack([self.data.x[:, :0], *(block.z for block in self.data.blocks)])
        self.w_map, self.contrasts = whitener(units.w), scipy.linalg.helmert(self.count).T
        self.origin, self.to_beta = self._standard_units()

    def _standard_units(self) -> tuple[np.ndarray, np.ndarray]:
        own, shared, x = self.classes.own, self.shared, self.data.x
        ends = np.cumsum([shared.sum(), *own.sum(axis=1)])
        origin, to_beta = np.zeros(own.shape), np.zeros((*own.shape, ends[-1]))
        is_plain = self._beta_prior is not None
        unit = (lambda columns: np.eye(columns.shape[1])) if is_plain else _whitener
        to_beta[:, shared, : ends[0]] = unit(x[:, shared])
        if self.classes.exchangeable:  # the shared columns are made orthogonal to the others
            order = np.r_[np.flatnonzero(own[0]), np.flatnonzero(shared)]
            to_beta[:, order, : ends[0]] = unit(x[:, order])[:, own[0].sum() :]
        else:
            to_beta[own] = 0.0
        for k, columns in enumerate(own):
            to_beta[k, columns, ends[k] : ends[k + 1]] = unit(x[:, columns])
        if is_plain:
            return origin, to_beta
        common = (own | shared).all(axis=0)
        columns = x[:, common] @ (standard := _whitener(x[:, common]))
        origin[:, common] = standard @ ((x @ self.base.origin) @ columns / len(x))
        return origin, self.base.scale * to_beta

    @cached_property
    def coefficients(self) -> Prior:
        """The prior of b."""
        if self._beta_prior is not None:
            return Prior("coefficients", self._beta_prior, self.to_beta.shape[2:])
        # The first column of each set has the overall level, which can be far from zero.
        sizes = self.shared.sum(), *self.classes.own.sum(axis=1)
        sd = np.concatenate([np.where(np.arange(size), 2.5, 10.0) for size in sizes])
        sd = np.full(sd.size, 5.0) if self.outcome.normal else sd
        return Prior("coefficients_standard", default("Normal", mu=0.0, sigma=sd), sd.shape)

    @cached_property
    def membership(self) -> Prior:
        """The prior of a, which has orthonormal contrasts between the classes' log odds."""
        shape = self.count - 1, len(self.w_map)
        return Prior("membership_standard", default("Normal", mu=0.0, sigma=1.5), shape)

    @cached_property
    def noise(self) -> NoiseBlock | None:
        """The prior of the family's parameter. Within classes, sigma may be far smaller."""
        if not self.outcome.normal:
            return self.base.noise
        from ppl_mix.mixed.classes.search import Search  # which imports this module

        search = Search(self, 0).run(_ROUGH_STARTS * self.count)
        sigma = search.criterion.parameters(search.best.x).value.min()
        return self.base.noise_near(max(sigma, 1e-6 * self.base.noise_scale))

    def with_rows(self, data: Grouped, unit: np.ndarray) -> "ClassSpec":
        """Return the same model of other rows, which are of these units."""
        return ClassSpec(self.classes, replace(self.units, data=data, unit=unit), None)

    def suffix(self, k: int) -> str:
        """The ending of the graph's names for one class's variances."""
        return f"_class{k}" if self.classes.variance_by_class else ""

    def covariances(self, k: int) -> list[Any]:
        """The priors of one class's blocks of effects."""
        found = []
        for block in (each.covariance for each in self.base.effects):
            prior = block.prior and replace(block.prior, name=block.prior.name + self.suffix(k))
            found.append(replace(block, prior=prior, suffix=block.suffix + self.suffix(k)))
        return found

    @cached_property
    def z_map(self) -> np.ndarray:
        """The matrix that takes the effects from the priors' units to the user's."""
        return scipy.linalg.block_diag(np.zeros((0, 0)), *(x.z_map for x in self.base.effects))

    def linear_parts(self, b: Any, a: Any) -> tuple[Any, Any]:
        """Return beta and alpha, for arrays that may have axes in front, or for tensors."""
        beta = self.origin + (self.to_beta * b[..., None, None, :]).sum(axis=-1)
        return beta, (self.contrasts[:, :, None] * (a @ self.w_map.T)[..., None, :, :]).sum(axis=-2)

    @cached_property
    def triangle(self) -> np.ndarray:
        """R, for which the length of R beta is the root mean square of X beta."""
        return np.linalg.qr(self.data.x / np.sqrt(self.data.rows), mode="r")

    @cached_property
    def _inverse_maps(self) -> tuple[np.ndarray, np.ndarray]:
        design = np.concatenate(self.triangle @ self.to_beta)
        return np.linalg.pinv(design), np.linalg.inv(self.w_map)

    def standard(self, beta: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the b and a that come nearest to giving these coefficients."""
        (to_b, to_a), gaps = self._inverse_maps, (beta - self.origin) @ self.triangle.T
        return to_b @ gaps.ravel(), self.contrasts.T @ alpha @ to_a.T

    @cached_property
    def packing(self) -> Packing:
        """The population parameters. Class 0 is the reference of alpha."""
        own, terms, blocks = self.classes.own, np.array(self.data.terms, object), self.data.blocks
        effects, some = [name for block in blocks for name in block.effects], own.any(axis=0)
        coords: dict[str, list] = {"class": list(range(self.count))}
        coords |= {"term": terms[self.shared].tolist(), "class_term": terms[some].tolist()}
        coords |= {"effect": effects, "effect2": effects}
        packing = Packing(coords | {"membership_term": self.classes.membership.names})
        by_class = ("class",) if self.classes.variance_by_class else ()
        if self.shared.any():
            packing.add("beta", ("term",))
        if own.any():
            packing.add("tau", ("class", "class_term"), present=own[:, some])
        if self.count > 1:
            later = np.arange(self.count)[:, None] > 0
            packing.add("alpha", ("class", "membership_term"), present=later)
            packing.add("weights", ("class",))
        if blocks:
            free = scipy.linalg.block_diag(*(block.free for block in blocks))
            packing.add("Sigma", (*by_class, "effect", "effect2"), free)
        if self.outcome.parameter:
            packing.add(self.outcome.parameter, by_class)
        return packing

    @cached_property
    def _distinct_w(self) -> tuple[np.ndarray, np.ndarray]:
        rows, counts = np.unique(self.units.w, axis=0, return_counts=True)
        return rows, counts / counts.sum()

    def _shares(self, alpha: np.ndarray) -> np.ndarray:
        rows, often = self._distinct_w
        flat = alpha.reshape(-1, *alpha.shape[-2:])
        parts = np.array_split(flat, 1 + len(flat) * len(rows) // 10**6)
        shares = np.concatenate([softmax(part @ rows.T, axis=1) @ often for part in parts])
        return shares.reshape(alpha.shape[:-1])

    def publish(self, found: Parameters) -> np.ndarray:
        """Put the parameters in the order of the summary."""
        own, at = self.classes.own, slice(None) if self.classes.variance_by_class else 0
        user = (~own).argmax(axis=0)[self.shared]  # a class that has each shared coefficient
        return self.packing.flatten(
            {
                "beta": found.beta[..., user, np.flatnonzero(self.shared)],
                "tau": found.beta[..., own.any(axis=0)],
                "alpha": found.alpha - found.alpha[..., :1, :],
                "weights": self._shares(found.alpha),
                "Sigma": found.matrix[..., at, :, :],
                str(self.outcome.parameter): found.value[..., at],
            }
        )

    def parameters(self, published: Mapping[Any, Any]) -> Parameters:
        """The inverse of `publish`, from a fit's estimates or draws."""
        values = {name: np.asarray(published[name]) for name in self.packing.dims}
        name, own, size = next(iter(values)), self.classes.own, self.z.shape[1]
        front = values[name].shape[: values[name].ndim - len(self.packing.dims[name])]
        beta = np.zeros((*front, *own.shape))
        if "beta" in values:
            beta[..., self.shared] = values["beta"][..., None, :]
        if "tau" in values:
            beta[..., own] = values["tau"][..., own[:, own.any(axis=0)]]

        def of_each(name: str | None, *shape: int) -> np.ndarray:
            given = values[name].reshape(*front, -1, *shape) if name in values else 0.0
            return given + np.zeros((*front, self.count, *shape))

        variances = of_each("Sigma", size, size), of_each(self.outcome.parameter)
        return Parameters(beta, of_each("alpha", len(self.w_map)), *variances)

    def proper_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Mark the published parameters that are positive, and those that are proportions."""
        positive, proportion = np.zeros((2, len(self.packing.labels)), bool)
        places = self.packing.places
        positive[np.diagonal(places.get("Sigma", np.zeros((0, 0), int)), 0, -2, -1)] = True
        positive[places.get(str(self.outcome.parameter), [])] = True
        proportion[places.get("weights", [])] = True
        return positive, proportion
