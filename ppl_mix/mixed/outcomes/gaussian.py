"""A normal outcome, whose variance in each row is ``sigma^2`` over the row's weight."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ppl_mix.data.formulas.design import numbers_of
from ppl_mix.data.formulas.expressions import Expression
from ppl_mix.data.grouped import Observations
from ppl_mix.distributions.noise import NoiseBlock
from ppl_mix.distributions.priors import default
from ppl_mix.lazy import pm
from ppl_mix.mixed.kernels.rows import store
from ppl_mix.mixed.outcomes.base import Link, Outcome, observations, single
from ppl_mix.numerics.arrays import Floats


def _terms(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    for i in range(y.size):
        gap = y[i] - eta[i]
        store(out, i, shape * w[i], (-0.5 * gap * gap, gap, 1.0, 0.0))


class Gaussian(Outcome):
    """The normal family. Its shape is the precision."""

    links: ClassVar = {"identity": Link(np.asarray, np.asarray, _terms, "Normal({}, sigma^2)", "")}
    parameter, power, prior_names, normal = "sigma", -2.0, ("sigma", "precision"), True

    def read(self, parts: list[Expression], table: pd.DataFrame, weights: Any) -> Observations:
        """Check that the outcome is a number."""
        return observations(numbers_of(single(parts), table), None, weights)

    def constant(self, observed: Observations) -> float:
        """The normal density's constant, and the weights' part in it."""
        return 0.5 * float(np.log(observed.weights).sum() - len(observed.y) * math.log(2 * math.pi))

    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of each row."""
        return value**2 / observed.weights

    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""
        return rng.normal(mean, value / np.sqrt(observed.weights))

    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The normal distribution."""
        weighted = (observed.weights != 1.0).any()
        sigma = value / np.sqrt(observed.weights) if weighted else value
        return pm.Normal, {"mu": predictor, "sigma": sigma}

    def rough_mean(self, observed: Observations) -> np.ndarray:
        """The outcome itself."""
        return observed.y

    def declare(self, given: dict[str, Any], rough: float) -> NoiseBlock:
        """By default one observation's worth, of half the rough size."""
        return NoiseBlock.declare(given, default("Gamma", alpha=0.5, beta=rough**2 / 8.0), ())


OUTCOME = Gaussian
