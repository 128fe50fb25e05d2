"""A finite mixture as plain data: its observations, its components and their priors."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.packing import Packing
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import Prior, check_names
from ppl_mix.errors import InputError, check_count
from ppl_mix.lazy import pm, pt

_LOG_ZERO = -1e30


@dataclass(frozen=True)
class MixtureSpec:
    """A mixture of known densities, or of normals."""

    y: np.ndarray
    index: list[object]
    components: int
    known: np.ndarray | None  # log densities [component, observation]
    densities: Sequence[Any]  # the known components as the user gave them
    sigma: float | None  # if it is known
    priors: dict[str, Prior]
    noise: NoiseBlock | None

    @cached_property
    def packing(self) -> Packing:
        """The parameters."""
        packing = Packing({"component": list(range(self.components)), "observation": self.index})
        for name in self.priors:
            packing.add(name, ("component",))
        if self.noise:
            packing.add("sigma", ("component",)[: len(self.noise.prior.shape)])
        return packing

    def log_joint(self, values: Mapping[str, Any]) -> np.ndarray:
        """log(weight * density) as [..., component, observation]."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(values["weights"])[..., None]
        if self.known is not None:
            return log_weights + self.known
        sigma = np.asarray(values.get("sigma", self.sigma))[..., None]
        standard = (self.y - values["mu"][..., None]) / sigma
        return log_weights - np.log(np.sqrt(2.0 * np.pi) * sigma) - 0.5 * standard**2

    def quantile_start(self) -> dict[str, np.ndarray]:
        """Equal weights, and means spread over the data."""
        count = self.components
        mu = np.quantile(
            self.y, (np.arange(count) + 0.5) / count
        ) + 1e-3 * self.y.std() * np.arange(count)
        sigma = np.full(self.noise.prior.shape if self.noise else (), self.y.std() / count)
        every = {"weights": np.full(count, 1.0 / count), "mu": mu, "sigma": sigma}
        return {name: every[name] for name in self.packing.dims}

    def graph_values(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The graph's free variables for these parameters."""
        free = {name: values[name] for name in self.priors}
        return free | (self.noise.values(values["sigma"]) if self.noise else {})

    def parameters(self, values: dict[str, Any]) -> dict[str, np.ndarray]:
        """The parameters, from the graph's free variables."""
        own = {name: values[name] for name in self.priors}
        return own | ({"sigma": self.noise.value(values)} if self.noise else {})


def _observations(y: Any) -> pd.Series:
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.ravel(y)
    if np.ndim(y) != 1 or not len(y):
        raise InputError("y must be a vector, or a single column, with at least one number.")
    given = pd.Series(y)
    values = pd.to_numeric(given, errors="coerce").astype(float)
    if not np.isfinite(values).all():
        raise InputError(
            f"y is missing or not a finite number in {where(given, ~np.isfinite(values))}."
        )
    return values


def log_density(component: Any, number: int, y: np.ndarray) -> np.ndarray:
    """Evaluate a known component, whose `number` is for error messages."""
    with np.errstate(all="ignore"):
        if isinstance(component, pt.TensorVariable):
            values = pm.logp(component, y).eval(mode="FAST_COMPILE")
        elif method := getattr(component, "logpdf", None) or getattr(component, "logpmf", None):
            values = method(y)
        elif callable(component):
            values = np.log(component(y))
        else:
            raise InputError(
                f"Component {number} must be a PyMC or SciPy distribution, or a density function."
            )
    if np.shape(values) != y.shape or not (values < np.inf).all():
        raise InputError(f"Component {number} must give a finite density of at least 0 for each y.")
    return np.maximum(values, _LOG_ZERO)


def finest_scale(y: np.ndarray, components: int) -> float:
    """Find a length below the SD of any component, so that a prior of that size cannot widen it.

    The spread of all the data may be far above that. The narrowest stretch that holds a few
    observations is not, and rounding sets a floor to it.
    """
    ordered, few = np.sort(y), min(max(int(np.sqrt(len(y))) // 2, 4), len(y) - 1)
    narrowest = max((ordered[few:] - ordered[:-few]).min(), 0.5 * np.diff(np.unique(y)).min())
    return float(min(0.1 * y.std() / components, max(narrowest, 1e-8 * y.std())))


def declare_mixture(
    y: Any, components: Any, sigma: Any, priors: Mapping[str, Any] | None
) -> MixtureSpec:
    """Check the observations and the options, and fill in the default priors."""
    observations = _observations(y)
    values, known = observations.to_numpy(), None
    if isinstance(components, Sequence) and not isinstance(components, str):
        known = np.array([log_density(each, k, values) for k, each in enumerate(components)])
        if len(known) and (impossible := known.max(axis=0) <= _LOG_ZERO).any():
            raise InputError(f"No component can give the y in {where(observations, impossible)}.")
    count = components if known is None else len(known)
    count = check_count("components", count or 0, 1 if known is None else 2)
    fixed = (
        isinstance(sigma, numbers.Real)
        and not isinstance(sigma, bool)
        and 0 < float(sigma) < np.inf
    )
    if not fixed and not (isinstance(sigma, str) and sigma in ("common", "separate")):
        raise InputError(f"sigma must be a positive number, 'common' or 'separate', not {sigma!r}.")
    if known is not None and sigma != "common":
        raise InputError("sigma is for normal components, not for known densities.")
    defaults = {"weights": pm.Dirichlet.dist(np.ones(count))}
    if known is None:
        if len(np.unique(values)) <= count:
            raise InputError(f"y needs more than {count} different values for {count} components.")
        defaults["mu"] = pm.Normal.dist(0.5 * (values.min() + values.max()), np.ptp(values))
    unknown_sigma = known is None and not fixed
    given = check_names(priors, [*defaults] + (["sigma", "precision"] if unknown_sigma else []))
    declared = {
        name: Prior(name, given.get(name, each), (count,)) for name, each in defaults.items()
    }
    noise = None
    if unknown_sigma:
        default = pm.Gamma.dist(1.0, finest_scale(values, count) ** 2)
        noise = NoiseBlock.declare(given, default, (count,) if sigma == "separate" else ())
    index = (
        list(observations.index) if observations.index.nlevels == 1 else list(range(len(values)))
    )
    return MixtureSpec(
        values,
        index,
        int(count),
        known,
        () if known is None else list(components),
        float(sigma) if fixed else None,
        declared,
        noise,
    )


def draw_component(component: Any, rng: np.random.Generator, draws: int) -> np.ndarray | None:
    """Draw from a known component, or return None if it is only a density function."""
    if isinstance(component, pt.TensorVariable):
        sized = pm.distributions.shape_utils.change_dist_size(component, (draws,))
        return pm.draw(sized, random_seed=rng, mode="FAST_COMPILE")
    return component.rvs(size=draws, random_state=rng) if hasattr(component, "rvs") else None


CANNOT_DRAW = (
    "A component that is only a density function cannot be drawn from. Give a SciPy or PyMC "
    "distribution in its place."
)
