"""Likelihood-ratio tests between fits of plain graphs."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd

from ppl_mix.errors import FitWarning, InputError
from ppl_mix.results.fit import Fit
from ppl_mix.results.ratio_tests import ratio_tests


def _name(fit: Fit) -> str:
    return ", ".join(str(name) for name in fit.estimates if name in fit.info["transforms"])


def _check(fits: list[Fit]) -> None:
    if len(fits) < 2:
        raise InputError("anova needs two fits of PyMC models, the smaller and the larger.")
    if any("observed" not in fit.info or fit.info.get("posterior_mode") for fit in fits):
        raise InputError("anova needs maxima of the likelihood. Fit the models again by 'ml'.")
    # Graphs may lay the same observations out in different shapes, and then in any order.
    shapes, in_order, in_any_order = zip(*(fit.info["observed"] for fit in fits), strict=True)
    if len(set(in_order if len(set(shapes)) == 1 else in_any_order)) > 1:
        raise InputError("The fits differ in their observed values, or in the order of those.")
    if len({fit.info.get("classes", 1) * fit.info.get("components", 1) for fit in fits}) > 1:
        raise InputError(
            "The fits differ in their number of latent classes, and the likelihood ratio for that "
            "is not chi-squared. Compare their fit.bic instead."
        )


def graph_anova(fits: list[Fit]) -> pd.DataFrame:
    """Compare fits in the order of their sizes. Whether they are nested cannot be checked."""
    _check(fits)
    names, values = [_name(fit) for fit in fits], np.array([x.log_likelihood for x in fits], float)
    errors = np.array([fit.info["log_likelihood_mcse"] for fit in fits])
    doubts = [f"The fit with {_name(x)!r} did not converge." for x in fits if not x.converged]
    for small, large in pairwise(range(len(fits))):
        if values[large] < values[small] - 0.05 - 3.0 * np.hypot(errors[small], errors[large]):
            doubts.append(
                f"The larger model, with {names[large]!r}, has the lower likelihood. Either the "
                "smaller is not nested in it, or its fit missed the maximum and needs more starts."
            )
    if errors.max() > 0.25:
        doubts.append(f"A log-likelihood has an error of {errors.max():.1f}, so the test is rough.")
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    counts = np.array([fit.info["parameters"] for fit in fits])
    return ratio_tests(names, counts, values, fits[0].info["observations"])
