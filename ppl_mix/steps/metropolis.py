"""Adaptive Metropolis as a PyMC step method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars

from ppl_mix.errors import InputError, listing
from ppl_mix.numerics.metropolis import Walk, decide, new_walk, propose
from ppl_mix.numerics.random import new_stream
from ppl_mix.steps.adapting import AdaptingStep
from ppl_mix.steps.points import compile_function
from ppl_mix.steps.variables import Block, on_vectors


@dataclass_state
class _WalkState(StepMethodState):
    tune: bool
    walk: Walk


class AdaptiveMetropolis(AdaptingStep):
    """A random-walk Metropolis step that learns the scale and covariance of its target.

    It aims to accept 0.234 of its proposals, or 0.44 in one dimension, and stops adapting when
    tuning ends. Give it at least 200 steps of tuning for each dimension.

    Parameters
    ----------
    vars : list, optional
        The continuous variables to update together. By default all of the model's.
    model : pymc.Model, optional
        By default the model in context.
    rng : numpy.random.Generator or int, optional
        ``pm.sample`` replaces it with one for each chain.

    Examples
    --------
    >>> import pymc as pm
    >>> import ppl_mix
    >>> with pm.Model():
    ...     x = pm.Normal("x", 3, 0.1)
    ...     idata = pm.sample(step=ppl_mix.AdaptiveMetropolis([x]), cores=1, progressbar=False)
    >>> round(float(idata.posterior["x"].mean()), 1)
    3.0
    """

    name = "adaptive_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accepted": (bool, []),
        "scaling": (np.float64, []),
    }
    _state_class = _WalkState

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        rng: np.random.Generator | int | None = None,
    ) -> None:
        graph = pm.modelcontext(model)
        chosen = graph.continuous_value_vars if vars is None else vars
        self.vars = get_value_vars_from_user_vars(chosen, graph)
        if discrete := [each.name for each in self.vars if each in graph.discrete_value_vars]:
            raise InputError(f"AdaptiveMetropolis cannot update the discrete {listing(discrete)}.")
        point = graph.initial_point(random_seed=0)
        self._own = Block(self.vars, point)
        self._rest = Block([each for each in graph.value_vars if each not in self.vars], point)
        (density,) = on_vectors([graph.logp()], self._own, self._rest)
        self._density = compile_function([self._own.tensor, self._rest.tensor], density)
        self.rng, self.tune = np.random.default_rng(rng), True
        self._latest = b"", 0.0
        self.reset_tuning()

    def __new__(cls, vars: Sequence[Any] | None = None, **options: Any) -> "AdaptiveMetropolis":
        """PyMC's base class does not take None for the variables."""
        return super().__new__(cls, *(() if vars is None else (vars,)), **options)

    def reset_tuning(self) -> None:
        """Forget what an earlier chain learned."""
        self.walk = new_walk(int(self._own.ends[-1]))

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        """Propose one move, and accept or refuse it."""
        now, rest, stream = self._own.pack(point), self._rest.pack(point), new_stream(self.rng)
        known = self._latest[0] == now.tobytes() + rest.tobytes()
        current, new = self._latest[1] if known else float(self._density(now, rest)), now.copy()
        propose(stream, self.walk, now, new, self.tune)
        proposed = float(self._density(new, rest))
        accepted = decide(stream, self.walk, now, new, proposed - current, self.tune)
        self._latest = now.tobytes() + rest.tobytes(), proposed if accepted else current
        stats = {"accepted": accepted, "scaling": np.exp(self.walk.tuner[0])}
        return point | self._own.unpack(now) if accepted else point, [stats]
