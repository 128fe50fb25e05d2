"""A Poisson outcome."""

from typing import Any, ClassVar

import numpy as np

from ppl_mix.data.grouped import Observations
from ppl_mix.lazy import pm
from ppl_mix.mixed.kernels.rows import store
from ppl_mix.mixed.outcomes.base import LARGEST_MEAN, Counts, Link
from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.elementary import exp


def _terms(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    for i in range(y.size):
        mean = exp(eta[i])
        store(out, i, w[i], (y[i] * eta[i] - mean, y[i] - mean, mean, mean))


class Poisson(Counts):
    """The Poisson family."""

    links: ClassVar = {"log": Link(np.log, np.exp, _terms, "Poisson(exp({}))", "log rates")}

    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of each row."""
        return mean / observed.weights

    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""
        return rng.poisson(np.minimum(mean, LARGEST_MEAN))

    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The Poisson distribution."""
        return pm.Poisson, {"mu": pm.math.exp(predictor)}


OUTCOME = Poisson
