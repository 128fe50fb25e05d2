"""The right-hand side of a formula as a design matrix, with R's columns, names and order."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from ppl_mix.data.cells import where
from ppl_mix.data.expressions import NAME, QUOTED, Expression, as_factor
from ppl_mix.errors import InputError, listing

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


def _parse(formula: str) -> tuple[list[Expression], list[tuple[int, ...]]]:
    """The variables, and each term as their numbers. The intercept is the empty term."""
    # formulaic expands the term algebra. It sees only stand-ins, so it can run nothing of ours.
    texts: dict[str, int] = {}
    algebra, place = "", 0
    while match := re.compile(rf"`[^`]*`|{NAME}(\s*\()?").search(formula, place):
        end = closing(formula, match.end() - 1) if match.group(1) else match.end()
        number = texts.setdefault(formula[match.start() : end], len(texts))
        algebra += f"{formula[place : match.start()]}v{number}"
        place = end
    algebra += formula[place:]
    variables = [Expression(text) for text in texts]
    try:
        if not re.fullmatch(r"[v\d\s+\-*/:^()]+", algebra):
            raise ValueError
        terms = [
            tuple(sorted(int(f.expr[1:]) for f in term.factors if f.expr != "1"))
            for term in Formula(algebra)
        ]
    except (FormulaicError, ValueError, SyntaxError, IndexError, StopIteration):
        raise InputError(f"Cannot read the formula {formula!r}.") from None
    return variables, sorted(terms, key=len)


def _level_name(level: object) -> str:
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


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

    def learn(self, table: pd.DataFrame) -> "Design":
        """Fix the factors' levels from a table."""
        levels = {}
        for number in {number for term in self.terms for number in term}:
            values = self.variables[number].evaluate(table)
            if pd.api.types.is_bool_dtype(values) or not pd.api.types.is_numeric_dtype(values):
                levels[number] = list(as_factor(values).categories)
                if len(levels[number]) < 2:
                    text = self.variables[number].text
                    raise InputError(f"{text!r} has only one level, so it cannot be a term.")
        return Design(self, levels)


@dataclass(frozen=True)
class Design:
    """Terms with their factors' levels: all that it takes to code any table the same way."""

    terms: Terms
    levels: dict[int, list[object]]

    def _coding(self) -> list[tuple[tuple[int, int | None], ...]]:
        """Each column as pairs of a variable and a level. Treatment contrasts, by R's rule."""
        columns: list[tuple[tuple[int, int | None], ...]] = []
        earlier: list[set[int]] = []
        spanned = () in self.terms.terms
        for term in self.terms.terms:
            choices: list[list[tuple[int, int | None]]] = []
            for number in term:
                if number not in self.levels:
                    choices.append([(number, None)])
                    continue
                # A factor loses its first level if the term without it is already in the model.
                margin = set(term) - {number}
                contrast = any(margin <= other for other in earlier) if margin else spanned
                spanned = spanned or not margin
                choices.append([(number, k) for k in range(contrast, len(self.levels[number]))])
            columns += [column[::-1] for column in itertools.product(*choices[::-1])]
            earlier.append(set(term))
        return columns

    @property
    def names(self) -> list[str]:
        """The columns' names, as R writes them."""

        def part(number: int, level: int | None) -> str:
            suffix = "" if level is None else _level_name(self.levels[number][level])
            return self.terms.variables[number].text + suffix

        return [":".join(part(*each) for each in column) or INTERCEPT for column in self._coding()]

    def _values(self, number: int, table: pd.DataFrame) -> np.ndarray:
        variable = self.terms.variables[number]
        if number not in self.levels:
            return numbers_of(variable, table)
        values = variable.evaluate(table)
        codes = pd.Index(self.levels[number], dtype=object).get_indexer(values.astype(object))
        if (codes < 0).any():
            value = values[codes < 0].iloc[0]
            problem = "is missing" if pd.isna(value) else f"has the new level {str(value)!r}"
            raise InputError(f"{variable.text!r} {problem} in {where(table, codes < 0)}.")
        return codes

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """The design matrix of a table."""
        coding = self._coding()
        if len(coding) * max(len(table), len(coding)) > _MOST_ENTRIES:
            raise InputError(
                f"The formula {self.terms.formula!r} makes {len(coding)} columns, too many to fit. "
                "Is a column of numbers stored as text?"
            )
        values = {n: self._values(n, table) for n in {n for column in coding for n, _ in column}}
        matrix = np.ones((len(table), len(coding)))
        for place, column in enumerate(coding):
            for number, level in column:
                matrix[:, place] *= values[number] if level is None else values[number] == level
        return matrix

    def offset(self, table: pd.DataFrame) -> np.ndarray:
        """The sum of the formula's offsets."""
        return sum((numbers_of(each, table) for each in self.terms.offsets), np.zeros(len(table)))


def numbers_of(expression: Expression, table: pd.DataFrame) -> np.ndarray:
    """An expression's values, which must be finite numbers."""
    values = pd.to_numeric(expression.evaluate(table), errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        place = where(table, ~np.isfinite(values))
        raise InputError(f"{expression.text!r} is missing or not a finite number in {place}.")
    return values


def check_rank(matrix: np.ndarray, names: list[str]) -> None:
    """Refuse columns that are combinations of earlier ones, by name."""
    if len(names) > len(matrix):
        raise InputError(f"The formula has {len(names)} columns, for only {len(matrix)} rows.")
    # Centring first keeps a column with a large mean from passing for the intercept.
    centred = matrix - np.r_[0.0, matrix[:, 1:].mean(axis=0)] if INTERCEPT in names else matrix
    remainder = np.abs(np.diag(np.linalg.qr(centred, mode="r")))
    noise = 1e-9 * np.linalg.norm(centred, axis=0) + 1e-14 * np.linalg.norm(matrix, axis=0)
    for place in np.flatnonzero(remainder <= noise)[:1]:
        weights = np.linalg.lstsq(matrix[:, :place], matrix[:, place])[0]
        shares = np.abs(weights) * np.linalg.norm(matrix[:, :place], axis=0)
        partners = [names[k] for k in np.flatnonzero(shares > 1e-6 * shares.max(initial=0.0))]
        problem = f"is collinear with {listing(partners)}" if partners else "is always zero"
        raise InputError(f"The term {names[place]!r} {problem}. Take it out of the formula.")
