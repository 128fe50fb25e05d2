"""Profile-likelihood intervals for standard deviations, correlations and a family's parameter.

An end of an interval is the most extreme value that the quantity takes among all parameters whose
criterion lies within half a chi-squared quantile of the minimum. That needs one constrained search
for each end, and no curve through a grid.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.optimize

from ppl_mix.constants import Z_95
from ppl_mix.mixed.likelihood.criterion import Criterion
from ppl_mix.numerics.minimise import Curvature, neighbours, slopes

Quantity = Callable[[dict[str, np.ndarray]], float]  # of `Criterion.dispersions`
_FALL = 0.5 * Z_95**2


class Profiler:
    """Searches around one minimum, in coordinates in which the likelihood is nearly spherical."""

    def __init__(self, criterion: Criterion, optimum: np.ndarray) -> None:
        self.criterion, self.best = criterion, criterion(optimum)
        hessian = slopes(self.best, neighbours(criterion, self.best), lambda point: point.gradient)
        curvature = Curvature.of(hessian, criterion.metric(self.best))
        self.axes = curvature.directions / np.sqrt(np.maximum(np.abs(curvature.values), 0.02))

    def _search(
        self, height: Callable[[np.ndarray], float], start: np.ndarray
    ) -> np.ndarray | None:
        """Minimise `height` within the region, and return the point unless the search failed."""

        @lru_cache(1)
        def slack(key: bytes) -> tuple[float, np.ndarray]:
            try:
                state = self.criterion(self.best.x + self.axes @ np.frombuffer(key))
            except np.linalg.LinAlgError:
                return -1e6, np.zeros(len(start))
            room = _FALL + self.best.value - state.value
            return np.nan_to_num(room, nan=-1e6), np.nan_to_num(-state.gradient @ self.axes)

        within: Any = {
            "type": "ineq",
            "fun": lambda y: slack(y.tobytes())[0],
            "jac": lambda y: slack(y.tobytes())[1],
        }
        options = {"ftol": 1e-9, "maxiter": 200}
        found = scipy.optimize.minimize(
            height, start, method="SLSQP", jac="3-point", constraints=within, options=options
        )
        return found.x if found.success and slack(found.x.tobytes())[0] > -1e-4 else None

    def end(self, quantity: Quantity, sign: float) -> float:
        """The lower end of a quantity's interval if `sign` is -1, and the upper if it is 1."""

        def at(y: np.ndarray) -> float:
            return quantity(self.criterion.dispersions(self.best.x + self.axes @ y))

        ends, size = [], len(self.axes)
        # On a boundary the gradient is zero, so the search starts from a little to either side.
        for aside in 0.3 * np.cos(np.add.outer([0.5, 3.5], np.arange(size))) / np.sqrt(size):
            slope = scipy.optimize.approx_fprime(aside, at, 1e-6)
            if not 0.0 < (rate := np.linalg.norm(slope)) < np.inf:
                continue
            start = aside + sign * slope / rate
            found = self._search(lambda y, rate=rate: -sign * at(y) / rate, start)  # type: ignore[misc]
            ends += [] if found is None else [sign * at(found)]
        return sign * max(*ends, sign * np.nan_to_num(at(np.zeros(size)))) if ends else np.nan
