"""Priors: unnamed PyMC distributions, stated once and read by both the graph and the kernels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.errors import InputError, suggestion
from ppl_mix.lazy import pm, pt, traversal

# The families whose parameters can be read, in the order that their ops hold them.
_FAMILIES = {
    "Normal": ("mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "HalfNormal": ("lower", "sigma"),
    "LogNormal": ("mu", "sigma"),
    "Laplace": ("mu", "b"),
    "Beta": ("alpha", "beta"),
    "Gamma": ("alpha", "scale"),
    "InverseGamma": ("alpha", "beta"),
    "Dirichlet": ("a",),
    "InverseWishart": ("df", "scale"),
}
_POSITIVE = {"sigma", "b", "alpha", "beta", "a", "df"}
_CANDIDATES = 1000


def distribution_class(family: str) -> Any:
    """Return PyMC's distribution of a name, or our inverse-Wishart."""
    from ppl_mix.distributions import inverse_wishart  # imports PyMC

    return getattr(inverse_wishart if family == "InverseWishart" else pm, family)


def _is_random(variable: Any) -> bool:
    from pymc.logprob.abstract import MeasurableOp

    return isinstance(getattr(getattr(variable, "owner", None), "op", None), MeasurableOp)


def _constant(variable: Any) -> np.ndarray:
    value = variable.data if hasattr(variable, "data") else variable.eval(mode="FAST_COMPILE")
    return np.asarray(value, dtype=float)


def number_text(value: Any) -> str:
    """A constant, short enough to print."""
    value = np.asarray(value, dtype=float)
    if (value == value.flat[0]).all():
        return f"{value.flat[0]:.3g}"
    if value.ndim > 1 and (value == value[0]).all():
        return number_text(value[0])
    return "[" + ", ".join(map(number_text, value)) + "]" if value.size <= 12 else "[...]"


@dataclass(frozen=True)
class Default:
    """One of our default priors: a distribution's name and arguments, which needs no PyMC.

    Those that enter a graph are named as in PyMC.
    """

    family: str
    arguments: dict[str, Any]


def default(family: str, **arguments: Any) -> Default:
    """State a default prior, with the arguments of ``getattr(pm, family).dist``."""
    return Default(family, arguments)


