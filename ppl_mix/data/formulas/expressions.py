"""Evaluate the expressions inside a formula, such as ``I(age^2)``, without running any code.

An expression is parsed to a syntax tree, and the tree is walked here. Only columns, constants,
operators and the functions of `functions` have a meaning.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.formulas.functions import LEARNING, PLAIN, Learned, among
from ppl_mix.data.labels import as_numbers, is_quantity
from ppl_mix.errors import InputError, listing, suggestion

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
NAME = r"(?<![\w.])(?:[^\W\d]|\.(?!\d))[\w.]*"

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.MatMult: among,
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
_R_SPELLINGS = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "%in%": " @ "}
_CONSTANTS = {"TRUE": True, "FALSE": False}
Memory = dict[int, Learned]  # by the position of a function's name in its expression


def _operand(value: Any) -> Any:
    if not isinstance(value, pd.Series):
        return float(value)
    return as_numbers(value) if is_quantity(value) else value.astype(float)


def _comparable(values: list[Any]) -> list[Any]:
    """Put dates on the scale of days if they are compared with a number, such as their mean."""
    if any(isinstance(each, str | list) for each in values):
        return values
    return [as_numbers(x) if isinstance(x, pd.Series) and is_quantity(x) else x for x in values]


class _AsInR(ast.NodeTransformer):
    """Make ``%in%``, which is parsed as ``@``, bind more tightly than a product or a ratio."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        left = node.left
        # A product in parentheses starts after the whole does.
        loose = isinstance(node.op, ast.MatMult) and left.col_offset == node.col_offset
        if loose and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            test = ast.BinOp(self.visit(left.right), node.op, self.visit(node.right))
            return ast.BinOp(self.visit(left.left), left.op, test)
        self.generic_visit(node)
        return node


class Expression:
    """One variable of a formula: a column, or something computed from columns."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self._names: list[str] = []
        self.columns: list[str] = []
        written = re.sub(r"\b(?:splines|stats|base)::", "", self.text)
        source = re.sub(rf"{QUOTED}|{NAME}|[\^&|]|!(?!=)|%in%", self._translate, written)
        try:
            self._tree = _AsInR().visit(ast.parse(source.strip(), mode="eval").body)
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

    def _arguments(self, call: ast.Call, name: str) -> list[ast.expr]:
        """The arguments of a call, by position and then by name."""
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        # In C(f, sum) and poly(x, 2, raw = T), a bare word is a setting and not a column.
        for place, node in enumerate(given[1:], 1):
            if isinstance(node, ast.Name) and name == "C":
                given[place] = ast.Constant(self._name(node))
            elif isinstance(node, ast.Name) and self._name(node) in ("T", "F"):
                given[place] = ast.Constant(self._name(node) == "T")
        return given

    def _operands(self, node: ast.expr) -> list[ast.expr]:
        """What a node applies its function or operator to."""
        match node:
            case ast.Call(ast.Name() as function, [_, *_], keywords) if self._name(function) in (
                PLAIN | LEARNING
            ) and all(each.arg for each in keywords):
                return self._arguments(node, self._name(function))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return [operand]
            case ast.BoolOp(joint, [*rest, last]):
                return [rest[0] if len(rest) == 1 else ast.BoolOp(joint, rest), last]
        raise InputError(
            f"A formula cannot use {self.text!r}. It may hold columns, numbers, arithmetic, "
            f"comparisons and the functions {listing(PLAIN | LEARNING, 40)}."
        )

    def _check(self, node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            self.columns.append(self._name(node))
        elif not isinstance(node, ast.Constant):
            for operand in self._operands(node):
                self._check(operand)

    def _call(self, call: Any, values: list[Any], memory: Memory) -> Any:
        name, count = self._name(call.func), len(call.args)
        keys = [self._names[int(each.arg[1:])].replace(".", "_") for each in call.keywords]
        named = dict(zip(keys, values[count:], strict=True))
        if name in PLAIN:
            return PLAIN[name](*values[:count], **named)
        learned = memory.setdefault(int(call.func.id[1:]), {})
        return LEARNING[name](learned, *values[:count], **named)

    def _value(self, node: Any, table: pd.DataFrame, memory: Memory) -> Any:
        if isinstance(node, ast.Constant):
            return float(node.value) if type(node.value) is int else node.value
        if isinstance(node, ast.Name):
            return table[self._name(node)]
        values = [self._value(operand, table, memory) for operand in self._operands(node)]
        if isinstance(node, ast.Call):
            return self._call(node, values, memory)
        if isinstance(node, ast.Compare):
            return _OPERATORS[type(node.ops[0])](*_comparable(values))
        if isinstance(node.op, ast.MatMult):
            return among(*values)
        if isinstance(node, ast.BinOp) or isinstance(node.op, ast.USub):
            values = [_operand(each) for each in values]
        return _OPERATORS[type(node.op)](*values)

    def require(self, table: pd.DataFrame) -> None:
        """Refuse a table that lacks a column that the expression reads."""
        for name in self.columns:
            if name not in table.columns:
                hint = suggestion(name, table.columns)
                raise InputError(f"The formula names {name!r}, which is not a column. {hint}")

    def evaluate(self, table: pd.DataFrame, memory: Memory | None = None) -> Any:
        """Compute the expression: a Series, or a DataFrame if it makes several columns.

        What its functions learn from the table goes into `memory`, unless that has it already.
        """
        self.require(table)
        try:
            with np.errstate(all="ignore"):
                value = self._value(self._tree, table, {} if memory is None else memory)
            return value if isinstance(value, pd.DataFrame) else pd.Series(value, table.index)
        except (TypeError, ValueError, AttributeError, ArithmeticError, IndexError) as error:
            # A complaint about arguments would have our own name for the function.
            cause = re.sub(r"^[\w.<>]+\(\) ", "the function ", str(error))
            raise InputError(f"Cannot compute {self.text!r}: {cause}.") from None

    def column(self, table: pd.DataFrame, memory: Memory | None = None) -> pd.Series:
        """Compute an expression that must make a single column."""
        if isinstance(value := self.evaluate(table, memory), pd.DataFrame):
            raise InputError(f"{self.text!r} makes several columns, where one is needed.")
        return value
