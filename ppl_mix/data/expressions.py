"""Evaluate the expressions inside a formula, such as ``I(age^2)``, without running any code.

An expression is parsed to a syntax tree, and the tree is walked here. Only columns, constants,
operators and the functions listed below have a meaning.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import InputError, listing, suggestion

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
NAME = r"(?<![\w.])(?:[^\W\d]|\.(?!\d))[\w.]*"


def as_factor(column: pd.Series) -> pd.Categorical:
    """A column as a factor: in its own level order if it has one, else sorted as R sorts."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    levels = list(column.dropna().unique())
    if pd.api.types.is_numeric_dtype(column):
        return pd.Categorical(column, sorted(levels))
    return pd.Categorical(column, sorted(levels, key=lambda x: (str(x).lower(), str(x).swapcase())))


_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda x: x,
    "offset": lambda x: x,
    **dict.fromkeys(["factor", "as.factor", "C"], lambda x: pd.Series(as_factor(x), x.index)),
    **{name: getattr(np, name) for name in ["log", "log2", "log10", "log1p", "exp", "sqrt", "abs"]},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_R_SPELLINGS = {"^": "**", "&": " and ", "|": " or ", "!": " not "}
_CONSTANTS = {"TRUE": True, "FALSE": False}


class Expression:
    """One variable of a formula: a column, or something computed from columns."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self._names: list[str] = []
        self.columns: list[str] = []
        source = re.sub(rf"{QUOTED}|{NAME}|[\^&|]|!(?!=)", self._translate, self.text)
        try:
            self._tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"Cannot read {self.text!r} in the formula.") from None
        self._check(self._tree)

    def _translate(self, match: re.Match[str]) -> str:
        token = match.group()
        if token in _R_SPELLINGS:
            return _R_SPELLINGS[token]
        if token[0] in "\"'" or token in _CONSTANTS:
            return repr(_CONSTANTS.get(token, token[1:-1]))
        self._names.append(token.strip("`"))
        return f"_{len(self._names) - 1}"

    def _name(self, node: ast.Name) -> str:
        return self._names[int(node.id[1:])]

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        """The function that a node applies, and its operands."""
        match node:
            case ast.Call(ast.Name() as function, [operand], []) if (
                self._name(function) in _FUNCTIONS
            ):
                return _FUNCTIONS[self._name(function)], [operand]
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.BoolOp(joint, [*rest, last]):
                first = rest[0] if len(rest) == 1 else ast.BoolOp(joint, rest)
                return _OPERATORS[type(joint)], [first, last]
        raise InputError(
            f"A formula cannot use {self.text!r}. It may hold columns, numbers, arithmetic, "
            f"comparisons and, with one argument, the functions {listing(_FUNCTIONS, 20)}."
        )

    def _check(self, node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            self.columns.append(self._name(node))
        elif not isinstance(node, ast.Constant):
            for operand in self._operation(node)[1]:
                self._check(operand)

    def _value(self, node: ast.expr, table: pd.DataFrame) -> Any:
        if isinstance(node, ast.Constant):
            return float(node.value) if type(node.value) is int else node.value
        if isinstance(node, ast.Name):
            return table[self._name(node)]
        function, operands = self._operation(node)
        values = [self._value(operand, table) for operand in operands]
        if isinstance(node, ast.BinOp):
            values = [v.astype(float) if isinstance(v, pd.Series) else float(v) for v in values]
        return function(*values)

    def require(self, table: pd.DataFrame) -> None:
        """Refuse a table that lacks a column that the expression reads."""
        for name in self.columns:
            if name not in table.columns:
                hint = suggestion(name, table.columns)
                raise InputError(f"The formula names {name!r}, which is not a column. {hint}")

    def evaluate(self, table: pd.DataFrame) -> pd.Series:
        """The expression's value in each row."""
        self.require(table)
        try:
            with np.errstate(all="ignore"):
                return pd.Series(self._value(self._tree, table), table.index)
        except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise InputError(f"Cannot compute {self.text!r}: {error}.") from None
