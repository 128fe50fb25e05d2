"""PyTensor's elementwise functions in terms of a tape's operations.

PyMC writes its densities plainly, and leaves it to the compiler to turn ``log(expit(x))`` and its
like into forms that do not overflow. The same few rules are applied here.
"""

from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module
from typing import Any

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape.cells import Cells, Tape, UnrecordableError


def _inside(tape: Tape, x: Cells, op: int) -> Cells | None:
    """The operands of `x`, if all of it is the result of this operation."""
    return tape.operands[:, x] if x.size and (tape.op[x] == op).all() else None


def negate(tape: Tape, x: Cells) -> Cells:
    """-x."""
    inner = _inside(tape, x, ops.NEGATE)
    return tape.record(ops.NEGATE, x) if inner is None else inner[0]


def _log(tape: Tape, x: Cells) -> Cells:
    if (inner := _inside(tape, x, ops.EXP)) is not None:
        return inner[0]
    if (inner := _inside(tape, x, ops.EXPIT)) is not None:
        # Both log p and log(1 - p) then need one and the same softplus.
        if (odds := _inside(tape, inner[0], ops.NEGATE)) is not None:
            return negate(tape, tape.record(ops.SOFTPLUS, odds[0]))
        if np.isfinite(tape.high[inner[0]]).all():
            return tape.record(ops.SUBTRACT, inner[0], tape.record(ops.SOFTPLUS, inner[0]))
        return negate(tape, tape.record(ops.SOFTPLUS, negate(tape, inner[0])))
    for op, joining in ((ops.MULTIPLY, ops.ADD), (ops.DIVIDE, ops.SUBTRACT)):
        inner = _inside(tape, x, op)
        if inner is None or not (tape.low[inner] > 0.0).all():
            continue
        if any(_inside(tape, each, ops.EXP) is not None for each in inner[:2]):
            return tape.record(joining, _log(tape, inner[0]), _log(tape, inner[1]))
    return tape.record(ops.LOG, x)


def _is_multiple(tape: Tape, x: Cells) -> bool:
    """Tell whether `x` is one cell times an array of constants, as a slope times a covariate is."""
    if x.size < 2 or (inner := _inside(tape, x, ops.MULTIPLY)) is None:
        return False
    return any(np.ptp(inner[k]) == 0 and tape.is_constant(inner[1 - k]).all() for k in (0, 1))


def _add(tape: Tape, x: Cells, y: Cells) -> Cells:
    """Record u + a x + b y as u + (a x + b y), so that the groups get X beta as one number."""
    if _is_multiple(tape, y) and (inner := _inside(tape, x, ops.ADD)) is not None:
        deeper = _inside(tape, inner[1], ops.ADD)
        if _is_multiple(tape, inner[1] if deeper is None else deeper[1]):
            x, y = inner[0], tape.record(ops.ADD, inner[1], y)
    return tape.record(ops.ADD, x, y)


def _subtract(tape: Tape, x: Cells, y: Cells) -> Cells:
    if tape.holds(x, 1.0).all() and (inner := _inside(tape, y, ops.EXPIT)) is not None:
        return np.broadcast_arrays(tape.record(ops.EXPIT, negate(tape, inner[0])), x)[0]
    return tape.record(ops.SUBTRACT, x, y)


def _log1p(tape: Tape, x: Cells) -> Cells:
    if (inner := _inside(tape, x, ops.EXP)) is not None:
        return tape.record(ops.SOFTPLUS, inner[0])
    inner = _inside(tape, x, ops.NEGATE)
    if inner is not None and _inside(tape, inner[0], ops.EXPIT) is not None:
        return _log(tape, _subtract(tape, tape.constant(1.0), inner[0]))
    return tape.record(ops.LOG1P, x)


def _reciprocal(tape: Tape, x: Cells) -> Cells:
    return tape.record(ops.DIVIDE, tape.constant(1.0), x)


