"""A negative binomial outcome, with mean m and variance ``m + m^2 / theta``."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ppl_mix.data.grouped import Observations
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import Prior, default
from ppl_mix.lazy import pm
from ppl_mix.mixed.kernels.rows import store
from ppl_mix.mixed.outcomes.base import Counts, Link
from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.binomial import rising
from ppl_mix.numerics.elementary import exp, log1p

_LEAST_SHAPE = 1e-20  # which is the Poisson distribution to the last digit


def _terms(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    shape = max(shape, _LEAST_SHAPE)
    for i in range(y.size):
        mean = exp(eta[i])
        share = 1.0 / (1.0 + shape * mean)
        value = y[i] * eta[i] - (y[i] + 1.0 / shape) * log1p(shape * mean)
        information = mean * share * share * (1.0 + shape * y[i])
        slope = information * (2.0 * share - 1.0)
        store(out, i, w[i], (value, (y[i] - mean) * share, information, slope))


def _normaliser(y: Floats, w: Floats, shape: float) -> float:
    shape, value = max(shape, _LEAST_SHAPE), 0.0
    for i in range(y.size):
        value += w[i] * (rising(1.0 / shape, y[i])[0] + y[i] * math.log(shape))
    return value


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


class NegativeBinomial(Counts):
    """The negative binomial family. Its shape is 1 / theta, which is zero for Poisson counts."""

    links: ClassVar = {
        "log": Link(np.log, np.exp, _terms, "NegativeBinomial(exp({}), theta)", "log rates")
    }
    parameter, power, prior_names = "theta", -1.0, ("theta",)
    _normaliser = staticmethod(_normaliser)

    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of each row."""
        return (mean + mean**2 / value) / observed.weights

    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""
        theta = np.minimum(value, 1.0 / _LEAST_SHAPE)
        return rng.poisson(rng.gamma(theta, mean / theta))

    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The negative binomial distribution."""
        return pm.NegativeBinomial, {"mu": pm.math.exp(predictor), "alpha": value}

    def declare(self, given: dict[str, Any], scale: float) -> NoiseBlock:
        """By default a prior whose long tail leaves room for counts that are all but Poisson."""
        return ThetaBlock(
            Prior("theta", given.get("theta", default("InverseGamma", alpha=0.4, beta=0.02)), ())
        )


OUTCOME = NegativeBinomial
