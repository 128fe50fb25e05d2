"""Logistic and Cox regression under stratified sampling with weights, as in R's package survey.

The variance is the design's sandwich, without a finite-population correction. statsmodels and
lifelines have no sandwich that allows for strata.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

_STEPS, _CLOSE, _LONGEST = 40, 1e-9, 2.0

# Of the coefficients: the log-likelihood, each subject's weighted score, and the information.
Scores = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Regression:
    """A fit. Its first coefficient is the log odds or the log cumulative hazard where x is 0."""

    coefficients: np.ndarray
    influence: np.ndarray  # [subject, coefficient]
    diverged: np.ndarray  # marks the coefficients that have no finite estimate
    is_cox: bool

    def risks(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the risks of rows whose first column is 1, and their slopes in the predictor."""
        predictor = (x @ self.coefficients).clip(max=30.0)
        if self.is_cox:
            return -np.expm1(-np.exp(predictor)), np.exp(predictor - np.exp(predictor))
        return expit(predictor), expit(predictor) * expit(-predictor)


def _solve(scores: Scores, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the root, each subject's influence on it, and where Newton's steps did not end."""
    height, each, information = scores(beta := np.zeros(size))
    for _ in range(_STEPS):
        influence = each @ np.linalg.pinv(information, rcond=1e-15, hermitian=True)
        if np.abs(step := influence.sum(axis=0)).max() < _CLOSE:
            break
        taken = step / max(np.abs(step).max() / _LONGEST, 1.0)
        while not (tried := scores(beta + taken))[0] >= height - 1e-10 * (1.0 + abs(height)):
            taken = 0.5 * taken
        beta, (height, each, information) = beta + taken, tried
    return beta, influence, (np.abs(step) > 1e-3) | (np.abs(beta) > 25.0)


def logistic(x: np.ndarray, cases: np.ndarray, weights: np.ndarray) -> Regression:
    """Regress an outcome of 0 and 1 on standardised columns, of which the first is 1."""

    def scores(beta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        risk, rest = expit(x @ beta), expit(-x @ beta)
        residuals = weights * np.where(cases, rest, -risk)
        height = weights @ log_expit(np.where(cases, 1.0, -1.0) * (x @ beta))
        return height, residuals[:, None] * x, (x.T * weights * risk * rest) @ x

    return Regression(*_solve(scores, x.shape[1]), False)


def cox(x: np.ndarray, cases: np.ndarray, weights: np.ndarray, time: np.ndarray) -> Regression:
    """Do the same for times to an event, with Efron's rule for ties."""
    x, events = x[:, 1:], np.flatnonzero(cases)
    tied = time[events, None] == time[events]
    shares = tied / tied.sum(axis=1, keepdims=True)
    # Each event is one step. Those who fail at the same time leave the risk set by equal parts.
    at_risk = (time >= time[events, None]).astype(float)
    at_risk[:, events] -= tied * np.tril(shares, -1).sum(axis=1, keepdims=True)
    event_weights = shares @ weights[events]

    def steps(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        risks = weights * np.exp(x @ beta)
        totals = at_risk @ risks
        return risks, totals, at_risk @ (risks[:, None] * x) / totals[:, None]

    def scores(beta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        risks, totals, means = steps(beta)
        hazards = event_weights / totals
        expected = risks * (hazards @ at_risk)
        each = risks[:, None] * (at_risk.T @ (hazards[:, None] * means)) - expected[:, None] * x
        each[events] += weights[events, None] * (x[events] - shares @ means)
        height = weights[events] @ (x[events] @ beta) - event_weights @ np.log(totals)
        return (
            np.nan_to_num(height, nan=-np.inf, posinf=-np.inf),
            each,
            (x.T * expected) @ x - (means.T * event_weights) @ means,
        )

    beta, influence, diverged = _solve(scores, x.shape[1])
    risks, totals, means = steps(beta)
    hazards = event_weights / totals
    on_hazard = -risks * (hazards / totals @ at_risk) - influence @ (hazards @ means)
    on_hazard[events] += weights[events] * (shares @ (1.0 / totals))
    influence = np.column_stack([on_hazard / hazards.sum(), influence])
    return Regression(np.r_[np.log(hazards.sum()), beta], influence, np.r_[False, diverged], True)


def variances(influence: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Sum the influences' squares about their strata's means. A lone subject's is about zero."""
    total = np.zeros(influence.shape[1])
    for own in (influence[stratum == each] for each in np.unique(stratum)):
        total += own[0] ** 2 if len(own) == 1 else len(own) * own.var(axis=0, ddof=1)
    return total
