"""PyTensor's operations along the axes of an array, in terms of a tape's."""

from typing import Any

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape import functions
from ppl_mix.steps.tape.cells import Cells, Tape, UnrecordableError

_MOST_SORTED = 50


def reduction(tape: Tape, node: Any, x: Cells) -> Cells:
    """A sum, a product, an extreme, or whether all or any are true."""
    name, axes = type(node.op.scalar_op).__name__, node.op.axis
    if name in ("AND", "OR"):
        x = functions.cast(tape, x, node.inputs[0].dtype, "bool")
    if name == "OR":
        return functions.is_false(tape, tape.reduce(ops.AND, functions.is_false(tape, x), axes, 1))
    if name == "Minimum":
        largest = tape.reduce(ops.MAXIMUM, functions.negate(tape, x), axes, -np.inf)
        return functions.negate(tape, largest)
    plain = {
        "Add": (ops.ADD, 0.0),
        "Mul": (ops.MULTIPLY, 1.0),
        "AND": (ops.AND, 1.0),
        "Maximum": (ops.MAXIMUM, -np.inf),
    }
    if name not in plain:
        raise UnrecordableError(f"it uses the operation {node.op}")
    return tape.reduce(plain[name][0], x, axes, plain[name][1])


def cumulative(tape: Tape, op: Any, x: Cells) -> Cells:
    """Cumulative sums or products."""
    x = x.ravel() if op.axis is None else x
    result, step = x.copy(), ops.ADD if op.mode == "add" else ops.MULTIPLY
    along = np.moveaxis(result, op.axis or 0, 0)
    # Brent and Kung's order needs few runs, and only twice the work of the plain one.
    gaps = [1 << k for k in range(len(along).bit_length())]
    for gap, first in [(g, 2 * g - 1) for g in gaps] + [(g, 3 * g - 1) for g in gaps[::-1]]:
        places = np.arange(first, len(along), 2 * gap)
        along[places] = tape.record(step, along[places - gap], along[places])
    return result


def ordered(tape: Tape, x: Cells, axis: int) -> Cells:
    """Sort by exchanging neighbours, at odd and at even places in turn."""
    along = np.moveaxis(result := x.copy(), axis, 0)
    if len(along) > _MOST_SORTED:
        raise UnrecordableError(f"it sorts more than {_MOST_SORTED} numbers")
    for turn in range(len(along)):
        left = np.arange(turn % 2, len(along) - 1, 2)
        pair = along[left], along[left + 1]
        # At a tie each takes the slope of its first operand, so those must differ.
        along[left] = functions.minimum(tape, *pair[::-1])
        along[left + 1] = tape.record(ops.MAXIMUM, *pair)
    return result


def softmax(tape: Tape, x: Cells, axis: Any, in_logs: bool) -> Cells:
    """The softmax, or its log."""
    axes = tuple(range(x.ndim) if axis is None else np.atleast_1d(axis))
    top = np.expand_dims(tape.reduce(ops.MAXIMUM, x, axes, -np.inf), axes)
    gaps = tape.record(ops.SUBTRACT, x, top)
    total = np.expand_dims(tape.reduce(ops.ADD, tape.record(ops.EXP, gaps), axes, 0.0), axes)
    logs = tape.record(ops.SUBTRACT, gaps, tape.record(ops.LOG, total))
    return logs if in_logs else tape.record(ops.EXP, logs)
