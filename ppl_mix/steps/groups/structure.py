"""Divide a graph's variables into parameters and latent variables, and find the groups."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ppl_mix.errors import InputError, counted, listing, suggestion
from ppl_mix.steps.engine import Values
from ppl_mix.steps.kernels.operations import AT_MOST, CONSTANT, FLOOR, LESS
from ppl_mix.steps.tape.cells import Cells, UnrecordableError
from ppl_mix.steps.tape.dependence import find_groups, needed_by, sloped_in
from ppl_mix.steps.tape.elimination import Elimination
from ppl_mix.steps.tape.graph import RecordedGraph, Variable
from ppl_mix.steps.tape.layout import Layout, Outputs
from ppl_mix.steps.variables import LOGARITHMIC

MOST_VARIABLES = 40  # of a group, continuous or discrete
# The patterns of a group's discrete variables that are summed, alone and times its effects.
# The second is for few effects and for more, whose rules are much dearer.
_MOST_PATTERNS, _MOST_PATTERN_EFFECTS, _FEW_EFFECTS = 5000, (1024, 256), 8
_TYPICAL_WINDOW = 16  # of a count
# The most steps and cells that an elimination may record, for few patterns and for many.
_RECORDING = (2000, 3e6), (30_000, 3e7)
_SUMMED_EFFECTS, _FEW_PATTERNS = 4, 16  # of a group: the most for an elimination, and too few
_SHARED_CELL = 6.0  # its time, over that of a step in one lane
_MANY = 30  # elements, which are worth having in the groups even if they make them much larger


class NoGroupsError(Exception):
    """The engine does not apply. The message completes 'because ...'."""


def latent_names(graph: pm.Model, latent: Any) -> list[str]:
    """Check the option `latent`, and return its names in the graph's order."""
    free = [each.name for each in graph.free_RVs]
    if not isinstance(latent, Collection):
        raise InputError(
            f"Name the variables to integrate out: latent=[...], from {listing(free)}. If there "
            "are none, write latent=[]."
        )
    given = [latent] if isinstance(latent, str) else [getattr(x, "name", x) for x in latent]
    if unknown := [name for name in given if name not in free]:
        hint = suggestion(unknown[0], free)
        if unknown[0] in graph.named_vars and graph[unknown[0]] in graph.deterministics:
            sources = set(ancestors([graph[unknown[0]]], blockers=graph.basic_RVs))
            hint = f"It is computed from {listing(x.name for x in graph.free_RVs if x in sources)}."
        raise InputError(f"{unknown[0]!r} is not a free variable of the model. {hint}")
    return [name for name in free if name in given]


def _sizes(recorded: RecordedGraph, needed: np.ndarray, names: list[str]) -> tuple[int, int]:
    """Count the groups, and the continuous or the discrete variables of the largest."""
    if not (inputs := recorded.inputs(names)).size:
        return 0, 0
    group = find_groups(recorded.tape, needed, inputs)[inputs]
    return int(group.max()) + 1, int(np.bincount(2 * group + recorded.discrete[inputs]).max())


def _find_latent(recorded: RecordedGraph, needed: np.ndarray) -> list[str]:
    """Take the discrete variables, and from the largest down all that keep the groups small."""
    chosen = [name for name, each in recorded.variables.items() if each.discrete]
    groups = _sizes(recorded, needed, chosen)[0]
    for each in sorted(recorded.variables.values(), key=lambda each: -each.inputs.size):
        if each.discrete or each.inputs.size < 2:
            continue
        count, largest = _sizes(recorded, needed, [*chosen, each.name])
        # An effect whose prior has unknown parameters would make a funnel among the parameters.
        others = recorded.inputs(recorded.variables.keys() - {each.name})
        is_effect = needed_by(recorded.tape, recorded.densities([each.name]))[others].any()
        comparable = min(each.inputs.size, count) >= groups / 2 or each.inputs.size > _MANY
        if (
            largest <= MOST_VARIABLES
            and count >= 4
            and (comparable or (is_effect and count <= groups))
        ):
            chosen, groups = [*chosen, each.name], count
    return [name for name in recorded.variables if name in chosen]


