"""Between PyMC's points, which hold transformed values, and values on their own scales."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace

from ppl_mix.steps.engine import Values


def compile_function(inputs: list[Any], outputs: Any) -> Any:
    """A PyTensor function of arrays that are known to have the right types."""
    function = pm.pytensorf.compile(inputs, outputs, on_unused_input="ignore")
    function.trust_input = True
    return function


class Points:
    """The transforms of a graph's free variables, compiled when first used."""

    def __init__(self, graph: pm.Model) -> None:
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
        _ = self._backward, self._forward

    def to_values(self, point: dict[str, np.ndarray]) -> Values:
        """The free variables at a point."""
        arrays = [np.asarray(point[each.name], each.dtype) for each in self.value_variables]
        return {k: np.array(v) for k, v in zip(self.keys, self._backward(*arrays), strict=True)}

    def to_point(self, values: Values) -> dict[str, np.ndarray]:
        """The point at which the free variables have these values."""
        arrays = [np.asarray(values[each.name], each.dtype, order="C") for each in self.variables]
        return dict(zip(self.keys.values(), self._forward(*arrays), strict=True))
