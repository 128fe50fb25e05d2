"""Minimise a smooth negative log-likelihood whose gradient is known.

Distances are measured in standard errors, so that the tolerances mean the same in any model.
SciPy's methods cannot start from a guess at the Hessian and also leave a saddle point, which is
what a variance of zero often is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ppl_mix.numerics import bfgs

_TOLERANCE = 1e-8  # of the squared distance to the minimum
_NUDGE = 1e-3  # large, since the gradient has few digits where counts run to millions
FLAT = 3e-5  # a curvature below this share of the metric's cannot be told from none


@dataclass
class Point:
    """A function at one point. `x` may have further entries, which the function chose itself."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    noise: float  # the rounding error of the value

    @property
    def free(self) -> np.ndarray:
        """The entries of x that the gradient is for."""
        return self.x[: len(self.gradient)]


Function = Callable[[np.ndarray], Point]


@dataclass
class Curvature:
    """A Hessian by its eigenvalues relative to a metric. The directions have unit length in it."""

    values: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, hessian: np.ndarray, metric: np.ndarray) -> "Curvature":
        """Decompose a Hessian."""
        return cls(*scipy.linalg.eigh(np.nan_to_num(0.5 * (hessian + hessian.T)), metric))

    @property
    def flat(self) -> np.ndarray:
        """The directions in which the function has no curvature, as columns."""
        return self.directions[:, self.values < FLAT]

    def inverse(self) -> np.ndarray:
        """The inverse Hessian, with the flat directions held fixed."""
        curved = self.directions[:, self.values >= FLAT]
        return (curved / self.values[self.values >= FLAT]) @ curved.T

    def safe_inverse(self) -> np.ndarray:
        """A positive definite stand-in for the inverse Hessian."""
        return (self.directions / np.maximum(np.abs(self.values), FLAT)) @ self.directions.T


def neighbours(function: Function, point: Point) -> list[tuple[Point, Point]]:
    """Evaluate the function a small step up and down each axis."""
    steps = _NUDGE * np.eye(len(point.gradient))
    return [(function(point.free + step), function(point.free - step)) for step in steps]


def slopes(near: list[tuple[Point, Point]], of: Callable[..., np.ndarray]) -> np.ndarray:
    """Differentiate anything that a point holds, from its `neighbours`, as [axis, ...]."""
    return np.array([of(up) - of(down) for up, down in near]) / (2.0 * _NUDGE)


def _usual_reach(x: np.ndarray) -> np.ndarray | float:
    return bfgs.USUAL_REACH


def _line_search(
    function: Function, point: Point, step: np.ndarray, length: float, rough: bool
) -> tuple[Point | None, float]:
    slope = point.gradient @ step
    for _ in range(bfgs.TRIALS):
        try:
            tried = function(point.free + length * step)
            rise, end_slope = float(tried.value - point.value), tried.gradient @ step
        except np.linalg.LinAlgError:
            rise = end_slope = np.nan
        factor = bfgs.shortening(rise, length * slope, length * end_slope, point.noise, rough)
        if factor == 1.0:
            return tried, length
        length *= factor
    return None, 0.0


def descend(
    function: Function,
    point: Point,
    inverse: np.ndarray,
    most: int,
    tolerance: float = _TOLERANCE,
    reach: Callable[[np.ndarray], np.ndarray | float] = _usual_reach,
    rough: bool = False,
) -> tuple[Point, np.ndarray, int]:
    """Take BFGS steps from a guess at the inverse Hessian. Returns its last value and the count.

    `reach` says how far each entry may move from a point in one step. `bfgs.shortening` says what
    is allowed if the function is only `rough`.
    """
    inverse = np.array(inverse, order="C")
    for count in range(most):
        step = bfgs.direction(inverse, point.gradient)
        if not -point.gradient @ step > tolerance:
            return point, inverse, count
        length = 1.0 / max((np.abs(step) / reach(point.free)).max(), 1.0)
        new, length = _line_search(function, point, step, length, rough)
        if new is None:
            return point, inverse, count
        bfgs.update(inverse, step, length, point.gradient, new.gradient)
        point = new
    return point, inverse, most


def leave_saddle(function: Function, point: Point, curvature: Curvature) -> Point | None:
    """Find a lower point along a direction of negative curvature, if there is one."""
    if curvature.values[0] > -FLAT:
        return None
    direction = curvature.directions[:, 0] / np.abs(curvature.directions[:, 0]).max()
    for length in (0.5, -0.5, 0.1, -0.1, 0.02, -0.02):
        if (tried := function(point.free + length * direction)).value < point.value - 1e-7:
            return tried
    return None
