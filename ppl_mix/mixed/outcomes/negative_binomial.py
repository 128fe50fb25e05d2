"""A negative binomial outcome, with mean m and variance ``m + m^2 / theta``."""

import math
from typing import Any, ClassVar

import numpy as np

from ppl_mix.data.grouped import Observations
from ppl_mix.lazy import pm
from ppl_mix.mixed.kernels.rows import store
from ppl_mix.mixed.outcomes.base import LARGEST_MEAN, LEAST_SHAPE, Counts, Dispersed, Link
from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.binomial import rising
from ppl_mix.numerics.elementary import exp, log1p


def _terms(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    shape = max(shape, LEAST_SHAPE)
    for i in range(y.size):
        mean = exp(eta[i])
        share = 1.0 / (1.0 + shape * mean)
        value = y[i] * eta[i] - (y[i] + 1.0 / shape) * log1p(shape * mean)
        information = mean * share * share * (1.0 + shape * y[i])
        slope = information * (2.0 * share - 1.0)
        store(out, i, w[i], (value, (y[i] - mean) * share, information, slope))


def _normaliser(y: Floats, w: Floats, shape: float) -> float:
    shape, value = max(shape, LEAST_SHAPE), 0.0
    for i in range(y.size):
        value += w[i] * (rising(1.0 / shape, y[i])[0] + y[i] * math.log(shape))
    return value


class NegativeBinomial(Dispersed, Counts):
    """The negative binomial family. Its shape is 1 / theta, which is zero for Poisson counts."""

    links: ClassVar = {
        "log": Link(np.log, np.exp, _terms, "NegativeBinomial(exp({}), theta)", "log rates")
    }
    limit = "Poisson"
    _normaliser = staticmethod(_normaliser)

    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of each row."""
        return (mean + mean**2 / value) / observed.weights

    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""
        theta = np.minimum(value, 1.0 / LEAST_SHAPE)
        return rng.poisson(np.fmin(rng.gamma(theta, mean / theta), LARGEST_MEAN))

    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The negative binomial distribution."""
        return pm.NegativeBinomial, {"mu": pm.math.exp(predictor), "alpha": value}


OUTCOME = NegativeBinomial
