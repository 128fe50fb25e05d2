"""The table of random walks on a trial model's parameters, and how tuning aims them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ppl_mix.numerics.scalar_priors import BETA, FIXED, LOG_NORMAL, NORMAL, ScalarPriors
from ppl_mix.trial.kernels.chain import COUNTS, FIELDS, NOTHING, RATES, Data, Parameters, Walks

_SETTLING = 100  # draws of tuning, before which the slopes stay at zero
_LEAST_CORRELATION = 0.2  # below which a slope would be mostly noise


def _wanted(data: Data, at: Parameters) -> Iterator[tuple[Any, list[Any], tuple[int, ...], bool]]:
    """Give each walk's leader, its followers, its scope, and whether it carries the backgrounds."""
    antigens, features = at.tau.shape
    for k in range(features):
        scope = k, k + 1, 0, antigens + 1, COUNTS
        yield at.beta[k], [at.tau[:, k]], scope, True
        yield at.psi[k], [at.beta[k], at.tau[:, k]], scope, True
        yield at.sigma_ratio[k], [at.psi[k], at.eta[:, k], at.tau[:, k]], scope, True
        yield at.well_ratio[k], [at.sigma_ratio[k]], scope, True
        for loading in at.loadings[:, k]:
            yield loading, [at.beta[k], at.tau[:, k]], scope, True
        for a in range(antigens):
            scope = k, k + 1, a, a + 1, COUNTS
            yield at.eta[a, k], [], (*scope[:4], FIELDS), False
            yield at.tau[a, k], [at.eta[a, k], at.spread[a, k]], scope, False
            yield at.spread[a, k], [at.tau[a, k], at.eta[a, k]], scope, False
            yield at.shift[a, k], [at.eta[a, k]], scope, False
            yield at.shift_added[a, k], [at.shift[a, k]], scope, False
    for a in range(antigens):
        scope = 0, features, a, a + 1, COUNTS
        yield at.kappa[a], [at.eta[a], at.rho[a]], (*scope[:4], FIELDS), False
        yield at.strength_slope[a], [at.tau[a], at.spread[a], at.eta[a]], scope, False
        yield at.background_slope[a], [at.tau[a]], scope, False
        yield at.shift_spread[a], [at.shift[a]], scope, False
        for parent, (first, last) in enumerate(zip(data.features, data.features[1:], strict=False)):
            yield at.rho[a, parent], [], (first, last, a, a + 1, RATES), False
            yield at.rho[a, parent], [at.eta[a, first:last]], (first, last, a, a + 1, FIELDS), False
    for pi in at.pi:
        yield pi, [], (0, 1, 0, 0, RATES), False
        yield pi, [at.rho, at.pi, at.eta, at.kappa], (0, features, 0, antigens, FIELDS), False
    yield at.sigma_scale[0], [], (0, features, 0, antigens + 1, COUNTS), True


class Directions:
    """The walks, with the running moments from which their slopes are learned."""

    def __init__(self, data: Data, at: Parameters, priors: ScalarPriors) -> None:
        free, noise, self.family = (
            priors.family != FIXED,
            np.r_[at.sigma_scale, at.sigma_ratio],
            priors.family,
        )
        rows = []
        for leader, followers, scope, carries in _wanted(data, at):
            others = np.concatenate([np.zeros(0, int), *map(np.ravel, followers)])
            if free[leader]:
                rows.append(
                    (np.r_[leader, others[free[others] & (others != leader)]], scope, carries)
                )
        learned = sum(len(row[0]) for row in rows)
        if (priors.family[noise] == LOG_NORMAL).all():
            # The common scale against all the ratios leaves every sigma as it is.
            rows.append((noise, (0, 0, 0, 0, NOTHING), False))
        # These mix well enough by other moves, or matter little.
        seldom = {*at.loadings.ravel(), *at.pi[1:]}
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        members = np.concatenate([np.zeros(0, np.int64), *(row[0] for row in rows)])
        slopes = np.where(np.arange(len(members)) < learned, 0.0, -1.0)
        slopes[starts[:-1]] = 1.0
        self.walks = Walks(
            np.array([row[1] for row in rows], np.int64).reshape(-1, 5),
            np.array([row[2] for row in rows], bool),
            np.array([0.3 if row[0][0] in seldom else 1.0 for row in rows]),
            np.array([np.isin(row[0], noise).any() and row[1][4] == COUNTS for row in rows], bool),
            starts.astype(np.int64),
            members,
            slopes,
            np.full(len(rows), 0.3),
        )
        self._members = members[:learned]
        self._leaders = np.repeat(members[starts[:-1]], np.diff(starts))[:learned]
        self.seen, (self.mean, self.variance), self.covariance = (
            np.zeros(1),
            np.zeros((2, len(free))),
            np.zeros(learned),
        )
        self.adapted = (
            slopes,
            self.walks.scales,
            self.seen,
            self.mean,
            self.variance,
            self.covariance,
        )

    def learn(self, draws: np.ndarray) -> None:
        """Take in draws of theta from tuning, and regress each follower on its leader."""
        with np.errstate(all="ignore"):
            logs = np.log(draws) - np.log1p(-draws * (self.family == BETA))
        for row in np.where(np.isin(self.family, (FIXED, NORMAL)), draws, logs):
            self.seen += 1.0
            gap, pace = row - self.mean, min(3.0 / self.seen[0], 1.0)
            self.mean += pace * gap
            self.variance += pace * ((1.0 - pace) * gap**2 - self.variance)
            products = (1.0 - pace) * gap[self._members] * gap[self._leaders]
            self.covariance += pace * (products - self.covariance)
        if self.seen[0] >= _SETTLING:
            slopes = self.covariance / (self.variance[self._leaders] + 1e-12)
            squares = slopes * self.covariance / (self.variance[self._members] + 1e-12)
            trust = np.maximum(1.0 - _LEAST_CORRELATION**2 / (squares + 1e-12), 0.0)
            self.walks.slopes[: len(slopes)] = np.where(
                self._members == self._leaders, 1.0, trust * slopes
            )
