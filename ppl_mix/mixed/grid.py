"""Average the design over a grid: all factors' levels alike, and covariates at their means."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.data.labels import as_numbers, listed, match_labels
from ppl_mix.errors import InputError, check_known, listing, suggestion
from ppl_mix.mixed.coding import Coding
from ppl_mix.mixed.columns import FACTOR, Column, as_fitted

_MOST_ROWS = 10**6


def _grid_values(coding: Coding, factors: list[str], at: Mapping[str, Any]) -> dict[str, list]:
    """Choose the values of each column that the fixed terms read."""
    used, found = coding.formula.fixed.columns, {}
    if coding.others is None:
        raise InputError("This fit was saved without its columns' levels and means. Fit it again.")
    check_known([*factors, *at], used, "The fixed terms have no column")
    if not factors or len(set(factors)) < len(factors):
        raise InputError(f"Name each column once, and at least one of {listing(used)}.")
    for name in used:
        column = coding.columns[name]
        own = column.values if name in factors or column.mean is None else [column.mean]
        if name in at and column.mean is None:
            places = match_labels(given := pd.Series(listed(at[name]), dtype=object), column.values)
            if (places < 0).any():
                level = given[places < 0].tolist()[0]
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


def _made_factors(coding: Coding, chosen: set[str]) -> list[int]:
    """Find the variables such as ``factor(age >= 65)``, whose own levels are weighted equally."""
    design = coding.designs[0]
    variables = design.terms.variables
    read = [name for each in variables for name in set(each.columns)]

    def has_no_levels_elsewhere(name: str) -> bool:
        return coding.columns[name].mean is not None or read.count(name) == 1

    return [
        k
        for k in design.levels
        if FACTOR.match(variables[k].text.removeprefix("as."))
        and not chosen & set(variables[k].columns)
        and all(map(has_no_levels_elsewhere, variables[k].columns))
        and any(
            len(coding.columns[x].values) != len(design.levels[k]) for x in variables[k].columns
        )
    ]


def _weights(columns: dict[str, Column], table: pd.DataFrame, varying: list[str]) -> np.ndarray:
    """Share each outer level's weight among the levels of a nested factor that occur in it."""
    weights = np.ones(len(table))
    for name in varying:
        if outer := columns[name].outer:
            codes = [match_labels(table[x], columns[x].values) for x in (*outer, name)]
            occurs = pd.MultiIndex.from_arrays(codes).isin(list(map(tuple, columns[name].nests)))
            inner = pd.Series(codes[-1]).where(occurs).groupby(codes[:-1]).transform("nunique")
            weights *= occurs / inner.clip(lower=1).to_numpy()
    return weights


class Averages(NamedTuple):
    """The design, averaged for each combination of some factors."""

    labels: pd.DataFrame
    rows: np.ndarray
    offset: np.ndarray
    exists: np.ndarray  # false for a nested level under an outer level that is not its own


def averaged_design(coding: Coding, factors: list[str], at: Mapping[str, Any] | None) -> Averages:
    """Average all columns and the offset, within each combination of `factors`.

    A term is averaged over its own columns only, since the whole grid can be huge.
    """
    if not isinstance(at, Mapping | None):
        raise InputError("at must be a dict, such as {'age': 40}.")
    values, design = _grid_values(coding, factors, at or {}), coding.designs[0]
    labels, variables = _combinations(values, factors)[factors], design.terms.variables
    made = _made_factors(coding, {*factors, *(at or {})})
    nested = [x for x in values if coding.columns[x].outer and (x in factors or x in (at or {}))]

    def grid(read: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        names = [*factors, *nested, *read]
        names += [x for name in names for x in coding.columns[name].outer]
        table = _combinations(values, names := list(dict.fromkeys(names)))
        weights = _weights(coding.columns, table, names).reshape(len(labels), -1)
        return as_fitted(coding.columns, table), weights

    def mean(coded: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = np.einsum("lg,lgc->lc", weights, coded.reshape(*weights.shape, -1))
        return sums / weights.sum(axis=1, keepdims=True).clip(min=1e-300)

    rows = np.empty((len(labels), len(design.names)))
    for term in design.terms.terms:
        table, weights = grid([x for k in term if k not in made for x in variables[k].columns])
        choices = product(*(range(len(design.levels[k]) if k in term else 1) for k in made))
        coded = [design.matrix(table, dict(zip(made, each, strict=True))) for each in choices]
        own = [each == term for each in design.column_terms]
        rows[:, own] = mean(np.mean(coded, axis=0), weights)[:, own]
    table, weights = grid([x for each in design.terms.offsets for x in each.columns])
    return Averages(labels, rows, mean(design.offset(table), weights)[:, 0], weights.any(axis=1))