class Structure:
    """A graph by groups. The density is the likelihood or, with `priors`, the posterior.

    Without `latent`, the latent variables are found too. With `whole_terms`, no part of an
    observation's density is moved among the shared terms, so a group's total is all of its own.
    """

    elimination: Elimination | None = None  # which has summed the labels of the `whole` out

    def __init__(
        self, graph: pm.Model, latent: list[str] | None, priors: bool, whole_terms: bool = False
    ) -> None:
        for sparse in (False, True):
            try:
                self.recorded = recorded = RecordedGraph(graph, sparse)
            except UnrecordableError as error:
                raise NoGroupsError(str(error)) from None
            ignored = [] if priors else [x for x in recorded.variables if x not in (latent or [])]
            terms = recorded.terms(ignored, whole_terms)
            needed = needed_by(recorded.tape, terms[0])
            self.latent = _find_latent(recorded, needed) if latent is None else latent
            groups, largest = _sizes(recorded, needed, self.latent)
            # Products with constant zeros may be all that joins the groups.
            if largest <= MOST_VARIABLES and (groups > 1 or latent == []):
                break
        if largest > MOST_VARIABLES:
            made = "one group" if groups == 1 else "groups"
            raise NoGroupsError(
                f"the elements of {listing(self.latent)} are tied together in {made} of up to "
                f"{largest:,} variables, where at most {MOST_VARIABLES} can be handled"
            )
        self.whole, tape = self, recorded.tape
        # Of the data and all other constants, by which a later change to the graph can be told.
        self.digest = hashlib.sha256(
            tape.low[: tape.size][tape.op[: tape.size] == CONSTANT]
        ).hexdigest()
        self.parameters = [name for name in recorded.variables if name not in self.latent]
        self._lay_out(terms)

    def _lay_out(self, terms: tuple[Cells, np.ndarray]) -> None:
        recorded, self._terms = self.recorded, terms[0]
        self.theta_inputs, inputs = recorded.inputs(self.parameters), recorded.inputs(self.latent)
        discrete = np.flatnonzero(recorded.discrete)
        self.layout = layout = Layout(recorded.tape, terms, self.theta_inputs, inputs, discrete)
        self.groups, self.effects = layout.groups, (layout.effects >= 0).sum(axis=1)
        present = layout.labels >= 0
        self.low = np.where(present, recorded.tape.low[layout.labels], 0.0)
        self.high = np.where(present, recorded.tape.high[layout.labels], 0.0)
        self.is_count = present & ~recorded.is_label[layout.labels]
        self.is_count &= self.high - self.low >= _TYPICAL_WINDOW
        self.places = np.hstack([layout.effects, layout.labels]).T  # [variable, group]
        self.transformed = self.marked(lambda each: each.transform is not None)
        # Logs and log odds have a natural unit, and a boundary at infinity.
        self.bounded = self.marked(lambda each: each.transform in LOGARITHMIC)

    @cached_property
    def patterns(self) -> np.ndarray:
        """About how many patterns each group's discrete variables can take."""
        return np.where(self.is_count, _TYPICAL_WINDOW, self.high - self.low + 1.0).prod(axis=1)

    @cached_property
    def summable(self) -> bool:
        """Whether every group has few enough patterns to sum over all of them."""
        few = (self.patterns <= _MOST_PATTERNS).all()
        most = np.where(self.effects <= _FEW_EFFECTS, *_MOST_PATTERN_EFFECTS)
        return bool(few and (self.patterns * self.effects <= most).all())

    @cached_property
    def marginal(self) -> "Structure":
        """The same density with the labels summed out on the tape, where that pays, or this."""
        layout, most = self.layout, self.effects.max(initial=0)
        if not layout.labels.size or self.is_count.any():
            return self
        if most and (most > _SUMMED_EFFECTS or not self.effects.all()):
            return self
        # Each pattern's own normal is the safer way to integrate, so the saving must be large.
        many = not self.summable or self.patterns.mean() > _FEW_PATTERNS
        if most and not many:
            return self
        most_steps, most_cells = _RECORDING[int(many)]
        if len(layout.program.steps) > most_steps:
            return self
        elimination = Elimination(self.recorded.tape, layout, self.low, self.high)
        if elimination.most_cells > most_cells:
            return self
        marginal = _Marginal(self, elimination)
        if most and marginal.groups != self.groups:
            return self
        cost = _SHARED_CELL * (marginal.layout.shared_steps - layout.shared_steps)
        by_patterns = self.patterns.mean() * layout.group_cost
        return (
            self if self.summable and cost + marginal.layout.group_cost > by_patterns else marginal
        )

    def marked(self, test: Callable[[Variable], bool]) -> np.ndarray:
        """Mark the entries of theta whose variables pass a test."""
        marks = np.zeros(self.recorded.size, bool)
        for each in self.recorded.variables.values():
            marks[each.inputs] = test(each)
        return marks[self.theta_inputs]

    @cached_property
    def has_moving_thresholds(self) -> bool:
        """Whether the density compares something that both the effects and theta change."""
        tape, effects = self.recorded.tape, self.layout.effects
        op = tape.op[: tape.size]
        compares = np.isin(op, [LESS, AT_MOST, FLOOR]) & needed_by(tape, self._terms)
        operands = tape.operands[:2, : tape.size][:, compares]
        by_theta, by_effects = (
            sloped_in(tape, x)[operands] for x in (self.theta_inputs, effects[effects >= 0])
        )
        return bool((by_theta.any(axis=0) & by_effects.any(axis=0)).any())

    def has_slope_in(self, inputs: Cells) -> bool:
        """Tell whether the density has a slope in some of these inputs."""
        return bool(sloped_in(self.recorded.tape, inputs)[self._terms].any())

    def inputs(self, theta: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Join theta and values [..., variable, group] into the inputs of the whole graph."""
        whole, present = np.zeros((*latent.shape[:-2], self.recorded.size)), self.places >= 0
        whole[..., self.theta_inputs], whole[..., self.places[present]] = (
            theta,
            latent[..., present],
        )
        return whole

    def outputs(self, names: Sequence[str], inputs: Cells | None = None) -> Outputs:
        """Make a function from the inputs to the named variables on their own scales, in a row."""
        cells = [self.recorded.variables[name].values.ravel() for name in names]
        inputs = np.arange(self.recorded.size) if inputs is None else inputs
        return Outputs(self.recorded.tape, np.concatenate([inputs[:0], *cells]), inputs)

    def named(self, names: Sequence[str], rows: np.ndarray, kind: Any = None) -> Values:
        """Split such rows into the variables, each of its own type unless a `kind` is given."""
        found, first = {}, 0
        for each in map(self.recorded.variables.__getitem__, names):
            own = rows[..., first : (first := first + each.values.size)]
            shape, dtype = rows.shape[:-1] + each.values.shape, kind or each.start.dtype
            found[each.name] = own.reshape(shape).astype(dtype, copy=False)
        return found

    def starting_values(self) -> Values:
        """The graph's free variables at its start, on their own scales."""
        names = list(self.recorded.variables)
        return self.named(names, self.outputs(names)(self.recorded.start))

    def owners(self, inputs: Cells) -> list[str]:
        """Name the variables that these inputs belong to."""
        variables = self.recorded.variables
        return [name for name, each in variables.items() if np.isin(each.inputs, inputs).any()]

    def __str__(self) -> str:
        if not self.groups:
            return "The model has no latent variables."
        labels = (self.layout.labels >= 0) & ~self.is_count
        kinds = {"continuous effect": self.effects, "label": labels.sum(axis=1)}
        parts = [
            counted(x.max(), noun) if np.ptp(x) == 0 else f"{x.min()} to {x.max()} {noun}s"
            for noun, x in (kinds | {"count": self.is_count.sum(axis=1)}).items()
            if x.any()
        ]
        return (
            f"The latent variables ({listing(self.latent)}) fall into "
            f"{counted(self.groups, 'independent group')}, each with {' and '.join(parts)}."
        )


class _Marginal(Structure):
    """Another structure without its labels."""

    def __init__(self, whole: Structure, elimination: Elimination) -> None:
        self.whole, self.elimination, self.recorded = whole, elimination, whole.recorded
        self.parameters = whole.parameters
        self.latent = [x for x in whole.latent if not whole.recorded.variables[x].discrete]
        self._lay_out(elimination.record())
