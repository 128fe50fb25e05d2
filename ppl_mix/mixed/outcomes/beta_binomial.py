"""A binomial outcome whose probability varies from row to row, as Beta(theta p, theta (1 - p))."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ppl_mix.data.formulas.expressions import Expression
from ppl_mix.data.grouped import Observations
from ppl_mix.errors import InputError
from ppl_mix.lazy import pm
from ppl_mix.mixed.kernels.rows import TERMS, Derivatives, store
from ppl_mix.mixed.outcomes.base import LEAST_SHAPE, Dispersed, Link
from ppl_mix.mixed.outcomes.binomial import Binomial
from ppl_mix.numerics.arrays import Floats
from ppl_mix.numerics.binomial import STIRLING_FROM, rising
from ppl_mix.numerics.elementary import exp
from ppl_mix.numerics.jit import callback, kernel


@kernel
def _rising(x: float, h: float) -> Derivatives:
    """lgamma(x + h) - lgamma(x), and its first three derivatives in x, times powers of x."""
    value, first, second = rising(x, h)
    a, b = 1.0 / (x + STIRLING_FROM), 1.0 / (x + STIRLING_FROM + h)
    third = h * a * b * ((a + b) * (1.0 + 0.5 * (a * a + b * b)) + a * a + a * b + b * b)
    for k in range(STIRLING_FROM):
        third += 2.0 * ((1.0 / (x + k)) ** 3 - (1.0 / (x + k + h)) ** 3)
    return value, first * x, second * x * x, third * x * x * x


@kernel
def _row(y: float, n: float, shape: float, eta: float) -> Derivatives:
    theta, odds = 1.0 / max(shape, LEAST_SHAPE), exp(min(max(eta, -100.0), 100.0))
    p, q = odds / (1.0 + odds), 1.0 / (1.0 + odds)
    a, b = _rising(theta * p, y), _rising(theta * q, n - y)
    score, bend = q * a[1] - p * b[1], q * q * a[2] + p * p * b[2]
    third = q**3 * a[3] - p**3 * b[3] + 3.0 * (q - p) * bend + (1.0 - 6.0 * p * q) * score
    return a[0] + b[0] - rising(theta, n)[0], score, -bend - (q - p) * score, -third


def _terms(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    for i in range(y.size):
        store(out, i, w[i], _row(y[i], n[i], shape, eta[i]))


def _concave(y: Floats, n: Floats, w: Floats, shape: float, eta: Floats, out: Floats) -> None:
    for i in range(y.size):
        value, score, information, slope = _row(y[i], n[i], shape, eta[i])
        store(out, i, w[i], (value, score, abs(information), slope))


class BetaBinomial(Dispersed, Binomial):
    """The beta-binomial family. Two trials of a row have the correlation 1 / (1 + theta)."""

    links: ClassVar = {
        "logit": Link(
            special.logit, special.expit, _terms, "BetaBinomial(n, expit({}), theta)", "log odds"
        )
    }
    limit = "binomial"

    @property
    def concave_terms(self) -> Any:
        """The terms with the information's absolute value, since it is negative far from a row."""
        return callback(_concave, TERMS)

    def read(self, parts: list[Expression], table: pd.DataFrame, weights: Any) -> Observations:
        """Take the outcome as the binomial family does, but not as single trials."""
        if (observed := super().read(parts, table, weights)).totals.max() <= 1:
            raise InputError(
                "A beta-binomial outcome needs rows with several trials, as in "
                "cbind(successes, failures). For 0 or 1, use family='binomial'."
            )
        return observed

    def variance(self, mean: np.ndarray, observed: Observations, value: float) -> np.ndarray:
        """The variance of each row's proportion."""
        inflation = 1.0 + (observed.totals - 1.0) / (1.0 + value)
        return super().variance(mean, observed, value) * inflation

    def draw(self, rng: np.random.Generator, mean: Any, observed: Observations, value: Any) -> Any:
        """Simulate outcomes."""
        theta = np.minimum(value, 1.0 / LEAST_SHAPE)
        shares = rng.beta(theta * mean + 1e-300, theta * (1.0 - mean) + 1e-300)
        return super().draw(rng, shares, observed, value)

    def distribution(self, predictor: Any, observed: Observations, value: Any) -> tuple[Any, dict]:
        """The beta-binomial distribution."""
        alpha, beta = (value * pm.math.sigmoid(sign * predictor) for sign in (1.0, -1.0))
        return pm.BetaBinomial, {"n": observed.totals, "alpha": alpha, "beta": beta}

    def typical(self, observed: Observations) -> float:
        """The value at which the rarer outcome's share has a coefficient of variation of 0.7."""
        share = (observed.y.sum() + 0.5) / (observed.totals.sum() + 1.0)
        return float(2.0 / min(share, 1.0 - share))

    def knee(self, observed: Observations) -> float:
        """The root of the shape that doubles a row's variance."""
        return float(observed.totals.mean() ** -0.5)


OUTCOME = BetaBinomial
