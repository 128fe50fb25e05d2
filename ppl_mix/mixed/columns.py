"""What a fit remembers of the columns that its predictors read, for grids and for new rows."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.design import Design
from ppl_mix.data.labels import as_factor, as_numbers, is_quantity, match_labels
from ppl_mix.errors import InputError

_MOST_VALUES = 24  # of a covariate, for them to be listed
FACTOR = re.compile(r"\b(?:factor|C|ordered|relevel)\s*\(")
_PLAIN_FACTOR = re.compile(rf"{FACTOR.pattern}\s*`?([^`(),]*?)`?\s*[,)]")


class Column(NamedTuple):
    """A factor, or a covariate if it has a mean."""

    values: list[Any]  # that occur, unless it is a covariate with many
    mean: float | None  # a date counts in days
    order: list[Any] | None  # all the levels of an ordered factor
    outer: Sequence[str] = ()  # the factors that this one is nested in
    nests: Sequence[Sequence[int]] = ()  # those combinations of their levels and its own that occur


def describe_columns(designs: list[Design], table: pd.DataFrame) -> dict[str, Column]:
    """Describe each column. Numbers are a factor if the fixed terms make one of them."""
    variables = [each for design in designs for each in design.terms.variables]
    factors = {name for x in designs[0].terms.variables for name in _PLAIN_FACTOR.findall(x.text)}
    found = {}
    for name in dict.fromkeys(name for each in variables for name in each.columns):
        column, mean = table[name], None
        if is_quantity(column) and name not in factors:
            mean = float(as_numbers(column).mean())
        few = mean is None or column.nunique() <= _MOST_VALUES
        ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        values = as_factor(column).categories.tolist() if few else []
        found[name] = Column(values, mean, column.cat.categories.tolist() if ordered else None)
    return found | _nested(designs[0], table, found)


def _nested(design: Design, table: pd.DataFrame, columns: dict[str, Column]) -> dict[str, Column]:
    """Find the fixed factors that are nested in others, by the formula or by their labels."""
    variables = design.terms.variables
    terms = [{x for k in term for x in variables[k].columns} for term in design.terms.terms]
    names = [x for x in set().union(*terms) if columns[x].mean is None]
    codes = pd.DataFrame({x: as_factor(table[x]).codes for x in sorted(names)}).drop_duplicates()

    def only_beside(inner: str, outer: str) -> bool:
        return all(outer in term for term in terms if inner in term)

    def is_within(inner: str, outer: str) -> bool:
        levels, pairs = codes[inner].nunique(), len(codes[[inner, outer]].drop_duplicates())
        written = only_beside(inner, outer) and not only_beside(outer, inner)
        return written or pairs == levels > codes[outer].nunique()

    found = {}
    for name in codes:
        if outer := [x for x in codes if x != name and is_within(name, x)]:
            nests = codes[[*outer, name]].drop_duplicates().to_numpy().tolist()
            found[name] = columns[name]._replace(outer=outer, nests=nests)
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
