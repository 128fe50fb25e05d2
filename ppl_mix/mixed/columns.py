"""What a fit remembers of the columns that its predictors read, for grids and for new rows."""

import re
from typing import Any, NamedTuple

import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.design import Design
from ppl_mix.data.labels import as_factor, as_numbers, is_quantity, match_labels
from ppl_mix.errors import InputError

_MOST_VALUES = 24  # of a covariate, for them to be listed
_FACTOR = re.compile(r"\b(factor|C|ordered|relevel)\s*\(")


class Column(NamedTuple):
    """A factor, or a covariate if it has a mean."""

    values: list[Any]  # that occur, unless it is a covariate with many
    mean: float | None  # a date counts in days
    order: list[Any] | None  # all the levels of an ordered factor


def describe_columns(designs: list[Design], table: pd.DataFrame) -> dict[str, Column]:
    """Describe each column. Numbers are a factor if the formula makes one of them."""
    variables = [each for design in designs for each in design.terms.variables]
    factors = {name for x in variables if _FACTOR.search(x.text) for name in x.columns}
    found = {}
    for name in dict.fromkeys(name for each in variables for name in each.columns):
        column, mean = table[name], None
        if is_quantity(column) and name not in factors:
            mean = float(as_numbers(column).mean())
        few = mean is None or column.nunique() <= _MOST_VALUES
        ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        values = as_factor(column).categories.tolist() if few else []
        found[name] = Column(values, mean, column.cat.categories.tolist() if ordered else None)
    return found


def as_fitted(columns: dict[str, Column], table: pd.DataFrame) -> pd.DataFrame:
    """Give new rows' factors the order that they had in the fit, by which they are compared."""
    table = table.copy(deep=False)
    for name in columns.keys() & set(table.columns):
        column, order = table[name], columns[name].order
        if order is not None:
            codes = match_labels(column, order)
            if (new := (codes < 0) & column.notna().to_numpy()).any():
                level = str(column[new].iloc[0])
                raise InputError(f"{name!r} has the new level {level!r} in {where(table, new)}.")
            table[name] = pd.Categorical.from_codes(codes, order, ordered=True)
        elif isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            table[name] = column.astype(object).infer_objects()
    return table
