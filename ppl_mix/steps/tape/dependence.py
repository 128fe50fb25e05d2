"""Which cells of a tape depend on which, and the groups that this makes of the latent variables."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape.cells import Cells, Tape


def _marked(tape: Tape, cells: Cells) -> np.ndarray:
    marks = np.zeros(tape.size, bool)
    marks[cells] = True
    return marks


def needed_by(tape: Tape, outputs: Cells, given: Cells | None = None) -> np.ndarray:
    """Mark the cells from which the outputs are computed. The `given` ones need no others."""
    needed = _marked(tape, outputs)
    computed = ~_marked(tape, outputs[:0] if given is None else given)
    for _, first, end in reversed(tape.runs):
        needed[tape.operands[:, first:end][:, needed[first:end] & computed[first:end]]] = True
    return needed


def depending_on(tape: Tape, inputs: Cells) -> np.ndarray:
    """Mark the cells that change with the inputs."""
    return carried(tape, inputs, np.zeros(inputs.size)) >= 0


def carried(tape: Tape, inputs: Cells, numbers: np.ndarray) -> np.ndarray:
    """Give each cell the largest of the `numbers` of the inputs that it depends on, or else -1."""
    found = np.full(tape.size, -1, np.int32)
    found[inputs] = numbers
    for _, first, end in tape.runs:
        found[first:end] = found[tape.operands[:, first:end]].max(axis=0)
    return found


def sloped_in(tape: Tape, inputs: Cells) -> np.ndarray:
    """Mark the cells that have a slope in the inputs. Comparisons and conditions pass on none."""
    sloped = _marked(tape, inputs)
    for op, first, end in tape.runs:
        if op >= ops.ADD:
            operands = tape.operands[int(op == ops.SELECT) :, first:end]
            sloped[first:end] = sloped[operands].any(axis=0)
    return sloped


def find_groups(tape: Tape, needed: np.ndarray, latent: Cells) -> np.ndarray:
    """Number the groups, and return each cell's, or -1 for a cell that no latent variable changes.

    Two latent inputs are in one group if some needed cell depends on both.
    """
    # Each cell gets one of the inputs that it depends on, and links that to those of its operands.
    source, links = np.full(tape.size, -1, np.int32), [np.zeros((2, 0), np.int32)]
    source[latent] = np.arange(latent.size)
    for _, first, end in tape.runs:
        if needed[first:end].any():
            sources = np.where(needed[first:end], source[tape.operands[:, first:end]], -1)
            source[first:end] = own = sources.max(axis=0)
            operand, cell = np.nonzero((sources >= 0) & (sources != own))
            links.append(np.array([sources[operand, cell], own[cell]]))
    pairs = np.hstack(links)
    joined = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (latent.size,) * 2)
    return np.append(connected_components(joined, directed=False)[1], -1)[source]