@dataclass(frozen=True)
class Prior:
    """The prior of one variable."""

    name: str
    stated: Any  # an unnamed PyMC distribution, or a `Default`
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if isinstance(self.stated, Default):
            return
        if not _is_random(self.distribution) or self.distribution.name:
            raise InputError(
                f"The prior of {self.name!r} must be an unnamed PyMC distribution, such as "
                "pm.Normal.dist(0, 1)."
            )
        if not self.distribution.dtype.startswith("float"):
            raise InputError(f"The prior of {self.name!r} must be a continuous distribution.")
        owner = self.distribution.owner
        if self.family and any(map(_is_random, traversal.ancestors(owner.op.dist_params(owner)))):
            raise InputError(f"The prior of {self.name!r} must have constants as its parameters.")
        given = tuple(size or 1 for size in self.distribution.type.shape)
        sizes = zip(given[::-1], self.shape[::-1], strict=False)
        exact = given[len(given) - owner.op.ndim_supp :]
        if (
            len(given) > len(self.shape)
            or any(size not in (1, wanted) for size, wanted in sizes)
            or exact != self.shape[len(self.shape) - len(exact) :]
        ):
            raise InputError(
                f"The prior of {self.name!r} has shape {given}, but the variable has {self.shape}."
            )
        for key, value in self.parameters.items():
            if np.isnan(value).any() or (key in _POSITIVE and (value <= 0).any()):
                raise InputError(f"The prior of {self.name!r} has an impossible {key}.")

    @cached_property
    def distribution(self) -> Any:
        """The prior as an unnamed PyMC distribution."""
        if isinstance(self.stated, Default):
            return distribution_class(self.stated.family).dist(**self.stated.arguments)
        return self.stated

    @cached_property
    def family(self) -> str | None:
        """The distribution's family, if it is one whose parameters can be read."""
        if isinstance(self.stated, Default):
            return self.stated.family
        op = self.distribution.owner.op
        return next((name for name in _FAMILIES if isinstance(op, distribution_class(name))), None)

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """The family's parameters by name."""
        if self.family is None:
            return {}
        if isinstance(self.stated, Default):
            given = {"upper": np.inf} | self.stated.arguments
            keys = _FAMILIES.get(self.family, self.stated.arguments)
            if self.family == "Gamma":
                given["scale"] = 1.0 / given["beta"]
            return {key: np.asarray(given[key], float) for key in keys}
        node = self.distribution.owner
        values = map(_constant, node.op.dist_params(node))
        return dict(zip(_FAMILIES[self.family], values, strict=True))

    def full(self, key: str, otherwise: float | None = None) -> np.ndarray:
        """A parameter, spread over the variable's shape."""
        value = self.parameters[key] if otherwise is None else self.parameters.get(key, otherwise)
        return np.broadcast_to(value, self.shape).astype(float)

    def as_normal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Mean, standard deviation and lower bound, if the prior is a normal open above."""
        normal = self.family in ("Normal", "TruncatedNormal", "HalfNormal")
        if not normal or np.isfinite(self.full("upper", np.inf)).any():
            return None
        return self.full("mu", 0.0), self.full("sigma"), self.full("lower", -np.inf)

    @property
    def bounded(self) -> bool:
        """Whether PyMC gives the variable a transform of its own."""
        from pymc.distributions.transforms import _default_transform

        return _default_transform(self.distribution.owner.op, self.distribution) is not None

    def _sized(self, *leading: int) -> Any:
        from pymc.distributions.shape_utils import change_dist_size

        batch = self.shape[: len(self.shape) - self.distribution.owner.op.ndim_supp]
        return change_dist_size(self.distribution, (*leading, *batch))

    def supported(self, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Replace the starting values that a user's prior rules out by typical ones."""
        if isinstance(self.stated, Default) or not self.bounded:
            return start
        with np.errstate(all="ignore"):
            density = pm.logp(self._sized(), start).eval(mode="FAST_COMPILE")
        draws = pm.draw(self._sized(25), random_seed=rng, mode="FAST_COMPILE")
        # Steps on the log scale could never leave zero.
        return np.where(np.isfinite(density) & (start != 0), start, np.median(draws, axis=0))

    def register(self, dims: tuple[str, ...], **options: Any) -> Any:
        """Add the variable to the model in context."""
        model = pm.modelcontext(None)
        return model.register_rv(self._sized(), self.name, dims=dims or None, **options)

    def register_within(
        self, dims: tuple[str, ...], transform: Any, inside: np.ndarray, repair: Callable[..., Any]
    ) -> Any:
        """Add the variable, restricted to the values that `repair` leaves unchanged.

        A transform alone restricts what a sampler visits, but not what the prior predictive draws.
        Here each row is the first of many draws that needs no repair, or else the first one
        repaired. `inside` is an allowed value, at which PyMC's samplers start.
        """

        def draw(size: Any) -> Any:
            candidates = self._sized(_CANDIDATES)
            repaired = repair(candidates)
            first = pt.eq(repaired, candidates).all(axis=-1, keepdims=True).argmax(axis=0)
            return pt.take_along_axis(repaired, first[None], axis=0)[0]

        return pm.CustomDist(
            self.name,
            dist=draw,
            logp=lambda value: pm.logp(self._sized(), value),
            support_point=lambda *_: pt.constant(inside),
            shape=self.shape,
            dims=dims,
            default_transform=transform,
        )

    def __str__(self) -> str:
        if self.family is None:
            op = self.distribution.owner.op
            name = getattr(op, "_print_name", [type(op).__name__])[0]
            values = op.dist_params(self.distribution.owner)
            shown = [number_text(v.data) if hasattr(v, "data") else "..." for v in values]
            return f"{name}({', '.join(shown)})"
        finite = {key: value for key, value in self.parameters.items() if np.isfinite(value).any()}
        return f"{self.family}({', '.join(f'{k}={number_text(v)}' for k, v in finite.items())})"


def check_names(given: Mapping[str, Any] | None, valid: list[str]) -> dict[str, Any]:
    """The user's priors, all of which must be for variables that the model has."""
    if not isinstance(given, Mapping | None):
        raise InputError("priors must be a dict from variables' names to distributions.")
    for name in given or {}:
        if name not in valid:
            raise InputError(f"This model takes no prior for {name!r}. {suggestion(name, valid)}")
    return dict(given or {})
