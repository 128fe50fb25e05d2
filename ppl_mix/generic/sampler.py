"""An engine that only holds a graph's values, which NUTS or PyMC's steps move.

It also serves ``"mh"`` on a graph that no tape can hold, such as one that calls a Python function.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from ppl_mix.errors import InputError
from ppl_mix.steps.engine import Engine, Values
from ppl_mix.steps.groups.stuck import blocked_tails
from ppl_mix.steps.points import Points, jittered
from ppl_mix.steps.variables import packing_of
from ppl_mix.steps.walk import FUNNEL_ADVICE


class GraphEngine(Engine):
    """It owns no variable, so `fit` compounds it with steps for them all."""

    move = "random_walk"

    def __init__(self, graph: pm.Model, points: Points, density: Any) -> None:
        self.points, self._point = points, points.initial
        self._density = density
        if not np.isfinite(self._density(self._point)):
            raise InputError("The model's log density is not finite at its starting point.")
        self._values = points.to_values(self._point)
        self.packing = packing_of(graph, self._values, list(self._values))
        self._continuous = [each.name for each in graph.continuous_value_vars]
        size = sum(self._point[name].size for name in self._continuous)
        self.owned, self.stream, self.cost = [], np.zeros(1, np.uint64), 0.0
        self.thin = int(np.clip(size, 1, 50))
        self.tune = max(500, 10 * size)

    def start(self, rng: np.random.Generator) -> Values:
        """Scatter the continuous variables around PyMC's starting point."""
        return self.points.to_values(jittered(rng, self._point, self._continuous, self._density))

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        self._values = values

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        return self._values

    def doubts(self, engines: Sequence[Any], draws: np.ndarray) -> list[str]:
        """Check that a walk moves in the tails too."""
        return blocked_tails(self.packing.labels, draws, FUNNEL_ADVICE)

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """The state as it is, with no acceptance rate."""
        return np.tile(np.r_[self.packing.flatten(self._values), np.nan], (draws, 1))
