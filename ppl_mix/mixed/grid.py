"""Average the design over a grid: all factors' levels alike, and covariates at their means."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.labels import as_numbers, listed, match_labels
from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.mixed.coding import Coding
from ppl_mix.mixed.columns import as_fitted

_MOST_ROWS = 10**6


def _grid_values(coding: Coding, factors: list[str], at: Mapping[str, Any]) -> dict[str, list]:
    """Choose the values of each column that the fixed terms read."""
    used, found = coding.formula.fixed.columns, {}
    if coding.others is None:
        raise InputError("This fit was saved without its columns' levels and means. Fit it again.")
    for name in [x for x in (*factors, *at) if x not in used]:
        raise InputError(f"The fixed terms have no column {name!r}. {suggestion(name, used)}")
    if not factors or len(set(factors)) < len(factors):
        raise InputError(f"Name each column once, and at least one of {listing(used)}.")
    for name in used:
        column = coding.columns[name]
        own = column.values if name in factors or column.mean is None else [column.mean]
        if name in at and column.mean is None:
            places = match_labels(given := pd.Series(listed(at[name]), dtype=object), column.values)
            for level in given[places < 0]:
                hint = suggestion(level, column.values)
                raise InputError(f"{name!r} has no level {str(level)!r}. {hint}")
            own = [column.values[k] for k in dict.fromkeys(places)]
        elif name in at:
            own = list(dict.fromkeys(listed(at[name])))
            if as_numbers(pd.Series(own)).isna().any():
                raise InputError(f"{name!r} is a covariate, so at= needs numbers for it.")
        if not own:
            raise InputError(f"Give the values of {name!r} to use, as in at={{{name!r}: [1, 2]}}.")
        found[name] = own
    return found


def _combinations(values: dict[str, list], varying: list[str]) -> pd.DataFrame:
    """Cross the `varying` columns, the last fastest. The others keep their first values."""
    if np.prod([len(values[name]) for name in varying], dtype=float) > _MOST_ROWS:
        raise InputError(f"The levels of {listing(varying)} have too many combinations.")
    table = pd.DataFrame(list(product(*(values[name] for name in varying))), columns=varying)
    return table.assign(**{name: x[0] for name, x in values.items() if name not in varying})


def averaged_design(
    coding: Coding, factors: list[str], at: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the combinations of `factors`, and the mean of all columns and of the offset in each.

    A term is averaged over its own columns only, since the whole grid can be huge.
    """
    if not isinstance(at, Mapping | None):
        raise InputError("at must be a dict, such as {'age': 40}.")
    values, design = _grid_values(coding, factors, at or {}), coding.designs[0]
    labels, variables = _combinations(values, factors)[factors], design.terms.variables

    def mean(code: Any, expressions: Any) -> np.ndarray:
        names = dict.fromkeys([*factors, *(x for each in expressions for x in each.columns)])
        coded = code(as_fitted(coding.columns, _combinations(values, list(names))))
        return coded.reshape(len(labels), -1, *coded.shape[1:]).mean(axis=1)

    rows = np.empty((len(labels), len(design.names)))
    for term in design.terms.terms:
        own = [each == term for each in design.column_terms]
        rows[:, own] = mean(design.matrix, [variables[k] for k in term])[:, own]
    return labels, rows, mean(design.offset, design.terms.offsets)
