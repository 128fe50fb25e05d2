"""Run the shared stage of a tape, and find its gradient by reverse accumulation."""

import math

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers, add_scaled, copy, dot, fill
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.kernels.operations import (
    ADD,
    ERFCX,
    MULTIPLY,
    NEGATE,
    SELECT,
    SUBTRACT,
    apply,
    chained,
    padded,
    pull_back,
)
from ppl_mix.steps.kernels.programs import FIRST_INPUT, PRODUCT, RESULT, SCRATCH, WIDTH, Machine


@kernel
def _gather(machine: Machine, op: int, first: int, count: int) -> None:
    values, rows, operands = machine.room.values, machine.room.rows, machine.program.operands
    for k in range(1 if NEGATE <= op <= ERFCX else 2 if op < SELECT else 3):
        row, cells = rows[FIRST_INPUT + k], operands[k][first:]
        for i in range(count):
            row[i] = values[cells[i]]


@kernel
def _run(machine: Machine, op: int, first: int, end: int) -> None:
    program, values, rows = machine.program, machine.room.values, machine.room.rows
    out, a, b = values[first:end], program.operands[0][first:], program.operands[1][first:]
    # Most cells are sums and products, which take less time than gathering their operands would.
    if op == ADD:
        for i in range(out.size):
            out[i] = values[a[i]] + values[b[i]]
    elif op == SUBTRACT:
        for i in range(out.size):
            out[i] = values[a[i]] - values[b[i]]
    elif op == MULTIPLY:
        for i in range(out.size):
            out[i] = values[a[i]] * values[b[i]]
    else:
        x, y, z = rows[FIRST_INPUT], rows[FIRST_INPUT + 1], rows[FIRST_INPUT + 2]
        for start in range(first, end, WIDTH):
            n = min(WIDTH, end - start)
            _gather(machine, op, start, n)
            apply(op, padded(op, n), rows[RESULT], x, y, z, program.callback)
            copy(values[start : start + n], rows[RESULT])


@kernel
def _multiply(machine: Machine, number: int, first: int, end: int) -> None:
    products, values = machine.program.products, machine.room.values
    out = values[first:end]
    fill(out, 0.0)
    for j in range(products.first[number], products.first[number + 1]):
        value, column = values[products.cells[j]], products.factors[products.starts[j] :]
        if abs(value) < math.inf:
            add_scaled(out, value, column)
        else:
            # A row that does not use this cell must not become NaN.
            for i in range(out.size):
                out[i] += chained(column[i], value)


@kernel
def set_parameters(machine: Machine, theta: Floats) -> float:
    """Run the shared stage, and return its part of the log density."""
    program, values = machine.program, machine.room.values
    for k in range(theta.size):
        values[k] = dot(machine.axes[k], theta) if machine.axes.size else theta[k]
    for run in range(len(program.runs)):
        own = program.runs[run]
        if own[0] == PRODUCT:
            _multiply(machine, own[3], own[1], own[2])
        else:
            _run(machine, own[0], own[1], own[2])
    density = 0.0
    for k in range(program.terms.size):
        density += program.weights[k] * values[np.uint64(program.terms[k])]
    return density if density < math.inf else -math.inf


@kernel
def _pull_arithmetic(machine: Machine, op: int, by: int, first: int, end: int) -> None:
    program, room = machine.program, machine.room
    adjoints, above, cells = room.adjoints, room.adjoints[first:end], program.operands[by][first:]
    if op == MULTIPLY:
        other = program.operands[1 - by][first:]
        for i in range(above.size):
            adjoints[cells[i]] += chained(above[i], room.values[other[i]])
    else:
        sign = -1.0 if op == SUBTRACT and by == 1 else 1.0
        for i in range(above.size):
            adjoints[cells[i]] += sign * above[i]


@kernel
def _pull_gathered(machine: Machine, op: int, by: int, first: int, n: int) -> None:
    program, room, rows = machine.program, machine.room, machine.room.rows
    a, b, c, into = rows[FIRST_INPUT], rows[FIRST_INPUT + 1], rows[FIRST_INPUT + 2], rows[RESULT]
    above, out, cells = room.adjoints[first:], room.values[first:], program.operands[by][first:]
    fill(into[: padded(op, n)], 0.0)
    pull_back(op, by, padded(op, n), into, above, out, a, b, c, rows[SCRATCH], program.callback)
    for i in range(n):
        room.adjoints[cells[i]] += into[i]


@kernel
def _pull_product(machine: Machine, number: int, first: int, end: int) -> None:
    products, adjoints = machine.program.products, machine.room.adjoints
    for j in range(products.first[number], products.first[number + 1]):
        adjoints[products.cells[j]] += dot(
            adjoints[first:end], products.factors[products.starts[j] :]
        )


@kernel
def _pull(machine: Machine, op: int, first: int, end: int, bits: int) -> None:
    if ADD <= op <= MULTIPLY:
        for by in range(2):
            if bits >> by & 1:
                _pull_arithmetic(machine, op, by, first, end)
        return
    for start in range(first, end if bits else first, WIDTH):
        _gather(machine, op, start, min(WIDTH, end - start))
        for by in range(3):
            if bits >> by & 1:
                _pull_gathered(machine, op, by, start, min(WIDTH, end - start))


@kernel
def parameter_slopes(machine: Machine, gradient: Floats) -> None:
    """Give the gradient of the shared terms, and of all groups' points since the last call."""
    program, adjoints, runs = machine.program, machine.room.adjoints, machine.program.runs
    for k in range(program.terms.size):
        adjoints[np.uint64(program.terms[k])] += program.weights[k]
    for k in range(len(runs) - 1, -1, -1):
        if runs[k, 0] == PRODUCT:
            _pull_product(machine, runs[k, 3], runs[k, 1], runs[k, 2])
        else:
            _pull(machine, runs[k, 0], runs[k, 1], runs[k, 2], runs[k, 3])
    if machine.axes.size:
        fill(gradient, 0.0)
        for k in range(gradient.size):
            add_scaled(gradient, adjoints[k], machine.axes[k])
    else:
        copy(gradient, adjoints)
    fill(adjoints, 0.0)


@entry
def run_shared(whole: Machine, inputs: Floats, cells: Integers, out: Floats) -> None:
    """Run the shared stage at each row of `inputs`, and put the values of `cells` in `out`."""
    machine = by_reference(whole)
    for row in range(len(inputs)):
        set_parameters(machine, inputs[row])
        for k in range(cells.size):
            out[row, k] = machine.room.values[cells[k]]
