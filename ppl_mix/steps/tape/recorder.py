"""Record a PyTensor graph on a tape.

What depends on no variable is simply computed. An operation that only rearranges an array, such as
indexing or reshaping, is performed by PyTensor on the cells' own numbers, and costs nothing later.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RNGConsumerOp
from scipy.sparse import issparse

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.named_dims import lowered
from ppl_mix.steps.tape import functions, matrices, reductions
from ppl_mix.steps.tape.cells import Cells, Tape, UnrecordableError

# Operations that rearrange these of their inputs. Their other inputs are shapes and indices.
_FIRST, _ALL = slice(1), slice(None)
_REARRANGING = {
    "AdvancedSubtensor": _FIRST,
    "AdvancedSubtensor1": _FIRST,
    "Alloc": _FIRST,
    "DimShuffle": _FIRST,
    "ExtractDiag": _FIRST,
    "FillDiagonal": _ALL,
    "Repeat": _FIRST,
    "Reshape": _FIRST,
    "Split": _FIRST,
    "Subtensor": _FIRST,
}
_INDEXING = ("AdvancedSubtensor", "AdvancedSubtensor1", "Subtensor")
_INCREMENTING = ("AdvancedIncSubtensor", "AdvancedIncSubtensor1", "IncSubtensor")
_MOST_CATEGORIES = 12
# The last is the marker of `distributions.guard`.
_UNCHANGED = (
    "ScalarFromTensor",
    "TensorFromScalar",
    "SpecifyShape",
    "SpecifyAssumptions",
    "ViewOp",
    "DeepCopyOp",
    "_Marker",
)
_NAMING_AXES = ("Rename", "TensorFromXTensor", "XTensorFromTensor")


@dataclass(frozen=True)
class Varying:
    """An array that depends on the graph's variables. Any other value stands for itself."""

    cells: Cells


def _perform(node: Any, inputs: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, storage)
    return [each[0] for each in storage]


def _conditions(variables: list[Any]) -> Iterator[Any]:
    """Undo the reductions that join a check's conditions into one truth value."""
    for variable in variables:
        name = variable.owner and type(variable.owner.op).__name__
        joins = name in ("MakeVector", "ScalarFromTensor") or (name == "All" and not variable.ndim)
        if joins and all(each.dtype == "bool" for each in variable.owner.inputs):
            yield from _conditions(variable.owner.inputs)
        else:
            yield variable


