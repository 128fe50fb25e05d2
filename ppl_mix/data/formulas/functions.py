"""The functions that a formula may call, with R's names and arguments.

Some depend on the whole column, as ``scale`` does on its mean. These take a first argument
``learned``, a dictionary that they fill from the data of the fit and only read for new rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.labels import as_factor, as_numbers, match_labels
from ppl_mix.errors import listing

Learned = dict[str, Any]
CONTRASTS = ("treatment", "sum", "poly", "helmert")
_MOST_COLUMNS = 200


def _whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | float) or value % 1 or not least <= value <= _MOST_COLUMNS:
        raise ValueError(f"{name} must be a whole number from {least} to {_MOST_COLUMNS}")
    return int(value)


def _quantity(x: pd.Series) -> pd.Series:
    if ((values := as_numbers(x)).isna() & x.notna()).any():
        raise ValueError(f"{str(x[values.isna() & x.notna()].iloc[0])!r} is not a number")
    return values


def _columns(matrix: np.ndarray, x: pd.Series) -> pd.DataFrame:
    return pd.DataFrame(matrix, x.index, range(1, matrix.shape[1] + 1))


def _statistic(name: str) -> Callable[..., float]:
    def statistic(learned: Learned, x: pd.Series, na_rm: bool = False) -> float:
        if not learned:
            learned["value"] = float(_quantity(x).agg(name))
        return learned["value"]

    return statistic


def scale(learned: Learned, x: pd.Series, center: Any = True, scale: Any = True) -> pd.Series:
    """Subtract the mean and divide by the standard deviation, or by the numbers given."""
    x = _quantity(x)
    if not learned:
        middle = float(x.mean() if center is True else center)
        spread = np.sqrt(((x - middle) ** 2).sum() / (len(x) - 1)) if scale is True else scale
        if scale is not False and not spread > 0:
            raise ValueError("its values are all the same")
        learned |= {"center": middle, "scale": float(spread) or 1.0}
    return (x - learned["center"]) / learned["scale"]


def poly(learned: Learned, x: pd.Series, degree: Any = 1, raw: bool = False) -> pd.DataFrame:
    """Polynomials that are orthonormal over the data, by their three-term recurrence."""
    degree, values = _whole("degree", degree, 1), _quantity(x).to_numpy()
    if raw:
        return _columns(values[:, None] ** np.arange(1, degree + 1), x)
    if (learning := not learned) and degree >= len(np.unique(values)):
        raise ValueError("the degree must be less than the number of different values")
    if learning:
        learned |= {"rows": len(values), "means": [], "norms": [0.0]}
    basis = [np.zeros(len(values)), np.full(len(values), learned["rows"] ** -0.5)]
    for k in range(degree):
        if learning:
            learned["means"].append(float(values @ basis[-1] ** 2))
        raised = (values - learned["means"][k]) * basis[-1] - learned["norms"][k] * basis[-2]
        if learning:
            learned["norms"].append(float(np.linalg.norm(raised)))
        basis.append(raised / learned["norms"][k + 1])
    return _columns(np.column_stack(basis[2:]), x)


def _spline_basis(
    learned: Learned, values: np.ndarray, inner: int, knots: Any, ends: Any, degree: int
) -> Any:
    """All B-splines on the knots. By default `inner` knots stand at quantiles of the values."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    if not learned:
        low, high = (values.min(), values.max()) if ends is None else sorted(ends)
        within = values[(low <= values) & (values <= high)]
        spaced = np.quantile(within, np.arange(1, inner + 1) / (inner + 1))
        knots = spaced if knots is None else np.sort(np.atleast_1d(knots))
        if not (low < high and ((low < knots) & (knots < high)).all()):
            raise ValueError("a knot is not strictly inside the range, so use fewer or other knots")
        learned["knots"] = [float(each) for each in (low, *knots, high)]
    every = np.pad(learned["knots"], degree, "edge")
    return BSpline(every, np.eye(len(every) - degree - 1), degree)


