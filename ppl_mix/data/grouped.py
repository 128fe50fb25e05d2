"""A table and an lme4 formula as the arrays that a mixed model is built from."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.design import INTERCEPT, Design, Terms, check_rank, closing, numbers_of
from ppl_mix.data.expressions import QUOTED, Expression, as_factor
from ppl_mix.errors import FitWarning, InputError, listing

_ONE_FACTOR = "Only one grouping factor is supported, not crossed or nested ones"


def _split(text: str, separator: str) -> list[str]:
    """Cut at a pattern, wherever it stands outside parentheses and quotes."""
    parts, start, place = [], 0, 0
    while match := re.compile(rf"{QUOTED}|\(|({separator})").search(text, place):
        place = closing(text, match.start()) if match.group() == "(" else match.end()
        if match.group(1):
            parts.append(text[start : match.start()].strip())
            start = place
    return [*parts, text[start:].strip()]


def _take_bars(text: str) -> tuple[str, list[tuple[str, str, bool]]]:
    """The fixed terms, and each random term's effects, grouping, and whether its bar is double."""
    fixed, bars = [], []
    for part in _split(text, r"\+"):
        end = closing(part, 0) if part.startswith("(") else 0
        if len(halves := _split(inner := part[1 : max(end - 1, 0)], r"\|\|?")) == 2:
            bars.append((halves[0], halves[1], len(_split(inner, r"\|\|")) == 2))
            if rest := part[end:].strip():
                fixed.append("0" if rest.replace(" ", "") == "-1" else part)
        else:
            fixed.append(part)
    return " + ".join(fixed) or "1", bars


class MixedFormula:
    """A parsed formula, such as ``Reaction ~ Days + (Days | Subject)``."""

    def __init__(self, text: str) -> None:
        sides = _split(text, "~") if isinstance(text, str) else []
        if len(sides) != 2 or not all(sides):
            raise InputError(f"A formula looks like 'y ~ x + (1 | group)', not like {text!r}.")
        self.text = text
        bound = re.fullmatch(r"cbind\s*\((.*)\)", sides[0], re.DOTALL)
        self.outcome = [
            Expression(part) for part in (_split(bound[1], ",") if bound else sides[:1])
        ]
        if bound and len(self.outcome) != 2:
            raise InputError("cbind takes two arguments: the successes and the failures.")
        fixed, bars = _take_bars(sides[1])
        self.fixed = Terms(fixed)
        if not bars:
            raise InputError(f"The formula {text!r} has no random effect, such as '(1 | group)'.")
        groupings = list(dict.fromkeys(bar[1] for bar in bars))
        if len(groupings) > 1 or len(_split(groupings[0], "[/+*]")) > 1:
            raise InputError(f"{_ONE_FACTOR}: the formula groups by {listing(groupings)}.")
        self.grouping = [Expression(part) for part in _split(groupings[0], ":")]
        self.random = [Terms(bar[0]) for bar in bars]
        self.split_bars = [bar[2] for bar in bars]

    @property
    def expressions(self) -> list[Expression]:
        """All that the formula computes from a table."""
        variables = [each for terms in [self.fixed, *self.random] for each in terms.variables]
        return [*self.outcome, *variables, *self.grouping]

    def groups(self, table: pd.DataFrame) -> pd.Series:
        """Each row's group."""
        first, *rest = (each.evaluate(table) for each in self.grouping)
        return first.astype(str).str.cat([r.astype(str) for r in rest], sep=":") if rest else first


