"""The engine of the responder models."""

import numpy as np
from scipy.special import expit, logit

from ppl_mix.data.packing import Packing
from ppl_mix.responder.arrays import kernel_data, kernel_ising, kernel_priors
from ppl_mix.responder.kernels import sweep
from ppl_mix.responder.kernels.chain import (
    NOISE,
    SPREAD,
    Chain,
    new_population,
    new_state,
    new_tuning,
    new_work,
)
from ppl_mix.responder.kernels.scratch import new_scratch
from ppl_mix.responder.spec import ResponderSpec
from ppl_mix.responder.start import starting_values
from ppl_mix.steps.engine import Engine, Labelled, Values, refuse_entangled


def latent_variables(spec: ResponderSpec, parameters: Values, held: Values) -> Labelled:
    """Express the arrays [..., subject, :] that the kernels hold as the graph's, with nu."""
    pair, effects = ("subject", "subset"), ("subject", spec.dims["Sigma"][0])
    latent: Labelled = {
        "z": (pair, held["z"].astype(np.int8)),
        "nu": (effects, held["nu"].astype(np.float32)),
        "u": (effects, (held["nu"] + spec.mean_baseline(parameters["beta"])).astype(np.float32)),
    }
    if spec.options.additive:
        size = held["deviation"] + spec.mean_size(parameters["tau"])
        latent["size"] = pair, size.astype(np.float32)
    if spec.options.well_effect:
        latent["w"] = ("subject", "well"), held["w"].astype(np.float32)
    return latent


class ResponderEngine(Engine):
    """One chain of a responder model.

    `released` names variables to leave to another step, and `classical` chooses the plain
    random-walk scheme.
    """

    has_probabilities = True

    def __init__(self, spec: ResponderSpec, released: set[str], *, classical: bool = False) -> None:
        refuse_entangled(released, [*spec.latent, "count"])
        self.spec, self.classical = spec, classical
        data, ising = kernel_data(spec), kernel_ising(spec)
        priors, owned = kernel_priors(spec, ising, released)
        state, tuning = new_state(data, ising), new_tuning(data)
        population = new_population(data, priors, ising)
        self.stream = np.zeros(1, np.uint64)
        work, scratch = new_work(data), new_scratch(*spec.coded.shape, *data.design.shape[1:3])
        self.chain = Chain(
            data, priors, ising, state, population, tuning, work, scratch, self.stream
        )
        self.owned = owned + spec.latent
        self.adapted = (population.tuner, population.metric, population.gradient_squares, *tuning)
        per_well = 40 * (
            1 + 2 * data.overdispersed + 2 * data.additive + 2 * spec.options.well_effect
        )
        self.cost = 3000 * len(state.z) + per_well * data.counts.size
        if classical:
            self.thin, self.move, self.cost = 10, "random_walk", 0.7 * self.cost

        self.packing = Packing(spec.coords)
        effects = len(state.nu)
        nonzero = np.eye(effects) if spec.covariance.diagonal else np.ones((effects, effects))
        for name, dims in spec.dims.items():
            self.packing.add(name, dims, nonzero if name == "Sigma" else None)
        state.theta[:] = np.arange(state.theta.size)
        self.extras = Packing(spec.coords)
        others = spec.covariance.values(state.covariance.matrix, state.covariance.mixing)
        for name in (x for x in others if x != "Sigma"):
            self.extras.add(name, spec.dims["Sigma"][:1])
        places = self.packing.flatten(self.views()), self.extras.flatten(others)
        self.kept_places = np.concatenate(places).astype(np.int64)
        state.theta[:] = 0.0
        state.scales[:] = 1.0
        self._sums, self._sweeps = np.zeros((4, *state.z.shape)), 0

    def views(self) -> Values:
        """The population parameters as views of the state, with pi on the logit scale."""
        state, columns = self.chain.state, self.chain.data.baseline_columns
        subsets = len(state.z)
        views = {
            "beta": state.coefficients[:, :columns],
            "tau": state.coefficients[:, columns:],
            "Sigma": state.covariance.matrix,
            "spread": state.scales[SPREAD],
            "sigma": state.scales[NOISE],
            "eta": state.ising_parameters[:subsets],
            "gamma": state.ising_parameters[subsets:-1]
            if self.spec.options.pairwise
            else state.ising_parameters[subsets, ...],
            "pi": state.ising_parameters[-1, ...],
        }
        return {name: views[name] for name in self.spec.dims}

    def set_parameters(self, values: Values) -> None:
        """Set the population parameters, and leave the latent variables as they are."""
        for name, view in self.views().items():
            view[...] = logit(values[name]) if name == "pi" else values[name]

    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values for the graph's free variables."""
        return starting_values(self.spec, rng)

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        spec, state = self.spec, self.chain.state
        self.set_parameters(values | {"Sigma": spec.covariance.matrix(values)})
        state.covariance.mixing[:] = values.get("Sigma_mixing", 1.0)
        state.nu[:] = (values["u"] - spec.mean_baseline(values["beta"])).T
        state.z[:] = values["z"].T
        if spec.options.additive:
            state.size[:] = (values["size"] - spec.mean_size(values["tau"])).T
        if spec.options.well_effect:
            state.w[:] = values["w"].T

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        spec, state = self.spec, self.chain.state
        values = {name: view.copy() for name, view in self.views().items()}
        values |= spec.covariance.values(values.pop("Sigma"), state.covariance.mixing)
        if "pi" in values:
            values["pi"] = np.clip(expit(values["pi"]), 1e-300, 1.0 - 1e-16)
        values["u"] = state.nu.T + spec.mean_baseline(values["beta"])
        values["z"] = (state.z[0] if spec.options.by_subject else state.z.T).astype(np.int64)
        if spec.options.additive:
            values["size"] = state.size.T + spec.mean_size(values["tau"])
        if spec.options.well_effect:
            values["w"] = state.w.T.copy()
        return values

    def _fill(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        sweep.run(self.chain, self.classical, tuning, thin, self.kept_places, out, self._sums)

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        out = np.empty((draws, self.width))
        self._fill(out, thin, tuning)
        self._sweeps += draws * thin
        if tuning:
            self._sums[:], self._sweeps = 0.0, 0
        return self.publish(out)

    def publish(self, rows: np.ndarray) -> np.ndarray:
        """Rows of the kernels' parameters, with pi taken off the logit scale."""
        if "pi" in self.spec.dims:
            rows[:, self.packing.places["pi"]] = expit(rows[:, self.packing.places["pi"]])
        return rows

    def add_to_averages(self, any_response: np.ndarray) -> None:
        """Count the present state, as a sweep would."""
        nu, sums = self.chain.state.nu, self._sums
        sums[0] += self.chain.work.probability
        sums[1:3, : len(nu)] += nu, nu**2
        sums[3, 0] += any_response
        self._sweeps += 1

    def latent(self) -> Labelled:
        """Return the current values of the per-subject variables."""
        state = self.chain.state
        held = {"z": state.z.T, "nu": state.nu.T, "deviation": state.size.T, "w": state.w.T}
        return latent_variables(self.spec, self.views(), held)

    def averages(self) -> Labelled:
        """Means over all sweeps since tuning ended."""
        means, effects = self._sums / max(self._sweeps, 1), len(self.chain.state.nu)
        dims = ("subject", self.spec.dims["Sigma"][0])
        return {
            "prob": (("subject", "subset"), means[0].T),
            "prob_any": (("subject",), means[3, 0]),
            "random_effect": (dims, means[1, :effects].T),
            "random_effect_square": (dims, means[2, :effects].T),
        }
