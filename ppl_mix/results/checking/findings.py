"""One check: a statistic of the data, beside the same statistic of the replicates."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.lazy import module

stats = module("scipy.stats")

# A finding that names a cause is read before one that only shows a symptom.
CAUSE, NOISE, SYMPTOM = range(3)
_CLEAR_GAIN = 2.0  # in the BIC


class Words(NamedTuple):
    """How a check is told. The figures go in brackets after the `fault`."""

    fault: str
    advice: str
    style: str = ".2f"  # of the figures
    measure: str = ""  # what they are


@dataclass(frozen=True)
class Finding:
    """The result of one check. Its p-value is not yet adjusted for the others."""

    check: str
    where: str
    observed: float
    lower: float
    upper: float
    p_value: float
    distance: float  # from the replicates' mean, in their standard deviations
    matters: bool  # whether the misfit is large enough to act on
    order: int
    words: Words

    def __str__(self) -> str:
        fault, advice, style, measure = self.words
        figures = f"{measure} {self.observed:{style}}".lstrip()
        if np.isfinite(self.upper):
            figures += f", against {self.lower:{style}} to {self.upper:{style}}"
        return f"{fault} ({figures}). {advice}"


@dataclass(frozen=True)
class Checked:
    """All that a family finds of a fit."""

    residuals: pd.Series
    band: np.ndarray  # [2, quantile]: where the replicates' sorted residuals lie
    expected: np.ndarray  # [row]: what orders the rows by their fitted values, if they have any
    findings: list[Finding]
    predictors: dict[str, np.ndarray] = field(default_factory=dict)


def _upper_tail(observed: float, replicated: np.ndarray) -> float:
    """Count the replicates beyond, and go on past the last with a law of the same three moments."""
    beyond, spread = np.mean(replicated >= observed), replicated.std()
    if spread <= 1e-9 * np.abs(replicated).max():
        return float(max(beyond, 1.0 / (1 + len(replicated))))
    skew = max(stats.skew(replicated), 0.0)
    return float(max(beyond, stats.pearson3.sf(observed, skew, replicated.mean(), spread)))


def compared(
    check: str,
    where: Any,
    observed: float,
    replicated: np.ndarray,
    words: Words,
    *,
    order: int,
    gap: float = 0.0,
    ratio: float = 1.0,
    low: bool = False,
) -> Finding:
    """Test whether a statistic is too high, or too `low`.

    It matters if it is `ratio` times the replicates' median, and `gap` further from it too.
    """
    replicated, sign = np.asarray(replicated, float), -1.0 if low else 1.0
    lower, median, upper = np.quantile(replicated, [0.025, 0.5, 0.975])
    p_value = _upper_tail(sign * observed, sign * replicated)
    distance = (observed - replicated.mean()) / (replicated.std() + 1e-12)
    matters = bool(sign * (observed - ratio * median) >= gap)
    figures = float(observed), lower, upper, p_value, distance
    return Finding(check, str(where), *figures, matters, order, words)


def one_class_more(gain: float, parameters: int, units: int, advice: str) -> Finding:
    """Judge the gain in log-likelihood from one more class, which has so many more parameters.

    The BIC decides. The p-value is Wolfe's rough one, with twice the degrees of freedom.
    """
    drop = 2.0 * gain - parameters * np.log(units)
    words = Words(
        "There are too few classes: one more fits better", advice, ".1f", "the BIC falls by"
    )
    p_value = float(stats.chi2.sf(2.0 * gain, 2 * max(parameters - 1, 1)))
    figures = drop, np.nan, np.nan, p_value, float(np.sqrt(2.0 * max(gain, 0.0)))
    return Finding("classes", "", *figures, bool(drop > _CLEAR_GAIN), CAUSE, words)