def _power(tape: Tape, x: Cells, y: Cells) -> Cells:
    x, y = np.broadcast_arrays(x, y)
    for exponent in (0.5, 1, 2, 3, 4):
        if (inverted := tape.holds(y, -exponent).all()) or tape.holds(y, exponent).all():
            factors = [tape.record(ops.SQRT, x)] if exponent == 0.5 else [x] * int(exponent)
            product = reduce(partial(tape.record, ops.MULTIPLY), factors)
            return _reciprocal(tape, product) if inverted else product
    if (tape.low[x] > 0.0).all():
        return tape.record(ops.EXP, tape.record(ops.MULTIPLY, y, _log(tape, x)))
    return tape.record(ops.POWER, x, y)


def _switch(tape: Tape, condition: Cells, x: Cells, y: Cells) -> Cells:
    # A Bernoulli outcome needs only one of log(p) and log(1 - p).
    one, other = _inside(tape, x, ops.LOG), _inside(tape, y, ops.LOG)
    if one is None or other is None or not tape.is_constant(condition).all():
        return tape.record(ops.SELECT, condition, x, y)
    shape = np.broadcast_shapes(condition.shape, x.shape, y.shape)
    if np.unique(x).size * 2 < np.prod(shape):  # the logs are shared, and so cost little
        return tape.record(ops.SELECT, condition, x, y)
    return tape.record(ops.LOG, tape.record(ops.SELECT, condition, one[0], other[0]))


def is_false(tape: Tape, x: Cells) -> Cells:
    """not x."""
    return tape.record(ops.EQUAL, x, tape.constant(0.0))


def _either(tape: Tape, x: Cells, y: Cells) -> Cells:
    if tape.holds(x, 0.0).all() or tape.holds(y, 0.0).all():
        return tape.record(ops.ADD, x, y)
    return is_false(tape, tape.record(ops.AND, is_false(tape, x), is_false(tape, y)))


def minimum(tape: Tape, x: Cells, y: Cells) -> Cells:
    """The smaller of x and y."""
    return negate(tape, _maximum(tape, negate(tape, x), negate(tape, y)))


def _maximum(tape: Tape, x: Cells, y: Cells) -> Cells:
    x, y = np.broadcast_arrays(x, y)
    return x if (tape.low[x] >= tape.high[y]).all() else tape.record(ops.MAXIMUM, x, y)


def _absolute(tape: Tape, x: Cells) -> Cells:
    return _maximum(tape, x, negate(tape, x))


def _sign(tape: Tape, x: Cells) -> Cells:
    zero = tape.constant(0.0)
    return tape.record(ops.SUBTRACT, tape.record(ops.LESS, zero, x), tape.record(ops.LESS, x, zero))


def _is_infinite(tape: Tape, x: Cells) -> Cells:
    return tape.record(ops.EQUAL, _absolute(tape, x), tape.constant(np.inf))


def _is_nan(tape: Tape, x: Cells) -> Cells:
    return is_false(tape, tape.record(ops.AT_MOST, x, tape.constant(np.inf)))


def _tanh(tape: Tape, x: Cells) -> Cells:
    half = tape.record(ops.EXPIT, tape.record(ops.ADD, x, x))
    return tape.record(ops.SUBTRACT, tape.record(ops.ADD, half, half), tape.constant(1.0))


def _log1mexp(tape: Tape, x: Cells) -> Cells:
    # The function is its own inverse, and a survival function is often written as both.
    inner: Cells | None = x
    for op in (ops.LOG, ops.NEGATE, ops.EXPM1):
        operands = None if inner is None else _inside(tape, inner, op)
        inner = None if operands is None else operands[0]
    return _log(tape, negate(tape, tape.record(ops.EXPM1, x))) if inner is None else inner


def cast(tape: Tape, x: Cells, source: str, target: str) -> Cells:
    """Convert between types, all of which a tape holds as floating-point numbers."""
    if target == "bool" and source != "bool":
        return is_false(tape, is_false(tape, x))
    if "int" in target and source.startswith("float"):
        return tape.record(ops.MULTIPLY, _sign(tape, x), tape.record(ops.FLOOR, _absolute(tape, x)))
    return x


def _plain(op: int) -> Callable[..., Cells]:
    return lambda tape, *operands: tape.record(op, *operands)


