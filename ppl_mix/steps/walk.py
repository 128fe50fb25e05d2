"""Adaptive Metropolis for any graph that a tape can hold, as an engine."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_mix.errors import InputError, listing
from ppl_mix.numerics.metropolis import new_walk
from ppl_mix.steps.engine import Engine, Values
from ppl_mix.steps.groups.stuck import blocked_tails
from ppl_mix.steps.kernels.walk import run_walk
from ppl_mix.steps.tape.graph import RecordedGraph
from ppl_mix.steps.tape.layout import Layout, Outputs
from ppl_mix.steps.variables import packing_of

FUNNEL_ADVICE = (
    "That is usual where a standard deviation of latent variables can be near zero. Use 'gibbs' if "
    "they fall into groups, or else write them in the non-centred form."
)
_COUNT_REACH, _TRIED = 3.0, 50


class WalkTarget:
    """What the chains share. The state has the continuous inputs, and then the discrete."""

    def __init__(self, recorded: RecordedGraph) -> None:
        self.recorded, tape = recorded, recorded.tape
        self.order, terms = np.argsort(recorded.discrete, kind="stable"), recorded.terms()
        self.layout = Layout(tape, terms, self.order)
        self._terms = Outputs(tape, terms[0][terms[1] != 0], self.order)
        self._weights = terms[1][terms[1] != 0]
        cells = [each.values.ravel() for each in recorded.variables.values()]
        self.outputs = Outputs(tape, np.concatenate(cells), self.order)
        own = np.flatnonzero(recorded.discrete)
        reach = ~recorded.is_label[own] * (_COUNT_REACH + np.sqrt(np.abs(recorded.start[own])))
        self.ranges = np.column_stack([tape.low[own], tape.high[own], reach])
        if not self.is_possible(recorded.start[self.order]):
            raise InputError(
                "The model's log density is not finite at its starting point, for "
                f"{listing(recorded.impossible(recorded.start))}. Check the data, and give the "
                "variables an initval at which they are possible."
            )

    def is_possible(self, state: np.ndarray) -> bool:
        """Tell whether the density is positive."""
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self._terms(state) @ self._weights))


class WalkEngine(Engine):
    """One chain. It owns all the graph's free variables."""

    move = "random_walk"

    def __init__(self, target: WalkTarget) -> None:
        self.target, recorded = target, target.recorded
        self.owned, self.stream = list(recorded.variables), np.zeros(1, np.uint64)
        self.packing = packing_of(recorded.graph, recorded.shapes, self.owned)
        self._size, self._state = int((~recorded.discrete).sum()), recorded.start[target.order]
        self._machine, self._walk = target.layout.machine(), new_walk(self._size)
        self.thin, self.tune = int(np.clip(5 * self._size, 5, 100)), max(500, 10 * self._size)
        steps = 1 + -(-len(target.ranges) // max(self._size, 1))
        self.cost = steps * (2.0 * target.layout.stage.cost + 500.0) + self._size**2

    def place(self, rng: np.random.Generator) -> None:
        """Scatter the continuous variables around PyMC's starting point."""
        start = self.target.recorded.start[self.target.order]
        for width in [*0.5 ** np.arange(20), 0.0]:
            self._state = start.copy()
            self._state[: self._size] += rng.uniform(-width, width, self._size)
            if self.target.is_possible(self._state):
                break

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        self._state = self.target.recorded.unconstrained(values)[self.target.order]

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        return self.packing.unflatten(self.target.outputs(self._state))

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the variables and the acceptance rate."""
        out, ranges = np.empty((draws, self._state.size + 1)), self.target.ranges
        run_walk(self._machine, self._walk, self.stream, self._state, ranges, thin, tuning, out)
        return np.column_stack([self.target.outputs(out[:, :-1]), out[:, -1]])

    def doubts(self, engines: Sequence[Any], draws: np.ndarray) -> list[str]:
        """Check that the walk moves in the tails too, and that every discrete variable can move."""
        found = blocked_tails(self.packing.labels, draws, FUNNEL_ADVICE)
        for name, variable in self.target.recorded.variables.items():
            still = not np.ptp(draws[..., self.packing.span(name)], axis=1).any()
            several = variable.discrete and variable.inputs.size > 1
            if several and still and self._is_tied(variable.inputs):
                found.append(
                    f"The elements of {name!r} never changed, because none of them can change by "
                    "itself. Use 'gibbs', or write them as one Categorical variable."
                )
        return found

    def _is_tied(self, inputs: np.ndarray) -> bool:
        places = np.flatnonzero(np.isin(self.target.order, inputs))[:_TRIED]
        steps = (np.arange(self._state.size) == places[:, None]) * 1.0
        near, ranges = self._state + np.vstack([steps, -steps]), self.target.ranges
        inside = (near[:, self._size :] >= ranges[:, 0]) & (near[:, self._size :] <= ranges[:, 1])
        near = near[inside.all(axis=1)]
        return bool(near.size) and not any(map(self.target.is_possible, near))
