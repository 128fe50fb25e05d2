"""Vector operations and small dense algebra that work in place."""

import math

import numpy as np
from numpy.typing import NDArray

from ppl_mix.numerics.jit import kernel, reduction

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


@kernel
def fill(out: Floats, value: float) -> None:
    """out = value."""
    for i in range(out.size):
        out[i] = value


@kernel
def copy(out: Floats, x: Floats) -> None:
    """out = x."""
    for i in range(out.size):
        out[i] = x[i]


@kernel
def copy_where(out: Floats, x: Floats, chosen: Floats) -> None:
    """out = x where `chosen` is not zero."""
    for i in range(out.size):
        new, old = x[i], out[i]
        out[i] = new if chosen[i] != 0.0 else old


@kernel
def rescale(out: Floats, factor: float) -> None:
    """out *= factor."""
    for i in range(out.size):
        out[i] *= factor


@kernel
def multiply(out: Floats, x: Floats) -> None:
    """out *= x."""
    for i in range(out.size):
        out[i] *= x[i]


@kernel
def add_scaled(out: Floats, factor: float, x: Floats) -> None:
    """out += factor * x."""
    for i in range(out.size):
        out[i] += factor * x[i]


@kernel
def add_product(out: Floats, factor: float, x: Floats, y: Floats) -> None:
    """out += factor * x * y."""
    for i in range(out.size):
        out[i] += factor * x[i] * y[i]


@reduction
def total(x: Floats) -> float:
    """The sum of x."""
    result = 0.0
    for i in range(x.size):
        result += x[i]
    return result


@reduction
def dot(x: Floats, y: Floats) -> float:
    """The sum of x * y."""
    result = 0.0
    for i in range(x.size):
        result += x[i] * y[i]
    return result


@reduction
def weighted_dot(weight: Floats, x: Floats, y: Floats) -> float:
    """The sum of weight * x * y."""
    result = 0.0
    for i in range(x.size):
        result += weight[i] * x[i] * y[i]
    return result


@kernel
def cholesky(matrix: Floats, size: int) -> float:
    """Overwrite the lower triangle of the leading block with its factor; return log |factor|.

    A matrix that is not positive definite gives NaN, which no Metropolis test accepts.
    """
    log_determinant = 0.0
    for a in range(size):
        for b in range(a + 1):
            value = matrix[a, b]
            for k in range(b):
                value -= matrix[a, k] * matrix[b, k]
            matrix[a, b] = math.sqrt(value) if a == b else value / matrix[b, b]
        log_determinant += math.log(matrix[a, a])
    return log_determinant


@kernel
def solve_lower(factor: Floats, x: Floats, size: int) -> None:
    """x = factor^-1 x, for a lower triangular factor."""
    for a in range(size):
        value = x[a]
        for b in range(a):
            value -= factor[a, b] * x[b]
        x[a] = value / factor[a, a]


@kernel
def solve_upper(factor: Floats, x: Floats, size: int) -> None:
    """x = factor'^-1 x, for a lower triangular factor."""
    for a in range(size - 1, -1, -1):
        value = x[a] / factor[a, a]
        x[a] = value
        for b in range(a):
            x[b] -= factor[a, b] * value


@kernel
def invert(out: Floats, matrix: Floats, scratch: Floats) -> float:
    """out = matrix^-1, for a positive definite matrix; return log |matrix|."""
    size = len(matrix)
    for a in range(size):
        for b in range(a + 1):
            scratch[a, b] = matrix[a, b]
    log_determinant = 2.0 * cholesky(scratch, size)
    for a in range(size):
        fill(out[a], 0.0)
        out[a, a] = 1.0
        solve_lower(scratch, out[a], size)
        solve_upper(scratch, out[a], size)
        for b in range(a):
            out[b, a] = out[a, b]
    return log_determinant
