"""Marginal means, and contrasts between them, from a maximum or from posterior draws."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ppl_mix.assay.calls import holm, stats
from ppl_mix.data.labels import label_text, listed, match_labels
from ppl_mix.errors import FitWarning, InputError, check_choice, listing, suggestion
from ppl_mix.mixed.grid import averaged_design
from ppl_mix.mixed.scales import ResponseScale, Transform, response_scale
from ppl_mix.mixed.stored import coding_of
from ppl_mix.mixed.uncertainty import Uncertainty

_NUDGE = 1e-5


def _slope(transform: Transform, x: np.ndarray) -> np.ndarray:
    return (transform(x + _NUDGE) - transform(x - _NUDGE)) / (2.0 * _NUDGE)


def _beta_draws(around: Uncertainty) -> np.ndarray | None:
    draws = around.fit.datasets.get("posterior")
    return None if draws is None else np.concatenate(draws["beta"].to_numpy())


def _of_draws(draws: np.ndarray) -> pd.DataFrame:
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    columns = {"estimate": draws.mean(axis=0), "se": draws.std(axis=0, ddof=1), "df": np.nan}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper})


def _of_a_maximum(
    around: Uncertainty, value: np.ndarray, rows: np.ndarray, transform: Transform | None
) -> pd.DataFrame:
    """Make the interval of a `value` whose gradient in beta is `rows`, and then transform it."""
    error, df = around.of_rows(rows)
    half = special.stdtrit(df, 0.975) * error
    table = pd.DataFrame({"estimate": value, "se": error, "df": df})
    table["lower"], table["upper"] = value - half, value + half
    if transform:
        table["se"] *= _slope(transform, value)
        table[["estimate", "lower", "upper"]] = transform(table[["estimate", "lower", "upper"]])
    return table


def _labelled(
    around: Uncertainty, labels: pd.DataFrame, table: pd.DataFrame, unknown: np.ndarray
) -> pd.DataFrame:
    """Put the labels in front, and blank what the data cannot estimate."""
    if len(taken := labels.columns.intersection(table.columns)):
        raise InputError(
            f"The table has a column {taken[0]!r} of its own. Rename that of the data."
        )
    if not around.fit.converged:
        warnings.warn("The fit has not converged, so do not rely on this table.", FitWarning, 4)
    if unknown.any():
        names = [", ".join(map(label_text, row)) for row in labels[unknown].to_numpy(object)]
        warnings.warn(
            f"The data cannot estimate {listing(names, 4)}, because some combination of levels "
            "that it averages over has no rows. No number is given.",
            FitWarning,
            stacklevel=4,
        )
        table.loc[unknown] = np.nan
    return pd.concat([labels.reset_index(drop=True), table], axis=1)


def marginal_means(
    around: Uncertainty, factors: Any, at: Mapping[str, Any] | None, scale: str
) -> pd.DataFrame:
    """Average on the scale of the link, and transform back if that is asked for."""
    check_choice("scale", scale, ["response", "link"])
    coding = coding_of(around.fit)
    grid = averaged_design(coding, listed(factors), at)
    labels, rows, offset = (each[grid.exists] for each in grid[:3])
    rows, unknown = coding.fixed_part(rows)
    back = None if scale == "link" else response_scale(coding).mean
    if (draws := _beta_draws(around)) is not None:
        table = _of_draws((back or np.asarray)(offset + draws @ rows.T))
    else:
        value = offset + rows @ around.fit.estimates["beta"].to_numpy()
        table = _of_a_maximum(around, value, rows, back)
    return _labelled(around, labels, table, unknown)


def _pairs(levels: list[str], reference: Any) -> np.ndarray:
    """Choose the pairs of levels, of which the second is subtracted from the first."""
    if len(levels) < 2:
        raise InputError("A contrast needs two or more levels.")
    if reference is None:
        return np.array(list(combinations(range(len(levels)), 2)))
    if (place := match_labels(pd.Series([reference], dtype=object), levels)[0]) < 0:
        raise InputError(f"There is no level {str(reference)!r}. {suggestion(reference, levels)}")
    return np.array([(k, place) for k in range(len(levels)) if k != place])


def _p_values(ratio: pd.Series, df: pd.Series, family: np.ndarray, adjust: str) -> pd.Series:
    """Test each contrast, and adjust within its family for those that have a test."""
    p = (2.0 * special.stdtr(df, -ratio.abs())).dropna()
    if adjust == "holm":
        return holm(p, pd.Series(family))
    if adjust == "tukey":
        # So many means have as many pairs as the family has.
        pairs = p.groupby(family[p.index]).transform("size")
        means = 0.5 + np.sqrt(0.25 + 2.0 * pairs)
        for k in p.index[pairs > 1]:
            beyond = stats.studentized_range.sf(np.sqrt(2.0) * abs(ratio[k]), means[k], df[k])
            # That integral is too rough in the far tail, where these two bounds are close.
            p[k] = np.clip(beyond, p[k], p[k] * pairs[k])
    return p


def contrasts(
    around: Uncertainty,
    factors: Any,
    by: Any,
    reference: Any,
    at: Mapping[str, Any] | None,
    scale: str,
    adjust: str | None,
) -> pd.DataFrame:
    """Compare the marginal means of `factors` within each combination of `by`."""
    check_choice("scale", scale, ["response", "link", "difference"])
    check_choice(
        "adjust", adjust, ["holm", "none", None] + (["tukey"] if reference is None else [])
    )
    coding, factors, by = coding_of(around.fit), listed(factors), listed(by)
    grid, rows, offset, exists = averaged_design(coding, [*by, *factors] if factors else [], at)
    compared = grid[factors].drop_duplicates().to_numpy(object)
    levels = [" ".join(map(label_text, each)) for each in compared]
    pairs, families = _pairs(levels, reference), np.arange(len(grid) // len(levels))
    first, second = np.concatenate([pairs + k * len(levels) for k in families]).T
    if not (possible := exists[first] & exists[second]).any():
        raise InputError(f"No two levels of {listing(factors)} occur within one of {listing(by)}.")
    first, second = first[possible], second[possible]
    kept, unknown_means = coding.fixed_part(rows)
    back = ResponseScale() if scale == "link" else response_scale(coding)
    to_ratio = back.ratio if scale == "response" else None
    of_means = back.mean is not None and to_ratio is None
    before: Transform = back.mean if back.mean and of_means else np.asarray
    unknown = coding.fixed_part(rows[first] - rows[second])[1]
    unknown |= of_means & (unknown_means[first] | unknown_means[second])
    if (draws := _beta_draws(around)) is not None:
        means = before(offset + draws @ kept.T)
        gaps = means[:, first] - means[:, second]
        table = _of_draws(to_ratio(gaps) if to_ratio else gaps)
    else:
        means = offset + kept @ around.fit.estimates["beta"].to_numpy()
        slopes = kept * _slope(before, means)[:, None] if of_means else kept
        gaps = before(means[first]) - before(means[second])
        gradients = slopes[first] - slopes[second]
        table = _of_a_maximum(around, gaps, gradients, to_ratio)
        ratio = pd.Series(gaps / around.of_rows(gradients)[0]).mask(unknown)
        adjust = adjust or ("tukey" if reference is None else "holm")
        table["p_value"] = _p_values(ratio, table["df"], first // len(levels), adjust)
    if "contrast" in by:
        raise InputError("The table has a column 'contrast' of its own. Rename that of the data.")
    sign, count = "/" if to_ratio else "-", len(levels)
    names = [
        f"{levels[a % count]} {sign} {levels[b % count]}"
        for a, b in zip(first, second, strict=True)
    ]
    return _labelled(around, grid[by].iloc[first].assign(contrast=names), table, unknown)