def _chain(of_two: Callable[..., Cells]) -> Callable[..., Cells]:
    return lambda tape, *operands: reduce(partial(of_two, tape), operands)


# By the names of PyTensor's scalar operations.
_FUNCTIONS: dict[str, Callable[..., Cells]] = {
    "Add": _chain(_add),
    "Mul": _chain(_plain(ops.MULTIPLY)),
    "Sub": _subtract,
    "TrueDiv": _plain(ops.DIVIDE),
    "Neg": negate,
    "Reciprocal": _reciprocal,
    "Sqr": lambda tape, x: tape.record(ops.MULTIPLY, x, x),
    "Sqrt": _plain(ops.SQRT),
    "Pow": _power,
    "Exp": _plain(ops.EXP),
    "Expm1": _plain(ops.EXPM1),
    "Log": _log,
    "Log1p": _log1p,
    "Log1mexp": _log1mexp,
    "Softplus": _plain(ops.SOFTPLUS),
    "Sigmoid": _plain(ops.EXPIT),
    "Tanh": _tanh,
    "GammaLn": _plain(ops.LOG_GAMMA),
    "Erf": lambda tape, x: _subtract(tape, tape.constant(1.0), tape.record(ops.ERFC, x)),
    "Erfc": _plain(ops.ERFC),
    "Erfcx": _plain(ops.ERFCX),
    "Abs": _absolute,
    "Sign": _sign,
    "Floor": _plain(ops.FLOOR),
    "Maximum": _maximum,
    "Minimum": minimum,
    "Clip": lambda tape, x, low, high: minimum(tape, _maximum(tape, x, low), high),
    "Switch": _switch,
    "LT": _plain(ops.LESS),
    "LE": _plain(ops.AT_MOST),
    "GT": lambda tape, x, y: tape.record(ops.LESS, y, x),
    "GE": lambda tape, x, y: tape.record(ops.AT_MOST, y, x),
    "EQ": _plain(ops.EQUAL),
    "NEQ": lambda tape, x, y: is_false(tape, tape.record(ops.EQUAL, x, y)),
    "IsInf": _is_infinite,
    "IsNan": _is_nan,
    "Identity": lambda tape, x: x,
    "Second": lambda tape, x, y: np.broadcast_arrays(x, y)[1],
}
# For whole numbers these three are bitwise, and are left to NumPy.
_LOGICAL: dict[str, Callable[..., Cells]] = {
    "AND": _plain(ops.AND),
    "OR": _either,
    "Invert": is_false,
}


def _foreign(scalar: Any, dtypes: list[str]) -> Callable[..., np.ndarray]:
    """The function that NumPy or SciPy has for an operation, or else PyTensor's own."""
    if named := getattr(scalar, "nfunc_spec", None):
        home, _, name = named[0].rpartition(".")
        function = getattr(import_module(home or "numpy"), name)
    else:
        function = np.vectorize(scalar.impl, otypes=[float])
    kinds = [float if each.startswith("float") else each for each in dtypes]
    return lambda *x: function(*(a.astype(kind) for a, kind in zip(x, kinds, strict=True)))


def elementwise(tape: Tape, node: Any, operands: list[Cells]) -> Cells:
    """Record one of PyTensor's elementwise operations."""
    scalar, dtypes = node.op.scalar_op, [each.dtype for each in node.inputs]
    name = type(scalar).__name__
    if name == "Cast":
        return cast(tape, operands[0], dtypes[0], node.outputs[0].dtype)
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](tape, *operands)
    truths = all(((tape.low[x] >= 0.0) & (tape.high[x] <= 1.0)).all() for x in operands)
    if name in _LOGICAL and truths and (name != "Invert" or dtypes == ["bool"]):
        return _LOGICAL[name](tape, *operands)
    if len(operands) > 3 or len(node.outputs) > 1:
        raise UnrecordableError(f"it uses the operation {name}")
    tape.foreign.append((_foreign(scalar, dtypes), len(operands)))
    return tape.record(ops.FOREIGN + len(tape.foreign) - 1, *operands)
