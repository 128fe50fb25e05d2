"""Profile-likelihood intervals for any smooth function of the parameters.

An end of an interval is the most extreme value that the quantity takes among all parameters whose
criterion lies within half a chi-squared quantile of the minimum. That needs one constrained search
for each end, and no curve through a grid.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from ppl_mix.constants import Z_95
from ppl_mix.numerics.minimise import Function, Point

FALL = 0.5 * Z_95**2
_FAR, _BOXES = 16.0, 8


class Profiler:
    """Searches around one minimum, along `axes` in which the likelihood is nearly spherical.

    A criterion is `rough` if its gradient is only nearly its own. A search then stops sooner.
    """

    def __init__(
        self, criterion: Function, best: Point, axes: np.ndarray, rough: bool = False
    ) -> None:
        self.criterion, self.best, self.axes = criterion, best, axes
        self._tolerance, self._overshoot = (1e-4, 2e-3) if rough else (1e-9, 1e-4)
        self._latest = np.zeros(0), (0.0, np.zeros(0))

    def _slack(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """How far the criterion is below its limit, and the gradient of that."""
        if not np.array_equal(y, self._latest[0]):
            try:
                state = self.criterion(self.best.x + self.axes @ y)
                room, slope = FALL + self.best.value - state.value, -state.gradient @ self.axes
            except np.linalg.LinAlgError:
                room, slope = np.nan, 0.0 * y
            self._latest = (
                y.copy(),
                (float(np.nan_to_num(room, nan=-1e6, neginf=-1e6)), np.nan_to_num(slope)),
            )
        return self._latest[1]

    def _to_edge(self, y: np.ndarray) -> np.ndarray:
        """Go along the ray through y to about the edge of the region."""
        low, high = 0.0, 1.0
        while high < _FAR and self._slack(high * y)[0] > 0.0:
            low, high = high, 2.0 * high
        for _ in range(4):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if self._slack(middle * y)[0] > 0.0 else (low, middle)
        return 0.5 * (low + high) * y

    def _search(self, height: Callable[[np.ndarray], float], y: np.ndarray) -> np.ndarray | None:
        """Maximise `height` within the region, a box at a time. Returns None if that fails."""
        within: Any = {
            "type": "ineq",
            "fun": lambda y: self._slack(y)[0],
            "jac": lambda y: self._slack(y)[1],
        }
        unit = np.linalg.norm(scipy.optimize.approx_fprime(y, height, 1e-6)) + 1e-300
        for _ in range(_BOXES):
            reach = 1.0 + 0.5 * np.linalg.norm(y)
            found = scipy.optimize.minimize(
                lambda y: -height(y) / unit,
                y,
                method="SLSQP",
                jac="3-point",
                bounds=np.add.outer(y, [-reach, reach]),
                constraints=within,
                options={"ftol": self._tolerance, "maxiter": 100},
            )
            inside = self._slack(found.x)[0] > -self._overshoot
            if found.success and inside and np.abs(found.x - y).max() < 0.999 * reach:
                return found.x
            y = found.x if inside else self._to_edge(found.x)
        return None

    def end(self, quantity: Callable[[np.ndarray], float], sign: float) -> float:
        """The lower end of a quantity's interval if `sign` is -1, and the upper if it is 1."""

        def height(y: np.ndarray) -> float:
            return sign * quantity(self.best.x + self.axes @ y)

        ends, size = [], self.axes.shape[1]
        # On a boundary the gradient is zero, so the search starts from a little to either side.
        for aside in 0.1 * np.cos(np.add.outer([0.5, 3.5], np.arange(size))) / np.sqrt(size):
            slope = scipy.optimize.approx_fprime(aside, height, 1e-6)
            if 0.0 < (rate := np.linalg.norm(slope)) < np.inf:
                start = max(aside, self._to_edge(aside + slope / rate), key=height)
                ends += [] if (found := self._search(height, start)) is None else [height(found)]
        return sign * np.nanmax([*ends, height(np.zeros(size))]) if ends else np.nan
