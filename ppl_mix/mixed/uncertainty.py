"""The covariance of a maximum's fixed effects, and Satterthwaite's degrees of freedom.

An estimated variance is taken for a scaled chi-squared variable. Its degrees of freedom are 2 over
the variance of its logarithm, which the delta method gives from the criterion's Hessian.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.inference.machine import one_thread
from ppl_mix.mixed.likelihood.criterion import Criterion
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.mixed.likelihood.search import Minimum, make_criterion, search
from ppl_mix.mixed.stored import coding_of, data_of
from ppl_mix.numerics.minimise import Curvature, neighbours, slopes
from ppl_mix.results.fit import Fit


class Uncertainty:
    """The neighbourhood of a fit's maximum, which is found again from its rows when needed."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.outcome = fit, coding_of(fit).outcome

    @cached_property
    def _searched(self) -> Minimum:
        return search(data_of(self.fit), self.outcome, False, None)  # EM keeps no optimum

    @cached_property
    def criterion(self) -> Criterion:
        """What the fit maximised."""
        info, restricted = self.fit.info, self.fit.method == "reml"
        if "optimum" not in info:
            return self._searched.criterion
        return make_criterion(data_of(self.fit), self.outcome, restricted, info["points"] or 1)

    @cached_property
    def state(self) -> Any:
        """The criterion at the maximum."""
        return self.criterion(np.array(self.fit.info.get("optimum") or self._searched.state.x))

    @cached_property
    def _near(self) -> tuple[list[Any], np.ndarray]:
        with one_thread():
            near = neighbours(self.criterion, self.state)
            hessian = slopes(near, lambda point: point.gradient)
            return near, Curvature.of(hessian, self.criterion.metric(self.state)).inverse()

    @cached_property
    def root(self) -> np.ndarray:
        """A square root of the covariance matrix of beta."""
        if self.outcome.normal:
            return self.state.root
        if "covariance" in self.fit.datasets:
            matrix = self.fit.datasets["covariance"]["beta_covariance"].to_numpy()
            errors = np.sqrt(np.diag(matrix)) + 1e-300
            # The saved matrix will do unless its correlations have used up its digits.
            if np.linalg.cond(scaled := np.nan_to_num(matrix / np.outer(errors, errors))) < 1e8:
                return errors[:, None] * square_root(scaled)
        fixed = vars(self.criterion)["fixed"]
        return self.criterion.x_map @ square_root(self._near[1][fixed, fixed])

    def undetermined(self, rows: np.ndarray) -> np.ndarray:
        """Mark the combinations of beta that involve a term without a standard error."""
        lacking = np.isnan(self.fit.standard_errors["beta"].to_numpy())
        return (np.abs(rows[:, lacking]) > 1e-12).any(axis=1)

    def with_df(
        self, variance: Callable[[Any, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return variances, which depend on a state and its `root`, with their df."""
        if not self.outcome.normal:
            found = variance(self.state, self.root)
            return found, np.full(len(found), np.inf)
        found, (near, inverse) = variance(self.state, self.root), self._near
        rates = slopes(near, lambda point: variance(point, point.root))
        with np.errstate(all="ignore"):
            return found, 2.0 * found**2 / ((inverse @ rates) * rates).sum(axis=0)

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard errors of combinations of beta, and their degrees of freedom."""
        variance, df = self.with_df(lambda _, root: ((rows @ root) ** 2).sum(axis=1))
        return np.where(self.undetermined(rows), np.nan, np.sqrt(variance)), df
