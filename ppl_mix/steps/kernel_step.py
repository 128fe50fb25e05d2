"""The PyMC step method that runs an engine."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from ppl_mix.numerics.random import new_stream
from ppl_mix.steps.adapting import AdaptingStep
from ppl_mix.steps.engine import Engine
from ppl_mix.steps.points import Points


@dataclass_state
class _KernelStepState(StepMethodState):
    tune: bool
    started: bool
    adapted: tuple[np.ndarray, ...]


class KernelStep(AdaptingStep):
    """One sweep of compiled moves over the variables that they recognise.

    PyMC assigns its own steps to any others. Made by :func:`ppl_mix.make_step`.
    """

    name = "ppl_mix"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accept": (np.float64, [])}
    _state_class = _KernelStepState

    def __init__(
        self, vars: list[Any], *, new_engine: Callable[[], Engine], model: pm.Model, **_: Any
    ) -> None:
        self.vars = vars
        self.graph = model
        self.new_engine = new_engine
        self.points = Points(model)
        self.rng = np.random.default_rng()
        self.tune = True
        self._engine: Engine | None = None
        self.started = False

    @classmethod
    def on(cls, graph: pm.Model, new_engine: Callable[[], Engine]) -> "KernelStep":
        """The step for the variables that the engine owns."""
        engine = new_engine()
        owned = [graph.rvs_to_values[graph[name]] for name in engine.owned]
        kind = _HamiltonianStep if engine.statistics else cls
        step = kind(owned, new_engine=new_engine, model=graph)
        step._engine = engine  # noqa: SLF001
        return step

    def compile(self) -> None:
        """Compile now, so that worker processes do not each have to."""
        self.points.compile()
        self.engine.load(self.engine.start(np.random.default_rng(0)))
        self.engine.run(0, 1, True)

    @property
    def engine(self) -> Engine:
        """The engine of the chain in progress."""
        if self._engine is None:
            self._engine = self.new_engine()
        return self._engine

    @property
    def adapted(self) -> tuple[np.ndarray, ...]:
        """All that tuning changes."""
        return self.engine.adapted

    @adapted.setter
    def adapted(self, arrays: tuple[np.ndarray, ...]) -> None:
        for own, given in zip(self.engine.adapted, arrays, strict=True):
            own[...] = given

    def __getstate__(self) -> dict[str, Any]:
        # An engine's arrays are views of one another, which pickling would pull apart.
        return self.__dict__ | {"_engine": None, "_saved": deepcopy(self.adapted)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state.pop("_saved")
        self.__dict__.update(state)
        self.adapted = saved

    def reset_tuning(self) -> None:
        """Forget what an earlier chain learned."""
        self._engine, self.started = None, False

    def _from_the_data(self, point: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Give a starting value from the data to each variable that is still at PyMC's default.

        A chain that starts at the centre of the priors can settle in a wrong mode. The graph
        cannot hold better values itself, or PyMC would refuse to copy or transform it.
        """
        points = self.points
        start = points.to_point(points.within_supports(self.engine.start(self.rng)))
        untouched = [key for key in start if np.array_equal(point[key], points.initial[key])]
        return point | {key: start[key].copy() for key in untouched}

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        """Make one draw."""
        if not self.started:
            point, self.started = self._from_the_data(point), True
        engine, values = self.engine, self.points.to_values(point)
        engine.stream[:] = new_stream(self.rng)
        engine.load(values)
        names = [*engine.statistics, "accept"]
        row = engine.run(1, 1, self.tune)[0, -len(names) :]
        stats = {x: self.stats_dtypes_shapes[x][0](y) for x, y in zip(names, row, strict=True)}
        moved = self.points.to_point(values | engine.values())
        owned = {each.name: moved[each.name].copy() for each in self.vars}
        return point | owned, [stats]


class _HamiltonianStep(KernelStep):
    """The same for an engine that reports on its trajectories, as NUTS does."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = KernelStep.stats_dtypes_shapes | {
        "diverging": (bool, []),
        "energy": (np.float64, []),
    }
