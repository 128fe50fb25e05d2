"""A positive outcome, with mean m and variance ``m^2 / theta``."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.design import numbers_of
from ppl_mix.data.formulas.expressions import Expression
from ppl_mix.data.grouped import Observations
from ppl_mix.errors import InputError
from ppl_mix.lazy import pm
from ppl_mix.mixed.kernels.rows import store
from ppl_mix.mixed.outcomes.base import LEAST_SHAPE, Dispersed, Link, observations, single
from ppl_mix.numerics.arrays import Floats, total


def _terms(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    theta = 1.0 / max(shape, LEAST_SHAPE)
    for i in range(y.size):
        gap = math.log(y[i]) - eta[i]
        excess = math.expm1(gap)
        store(out, i, theta * w[i], (gap - excess, excess, 1.0 + excess, -1.0 - excess))


def _normaliser(y: Floats, w: Floats, shape: float) -> float:
    theta = 1.0 / max(shape, LEAST_SHAPE)
    if theta > 1e3:  # Stirling's series, where the difference below would lose its digits
        return total(w) * (0.5 * math.log(theta / (2.0 * math.pi)) - 1.0 / (12.0 * theta))
    return total(w) * (theta * (math.log(theta) - 1.0) - math.lgamma(theta))


class Gamma(Dispersed):
    """The Gamma family. ``theta`` is the distribution's shape, one over R's dispersion."""

    links: ClassVar = {"log": Link(np.log, np.exp, _terms, "Gamma(exp({}), theta)", "log means")}
    _normaliser = staticmethod(_normaliser)

    def read(self, parts: list[Expression], table: pd.DataFrame, weights: Any) -> Observations:
        """Check that the outcome is positive."""
        values = numbers_of(single(parts), table)
        if (faulty := values <= 0).any():
            raise InputError(
                f"{parts[0].text!r} is {values[faulty][0]:g} in {where(table, faulty)}, but a "
                "Gamma outcome must be above 0."
            )
        return observations(values, None, weights)

    def constant(self, observed: Observations) -> float:
        """The Jacobian of the outcome's logarithm."""
        return float(-observed.weights @ np.log(observed.y))

    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of each row."""
        return mean**2 / (value * observed.weights)

    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""
        return rng.gamma(value, mean / value)

    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The Gamma distribution."""
        return pm.Gamma, {"alpha": value, "beta": value * pm.math.exp(-predictor)}

    def rough_mean(self, observed: Observations) -> np.ndarray:
        """The outcome itself."""
        return observed.y

    def knee(self, observed: Observations) -> float:
        """Far below any coefficient of variation, since this shape cannot be zero."""
        return 1e-6

    def usual_predictor(self, observed: Observations, offset: np.ndarray) -> float:
        """The overall log mean, so that the prior cannot tell the outcome's units."""
        return float(np.log(observed.y.sum()) - logsumexp(offset))


OUTCOME = Gamma