class Recorder:
    """Follows graphs onto one tape. `known` has the values of the variables met so far."""

    def __init__(self, tape: Tape, checking: bool) -> None:
        self.tape, self.checking = tape, checking
        self.known: dict[Any, Any] = {}
        self.outcomes: set[Any] = set()  # the observed values, and what is computed from them

    def cells(self, value: Any) -> Cells:
        """Give a value as cells, whether or not it varies."""
        return value.cells if isinstance(value, Varying) else self.tape.constant(value)

    def follow(self, outputs: list[Any], known: dict[Any, Any] | None = None) -> list[Any]:
        """Record all that the outputs need, and return their values."""
        known = self.known if known is None else known

        def value(variable: Any) -> Any:
            if variable in known:
                return known[variable]
            if isinstance(variable, SharedVariable):
                return variable.get_value()
            if not isinstance(variable, Constant):
                raise UnrecordableError(f"it has the input {variable}, which is not of the model")
            return variable.data

        for node in toposort(outputs, blockers=known):
            inputs = [value(each) for each in node.inputs]
            if not self.outcomes.isdisjoint(node.inputs):
                self._note_outcomes(node, inputs)
            if isinstance(node.op, CheckParameterValue) and self.checking:
                found = [self._checked(inputs[0], map(value, _conditions(node.inputs[1:])))]
            else:
                try:
                    found = self._apply(node, inputs)
                except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
                    raise UnrecordableError(f"it uses the operation {node.op}") from error
            known.update(zip(node.outputs, map(self._settled, found, node.outputs), strict=True))
        return [value(each) for each in outputs]

    def _note_outcomes(self, node: Any, inputs: list[Any]) -> None:
        """Treat an observed category as a label, or each pattern of answers would be a shape."""
        name = type(node.op).__name__
        if name in _INDEXING and isinstance(inputs[0], Varying):
            for k, (variable, x) in enumerate(zip(node.inputs, inputs, strict=True)):
                whole = k and variable in self.outcomes and "int" in variable.dtype and np.size(x)
                if whole and 0 < np.ptp(x) < _MOST_CATEGORIES and not self.tape.sparse:
                    inputs[k] = Varying(self.tape.constant(x))
        elif not name.startswith("Shape") and not any(isinstance(x, Varying) for x in inputs):
            self.outcomes.update(node.outputs)

    def _checked(self, density: Any, conditions: Iterable[Any]) -> Varying:
        """Apply PyMC's checks of parameters by element, or one group would fail all the others."""
        tape, cells = self.tape, self.cells(density)
        for met in map(self.cells, conditions):
            # The last axes of a multivariate distribution's parameters belong to one element.
            while met.ndim > cells.ndim or any(
                a not in (1, b) for a, b in zip(met.shape[::-1], cells.shape[::-1], strict=False)
            ):
                met = tape.reduce(ops.AND, met, [-1], 1.0)
            cells = tape.record(ops.SELECT, met, cells, tape.constant(-np.inf))
        return Varying(cells)

    def _settled(self, value: Any, variable: Any) -> Any:
        if isinstance(value, Varying) and self.tape.is_constant(value.cells).all():
            return np.asarray(self.tape.low[value.cells]).astype(variable.dtype)
        return value

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, name = node.op, type(node.op).__name__
        if isinstance(op, RNGConsumerOp):
            raise UnrecordableError("its density draws random numbers")
        if isinstance(op, OpFromGraph):
            return self.follow(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=False)))
        if isinstance(op, CheckAndRaise) or (name in _UNCHANGED and isinstance(inputs[0], Varying)):
            return inputs[:1]
        # PyMC sums some single numbers along their last axis.
        if name.endswith(_NAMING_AXES) or (name == "Sum" and not node.inputs[0].ndim):
            return inputs
        if type(op).__module__.startswith("pytensor.xtensor"):
            plain_inputs, outputs = lowered(node)
            return self.follow(outputs, dict(zip(plain_inputs, inputs, strict=True)))
        if name == "Scan":
            return [Varying(each) for each in self._unroll(op, inputs)]
        if name == "AllocEmpty":
            return [np.zeros([int(each) for each in inputs], op.dtype)]
        if not any(isinstance(each, Varying) for each in inputs):
            return _perform(node, inputs)
        if name in ("Shape", "Shape_i"):
            return _perform(node, [inputs[0].cells])
        return [Varying(np.asarray(each, np.int32)) for each in self._record(node, inputs)]

    def _record(self, node: Any, inputs: list[Any]) -> list[Cells]:
        op, name, tape = node.op, type(node.op).__name__, self.tape
        if name in _INDEXING:
            return [self._index(node, self.cells(inputs[0]), inputs[1:])]
        if name in _INCREMENTING:
            return [self._increment(node, inputs)]
        # A batched operation applies its core to each member of the batch.
        core = op.core_op if isinstance(op, Blockwise) else op
        if moved := _REARRANGING.get(type(core).__name__):
            inputs[moved] = map(self.cells, inputs[moved])
            return self._rearranged(node, inputs)
        if name == "MakeVector":
            return [np.array([self.cells(each) for each in inputs])]
        if name == "Join":
            # Older releases have the axis as the first input.
            axis = op.axis if node.inputs[0].ndim else int(inputs.pop(0))
            return [np.concatenate([self.cells(each) for each in inputs], axis)]
        if any(map(issparse, inputs)):
            factors = (each if issparse(each) else self.cells(each) for each in inputs)
            return [matrices.sparse_algebra(tape, core, *factors)]
        x = [self.cells(each) for each in inputs]
        if isinstance(op, Elemwise):
            return [functions.elementwise(tape, node, x)]
        if isinstance(op, ScalarOp):
            raise UnrecordableError("a slice or a shape in it depends on a variable")
        if isinstance(op, CAReduce):
            return [reductions.reduction(tape, node, x[0])]
        if name == "CumOp":
            return [reductions.cumulative(tape, op, x[0])]
        if name in ("Softmax", "LogSoftmax"):
            return [reductions.softmax(tape, x[0], op.axis, name == "LogSoftmax")]
        if name == "SortOp":
            return [reductions.ordered(tape, x[0], op.axis if len(x) == 1 else int(inputs[1]))]
        if name == "IfElse":
            pairs = zip(x[1 : 1 + op.n_outs], x[1 + op.n_outs :], strict=True)
            return [tape.record(ops.SELECT, x[0], *pair) for pair in pairs]
        return [matrices.algebra(tape, core, x)]

    def _rearranged(self, node: Any, inputs: list[Any]) -> list[Cells]:
        if any(isinstance(each, Varying) for each in inputs):
            raise UnrecordableError("a slice or a shape in it depends on a variable")
        return _perform(node, inputs)

    def _index(self, node: Any, x: Cells, indices: list[Any]) -> Cells:
        """Index an array. A label as an index becomes a choice among all that it may select."""
        place = next((k for k, each in enumerate(indices) if isinstance(each, Varying)), None)
        if place is None:
            return np.asarray(_perform(node, [x, *indices])[0])
        tape, label = self.tape, indices[place].cells
        if node.inputs[1 + place].dtype == "bool":
            raise UnrecordableError("a mask in it depends on a variable")

        def others_at_zero(values: Any) -> np.ndarray:
            fixed = [0 * i.cells if isinstance(i, Varying) else i for i in indices]
            fixed[place] = np.asarray(values)
            return np.asarray(_perform(node, [np.arange(x.size).reshape(x.shape), *fixed])[0])

        options: dict[int, Cells] = {}
        low, high = tape.low[label].min(), tape.high[label].max()
        for value, direction in ((int(max(low, 0)), 1), (-1, -1)):
            while low <= value <= high:
                fixed = [*indices[:place], np.full(label.shape, value), *indices[place + 1 :]]
                try:
                    options[value] = self._index(node, x, fixed)
                except IndexError:
                    break
                if (
                    options[value].shape != next(iter(options.values())).shape
                    or abs(value) > x.size
                ):
                    raise UnrecordableError("a slice or a shape in it depends on a variable")
                value += direction
        if not options:
            raise UnrecordableError("an index in it always lies outside its array")
        # Which element of the label each entry of the result heeds is found bit by bit.
        numbers, base = np.arange(label.size).reshape(label.shape), others_at_zero(0 * label)
        heeded = np.zeros(base.shape, int)
        for bit in range((label.size - 1).bit_length()):
            heeded += (others_at_zero(-(numbers >> bit & 1)) != base) * (1 << bit)
        complete = len(options) == high - low + 1
        result = options.popitem()[1] if complete else tape.constant(np.nan)
        for value, option in options.items():
            chosen = tape.record(ops.EQUAL, label, tape.constant(value)).ravel()[heeded]
            result = tape.record(ops.SELECT, chosen, option, result)
        return result

    def _increment(self, node: Any, inputs: list[Any]) -> Cells:
        x, y = self.cells(inputs[0]), self.cells(inputs[1])
        if node.op.set_instead_of_inc:
            return self._rearranged(node, [x, y, *inputs[2:]])[0]
        read, added = (each.type.clone(dtype="float64")() for each in node.inputs[:2])
        copy = node.op.make_node(read, added, *node.inputs[2:])
        # The gradient of an increment in what is added is the selection of the same places.
        selection = node.op.L_op(copy.inputs, copy.outputs, [read])[1]
        while type(selection.owner.op).__name__ not in _INDEXING:
            selection = selection.owner.inputs[0]
        numbers = np.arange(x.size).reshape(x.shape)
        known = {read: numbers, **dict(zip(node.inputs[2:], inputs[2:], strict=True))}
        if isinstance(places := self.follow([selection], known)[0], Varying):
            raise UnrecordableError("it adds to an array at a place that depends on a variable")
        places, y = (each.ravel() for each in np.broadcast_arrays(places, y))
        if getattr(node.op, "ignore_duplicates", False):
            places, last = np.unique(places[::-1], return_index=True)
            y = y[::-1][last]
        cells, owners = np.r_[x.ravel(), y], np.r_[numbers.ravel(), places]
        used = ~self.tape.holds(cells, 0.0)
        return self.tape.combine(ops.ADD, cells[used], owners[used], x)

    def _unroll(self, op: Any, inputs: list[Any]) -> list[Cells]:
        """Record every pass of a loop."""
        info, steps = op.info, inputs[0]
        taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        if (
            info.as_while
            or isinstance(steps, Varying)
            or len(op.inner_outputs) != (len(taps) + info.n_nit_sot)
        ):
            raise UnrecordableError("it has a loop of a kind that cannot be unrolled")
        sequences = inputs[1 : 1 + info.n_seqs]
        starts = inputs[1 + info.n_seqs : 1 + info.n_seqs + len(taps)]
        series = [list(self.cells(x)[: -min(own)]) for x, own in zip(starts, taps, strict=True)]
        series += [[] for _ in range(info.n_nit_sot)]
        for t in range(int(steps)):
            now = [Varying(x.cells[t, ...]) if isinstance(x, Varying) else x[t] for x in sequences]
            for past, own in zip(series, taps, strict=False):
                now += [Varying(np.asarray(past[tap])) for tap in own]
            now += op.outer_non_seqs(inputs)
            known = {v: self._settled(x, v) for v, x in zip(op.inner_inputs, now, strict=True)}
            for past, new in zip(series, self.follow(op.inner_outputs, known), strict=True):
                past.append(self.cells(new))
        return [np.array(each, np.int32) for each in series]
