"""Priors: unnamed PyMC distributions, stated once and read by both the graph and the kernels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from ppl_mix.distributions.inverse_wishart import InverseWishart
from ppl_mix.errors import InputError, suggestion

# The families whose parameters can be read, in the order that their ops hold them.
_FAMILIES = {
    "Normal": (pm.Normal, ("mu", "sigma")),
    "TruncatedNormal": (pm.TruncatedNormal, ("mu", "sigma", "lower", "upper")),
    "HalfNormal": (pm.HalfNormal, ("lower", "sigma")),
    "LogNormal": (pm.LogNormal, ("mu", "sigma")),
    "Laplace": (pm.Laplace, ("mu", "b")),
    "Beta": (pm.Beta, ("alpha", "beta")),
    "Gamma": (pm.Gamma, ("alpha", "scale")),
    "InverseGamma": (pm.InverseGamma, ("alpha", "beta")),
    "Dirichlet": (pm.Dirichlet, ("a",)),
    "InverseWishart": (InverseWishart, ("df", "scale")),
}
_POSITIVE = {"sigma", "b", "alpha", "beta", "a", "df"}
_CANDIDATES = 1000


def _constant(variable: Any) -> np.ndarray:
    value = variable.data if isinstance(variable, Constant) else variable.eval(mode="FAST_COMPILE")
    return np.asarray(value, dtype=float)


def number_text(value: Any) -> str:
    """A constant, short enough to print."""
    value = np.asarray(value, dtype=float)
    if (value == value.flat[0]).all():
        return f"{value.flat[0]:.3g}"
    if value.ndim > 1 and (value == value[0]).all():
        return number_text(value[0])
    return "[" + ", ".join(map(number_text, value)) + "]" if value.size <= 12 else "[...]"


class AboveWhereFinite(Transform):
    """The log of the distance from a lower bound, for the entries that have one."""

    name = "above"

    def __init__(self, lower: np.ndarray) -> None:
        self.chosen = np.isfinite(lower)
        self.lower = np.where(self.chosen, lower, 0.0)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """To the real line."""
        return pt.where(self.chosen, pt.log(pt.where(self.chosen, value - self.lower, 1.0)), value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """From the real line."""
        return pt.where(self.chosen, self.lower + pt.exp(value * self.chosen), value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """The log Jacobian of `backward`."""
        return value * self.chosen


@dataclass(frozen=True)
class Prior:
    """The prior of one variable."""

    name: str
    distribution: Any
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        owner = getattr(self.distribution, "owner", None)
        if owner is None or not isinstance(owner.op, MeasurableOp) or self.distribution.name:
            raise InputError(
                f"The prior of {self.name!r} must be an unnamed PyMC distribution, such as "
                "pm.Normal.dist(0, 1)."
            )
        if not self.distribution.dtype.startswith("float"):
            raise InputError(f"The prior of {self.name!r} must be a continuous distribution.")
        if self.family and any(
            each.owner and isinstance(each.owner.op, MeasurableOp)
            for each in ancestors(owner.op.dist_params(owner))
        ):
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

    @property
    def family(self) -> str | None:
        """The distribution's family, if it is one whose parameters can be read."""
        op = self.distribution.owner.op
        return next((name for name, (kind, _) in _FAMILIES.items() if isinstance(op, kind)), None)

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """The family's parameters by name."""
        if self.family is None:
            return {}
        node = self.distribution.owner
        values = map(_constant, node.op.dist_params(node))
        return dict(zip(_FAMILIES[self.family][1], values, strict=True))

    def full(self, key: str, default: float | None = None) -> np.ndarray:
        """A parameter, spread over the variable's shape."""
        value = self.parameters[key] if default is None else self.parameters.get(key, default)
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
        return _default_transform(self.distribution.owner.op, self.distribution) is not None

    def _sized(self, *leading: int) -> Any:
        batch = self.shape[: len(self.shape) - self.distribution.owner.op.ndim_supp]
        return change_dist_size(self.distribution, (*leading, *batch))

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
            shown = [number_text(v.data) if isinstance(v, Constant) else "..." for v in values]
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
