"""Convert between PyMC's points, which hold transformed values, and untransformed values."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.lazy import Graph, graph_replace, pm, pytensor
from ppl_mix.steps.engine import Values


def uncompiled() -> AbstractContextManager[Any]:
    """Make a context for functions that are called too few times to repay compiling them."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def compile_function(inputs: list[Any], outputs: Any) -> Any:
    """Compile a PyTensor function that does not check the types of its arguments."""
    function = pm.pytensorf.compile(inputs, outputs, on_unused_input="ignore")
    function.trust_input = True
    return function


def jittered(
    rng: np.random.Generator, point: Values, keys: list[str], density: Callable[[Values], Any]
) -> Values:
    """Scatter some entries of a point, by as much as leaves the log density finite."""
    for width in 0.5 ** np.arange(20):
        moved = {key: point[key] + rng.uniform(-width, width, point[key].shape) for key in keys}
        if np.isfinite(density(point | moved)):
            return point | moved
    return point


class Points:
    """The transforms of a graph's free variables, compiled when first used."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.variables = list(graph.free_RVs)
        self.value_variables = [graph.rvs_to_values[each] for each in self.variables]
        self.keys = {rv.name: graph.rvs_to_values[rv].name for rv in self.variables}

    @cached_property
    def _backward(self) -> Any:
        outputs = self._graph.replace_rvs_by_values(self.variables)
        return compile_function(self.value_variables, outputs)

    @cached_property
    def _forward(self) -> Any:
        inputs = [each.type() for each in self.variables]
        outputs = []
        for variable, value in zip(self.variables, inputs, strict=True):
            transform = self._graph.rvs_to_transforms[variable]
            outputs.append(transform.forward(value, *variable.owner.inputs) if transform else value)
        swaps = dict(zip(self.variables, inputs, strict=True))
        return compile_function(inputs, graph_replace(outputs, swaps, strict=False))

    @cached_property
    def initial(self) -> dict[str, np.ndarray]:
        """The graph's starting point."""
        return dict(self._graph.initial_point(random_seed=0))

    def compile(self) -> None:
        """Compile now, so that worker processes do not each have to."""
        _ = self._backward, self._forward, self.initial

    def to_values(self, point: dict[str, np.ndarray]) -> Values:
        """The free variables at a point."""
        arrays = [np.asarray(point[each.name], each.dtype) for each in self.value_variables]
        return {k: np.array(v) for k, v in zip(self.keys, self._backward(*arrays), strict=True)}

    def to_point(self, values: Values) -> dict[str, np.ndarray]:
        """The point at which the free variables have these values."""
        arrays = [np.asarray(values[each.name], each.dtype, order="C") for each in self.variables]
        return dict(zip(self.keys.values(), self._forward(*arrays), strict=True))

    def within_supports(self, values: Values) -> Values:
        """Complete starting values with PyMC's own, which replace any that a prior rules out."""
        usual = self.to_values(self.initial)
        with np.errstate(all="ignore"):
            point = self.to_point(usual | values)
        allowed = [name for name, key in self.keys.items() if np.isfinite(point[key]).all()]
        return usual | {name: values[name] for name in allowed if name in values}