@dataclass(frozen=True)
class Coding:
    """The formula with its factors' levels, which turn any table into the model's X and Z."""

    formula: MixedFormula
    fixed: Design
    random: list[Design]

    @property
    def effects(self) -> list[str]:
        """The names of the columns of Z."""
        return [name for design in self.random for name in design.names]

    def matrices(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """X, Z and the offset."""
        z = np.hstack([design.matrix(table) for design in self.random])
        return self.fixed.matrix(table), z, self.fixed.offset(table)


@dataclass(frozen=True)
class Grouped:
    """A mixed model's data as arrays with one entry for each row, sorted by group."""

    coding: Coding
    groups: list[object]
    group: np.ndarray
    x: np.ndarray
    z: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    totals: np.ndarray | None  # None for a Gaussian outcome
    correlated: bool
    notes: list[str]
    in_table_order: np.ndarray  # takes the sorted rows back to the order of the user's table
    row_labels: pd.Index  # in the table's order

    def sum_by_group(self, values: np.ndarray) -> np.ndarray:
        """Add up values [..., row] within each group."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    @property
    def starts(self) -> np.ndarray:
        """The first row of each group, and the number of rows."""
        return np.r_[0, np.cumsum(np.bincount(self.group))]

    def cross_products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a' b within each group, as [column of a, column of b, group]."""
        return np.array([self.sum_by_group(b.T * column) for column in a.T], order="C")


def _binomial_outcome(formula: MixedFormula, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    if len(formula.outcome) == 2:
        both = [numbers_of(each, table) for each in formula.outcome]
        for expression, values in zip(formula.outcome, both, strict=True):
            if (faulty := (values < 0) | (values % 1 != 0)).any():
                raise InputError(
                    f"{expression.text!r} is {values[faulty][0]:g} in {where(table, faulty)}, but "
                    "counts must be whole numbers of at least 0."
                )
        return both[0], both[0] + both[1]
    values = formula.outcome[0].evaluate(table)
    if pd.api.types.is_numeric_dtype(values) and values.isin([0, 1]).all():
        return values.to_numpy(float), np.ones(len(table))
    factor = as_factor(values)
    if len(factor.categories) != 2 or pd.api.types.is_float_dtype(values):
        raise InputError(
            "A binomial outcome is 0 or 1, has two levels, or is cbind(successes, failures), but "
            f"{formula.outcome[0].text!r} has the values {listing(factor.categories, 4)}."
        )
    return factor.codes.astype(float), np.ones(len(table))


def _complete_rows(formula: MixedFormula, data: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"The data must be a DataFrame, not {type(data).__name__}.")
    for expression in formula.expressions:
        expression.require(data)
    table = data[list(dict.fromkeys(name for e in formula.expressions for name in e.columns))]
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise InputError(f"More than one column is called {listing(repeated)}.")
    missing = table.isna().any(axis=1)
    if missing.all():
        raise InputError("The table is empty, or has no row without a missing value.")
    if not missing.any():
        return table, []
    note = (
        f"Dropped {missing.sum()} of {len(table)} rows for missing values in "
        f"{listing(table.columns[table.isna().any()])}: {where(table, missing)}."
    )
    warnings.warn(note, FitWarning, stacklevel=4)
    return table[~missing.to_numpy()], [note]


def _correlated(coding: Coding) -> bool:
    sizes = [len(design.names) for design in coding.random]
    joined = [
        size > 1 and not split for size, split in zip(sizes, coding.formula.split_bars, strict=True)
    ]
    if any(joined) and len(sizes) > 1:
        raise InputError(
            "The random effects must be all correlated, as in (x + w | g), or all independent, as "
            "in (x + w || g)."
        )
    return any(joined)


def make_grouped(text: str, data: pd.DataFrame, family: str) -> Grouped:
    """Check a table against a formula, and code it."""
    formula = MixedFormula(text)
    table, notes = _complete_rows(formula, data)
    coding = Coding(formula, formula.fixed.learn(table), [t.learn(table) for t in formula.random])
    x, z, offset = coding.matrices(table)
    if not x.size or not z.size:
        raise InputError("The formula needs at least one fixed term and one random effect.")
    check_rank(x, coding.fixed.names)
    if coding.effects.count(INTERCEPT) > 1:
        raise InputError(
            "The random intercept is there twice. Write (0 + x | g) for a slope alone."
        )
    check_rank(z, coding.effects)
    factor = as_factor(formula.groups(table))
    name = ":".join(each.text for each in formula.grouping)
    if len(factor.categories) < 2:
        raise InputError(f"{name!r} has a single group. Random effects need at least two.")
    if family == "binomial":
        y, totals = _binomial_outcome(formula, table)
    elif len(formula.outcome) == 2:
        raise InputError("cbind(successes, failures) needs family='binomial'.")
    elif np.bincount(factor.codes).max() <= z.shape[1]:
        raise InputError(
            f"No group of {name!r} has more rows than random effects, so these cannot be told "
            "from the noise."
        )
    else:
        y, totals = numbers_of(formula.outcome[0], table), None
    order = np.argsort(factor.codes, kind="stable")
    return Grouped(
        coding,
        list(factor.categories),
        factor.codes[order].astype(np.int64),
        x[order],
        z[order],
        offset[order],
        y[order],
        None if totals is None else totals[order],
        _correlated(coding),
        notes,
        np.argsort(order),
        table.index if table.index.nlevels == 1 else pd.RangeIndex(len(table)),
    )
