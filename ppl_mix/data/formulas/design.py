"""The right-hand side of a formula as a design matrix, with R's columns, names and order."""

import itertools
import math
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.expressions import NAME, QUOTED, Expression, Memory
from ppl_mix.data.formulas.functions import contrast_matrix
from ppl_mix.data.labels import as_factor, as_numbers, is_quantity, label_text, match_labels
from ppl_mix.errors import InputError
from ppl_mix.lazy import module

formulaic = module("formulaic")

INTERCEPT = "(Intercept)"
_MOST_ENTRIES = 2 * 10**8


def closing(text: str, start: int) -> int:
    """The position just past the parenthesis that closes the one at `start`."""
    depth = 0
    for match in re.compile(rf"{QUOTED}|[()]").finditer(text, start):
        depth += {"(": 1, ")": -1}.get(match.group(), 0)
        if depth == 0:
            return match.end()
    raise InputError(f"A parenthesis is not closed in the formula {text!r}.")


def split(text: str, separator: str) -> list[str]:
    """Cut at a pattern, wherever it stands outside parentheses and quotes."""
    parts, start, place = [], 0, 0
    while match := re.compile(rf"{QUOTED}|\(|({separator})").search(text, place):
        place = closing(text, match.start()) if match.group() == "(" else match.end()
        if match.group(1):
            parts.append(text[start : match.start()].strip())
            start = place
    return [*parts, text[start:].strip()]


@lru_cache(256)
def _expand(algebra: str) -> tuple[tuple[int, ...], ...]:
    return tuple(
        tuple(sorted(int(f.expr[1:]) for f in term.factors if f.expr != "1"))
        for term in formulaic.Formula(algebra)
    )


def _parse(formula: str) -> tuple[list[Expression], list[tuple[int, ...]]]:
    """The variables, and each term as their numbers. The intercept is the empty term."""
    # formulaic expands the term algebra. It sees only stand-ins, so it can run nothing of ours.
    texts: dict[str, int] = {}
    algebra, place = "", 0
    while match := re.compile(rf"`[^`]*`|(?:\w+::)?{NAME}(\s*\()?|\(").search(formula, place):
        end = closing(formula, match.end() - 1) if match.group()[-1] == "(" else match.end()
        text = formula[match.start() : end]
        if match.group() == "(" and len(split(text := text[1:-1].strip(), "[<>]|[=!]=|%in%")) == 1:
            # These parentheses group terms. Those around a comparison make it a variable.
            algebra, place = algebra + formula[place : match.end()], match.end()
            continue
        algebra += f"{formula[place : match.start()]}v{texts.setdefault(text, len(texts))}"
        place = end
    algebra += formula[place:]
    variables = [Expression(text) for text in texts]
    try:
        if not re.fullmatch(r"[v\d\s+\-*/:^()]+", algebra):
            raise ValueError
        terms = _expand(algebra)
    except (formulaic.errors.FormulaicError, ValueError, SyntaxError, IndexError, StopIteration):
        raise InputError(f"Cannot read the formula {formula!r}.") from None
    return variables, sorted(terms, key=len)


class Terms:
    """A parsed right-hand side, such as ``1 + dose * factor(visit)``."""

    def __init__(self, formula: str) -> None:
        if not isinstance(formula, str):
            raise InputError(f"A formula must be text, not {formula!r}.")
        self.formula = formula.strip().removeprefix("~").strip()
        self.variables, terms = _parse(self.formula)
        offsets = {k for k, v in enumerate(self.variables) if re.match(r"offset\s*\(", v.text)}
        self.offsets = [self.variables[k] for k in sorted(offsets)]
        self.terms = [term for term in terms if not offsets.intersection(term)]

    @property
    def columns(self) -> list[str]:
        """The table's columns that the formula reads."""
        return list(dict.fromkeys(name for each in self.variables for name in each.columns))

    def learn(self, table: pd.DataFrame, whole: pd.DataFrame | None = None) -> "Design":
        """Fix the factors' levels, and all that the functions take from the data.

        As in R, the functions learn from the `whole` table, before any rows were dropped.
        """
        design = Design(self, {})
        for number in sorted({number for term in self.terms for number in term}):
            variable = self.variables[number]
            if whole is not None:
                variable.evaluate(whole.dropna(subset=variable.columns), design.memory(number))
            values = variable.evaluate(table, design.memory(number))
            if isinstance(values, pd.DataFrame):
                design.widths[number] = values.shape[1]
            elif not is_quantity(values):
                design.levels[number] = list(as_factor(values).categories)
                if len(design.levels[number]) < 2:
                    raise InputError(
                        f"{variable.text!r} has only one level, so it cannot be a term."
                    )
        return design


# A variable's number, whether a factor has contrasts in place of indicators, and which column.
_Part = tuple[int, bool, int]


