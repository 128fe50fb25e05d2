"""The table of a mixed model's variances and correlations."""

import warnings
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.data.labels import label_text
from ppl_mix.errors import FitWarning, InputError, listing
from ppl_mix.mixed.likelihood.search import make_criterion
from ppl_mix.mixed.stored import coding_of, data_of
from ppl_mix.numerics.minimise import Curvature, neighbours, slopes
from ppl_mix.numerics.profile import Profiler
from ppl_mix.results.fit import Fit

RESIDUAL = "Residual"


class _Entry(NamedTuple):
    """A variance, or a covariance if the two effects differ."""

    group: str
    variable: str
    a: int
    b: int


def _quantity(entry: _Entry, values: Any) -> Any:
    """The variance or the correlation, for arrays that may have further axes in front."""
    own, a, b = np.asarray(values[entry.variable]), entry.a, entry.b
    if entry.variable == "sigma":
        return own**2
    if entry.variable == "rho":
        return own
    if a == b:
        return own[..., a, a]
    return own[..., a, b] / np.sqrt(own[..., a, a] * own[..., b, b])


def _credible(fit: Fit, entry: _Entry) -> np.ndarray:
    posterior = fit.datasets["posterior"]
    if entry.variable not in posterior:  # a large diagonal matrix is kept as a vector
        draws = posterior[entry.variable.replace("Sigma", "variances", 1)][..., entry.a]
        return np.quantile(draws, [0.025, 0.975])
    return np.quantile(_quantity(entry, posterior), [0.025, 0.975])


def _profiled(fit: Fit, entries: list[_Entry]) -> np.ndarray:
    if "optimum" not in fit.info:
        raise InputError("For intervals, fit by 'ml', by 'reml' or by a sampler such as 'gibbs'.")
    restricted, points = fit.method == "reml", fit.info["points"] or 1
    criterion = make_criterion(data_of(fit), coding_of(fit).outcome, restricted, points)
    best = criterion(np.array(fit.info["optimum"]))
    hessian = slopes(neighbours(criterion, best), lambda point: point.gradient)
    curvature = Curvature.of(hessian, criterion.metric(best))
    axes = curvature.directions / np.sqrt(np.maximum(np.abs(curvature.values), 0.02))

    def quantity(entry: _Entry, x: np.ndarray) -> float:
        return _quantity(entry, criterion.dispersions(x))

    profiler = Profiler(criterion, best, axes)
    found = [[profiler.end(partial(quantity, x), sign) for sign in (-1.0, 1.0)] for x in entries]
    ends = np.array(found).reshape(-1, 2)
    vanishing = set()
    for k, entry in enumerate(entries):
        if entry.a == entry.b and not ends[k, 0] > 1e-7 * ends[k, 1] and np.isfinite(ends[k]).all():
            ends[k, 0] = 0.0
            vanishing.add((entry.variable, entry.a))
        # An effect that may have no variance may have any correlation.
        elif entry.a != entry.b and vanishing & {
            (entry.variable, entry.a),
            (entry.variable, entry.b),
        }:
            ends[k] = -1.0, 1.0
    if failed := [x.group for x, own in zip(entries, ends, strict=True) if np.isnan(own).any()]:
        message = f"The profile of {listing(dict.fromkeys(failed))} gave no end to an interval."
        warnings.warn(
            f"{message} It may have none. The method 'gibbs' always gives one.",
            FitWarning,
            stacklevel=4,
        )
    return ends


def variance_components(fit: Fit, intervals: bool) -> pd.DataFrame:
    """A row for each variance and each covariance, in the order of lme4's ``VarCorr``."""
    estimates, coding, entries, rows = fit.estimates, coding_of(fit), [], []
    blocks, structure = coding.blocks, coding.formula.structure
    if structure and "Sigma" in estimates:
        blocks = [{"name": RESIDUAL, "suffix": "", "correlated": structure.kind == "us"}]
    for block in blocks:
        matrix = estimates[name := f"Sigma{block['suffix']}"]
        effects = list(map(label_text, coding.visits or matrix[matrix.dims[0]].to_numpy()))
        values = matrix.to_numpy()
        pairs = combinations(range(len(effects)), 2) if block["correlated"] else ()
        for a, b in [*((k, k) for k in range(len(effects))), *pairs]:
            entries.append(_Entry(block["name"], name, a, b))
            rows.append((block["name"], effects[a], effects[b] if a != b else "", values[a, b]))
    if "sigma" in estimates:
        entries.append(_Entry(RESIDUAL, "sigma", 0, 0))
        rows.append((RESIDUAL, "", "", estimates["sigma"].item() ** 2))
    if structure and "rho" in estimates:
        entries.append(_Entry(RESIDUAL, "rho", 0, 1))
        other = "next visit" if structure.kind == "ar1" else "other visit"
        rows.append((RESIDUAL, "visit", other, rows[-1][-1] * estimates["rho"].item()))
    single = np.array([entry.a == entry.b for entry in entries], bool)
    columns: dict[Any, Any] = dict(
        pd.DataFrame(rows, None, ["group", "effect", "effect2", "variance"])
    )
    with np.errstate(all="ignore"):
        found = np.array([_quantity(entry, estimates) for entry in entries])
        columns |= {"sd": np.where(single, np.sqrt(found), np.nan)}
        columns |= {"correlation": np.where(single, np.nan, found)}
        if intervals:
            sampled = "posterior" in fit.datasets
            ends = (
                np.array([_credible(fit, x) for x in entries])
                if sampled
                else _profiled(fit, entries)
            )
            ends = ends.reshape(-1, 2)
            columns["lower"], columns["upper"] = np.where(single, np.sqrt(ends.T), ends.T)
    return pd.DataFrame(columns)
