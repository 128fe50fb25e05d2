"""What every family of outcomes provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.design import numbers_of
from ppl_mix.data.formulas.expressions import Expression
from ppl_mix.data.grouped import Observations
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import Prior, default
from ppl_mix.errors import InputError
from ppl_mix.lazy import pm
from ppl_mix.mixed.kernels import rows
from ppl_mix.numerics.jit import callback

LARGEST_MEAN = 1e15  # of a count that can be drawn. A prior's tails go further
LEAST_SHAPE = 1e-20  # which is no dispersion to the last digit


class Link(NamedTuple):
    """A link function, with the family's log-likelihood on its scale."""

    forward: Callable[[np.ndarray], np.ndarray]  # from the mean to the linear predictor
    inverse: Callable[[np.ndarray], np.ndarray]
    terms: Callable[..., None]  # as `kernels.rows` describes it
    equation: str  # of the outcome, with {} for the linear predictor
    units: str  # of the coefficients


@dataclass(frozen=True)
class Outcome(ABC):
    """A family with its link.

    A family may have one parameter of its own, such as ``sigma``. The kernels work with its
    *shape*, which is that parameter raised to `power`.
    """

    name: str
    link_name: str

    links: ClassVar[dict[str, Link]]
    parameter: ClassVar[str | None] = None
    power: ClassVar[float] = 1.0
    prior_names: ClassVar[tuple[str, ...]] = ()
    normal: ClassVar[bool] = False  # whether the log-likelihood is exactly quadratic
    has_trials: ClassVar[bool] = False
    limit: ClassVar[str] = ""  # the family that this one becomes where its shape is zero
    _normaliser: ClassVar[Callable[..., float]] = staticmethod(rows.no_normaliser)

    @property
    def link(self) -> Link:
        """The link function."""
        return self.links[self.link_name]

    @property
    def terms(self) -> Any:
        """The rows' log-likelihood, as a function that kernels can be handed."""
        return callback(self.link.terms, rows.TERMS)

    @property
    def concave_terms(self) -> Any:
        """The same for a sampler's proposals, whose information must not be negative."""
        return self.terms

    @property
    def normaliser(self) -> Any:
        """The part of the log-likelihood that depends on the shape alone, in the same form."""
        return callback(self._normaliser, rows.NORMALISER)

    def shape(self, value: Any) -> Any:
        """The kernels' shape for a value of the family's parameter. It is zero if there is none."""
        return value**self.power if self.parameter else np.zeros(np.shape(value))

    def evaluate(self, observed: Observations, shape: float, predictor: np.ndarray) -> np.ndarray:
        """Each row's log-likelihood, score, information and the information's slope."""
        return rows.evaluate(self.terms, *observed, shape, predictor)

    @abstractmethod
    def read(self, parts: list[Expression], table: pd.DataFrame, weights: Any) -> Observations:
        """Check the left side of a formula against a table. The weights may be None."""

    @abstractmethod
    def constant(self, observed: Observations) -> float:
        """The part of the log-likelihood that no parameter enters."""

    @abstractmethod
    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of ``y / totals``, where `value` is that of the family's parameter."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""

    @abstractmethod
    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The PyMC distribution of the outcome, and its arguments."""

    def rough_mean(self, observed: Observations) -> np.ndarray:
        """Each row's own estimate of its mean, kept off the ends of the range."""
        return observed.y + 0.5

    def linearise(self, observed: Observations, value: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's own estimate of its linear predictor, and the precision of that estimate."""
        target = np.ascontiguousarray(self.link.forward(self.rough_mean(observed)))
        terms = rows.evaluate(self.concave_terms, *observed, value**self.power, target)
        return target, terms[rows.INFORMATION]

    def typical(self, observed: Observations) -> float:
        """A value of the family's parameter to start from, outside the Gaussian family."""
        return 2.0

    def knee(self, observed: Observations) -> float:
        """The root of a shape that one row could just tell from zero."""
        return float((observed.y.mean() + 0.5) ** -0.5)

    def at_an_end(self, observed: Observations) -> np.ndarray:
        """Mark the rows that an infinite linear predictor would fit perfectly."""
        return observed.y == 0

    def usual_predictor(self, observed: Observations, offset: np.ndarray) -> float:
        """The value of X beta on which the default prior is centred."""
        return 0.0

    def declare(self, given: dict[str, Any], rough: float) -> NoiseBlock | None:
        """The prior of the family's parameter, if it has one, given a `rough` value of it."""
        return None

    def observe(self, predictor: Any, observed: Observations, value: Any) -> None:
        """Add the observations to the graph in context."""
        kind, arguments = self.distribution(predictor, observed, value)
        kind("y", **arguments, observed=observed.y, dims="row")
        if not self.normal and (observed.weights != 1.0).any():
            density = pm.logp(kind.dist(**arguments), observed.y)
            pm.Potential("weighting", (observed.weights - 1.0) * density)


@dataclass(frozen=True)
class ThetaBlock(NoiseBlock):
    """A prior on ``theta``. The sampler has its own update if that is an inverse gamma."""

    def as_gamma(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The shape and rate of the prior of 1 / theta, if that is a gamma."""
        if self.prior.family != "InverseGamma":
            return None
        return self.prior.full("alpha"), self.prior.full("beta")

    def __str__(self) -> str:
        return f"theta ~ {self.prior}"


class Dispersed(Outcome):
    """The base of the families with a parameter ``theta``. Their shape is 1 / theta."""

    parameter, power, prior_names = "theta", -1.0, ("theta",)

    def declare(self, given: dict[str, Any], rough: float) -> NoiseBlock:
        """By default a prior whose long tail leaves room for next to no dispersion."""
        scale = np.clip(0.15 * rough, 0.02, 0.3)  # its median is about seven times this
        stated = given.get("theta", default("InverseGamma", alpha=0.4, beta=scale))
        return ThetaBlock(Prior("theta", stated, ()))


def single(parts: list[Expression]) -> Expression:
    """The left side of a formula, which must not be ``cbind``."""
    if len(parts) > 1:
        raise InputError("cbind(successes, failures) needs family='binomial'.")
    return parts[0]


def counts_of(expression: Expression, table: pd.DataFrame) -> np.ndarray:
    """An expression's values, which must be whole numbers of at least zero."""
    values = numbers_of(expression, table)
    whole = np.round(values)
    if (faulty := (whole < 0) | (np.abs(values - whole) > 1e-7)).any():
        raise InputError(
            f"{expression.text!r} is {values[faulty][0]:g} in {where(table, faulty)}, but "
            "counts must be whole numbers of at least 0."
        )
    return whole


def observations(y: np.ndarray, totals: Any = None, weights: Any = None) -> Observations:
    """The outcome, with ones for the totals or weights that are not given."""
    return Observations(y, *(np.ones(len(y)) if x is None else x for x in (totals, weights)))


class Counts(Outcome):
    """The base of the families of counts without an upper limit."""

    def read(self, parts: list[Expression], table: pd.DataFrame, weights: Any) -> Observations:
        """Check that the outcome is a count."""
        return observations(counts_of(single(parts), table), None, weights)

    def usual_predictor(self, observed: Observations, offset: np.ndarray) -> float:
        """The overall log rate, so that the prior cannot tell the units of an offset."""
        return float(np.log(observed.y.sum() + 0.5) - logsumexp(offset))

    def constant(self, observed: Observations) -> float:
        """The log factorials."""
        return float(-observed.weights @ gammaln(observed.y + 1.0))
