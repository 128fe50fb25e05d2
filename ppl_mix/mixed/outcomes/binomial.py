"""A binomial outcome, with the logit, probit or complementary log-log link."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.expressions import Expression
from ppl_mix.data.grouped import Observations
from ppl_mix.data.labels import as_factor, as_numbers, is_quantity
from ppl_mix.errors import InputError, listing
from ppl_mix.lazy import pm, pt
from ppl_mix.mixed.kernels.rows import Derivatives, store
from ppl_mix.mixed.outcomes.base import Link, Outcome, counts_of, observations
from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.elementary import exp, log1p
from ppl_mix.numerics.jit import inline

_ROUNDING = 0.1  # how far a proportion times its trials may lie from a whole number


def _logit(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    for i in range(y.size):
        x, small = eta[i], exp(-abs(eta[i]))
        large = 1.0 / (1.0 + small)
        p = (1.0 if x > 0.0 else small) * large
        value = y[i] * x - n[i] * ((x if x > 0.0 else 0.0) + log1p(small))
        information = n[i] * small * large * large
        store(out, i, w[i], (value, y[i] - n[i] * p, information, information * (1.0 - 2.0 * p)))


@inline
def _mix(y: float, success: Derivatives, rest: float, failure: Derivatives) -> Derivatives:
    return (
        y * success[0] + rest * failure[0],
        y * success[1] + rest * failure[1],
        y * success[2] + rest * failure[2],
        y * success[3] + rest * failure[3],
    )


@inline
def _log_normal_cdf(x: float, sign: float) -> Derivatives:
    """The terms of log Phi(sign * x)."""
    x, root = sign * x, math.sqrt(2.0 * math.pi)
    if x > -30.0:
        cdf = 0.5 * math.erfc(-x / math.sqrt(2.0))
        value, ratio = math.log(cdf), math.exp(-0.5 * x * x) / (root * cdf)
    else:  # the continued fraction of Mills's ratio, where erfc would underflow
        ratio = -x - 1.0 / (x + 2.0 / (x + 3.0 / (x + 4.0 / (x + 5.0 / x))))
        value = -0.5 * x * x - math.log(root * ratio)
    information = ratio * (x + ratio)
    return value, sign * ratio, information, sign * (ratio - information * (x + 2.0 * ratio))


def _probit(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    none = 0.0, 0.0, 0.0, 0.0
    for i in range(y.size):
        success = _log_normal_cdf(eta[i], 1.0) if y[i] > 0.0 else none
        failure = _log_normal_cdf(eta[i], -1.0) if y[i] < n[i] else none
        store(out, i, w[i], _mix(y[i], success, n[i] - y[i], failure))


def _cloglog(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    for i in range(y.size):
        rate = exp(min(eta[i], 100.0))
        p = -math.expm1(-rate)
        ratio = rate * math.exp(-rate) / p
        information = ratio * max(rate + ratio - 1.0, 0.0)
        slope = ratio * (rate - information) - information * (rate + ratio - 1.0)
        success = math.log(p), ratio, information, slope
        store(out, i, w[i], _mix(y[i], success, n[i] - y[i], (-rate, -rate, rate, rate)))


def _proportions(text: str, shares: np.ndarray, table: pd.DataFrame, trials: Any) -> Observations:
    successes = shares * trials
    if (faulty := (np.abs(successes - successes.round()) > _ROUNDING) | (trials % 1 != 0)).any():
        raise InputError(
            f"The weights of a proportion are its numbers of trials, but in {where(table, faulty)} "
            f"{text!r} makes {successes[faulty][0]:g} successes of {trials[faulty][0]:g}. Both "
            "must be whole numbers."
        )
    return observations(successes.round(), trials)


class Binomial(Outcome):
    """The binomial family."""

    has_trials = True
    links: ClassVar = {
        "logit": Link(special.logit, special.expit, _logit, "Binomial(n, expit({}))", "log odds"),
        "probit": Link(special.ndtri, special.ndtr, _probit, "Binomial(n, Phi({}))", "probits"),
        "cloglog": Link(
            lambda p: np.log(-np.log1p(-p)),
            lambda x: -np.expm1(-np.exp(x)),
            _cloglog,
            "Binomial(n, 1 - exp(-exp({})))",
            "log hazards",
        ),
    }

    def read(self, parts: list[Expression], table: pd.DataFrame, weights: Any) -> Observations:
        """Take successes and failures, a proportion with its trials as weights, or two levels."""
        if len(parts) == 2:
            successes, failures = (counts_of(each, table) for each in parts)
            return observations(successes, successes + failures, weights)
        text, values = parts[0].text, parts[0].column(table)
        quantity = is_quantity(values) or pd.api.types.infer_dtype(values) == "boolean"
        shares = as_numbers(values).to_numpy() if quantity else np.full(len(table), np.nan)
        if not np.isin(shares, [0, 1]).all():
            if weights is not None and ((shares >= 0) & (shares <= 1)).all():
                return _proportions(text, shares, table, weights)
            factor = as_factor(values)
            if len(factor.categories) != 2 or (quantity and (shares % 1 != 0).any()):
                raise InputError(
                    "A binomial outcome is 0 or 1, has two levels, is cbind(successes, failures), "
                    "or is a proportion with its numbers of trials as weights, but "
                    f"{text!r} has the values {listing(factor.categories, 4)}."
                )
            shares = factor.codes.astype(float)
        if weights is not None and not (weights % 1).any():
            return observations(shares * weights, weights)
        return observations(shares, None, weights)

    def constant(self, observed: Observations) -> float:
        """The binomial coefficients."""
        y, n, log_gamma = observed.y, observed.totals, special.gammaln
        return float(
            observed.weights @ (log_gamma(n + 1) - log_gamma(y + 1) - log_gamma(n - y + 1))
        )

    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of each row's proportion."""
        return mean * (1.0 - mean) / (observed.totals * observed.weights)

    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""
        return rng.binomial(observed.totals.astype(np.int64), mean)

    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The binomial distribution."""
        if self.link_name == "logit":
            return pm.Binomial, {"n": observed.totals, "logit_p": predictor}
        if self.link_name == "probit":
            odds = pm.logcdf(pm.Normal.dist(), predictor) - pm.logcdf(pm.Normal.dist(), -predictor)
        else:
            odds = pt.exp(predictor) + pt.log1mexp(-pt.exp(predictor))
        return pm.Binomial, {"n": observed.totals, "logit_p": odds}

    def rough_mean(self, observed: Observations) -> np.ndarray:
        """The proportion, with half a success and half a failure added."""
        return (observed.y + 0.5) / (observed.totals + 1.0)

    def at_an_end(self, observed: Observations) -> np.ndarray:
        """Mark the rows with no successes or no failures."""
        return (observed.y == 0) | (observed.y == observed.totals)


OUTCOME = Binomial