@dataclass(frozen=True)
class Design:
    """Terms with what was learned from the data: all that it takes to code any table alike."""

    terms: Terms
    levels: dict[int, list[object]]  # of each factor
    widths: dict[int, int] = field(default_factory=dict)  # of each variable that is a matrix
    learned: dict[int, Memory] = field(default_factory=dict)

    def memory(self, number: int) -> Memory:
        """What the functions in one variable have learned."""
        return self.learned.setdefault(number, {})

    @cached_property
    def _coding(self) -> list[tuple[_Part, ...]]:
        """Each column as the product of its parts. Factors lose a level by R's rule."""
        earlier: list[set[int]] = []
        terms, spanned = [], () in self.terms.terms
        for term in self.terms.terms:
            choices = []
            for number in term:
                size, contrast = self.widths.get(number, 1), False
                if number in self.levels:
                    # A factor has contrasts if the term without it is already in the model.
                    margin = set(term) - {number}
                    contrast = any(margin <= other for other in earlier) if margin else spanned
                    size, spanned = len(self.levels[number]) - contrast, spanned or not margin
                choices.append([(number, contrast, k) for k in range(size)])
            terms.append(choices)
            earlier.append(set(term))
        self._check_size(sum(math.prod(map(len, choices)) for choices in terms), 0)
        return [part[::-1] for choices in terms for part in itertools.product(*choices[::-1])]

    def _check_size(self, columns: int, rows: int) -> None:
        if columns * max(rows, columns) > _MOST_ENTRIES:
            raise InputError(
                f"The formula {self.terms.formula!r} makes {columns} columns, too many to fit. "
                "Is a column of numbers stored as text?"
            )

    def _contrasts(self, number: int, contrast: bool) -> tuple[np.ndarray | None, list[str]]:
        """A variable's coding, unless it is plain indicators, and the endings of its names."""
        if number not in self.levels:
            width = self.widths.get(number, 1)
            return None, [str(k + 1) for k in range(width)] if width > 1 else [""]
        names = [label_text(level) for level in self.levels[number]]
        kind = self.learned.get(number, {}).get(0, {}).get("contrasts", "treatment")
        if contrast and kind != "treatment":
            return contrast_matrix(kind, names)
        return None, names[contrast:]

    @cached_property
    def _codings(self) -> dict[tuple[int, bool], tuple[np.ndarray | None, list[str]]]:
        used = {part[:2] for column in self._coding for part in column}
        return {each: self._contrasts(*each) for each in used}

    @property
    def names(self) -> list[str]:
        """The columns' names, as R writes them."""
        variables, codings = self.terms.variables, self._codings
        return [
            ":".join(variables[n].text + codings[n, contrast][1][k] for n, contrast, k in column)
            or INTERCEPT
            for column in self._coding
        ]

    def _values(self, number: int, table: pd.DataFrame) -> np.ndarray:
        variable, memory = self.terms.variables[number], self.memory(number)
        if number in self.widths:
            return _finite(variable, variable.evaluate(table, memory).to_numpy(), table)
        if number not in self.levels:
            return numbers_of(variable, table, memory)[:, None]
        values = variable.column(table, memory)
        if ((codes := match_labels(values, self.levels[number])) < 0).any():
            value = values[codes < 0].iloc[0]
            problem = "is missing" if pd.isna(value) else f"has the new level {str(value)!r}"
            raise InputError(f"{variable.text!r} {problem} in {where(table, codes < 0)}.")
        return codes

    def matrix(self, table: pd.DataFrame, held: dict[int, int] | None = None) -> np.ndarray:
        """The design matrix of a table. Factors that are `held` have one level in every row."""
        self._check_size(len(self._coding), len(table))
        values = {n: np.full(len(table), level) for n, level in (held or {}).items()}
        for number in sorted({n for n, _ in self._codings} - values.keys()):
            values[number] = self._values(number, table)
        return self.matrix_of(values, len(table))

    @property
    def column_terms(self) -> list[tuple[int, ...]]:
        """The term that each column belongs to."""
        return [tuple(part[0] for part in column) for column in self._coding]

    def matrix_of(self, values: dict[int, np.ndarray], rows: int) -> np.ndarray:
        """The design matrix, from each factor's codes and each other variable's columns."""
        matrix = np.ones((rows, len(self._coding)))
        for place, column in enumerate(self._coding):
            for number, contrast, k in column:
                if number not in self.levels:
                    matrix[:, place] *= values[number][:, k]
                elif (coding := self._codings[number, contrast][0]) is None:
                    matrix[:, place] *= values[number] == k + contrast
                else:
                    matrix[:, place] *= coding[values[number], k]
        return matrix

    def offset(self, table: pd.DataFrame) -> np.ndarray:
        """The sum of the formula's offsets."""
        parts = (
            numbers_of(each, table, self.memory(self.terms.variables.index(each)))
            for each in self.terms.offsets
        )
        return sum(parts, np.zeros(len(table)))


def _finite(expression: Expression, values: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    if not np.isfinite(values).all():
        place = where(table, ~np.isfinite(values).reshape(len(table), -1).all(axis=1))
        raise InputError(f"{expression.text!r} is missing or not a finite number in {place}.")
    return values


def numbers_of(
    expression: Expression, table: pd.DataFrame, memory: Memory | None = None
) -> np.ndarray:
    """An expression's values, which must be finite numbers."""
    return _finite(expression, as_numbers(expression.column(table, memory)).to_numpy(), table)
