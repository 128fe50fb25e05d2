"""A graph laid out by groups, with the way in which its labels are summed."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm

from ppl_mix.errors import counted, listing
from ppl_mix.steps.engine import Values
from ppl_mix.steps.groups.grouping import MOST_SUMMED, MOST_VARIABLES, Grouping
from ppl_mix.steps.groups.summing import kept_classes, pays, plan_elimination
from ppl_mix.steps.kernels.operations import AT_MOST, CONSTANT, FLOOR, LESS
from ppl_mix.steps.tape.cells import Cells
from ppl_mix.steps.tape.dependence import needed_by, sloped_in
from ppl_mix.steps.tape.elimination import Elimination
from ppl_mix.steps.tape.graph import Variable
from ppl_mix.steps.tape.layout import Layout, Outputs
from ppl_mix.steps.tape.squares import with_fewer_squares
from ppl_mix.steps.variables import LOGARITHMIC

# The patterns of a group's discrete variables that are summed, alone and times its effects.
# The second is for few effects and for more, whose rules are much dearer.
_MOST_PATTERNS, _MOST_PATTERN_EFFECTS, _FEW_EFFECTS = 5000, (1024, 256), 8
_TYPICAL_WINDOW = 16  # of a count


class Structure:
    """A graph by groups. The density is the likelihood or, with `priors`, the posterior.

    Without `latent`, the latent variables are found too, for groups of at `most` so many. With
    `whole_terms`, no part of an observation's density is moved among the shared terms, so a
    group's total is all of its own.
    """

    elimination: Elimination | None = None  # which has summed the labels of the `whole` out

    def __init__(
        self,
        graph: pm.Model,
        latent: list[str] | None,
        priors: bool,
        whole_terms: bool = False,
        most: int = MOST_VARIABLES,
    ) -> None:
        record = partial(Grouping.of, graph, latent, most, priors, whole_terms)
        grouping = record(sparse=False)
        if grouping.largest > MOST_VARIABLES or not (grouping.groups > 1 or latent == []):
            # Products with constant zeros may be all that joins the groups.
            other = record(sparse=True)
            same = (other.groups, other.largest) == (grouping.groups, grouping.largest)
            grouping = grouping if same else other
        large = grouping.largest > MOST_VARIABLES
        if large and (grouping.groups == 1 or grouping.largest > MOST_SUMMED):
            raise grouping.refusal()
        self.recorded, self.latent = grouping.recorded, grouping.latent
        tape = self.recorded.tape
        # Of the data and all other constants, by which a later change to the graph can be told.
        self.digest = hashlib.sha256(
            tape.low[: tape.size][tape.op[: tape.size] == CONSTANT]
        ).hexdigest()
        self.parameters = [name for name in self.recorded.variables if name not in self.latent]
        inputs, terms = self.recorded.inputs(self.latent), grouping.terms
        labels = inputs[self.recorded.discrete[inputs]]
        self._lay_out(terms if whole_terms else with_fewer_squares(tape, terms, inputs, labels))
        if large and self.marginal is self:
            raise grouping.refusal()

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
        values = np.where(self.is_count, _TYPICAL_WINDOW, self.high - self.low + 1.0)
        with np.errstate(over="ignore"):
            return values.prod(axis=1)

    @cached_property
    def summable(self) -> bool:
        """Whether every group has few enough patterns to sum over all of them."""
        few = (self.patterns <= _MOST_PATTERNS).all()
        most = np.where(self.effects <= _FEW_EFFECTS, *_MOST_PATTERN_EFFECTS)
        return bool(few and (self.patterns * self.effects <= most).all())

    @property
    def whole(self) -> "Structure":
        """The structure with all its labels."""
        return self

    @cached_property
    def _marginal(self) -> "Structure | None":
        elimination = plan_elimination(self)
        marginal = _Marginal(self, elimination) if elimination else None
        return marginal if marginal and pays(self, marginal) else None

    @property
    def marginal(self) -> "Structure":
        """The same density with the labels summed out on the tape, where that pays, or this."""
        return self._marginal or self

    def group_of(self, inputs: Cells) -> np.ndarray:
        """The group of each of these latent inputs."""
        group, present = np.zeros(self.recorded.size, int), self.places >= 0
        group[self.places[present]] = np.nonzero(present)[1]
        return group[inputs]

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
    """Another structure without its labels, except for the kept classes."""

    def __init__(self, whole: Structure, elimination: Elimination) -> None:
        self._whole, self.elimination, self.recorded = whole, elimination, whole.recorded
        self.parameters = whole.parameters
        variables, classes = whole.recorded.variables, kept_classes(whole)
        self.latent = [x for x in whole.latent if x in classes or not variables[x].discrete]
        self._lay_out(elimination.record())

    @property
    def whole(self) -> Structure:
        return self._whole
