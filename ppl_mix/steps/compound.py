"""An engine together with PyMC's own steps, for the variables that the kernels leave."""

import numpy as np
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import CompoundStep

from ppl_mix.steps.engine import Engine, Labelled, Values
from ppl_mix.steps.kernel_step import KernelStep


class GenericSteps:
    """PyMC's choice of steps for what a kernel step leaves, compiled once for all chains."""

    def __init__(self, step: KernelStep) -> None:
        self.points = step.points
        point = step.graph.initial_point(random_seed=0)
        _, selected = assign_step_methods(step.graph, step)
        steps = instantiate_steppers(step.graph, [], selected, initial_point=point)
        self.step = CompoundStep(steps if isinstance(steps, list) else [steps])
        self.fresh = self.step.sampling_state
        self.start = self.points.to_values(point)
        self.points.compile()


class CompoundEngine(Engine):
    """Alternates a sweep of the kernels with the generic steps. Chains must take turns."""

    def __init__(self, inner: Engine, generic: GenericSteps) -> None:
        self.inner, self.generic = inner, generic
        self.layout, self.stream, self.thin = inner.layout, inner.stream, inner.thin
        self.owned, self.cost = list(generic.start), inner.cost + 2e6
        self._values = dict(generic.start)
        self._state, self.move = generic.fresh, inner.move

    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values, where they are known to suit the priors."""
        step = self.generic.step
        step.sampling_state = self.generic.fresh
        if hasattr(step, "setup_chain"):
            step.setup_chain(rng.spawn(1)[0], self.tune, 0)
        else:
            step.set_rng(rng.spawn(1)[0])
        self._state = step.sampling_state
        return self.generic.start | self._owned(self.inner.start(rng))

    def _owned(self, values: Values) -> Values:
        return {name: values[name] for name in self.inner.owned}

    def load(self, values: Values) -> None:
        """Take the graph's free variables as the state."""
        self._values = values
        self.inner.load(values)

    def values(self) -> Values:
        """The state, as the graph's free variables."""
        return self._values | self._owned(self.inner.values())

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the population parameters, then the acceptance rate."""
        step, points = self.generic.step, self.generic.points
        step.sampling_state = self._state
        if not tuning:
            step.stop_tuning()
        out = np.empty((draws, len(self.layout.labels) + 1))
        for sweep in range(draws * thin):
            point, _ = step.step(points.to_point(self.values()))
            self.load({name: value.copy() for name, value in points.to_values(point).items()})
            out[sweep // thin] = self.inner.run(1, 1, tuning)[0]
        self._state = step.sampling_state
        return out

    def latent(self) -> Labelled:
        """The current values of the per-subject variables."""
        return self.inner.latent()

    def averages(self) -> Labelled:
        """Means over all sweeps since tuning ended."""
        return self.inner.averages()