def bs(
    learned: Learned,
    x: pd.Series,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> pd.DataFrame:
    """B-splines, whose outer polynomials go on beyond the boundary knots."""
    degree, values = _whole("degree", degree, 1), _quantity(x).to_numpy()
    inner = 0 if df is None else _whole("df", df, degree + intercept) - degree - intercept
    basis = _spline_basis(learned, values, inner, knots, Boundary_knots, degree)
    return _columns(basis(values)[:, not intercept :], x)


def ns(
    learned: Learned,
    x: pd.Series,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> pd.DataFrame:
    """Natural cubic splines, which are straight beyond the boundary knots."""
    values = _quantity(x).to_numpy()
    inner = 0 if df is None else _whole("df", df, 1 + intercept) - 1 - intercept
    basis = _spline_basis(learned, values, inner, knots, Boundary_knots, 3)
    ends = learned["knots"][0], learned["knots"][-1]
    nearest = np.clip(values, *ends)
    matrix = basis(nearest) + (values - nearest)[:, None] * basis(nearest, 1)
    straight = np.linalg.qr(basis(ends, 2)[:, not intercept :].T, mode="complete")[0][:, 2:]
    return _columns(matrix[:, not intercept :] @ straight, x)


def factor(x: pd.Series, levels: Any = None) -> pd.Series:
    """A column as a factor, with its levels in the order given."""
    if levels is None:
        return pd.Series(as_factor(x), x.index)
    codes = match_labels(x, levels := list(np.atleast_1d(np.array(levels, object))))
    if (unlisted := (codes < 0) & x.notna()).any():
        raise ValueError(f"its levels leave out {listing(x[unlisted].unique(), 4)}")
    return pd.Series(pd.Categorical.from_codes(codes, levels), x.index)


def relevel(learned: Learned, x: pd.Series, ref: Any) -> pd.Series:
    """Make one level of a factor the reference. A number that is no level is a position."""
    values = as_factor(x)
    levels = list(values.categories)
    if not learned:
        place = match_labels(pd.Series([ref]), levels)[0]
        if place < 0 and ref not in range(1, len(levels) + 1):
            raise ValueError(f"{ref!r} is not one of the levels {listing(levels)}")
        learned["ref"] = levels[place if place >= 0 else int(ref) - 1]
    levels.sort(key=lambda level: level != learned["ref"])  # new rows need not have it
    return pd.Series(values.reorder_categories(levels), x.index)


def contrasted(learned: Learned, x: pd.Series, contr: str = "treatment") -> pd.Series:
    """R's ``C``: a factor with the contrasts that are named."""
    if (kind := str(contr).lower().removeprefix("contr.")) not in CONTRASTS:
        raise ValueError(f"the contrasts must be one of {listing(CONTRASTS)}")
    learned["contrasts"] = kind
    return factor(x)


def contrast_matrix(kind: str, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """The coding [level, column] of a factor whose levels have these names, and the columns'."""
    size = len(names)
    numbered = [str(k) for k in range(1, size)]
    if kind == "sum":
        return np.vstack([np.eye(size - 1), -np.ones(size - 1)]), numbered
    if kind == "helmert":
        return (np.diag(np.arange(size)) - np.triu(np.ones((size, size)), 1))[:, 1:], numbered
    if kind == "poly":
        labels = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, size))][: size - 1]
        return poly({}, pd.Series(np.arange(size)), size - 1).to_numpy(), labels
    return np.eye(size)[:, 1:], names[1:]


def _numeric(learned: Learned, x: pd.Series) -> pd.Series:
    """R's ``as.numeric``, which numbers a factor's levels from 1."""
    if not learned:
        coded = isinstance(x.dtype, pd.CategoricalDtype)
        learned["levels"] = list(x.cat.categories) if coded else None
    if learned["levels"] is None:
        return _quantity(x)
    return pd.Series(match_labels(x, learned["levels"]) + 1.0, x.index).replace(0.0, np.nan)


def _same(x: Any) -> Any:
    return x


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def of_numbers(x: Any) -> Any:
        return function(_quantity(x) if isinstance(x, pd.Series) else x)

    return of_numbers


def _log(x: Any, base: float = np.e) -> Any:
    return _elementwise(np.log)(x) / np.log(base)


def _ifelse(test: pd.Series, yes: Any, no: Any) -> pd.Series:
    return pd.Series(np.where(test, np.asarray(yes, object), no), test.index).infer_objects()


def _ordered(learned: Learned, x: pd.Series, levels: Any = None) -> pd.Series:
    return contrasted(learned, factor(x, levels), "poly")


def among(x: pd.Series, values: Any) -> pd.Series:
    """R's ``%in%``."""
    return pd.Series(
        match_labels(x, np.atleast_1d(np.array(values, object)).tolist()) >= 0, x.index
    )


_MATHEMATICS = ["floor", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos"]
PLAIN: dict[str, Callable[..., Any]] = {
    "I": _same,
    "offset": _same,
    "c": lambda *values: list(values),
    "log": _log,
    "ifelse": _ifelse,
    "factor": factor,
    "as.factor": factor,
    **{name: _elementwise(getattr(np, name)) for name in _MATHEMATICS},
}
LEARNING: dict[str, Callable[..., Any]] = {
    "C": contrasted,
    "ordered": _ordered,
    "as.numeric": _numeric,
    "sd": _statistic("std"),
    **{name: _statistic(name) for name in ["mean", "median", "min", "max"]},
    **{each.__name__: each for each in (scale, poly, bs, ns, relevel)},
}
