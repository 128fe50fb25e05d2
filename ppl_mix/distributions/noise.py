"""The prior of a normal standard deviation, ``sigma``, or of another measure of noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_mix.distributions.priors import Prior
from ppl_mix.errors import InputError
from ppl_mix.lazy import pm


@dataclass(frozen=True)
class NoiseBlock:
    """A prior on ``precision``, which is conjugate if it is a gamma, or on ``sigma`` itself."""

    prior: Prior

    @classmethod
    def declare(cls, given: dict[str, Any], default: Any, shape: tuple[int, ...]) -> "NoiseBlock":
        """The block for the user's priors, or else for a default on the precision."""
        if "sigma" in given and "precision" in given:
            raise InputError("Give a prior for 'sigma' or for 'precision', not for both.")
        name = "sigma" if "sigma" in given else "precision"
        return cls(Prior(name, given.get(name, default), shape))

    def as_gamma(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The shape and rate of the precision's prior, if it is conjugate."""
        if (self.prior.name, self.prior.family) != ("precision", "Gamma"):
            return None
        return self.prior.full("alpha"), 1.0 / self.prior.full("scale")

    def values(self, sigma: Any) -> dict[str, Any]:
        """The block's free variable for a given sigma."""
        return {self.prior.name: sigma**-2.0 if self.prior.name == "precision" else sigma}

    def value(self, values: dict[str, Any]) -> Any:
        """Sigma, from the block's free variable."""
        own = values[self.prior.name]
        return own**-0.5 if self.prior.name == "precision" else own

    def build(self, dims: tuple[str, ...]) -> Any:
        """Add the block to the model in context, and return sigma."""
        variable = self.prior.register(dims)
        if self.prior.name != "precision":
            return variable
        return pm.Deterministic("sigma", variable**-0.5, dims=dims or None)

    def log_prior(self, sigma: Any) -> Any:
        """The log density of the variable that has the prior."""
        return pm.logp(self.prior.distribution, self.values(sigma)[self.prior.name]).sum()

    def __str__(self) -> str:
        name = "sigma" if self.prior.name == "sigma" else "precision = 1 / sigma^2"
        return f"{name} ~ {self.prior}"
