"""What the EM problems of the mixed models share."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ppl_mix.lazy import pm
from ppl_mix.mixed.sampler import free_variables
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.steps.em import Problem
from ppl_mix.steps.engine import Labelled, Values
from ppl_mix.steps.expansion import covariance_edge, entries

_KEPT_VALUES = 200_000


class MixedProblem(Problem):
    """theta is b, the free entries of Sigma or of its root, and any log sigma."""

    def __init__(self, spec: MixedSpec) -> None:
        self.spec, self.packing, self.observations = spec, spec.packing, spec.data.rows
        self.owned = free_variables(spec)
        self.terms, self.effects = spec.x.shape[1], spec.first.z.shape[1]
        self.entries = entries(spec.first.z_map, len(self.packing.span("Sigma")))
        self.set_limits()
        self.positive[np.diag(self.packing.places["Sigma"])] = True
        self.positive[self.packing.places.get("sigma", [])] = True

    @abstractmethod
    def parts(self, theta: Any) -> tuple[Any, Any, Any]:
        """b, Sigma and sigma, from an array or a tensor."""

    @abstractmethod
    def effect_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each group's posterior mean [group, effect] and second moments, in standard units."""

    @abstractmethod
    def draw_effects(self, draws: int) -> np.ndarray:
        """Draw the effects at the iterate, as [draw, group, effect] in standard units."""

    def latent(self) -> Labelled:
        """Return some draws of the effects given the estimates, in the user's units."""
        draws = int(
            np.clip(_KEPT_VALUES // (len(self.spec.first.block.groups) * self.effects), 4, 400)
        )
        return {
            "u": (("draw", "group", "effect"), self.draw_effects(draws) @ self.spec.first.z_map.T)
        }

    def start(self, rng: np.random.Generator) -> Values:
        """Starting values for the graph's free variables."""
        return self.spec.starting_values()

    def values(self) -> Values:
        """The iterate and the effects' posterior means, as the graph's free variables."""
        spec, (b, matrix, sigma) = self.spec, self.parts(self.theta)
        # The graph has no room for a Sigma that is singular to the last digit.
        matrix = matrix + 1e-12 * np.diag(spec.first.covariance.typical**2)
        values = {
            spec.beta.name: b,
            spec.first.name: self.effect_moments()[0],
        } | spec.first.covariance.values(matrix)
        return values | (spec.noise.values(sigma) if spec.noise else {})

    def publish(self, theta: np.ndarray) -> np.ndarray:
        """The parameters in the user's units."""
        b, matrix, sigma = self.parts(theta)
        return self.packing.flatten(self.spec.natural(b, [matrix], sigma))

    def log_prior(self, theta: Any) -> Any:
        """The log prior density of theta, a tensor."""
        spec, (b, matrix, sigma) = self.spec, self.parts(theta)
        density = pm.logp(spec.beta.distribution, b).sum() + spec.first.covariance.log_prior(matrix)
        return density + (spec.noise.log_prior(sigma) if spec.noise else 0.0)

    def variance_errors(self, errors: np.ndarray) -> np.ndarray:
        """The errors that tell a variance from zero. An exact maximum has no need of them."""
        return np.zeros((self.effects, self.effects))

    def on_edge(self, errors: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The entries of Sigma on its edge, and what to say of them."""
        matrix, places = self.parts(self.theta)[1], self.packing.places["Sigma"]
        z_map, typical = self.spec.first.z_map, self.spec.first.covariance.typical
        # Standard effects are mixtures of the user's, so none of them has a name.
        rotated = np.count_nonzero(z_map) > len(z_map)
        spread = self.variance_errors(errors) * (0.0 if rotated else 1.0)
        names = None if rotated else list(self.spec.data.coords["effect"])
        chosen, messages = covariance_edge(matrix, spread, typical, names)
        return np.isin(np.arange(errors.size), places[chosen]), messages

    def averages(self) -> Labelled:
        """The effects' posterior moments, in the user's units."""
        (mean, second), z_map, dims = (
            self.effect_moments(),
            self.spec.first.z_map,
            ("group", "effect"),
        )
        squares = np.einsum("ka,gab,kb->gk", z_map, second, z_map, optimize=True)
        return {"random_effect": (dims, mean @ z_map.T), "random_effect_square": (dims, squares)}
