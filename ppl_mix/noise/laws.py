"""The law of the effect that all subsets of a well share, and the default priors of the noise."""

from typing import Any, NamedTuple

import numpy as np

from ppl_mix.distributions.priors import default
from ppl_mix.lazy import pm
from ppl_mix.noise.constants import ABERRANT_MEAN, ABERRANT_SD, LOGISTIC_SCALE

PRIORS = {
    "sigma_scale": default("LogNormal", mu=np.log(0.19), sigma=0.55),
    # One noisy subset among quiet ones must be free to be noisy, or its noise becomes responses.
    "sigma_ratio": default("LogStudentT", nu=2.0, sigma=0.35),
    "well_scale": default("LogNormal", mu=np.log(0.08), sigma=1.0),
    "aberrant": default("Beta", alpha=0.05, beta=30.0),
    "lowering": default("Exponential", scale=0.05),
}


class WellLaw(NamedTuple):
    """A well's effect on the log scale: logistic as a rule, and normal in an aberrant well."""

    well_scale: float  # the standard deviation in an ordinary well
    aberrant: float  # the share of the wells
    aberrant_mean: float = ABERRANT_MEAN
    aberrant_sd: float = ABERRANT_SD

    def register(self, name: str, dims: str | tuple[str, ...]) -> Any:
        """Add a variable with this law to the open graph."""
        ordinary = 0.0, LOGISTIC_SCALE * self.well_scale
        if not self.aberrant:
            return pm.Logistic(name, *ordinary, dims=dims)
        laws = [pm.Logistic.dist(*ordinary), pm.Normal.dist(self.aberrant_mean, self.aberrant_sd)]
        return pm.Mixture(name, [1.0 - self.aberrant, self.aberrant], laws, dims=dims)

    def draw(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
        """Draw the effects of some wells."""
        ordinary = rng.logistic(0.0, LOGISTIC_SCALE * self.well_scale, shape)
        odd = rng.normal(self.aberrant_mean, self.aberrant_sd, shape)
        return np.where(rng.random(shape) < self.aberrant, odd, ordinary)

    def log_density(self, w: np.ndarray) -> np.ndarray:
        """Evaluate the law."""
        scale = LOGISTIC_SCALE * self.well_scale
        ordinary = -w / scale - 2.0 * np.logaddexp(0.0, -w / scale) - np.log(scale)
        odd = -0.5 * ((w - self.aberrant_mean) / self.aberrant_sd) ** 2
        odd += np.log(self.aberrant / (self.aberrant_sd * np.sqrt(2.0 * np.pi)))
        return np.asarray(np.logaddexp(np.log1p(-self.aberrant) + ordinary, odd))
