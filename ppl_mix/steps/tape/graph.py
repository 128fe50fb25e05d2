"""A PyMC graph on a tape: its variables, and the terms of its log density."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from ppl_mix.steps.engine import Values
from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.named_dims import has_dims, law_of
from ppl_mix.steps.points import Points, uncompiled
from ppl_mix.steps.tape.cells import LARGEST, Cells, Tape
from ppl_mix.steps.tape.recorder import Recorder, Varying
from ppl_mix.steps.tape.terms import split_terms

_EDGE = 0.3  # the width s of a window's edge, in radians
# The distributions that take no negative value.
COUNTS = (
    pm.Poisson,
    pm.NegativeBinomial,
    pm.Geometric,
    pm.Binomial,
    pm.BetaBinomial,
    pm.Multinomial,
)


@dataclass(frozen=True)
class Variable:
    """A free variable. Its `inputs` are on PyMC's unconstrained scale, and `values` on its own."""

    name: str
    key: str  # in PyMC's points
    inputs: Cells
    values: Cells
    start: np.ndarray  # of the inputs
    has_initval: bool
    transform: str | None
    discrete: bool
    is_label: bool  # a discrete variable whose values are in no useful order, unlike a count's


class RecordedGraph:
    """The inputs are the first cells of the tape, in the order of the graph's free variables."""

    def __init__(self, graph: pm.Model, sparse: bool = False) -> None:
        self.graph, self.tape = graph, Tape(sparse)
        self._recorder = recorder = Recorder(self.tape, graph.check_bounds)
        with uncompiled():
            point, densities = graph.initial_point(random_seed=0), graph.logp(sum=False)
            for value in graph.value_vars:
                limit = np.full(point[value.name].shape, LARGEST)
                recorder.known[value] = Varying(self.tape.inputs(-limit, limit))
            self.size = self.tape.size
            for each in graph.observed_RVs:
                recorder.outcomes.add(graph.rvs_to_values[each])
                recorder.known[each] = recorder.follow([graph.rvs_to_values[each]])[0]
            self.variables = {each.name: self._variable(each, point) for each in graph.free_RVs}
            named = graph.free_RVs + graph.observed_RVs + graph.potentials
            self._parts = {x.name: self.cells(y) for x, y in zip(named, densities, strict=True)}
        self.named = list(self._parts)
        self.observed = [np.asarray(recorder.known[each], float) for each in graph.observed_RVs]
        self.start = np.zeros(self.size)
        self.discrete, self.is_label = np.zeros((2, self.size), bool)
        for each in self.variables.values():
            self.start[each.inputs], self.discrete[each.inputs] = each.start, each.discrete
            self.is_label[each.inputs] = each.is_label

    def cells(self, output: Any) -> Cells:
        """Record any expression in the graph's variables."""
        return self._recorder.cells(self._recorder.follow([output])[0])

    def _support(self, variable: Any) -> tuple[Any, Any, bool]:
        """The least and greatest values of a discrete variable, and whether it is a label."""
        (kind, given), tape = law_of(variable), self.tape
        if isinstance(kind, pm.Bernoulli):
            return 0, 1, True
        if isinstance(kind, pm.Categorical):
            return 0, self.cells(given[0]).shape[-1] - 1, True
        if isinstance(kind, pm.DiscreteUniform):
            lower, upper = map(self.cells, given)
            fixed = tape.is_constant(lower).all() and tape.is_constant(upper).all()
            return tape.low[lower], tape.high[upper], bool(fixed)
        if isinstance(kind, pm.Binomial):
            return 0, tape.high[self.cells(given[0])], False
        return 0 if isinstance(kind, COUNTS) else -LARGEST, LARGEST, False

    def _variable(self, variable: Any, point: dict[str, np.ndarray]) -> Variable:
        graph, known = self.graph, self._recorder.known
        value, transform = graph.rvs_to_values[variable], graph.rvs_to_transforms[variable]
        inputs, discrete, is_label = known[value].cells, "float" not in value.dtype, False
        if discrete:
            self.tape.low[inputs], self.tape.high[inputs], is_label = self._support(variable)
        own = transform.backward(value, *variable.owner.inputs) if transform else value
        values = self.cells(own.transpose(*variable.dims) if has_dims(variable) else own)
        known[variable] = Varying(values)
        return Variable(
            name=variable.name,
            key=value.name,
            inputs=inputs,
            values=values,
            start=point[value.name],
            has_initval=graph.rvs_to_initial_values[variable] is not None,
            transform=transform and getattr(transform, "name", "other"),
            discrete=discrete,
            is_label=is_label,
        )

    def inputs(self, names: Collection[str]) -> Cells:
        """The input cells of some variables, in the graph's order."""
        chosen = [each.inputs.ravel() for name, each in self.variables.items() if name in names]
        return np.concatenate([np.zeros(0, np.int32), *chosen])

    @property
    def shapes(self) -> Values:
        """Arrays with the shapes of the free variables."""
        return {name: each.values for name, each in self.variables.items()}

    @cached_property
    def _points(self) -> Points:
        with uncompiled():
            (points := Points(self.graph)).compile()
        return points

    def unconstrained(self, values: Values) -> np.ndarray:
        """The inputs at which the free variables have these values."""
        point = self._points.to_point(values)
        return np.concatenate(
            [np.ravel(point[x.key]) for x in self.variables.values()], dtype=float
        )

    def densities(self, names: Collection[str]) -> Cells:
        """The cells of some variables' log densities."""
        return np.concatenate([np.zeros(0, np.int32), *(self._parts[x].ravel() for x in names)])

    def terms(self, without: Collection[str] = (), whole: bool = False) -> tuple[Cells, np.ndarray]:
        """The terms of the log density and their weights, `without` some variables' priors.

        Each element's density is taken apart into its summands, unless it is to stay `whole`.
        """
        parts = self.densities([x for x in self.named if x not in without])
        return (parts, np.ones(parts.size)) if whole else split_terms(self.tape, parts)

    def angles(self, names: Collection[str]) -> Cells:
        """The inputs of those of the named variables whose values PyMC wraps around a circle."""
        return self.inputs([x for x in names if self.variables[x].transform == "circular"])

    def windows(self, names: Collection[str]) -> tuple[Cells, np.ndarray]:
        """Return terms and weights that keep these variables' angles to one turn.

        An angle's density repeats along the line. Its window is expit((x + pi) / s) less
        expit((x - pi) / s), which adds up to 1 over all turns and so keeps every integral.
        """
        tape, angles = self.tape, self.angles(names)
        scaled = tape.record(ops.MULTIPLY, angles, tape.constant([[1.0 / _EDGE], [-1.0 / _EDGE]]))
        beyond = tape.record(ops.SUBTRACT, scaled, tape.constant(np.pi / _EDGE))
        return tape.record(ops.SOFTPLUS, beyond).ravel(), np.full(beyond.size, -1.0)

    def impossible(self, inputs: np.ndarray) -> list[str]:
        """Name the variables whose log density is not finite at these inputs."""
        point = {x.key: inputs[x.inputs].astype(x.start.dtype) for x in self.variables.values()}
        with uncompiled(), np.errstate(all="ignore"):
            found = self.graph.compile_logp(sum=False)(point)
        return [
            name for name, x in zip(self._parts, found, strict=True) if not np.isfinite(x).all()
        ]
