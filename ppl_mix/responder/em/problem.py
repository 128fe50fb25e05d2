"""A responder model's likelihood, as a problem for the EM loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ppl_mix.errors import InputError, check_choice
from ppl_mix.lazy import pm
from ppl_mix.responder.em.draws import EStep, ImportanceSampler, NestedSampler, SiteSampler
from ppl_mix.responder.em.integral import Integral
from ppl_mix.responder.em.m_step import MStep, ising_moments
from ppl_mix.responder.em.pseudo_likelihood import (
    COUPLING_BOUND,
    FIELD_BOUND,
    PseudoLikelihood,
)
from ppl_mix.responder.kernels.e_step import Draws
from ppl_mix.responder.sampler import ResponderEngine, latent_variables
from ppl_mix.responder.spec import ResponderSpec, detection_limits
from ppl_mix.responder.start import starting_values
from ppl_mix.steps.covariance import covariance_variables
from ppl_mix.steps.em import BURN_IN, GUARD_SD, Expectation, Problem, combine_replicates
from ppl_mix.steps.engine import Labelled, Values
from ppl_mix.steps.expansion import covariance_edge, covariance_stride, entries, moved_covariance

_BOUNDS = {
    "eta": (-FIELD_BOUND, FIELD_BOUND),
    "gamma": (-COUPLING_BOUND, COUPLING_BOUND),
    "pi": (1e-4, 1.0 - 1e-4),
    "spread": (0.05, 5.0),
    "sigma": (0.01, 3.0),
}
_VAGUE = {"eta": 1.2, "gamma": 1.2, "tau": 0.3, "spread": 0.4}
_LEAST_TAU = 1e-3
_SELECTIONS = range(BURN_IN // 2, BURN_IN + 26, 8)  # the iterations that choose sparse couplings
_MOST_PARAMETERS = 2500
_KEPT_DRAWS, _KEPT_VALUES = 400, 2 * 10**7
_FORGETTING = 0.8


def _choose_e_step(engine: ResponderEngine, method: str, e_step: str | None) -> EStep:
    options = engine.spec.options
    check_choice("e_step", e_step, ["collapsed", "conditional", None])
    if e_step and options.by_subject:
        raise InputError("e_step is an option of level='subset', not of level='subject'.")
    if options.by_subject and not options.additive:
        return ImportanceSampler(engine) if method == "sem" else NestedSampler(engine)
    return SiteSampler(engine, e_step == "conditional")


class ResponderProblem(Problem):
    """Stochastic or Monte Carlo EM for a responder model."""

    def __init__(
        self,
        spec: ResponderSpec,
        method: str,
        *,
        e_step: str | None = None,
        covariance_update: str = "second_moments",
    ) -> None:
        check_choice("covariance_update", covariance_update, ["second_moments", "posterior_means"])
        self.spec, self.engine = spec, ResponderEngine(spec, set())
        self.packing, self.stream = self.engine.packing, self.engine.stream
        self.e_step = _choose_e_step(self.engine, method, e_step)
        self.accelerated = covariance_update == "second_moments"
        self.observations = len(spec.coded.subjects)
        self.owned = [*spec.priors, *covariance_variables(spec.covariance), *spec.latent]
        self._start = starting_values(spec)
        self.load(self._start)
        self._set_bounds()
        if self.estimated.sum() > _MOST_PARAMETERS:
            raise InputError(
                f"This model has {self.estimated.sum()} parameters, and EM takes "
                f"{_MOST_PARAMETERS}. Use random='independent', and coupling='shared' or 'sparse'."
            )
        self._scorer = ResponderEngine(spec, set())
        self.m_step = MStep(self._scorer, self.estimated, self.accelerated)
        self.cost = self.e_step.cost + 0.1 * self.engine.cost + 3 * self.m_step.tally.mean.size
        self.adapted = (self.estimated, *self.e_step.adapted)
        self._sums: dict[str, np.ndarray] = {}
        self._kept: dict[str, np.ndarray] = {}

    def _set_bounds(self) -> None:
        """Bounds for what can run off to infinity or zero, and the guard."""
        self.set_limits()
        places, coded = self.packing.places, self.spec.coded
        for name in places.keys() & _BOUNDS.keys():
            self.lower[places[name]], self.upper[places[name]] = _BOUNDS[name]
            self.positive[places[name]] = name in ("spread", "sigma")
            self.proportion[places[name]] = name == "pi"
        self.positive[np.diag(places["Sigma"])] = True
        least = detection_limits(coded) if self.spec.options.additive else _LEAST_TAU
        self.lower[places["tau"][:, self.spec.main_term]] = least
        self.guard_centre = self.theta.copy()
        self._squares = {
            name: x.T @ x / len(x)
            for name, x in [("beta", coded.baseline), ("tau", coded.response)]
        }
        for name, squares in self._squares.items():
            self.guard += [(row, squares / GUARD_SD**2) for row in places[name]]
        for name in ("spread", "sigma"):
            self.guard += [(np.array([k]), np.eye(1) / 25.0) for k in places.get(name, [])]
        if self.spec.options.coupling == "sparse":
            self.estimated[places["gamma"]], self.settled = False, False

    def start(self, rng: np.random.Generator) -> Values:
        """Starting values for the graph's free variables."""
        return self._start

    def load(self, values: Values) -> None:
        """Take the graph's free variables as the iterate and the latent state."""
        if not self.spec.normalised and "eta" not in values:
            values = self.packing.unflatten(self.theta) | values
        self.engine.load(values)
        self.theta = self.packing.flatten(values | {"Sigma": self.spec.covariance.matrix(values)})

    def values(self) -> Values:
        """The iterate and a draw of the latent variables, as the graph's free variables."""
        self._set_parameters(self.engine)
        return self.engine.values()

    def _set_parameters(self, engine: ResponderEngine) -> None:
        engine.set_parameters(self.packing.unflatten(self.theta))

    def _sampled(self, size: int, iteration: int) -> Iterator[Draws]:
        """The E-step's batches, of which some unweighted draws are kept on the way."""
        rng = self.generator()
        wanted = size if not self.spec.normalised else _KEPT_DRAWS
        share = min(min(wanted, _KEPT_VALUES / self.engine.chain.state.z.size) / size, 1.0)
        kept: list[list[np.ndarray]] = []
        for draws in self.e_step.batches(size, iteration, rng):
            count = int(np.ceil(share * len(draws.nu)))
            if self.e_step.by_class:
                points = (np.arange(count)[:, None] + rng.random(self.observations)) / count
                picks = (np.cumsum(draws.weight, axis=0)[:-1, None] < points).sum(axis=0)
                # These draws are sorted by class, which must not line up across subjects.
                picks = rng.permuted(picks, axis=0)
                kept.append([np.take_along_axis(x, picks[:, None], 0) for x in draws[:2]])
            else:
                picks = ((np.arange(count) + rng.random()) / count * len(draws.nu)).astype(int)
                kept.append([x[picks] for x in draws[:4] if x.size])
            yield draws
        parts = [np.concatenate(each).mT for each in zip(*kept, strict=True)]
        self._kept = dict(zip(("nu", "z", "deviation", "w"), parts, strict=False))

    def expect(self, size: int, iteration: int) -> Expectation:
        """The E-step at the current iterate, from about `size` draws."""
        subsets = len(self.spec.coded.subsets)
        if self.spec.options.coupling == "sparse" and iteration in _SELECTIONS:
            self._set_parameters(self.engine)
            for _ in self._sampled(max(size, 50), iteration):
                pass
            drawn, places = self._kept["z"].reshape(-1, subsets), self.packing.places["gamma"]
            pseudo = PseudoLikelihood(drawn, self.observations, self.spec.options.zero_inflated)
            self.estimated[places] = pseudo.select()
            self.theta[places] *= self.estimated[places]
            self.m_step = MStep(self._scorer, self.estimated, self.accelerated)
            self.settled = iteration == _SELECTIONS[-1]
        for engine in (self.engine, self._scorer):
            self._set_parameters(engine)
        self.m_step.gather(self._sampled(size, iteration), self.detail(size, self.observations))
        state, mean = self.engine.chain.state, self.m_step.mean
        rows = self.m_step.rows
        state.nu[:], state.z[:] = self._kept["nu"][-1].T, self._kept["z"][-1].T
        if "deviation" in self._kept:
            state.size[:] = self._kept["deviation"][-1].T
        if "w" in self._kept:
            state.w[:] = self._kept["w"][-1].T
        a, b = entries(state.covariance.matrix, len(rows["products"]))
        latest = {name: mean[rows[name]] for name in ("one", "any", "z", "nu")}
        latest["squares"] = mean[rows["products"][a == b]]
        for name, value in latest.items():
            self._sums[name] = _FORGETTING * self._sums.get(name, 0.0) + size * value
        return self.m_step.expectation(self._kept["z"].reshape(-1, subsets))

    def stride(self, step: np.ndarray) -> float:
        """Measure a step's length. A length above 1 is too long to trust."""
        now, steps = self.packing.unflatten(self.theta), self.packing.unflatten(step)
        lengths = [
            np.sqrt(((steps[name] @ squares) * steps[name]).sum(axis=1).max()) / 0.5
            for name, squares in self._squares.items()
        ]
        lengths.append(
            covariance_stride(now["Sigma"], steps["Sigma"], self.spec.covariance.typical)
        )
        if self.spec.normalised and "eta" in now:
            lengths.append(np.sqrt(self._divergence(steps) / 0.05))
        reach = {"eta": 1.5, "gamma": 1.5, "pi": 0.2, "spread": 0.3, "sigma": 0.1}
        if self.spec.options.coupling == "shared":
            reach["gamma"] /= len(now["eta"]) - 1
        return max(lengths + [np.abs(steps[k]).max() / reach[k] for k in reach if k in steps])

    def _divergence(self, steps: Values) -> float:
        """How far a step takes the Ising law from the present one (Kullback-Leibler)."""
        chain = self.engine.chain
        change = np.r_[steps["eta"], np.ravel(steps.get("gamma", [])), 0.0]
        moments, logs = ising_moments(
            chain.ising, chain.state.ising_parameters + np.outer([0, 1], change)
        )
        return max(logs[1] - logs[0] - moments[0] @ change, 0.0)

    def moved(self, step: np.ndarray) -> np.ndarray:
        """The iterate after a step, kept among the possible values."""
        now, steps = self.packing.unflatten(self.theta), self.packing.unflatten(step)
        new = self.packing.unflatten(super().moved(step))
        new["Sigma"] = moved_covariance(now["Sigma"], steps["Sigma"], self.spec.covariance.typical)
        # EM is slow to leave a class that it has emptied, so no one step may empty it.
        if "pi" in new:
            new["pi"] = np.clip(new["pi"], 0.2 * now["pi"], 1.0 - 0.2 * (1.0 - now["pi"]))
        return self.packing.flatten(new)

    def undetermined(self, errors: np.ndarray) -> np.ndarray:
        """The parameters of the responses whose standard errors span most plausible values."""
        limits = np.full(errors.size, np.inf)
        for name in _VAGUE.keys() & self.packing.places.keys():
            limits[self.packing.places[name]] = _VAGUE[name]
        limits[self.packing.places["tau"]] /= np.sqrt(np.diag(self._squares["tau"]))
        return errors > limits

    def on_edge(self, errors: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The entries of Sigma on its edge, and what to say of them."""
        matrix, errors_of = (self.packing.unflatten(each)["Sigma"] for each in (self.theta, errors))
        names = self.spec.coords[self.spec.dims["Sigma"][0]]
        chosen, messages = covariance_edge(matrix, errors_of, self.spec.covariance.typical, names)
        places = self.packing.places["Sigma"][chosen]
        return np.isin(np.arange(errors.size), places), messages

    def log_likelihood(self) -> tuple[float, float]:
        """The marginal log-likelihood at the iterate, and its Monte Carlo error."""
        self._set_parameters(self.engine)
        integral, rng = Integral(self.engine, self._kept), self.generator()
        pairs = self.engine.chain.state.z.size
        draws = 2 ** int(np.clip(np.log2(10**6 / pairs), 6, 8 if integral.jointly else 10))
        return combine_replicates(lambda: integral(draws, rng), 100 * pairs * draws)

    def log_prior(self, theta: Any) -> Any:
        """The log prior density of theta, a tensor."""
        values = {
            name: theta[at.ravel()].reshape(at.shape) * (at >= 0)
            for name, at in self.packing.places.items()
        }
        parts = [
            pm.logp(p.distribution, values[name]).sum() for name, p in self.spec.priors.items()
        ]
        return sum(parts) + self.spec.covariance.log_prior(values["Sigma"])

    def acceptance_rates(self) -> dict[str, float]:
        """Return the share of proposals that the latest E-step accepted, by kind of move."""
        return self.e_step.rates

    def latent(self) -> Labelled:
        """Return some draws of the latent variables from the latest E-step."""
        kept = {name: draws[-_KEPT_DRAWS:] for name, draws in self._kept.items()}
        found = latent_variables(self.spec, self.packing.unflatten(self.theta), kept)
        return {name: (("draw", *dims), values) for name, (dims, values) in found.items()}

    def averages(self) -> Labelled:
        """Posterior means of the latent variables over the latest E-steps."""
        means = {name: sums / self._sums["one"] for name, sums in self._sums.items()}
        dims = ("subject", self.spec.dims["Sigma"][0])
        return {
            "prob": (("subject", "subset"), np.clip(means["z"].T, 0.0, 1.0)),
            "prob_any": (("subject",), np.clip(means["any"][0], 0.0, 1.0)),
            "random_effect": (dims, means["nu"].T),
            "random_effect_square": (dims, means["squares"].T),
        }

    def remarks(self) -> list[str]:
        """Return any further warnings about the fit."""
        coded, found = self.spec.coded, self.e_step.remarks()
        if not self.spec.normalised:
            found.append(
                "With so many subsets eta and gamma are set by pseudo-likelihood. Their standard "
                "errors and the log-likelihood are approximate."
            )
        return found + [
            f"The subset {str(coded.subsets[k])!r} has no cells in any well, so the counts say "
            "nothing of its responses."
            for k in np.flatnonzero(np.bincount(coded.subset, coded.count) == 0)
        ]
