"""Data augmentation for finite mixtures (Tanner and Wong 1987), of which Gibbs is a case.

The estimate of the posterior is an equal mixture of m complete-data posteriors. An iteration draws
m parameter vectors from it and imputes labels for each. Means and precisions are conjugate one
given the other, so each such draw is a Gibbs update of the parameters behind its imputation.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ppl_mix.data.packing import Packing
from ppl_mix.errors import InputError, check_count
from ppl_mix.mixture.em import best_start, maximised, memberships
from ppl_mix.mixture.spec import MixtureSpec
from ppl_mix.steps.engine import Engine, Labelled, Values, refuse_entangled


def _normal_between(uniform: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Standard normal quantiles within bounds, accurate far out in either tail."""
    sign = np.where(lower > -upper, -1.0, 1.0)
    ends = log_ndtr(sign * lower), log_ndtr(sign * upper)
    return sign * ndtri_exp(np.logaddexp(ends[0] + np.log(uniform), ends[1] + np.log1p(-uniform)))


class MixtureEngine(Engine):
    """One chain, with `imputations` sets of labels. Its draws are the first set's parameters."""

    move, threaded = "gibbs", False

    def __init__(self, spec: MixtureSpec, released: set[str], *, imputations: int = 10) -> None:
        imputations = int(check_count("imputations", imputations, 1))
        refuse_entangled(released, ["y"])
        self.spec, self.packing, self.stream = spec, spec.packing, np.zeros(1, np.uint64)
        conjugate = {"weights": "Dirichlet", "mu": "Normal"}
        self.owned = [
            name for name, prior in spec.priors.items() if prior.family == conjugate[name]
        ]
        if spec.noise and spec.noise.as_gamma():
            self.owned.append("precision")
        self.owned = [name for name in self.owned if name not in released]
        if imputations > 1 and len(self.owned) < len(self.packing.dims):
            raise InputError("The method 'da' needs conjugate priors. Use 'gibbs' with others.")
        self._state = {
            name: np.full((imputations, np.size(value)), np.nan)
            for name, value in spec.quantile_start().items()
        }
        self.extras = Packing(self.packing.coords)
        if spec.noise and spec.noise.prior.name == "precision":
            self.extras.add("precision", self.packing.dims["sigma"])
        self.adapted = tuple(self._state.values())
        self.cost = 1e5 + 30.0 * imputations * spec.components * len(spec.y)
        self._labels = np.zeros((imputations, len(spec.y)), np.int16)
        self._sums, self._sweeps = np.zeros((spec.components, len(spec.y))), 0
        self._constants = {
            name: [prior.full(key) for key in prior.parameters]
            for name, prior in spec.priors.items()
        }

    def start(self, rng: np.random.Generator) -> Values:
        """Start near the best of some runs of EM, since the posterior has minor modes.

        One more M-step, with random weights on the observations, gives each chain its own start.
        """
        shares = memberships(self.spec, best_start(self.spec, rng))[0]
        return self.spec.graph_values(
            maximised(self.spec, shares * rng.gamma(0.5, 2.0, len(self.spec.y)))
        )

    def load(self, values: Values) -> None:
        """Take the graph's free variables as the first parameters, and at the start as all."""
        for name, value in self.spec.parameters(values).items():
            state = self._state[name]
            state[: len(state) if np.isnan(state).any() else 1] = value

    def _first(self) -> Values:
        shapes = self.packing.places
        return {name: x[0].reshape(shapes[name].shape).copy() for name, x in self._state.items()}

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        return self.spec.graph_values(self._first())

    def _draw_means(self, rng: np.random.Generator, counts: np.ndarray, sums: np.ndarray) -> None:
        (centre, sd), mu = self._constants["mu"], self._state["mu"]
        noise = np.asarray(self._state.get("sigma", self.spec.sigma)) ** -2.0
        spread = (sd**-2.0 + counts * noise) ** -0.5
        mean = spread**2 * (centre / sd**2 + sums * noise)
        padded = np.hstack([np.full((len(mu), 1), -np.inf), mu, np.full((len(mu), 1), np.inf)])
        # Each mean is held between its neighbours, so the even ones go first and then the odd.
        for own in (np.arange(0, mu.shape[1], 2), np.arange(1, mu.shape[1], 2)):
            ends = ((padded[:, own + side] - mean[:, own]) / spread[:, own] for side in (0, 2))
            standard = _normal_between(rng.random((len(mu), len(own))), *ends)
            padded[:, own + 1] = mu[:, own] = mean[:, own] + spread[:, own] * standard

    def _impute(self, rng: np.random.Generator) -> None:
        shares = memberships(self.spec, self._state)[0]
        self._sums += shares.mean(axis=0)
        below = shares[:, :-1].cumsum(axis=1) < rng.random(self._labels.shape)[:, None]
        self._labels = below.sum(axis=1, dtype=np.int16)

    def _sweep(self, rng: np.random.Generator) -> None:
        spec, state, many = self.spec, self._state, len(self._labels)
        self._impute(rng)
        parents = rng.integers(many, size=many)
        members = self._labels[parents, None] == np.arange(spec.components)[:, None]
        counts = members.sum(axis=2)
        for values in state.values():
            values[:] = values[parents]
        if "weights" in self.owned:
            masses = rng.gamma(self._constants["weights"][0] + counts) + 1e-300
            state["weights"][:] = masses / masses.sum(axis=1, keepdims=True)
        if "mu" in self.owned:
            self._draw_means(rng, counts, members @ spec.y)
        if "precision" in self.owned and spec.noise and (prior := spec.noise.as_gamma()):
            squares = (members * (spec.y - state["mu"][..., None]) ** 2).sum(axis=2)
            if not spec.noise.prior.shape:
                counts, squares = (x.sum(axis=1, keepdims=True) for x in (counts, squares))
            state["sigma"][:] = np.sqrt(
                (prior[1] + 0.5 * squares) / rng.gamma(prior[0] + 0.5 * counts)
            )

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        rng, out = self.generator(), np.ones((draws, self.width))
        for row in out:
            for _ in range(thin):
                self._sweep(rng)
            row[: len(self.packing.labels)] = np.concatenate([x[0] for x in self._state.values()])
        if self.extras.labels:
            out[:, len(self.packing.labels) : -1] = out[:, self.packing.span("sigma")] ** -2.0
        self._sweeps += draws * thin
        if tuning:
            self._sums[:], self._sweeps = 0.0, 0
        return out

    def observe(self, rng: np.random.Generator) -> np.ndarray:
        """Record the state that was loaded as a draw, with labels drawn for it."""
        self._impute(rng)
        self._sweeps += 1
        return super().observe(rng)

    def latent(self) -> Labelled:
        """The imputed labels."""
        return {"z": (("imputation", "observation"), self._labels)}

    def averages(self) -> Labelled:
        """The membership probabilities."""
        return {"membership": (("observation", "component"), self._sums.T / max(self._sweeps, 1))}
