"""An engine together with generic PyMC steps, for the variables that it does not own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import CompoundStep
from pymc.step_methods.compound import BlockedStep

from ppl_mix.data.packing import Packing
from ppl_mix.steps.engine import Engine, Labelled, Values
from ppl_mix.steps.kernel_step import KernelStep
from ppl_mix.steps.metropolis import AdaptiveMetropolis
from ppl_mix.steps.points import Points
from ppl_mix.steps.variables import packing_of


def _refuse_bad_indices(step: Any) -> None:
    """Make PyMC's Metropolis steps reject a whole number that points outside of an array."""
    for each in getattr(step, "methods", ()):
        _refuse_bad_indices(each)
    if isinstance(step, pm.Metropolis):
        log_ratio = step.delta_logp

        def guarded(*points: np.ndarray) -> Any:
            try:
                return log_ratio(*points)
            except IndexError:
                return np.array(-np.inf)

        step.delta_logp = guarded


class GenericSteps:
    """PyMC steps for the variables that our kernels do not update.

    These are the steps in `given`, and PyMC's own choice for each variable that neither they nor
    `ours` claim. They are compiled once, and the chains take turns to use them.
    """

    def __init__(self, graph: pm.Model, ours: list[BlockedStep], given: list[BlockedStep]) -> None:
        self.graph, self.points = graph, Points(graph)
        point = self.points.initial
        _, selected = assign_step_methods(graph, ours + given)
        steps = instantiate_steppers(graph, list(given), selected, initial_point=point)
        self.step = CompoundStep(steps if isinstance(steps, list) else [steps])
        _refuse_bad_indices(self.step)
        self.fresh = self.step.sampling_state
        self.start = self.points.to_values(point)
        self.points.compile()


class CompoundEngine(Engine):
    """Alternates a sweep of the kernels with the generic steps."""

    threaded = False

    def __init__(self, inner: Engine, generic: GenericSteps) -> None:
        self.inner, self.generic = inner, generic
        self.packing, self.stream, self.move = inner.packing, inner.stream, inner.move
        self.thin, self.tune, self.latent_draws = inner.thin, inner.tune, inner.latent_draws
        self.pilot_draws = inner.pilot_draws
        self.has_probabilities, self.statistics = inner.has_probabilities, inner.statistics
        self.owned, self.cost = list(generic.start), inner.cost + (2e6 if inner.owned else 2e5)
        self._values, self._state = dict(generic.start), generic.fresh
        # Variables that the user added to the graph follow the inner engine's extras.
        known = {*inner.packing.dims, *inner.extras.dims, *inner.latent()}
        added = [name for name in generic.start if name not in known]
        self._added = packing_of(generic.graph, generic.start, added)
        self.extras = Packing({**self._added.coords, **inner.extras.coords})
        for name, dims in (inner.extras.dims | self._added.dims).items():
            self.extras.add(name, dims)

    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values, where they are known to suit the priors."""
        step = self.generic.step
        step.sampling_state = self.generic.fresh
        if hasattr(step, "setup_chain"):
            step.setup_chain(rng.spawn(1)[0], self.tune, 0)
        else:
            step.set_rng(rng.spawn(1)[0])
        self._state, values = step.sampling_state, self.inner.start(rng)
        return self.generic.points.within_supports(values)

    def _owned(self, values: Values) -> Values:
        return {name: values[name] for name in self.inner.owned}

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        self._values = values
        self.inner.load(values)

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        return self._values | self._owned(self.inner.values())

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        step, points = self.generic.step, self.generic.points
        step.sampling_state = self._state
        if not tuning:
            step.stop_tuning()
        out = np.empty((draws, self.width))
        # With no kernel in between, a point can go from step to step as it is.
        sweeps, steps = (thin, 1) if self.inner.owned else (1, thin)
        for sweep in range(draws * sweeps):
            point, accepted = points.to_point(self.values()), 0.0
            for _ in range(steps):
                point, stats = step.step(point)
                accepted += np.mean(stats[0].get("accepted", 1.0)) / steps
            self.load(points.to_values(point))
            row = self.inner.run(1, 1, tuning)[0]
            rate = accepted if np.isnan(row[-1]) else row[-1]
            out[sweep // sweeps] = np.concatenate(
                [row[:-1], self._added.flatten(self._values), [rate]]
            )
        self._state = step.sampling_state
        return out

    def latent(self) -> Labelled:
        """The current values of the per-subject variables."""
        return self.inner.latent()

    def probabilities(self) -> np.ndarray:
        """The probabilities of response whose Monte Carlo error a run must bound."""
        return self.inner.probabilities()

    def weights(self, sweeps: int) -> np.ndarray | int:
        """Over how many states those probabilities are averaged."""
        return self.inner.weights(sweeps)

    def focus_probabilities(self, shortfall: np.ndarray, sweeps: int) -> float:
        """Let the inner engine shift its effort."""
        return self.inner.focus_probabilities(shortfall, sweeps)

    def doubts(self, engines: Sequence[Any], draws: np.ndarray) -> list[str]:
        """The inner engine's own checks."""
        return self.inner.doubts([each.inner for each in engines], draws)

    def joint_draws(self) -> Labelled:
        """The draws that the inner engine has kept."""
        return self.inner.joint_draws()

    def averages(self) -> Labelled:
        """Means over all sweeps since tuning ended."""
        return self.inner.averages()


def with_generic_steps(
    graph: pm.Model, factory: Callable[[], Engine], engines: list[Engine]
) -> list[Engine]:
    """Give the chains generic steps for the variables that their engines do not own."""
    if engines[0].owned:
        generic = GenericSteps(graph, [KernelStep.on(graph, factory)], [])
    else:
        walk = [AdaptiveMetropolis(model=graph)] if graph.continuous_value_vars else []
        generic = GenericSteps(graph, [], walk)
    return [CompoundEngine(engine, generic) for engine in engines]
