"""Check a table against a mixed model's formula, and turn it into arrays."""

import re
import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import no_column, where
from ppl_mix.data.formulas.design import INTERCEPT, Design
from ppl_mix.data.formulas.expressions import Expression
from ppl_mix.data.formulas.mixed import Bar, MixedFormula
from ppl_mix.data.formulas.rank import check_rank, find_aliasing
from ppl_mix.data.grouped import Block, Grouped, sort_rows
from ppl_mix.data.labels import as_factor, as_numbers
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.errors import FitWarning, InputError, listing
from ppl_mix.mixed.columns import Column, describe_columns
from ppl_mix.mixed.outcomes import Outcome, outcome_named
from ppl_mix.mixed.repeated.coding import code_visits

WEIGHTS = "(weights)"  # their column among the rows that are kept


@dataclass(frozen=True)
class Coding:
    """A formula with all that it learned from the data, which turns any table into X and Z."""

    formula: MixedFormula
    outcome: Outcome
    designs: list[Design]  # of the fixed terms, and then of each bar
    blocks: list[dict[str, Any]]  # each block's name, suffix, bars, and whether it is correlated
    aliased: list[int]  # the columns of X that were dropped
    alias_weights: np.ndarray  # [kept, dropped]: how the kept columns make the dropped ones
    columns: dict[str, Column] = field(default_factory=dict)  # that the predictors read
    others: list[str] | None = None  # the names of the table's other columns, if they were kept
    visits: list[Any] = field(default_factory=list)  # of a structure of the residuals

    def fixed_part(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Drop the aliased columns, and mark the rows that cannot be estimated without them."""
        dropped, x = x[:, self.aliased], np.delete(x, self.aliased, axis=1)
        weights = self.alias_weights.reshape(x.shape[1], len(self.aliased))
        sizes = np.abs(dropped) + np.abs(x) @ np.abs(weights)
        return x, (np.abs(dropped - x @ weights) > 1e-6 * sizes + 1e-9).any(axis=1)

    def grouping(self, block: dict[str, Any]) -> Bar:
        """The first of a block's random terms, whose grouping all of them share."""
        return self.formula.bars[block["bars"][0]]

    def z(self, block: dict[str, Any], table: pd.DataFrame) -> np.ndarray:
        """The columns of one block's effects."""
        return np.hstack([self.designs[1 + bar].matrix(table) for bar in block["bars"]])

    def describe(self) -> dict[str, Any]:
        """The coding as plain data, which a fit can save."""
        return {
            "formula": self.formula.text,
            "family": self.outcome.name,
            "link": self.outcome.link_name,
            "binomial": self.outcome.name == "binomial",
            "levels": [[list(pair) for pair in x.levels.items()] for x in self.designs],
            "learned": [[x.widths, x.learned] for x in self.designs],
            "blocks": self.blocks,
            "aliased": [self.aliased, self.alias_weights.tolist()],
            "columns": {name: list(column) for name, column in self.columns.items()},
            "others": self.others,
            "visits": self.visits,
        }

    @classmethod
    def restore(cls, described: dict[str, Any]) -> "Coding":
        """The inverse of `describe`. Fits of one grouping factor may have only the first keys."""
        formula = MixedFormula(described["formula"])
        family = described.get("family", "binomial" if described["binomial"] else "gaussian")
        every = [formula.fixed, *(bar.effects for bar in formula.bars)]
        learned = described.get("learned", [[{}, {}] for _ in every])
        designs = [
            Design(terms, dict(levels), widths, deepcopy(memory))
            for terms, levels, (widths, memory) in zip(
                every, described["levels"], learned, strict=True
            )
        ]
        blocks = described.get("blocks") or [x | {"suffix": ""} for x in _merge(formula, designs)]
        aliased, weights = described.get("aliased", [[], []])
        outcome = outcome_named(family, described.get("link"))
        columns = {name: Column(*x) for name, x in described.get("columns", {}).items()}
        later = columns, described.get("others"), described.get("visits", [])
        return cls(formula, outcome, designs, blocks, aliased, np.array(weights), *later)


def _merge(formula: MixedFormula, designs: list[Design]) -> list[dict[str, Any]]:
    """Put the independent effects of each grouping in one block, and others in their own."""
    blocks: list[dict[str, Any]] = []
    for number, bar in enumerate(formula.bars):
        correlated = len(designs[1 + number].names) > 1 and not bar.independent
        alike = [x for x in blocks if x["name"] == bar.name and not (correlated or x["correlated"])]
        if alike:
            alike[0]["bars"].append(number)
        else:
            blocks.append({"name": bar.name, "bars": [number], "correlated": correlated})
    return blocks


def _name_blocks(blocks: list[dict[str, Any]]) -> None:
    """Give each block a name and a suffix of its own. A grouping's second block is ``g.1``."""
    taken: set[str] = set()
    for block in blocks:
        plain = re.sub(r"(?:[^\w:.]|::)+", "_", block["name"]).strip("_:")
        endings = ("", *(f".{k}" for k in range(1, len(blocks))))
        ending = next(each for each in endings if plain + each not in taken)
        taken.add(plain + ending)
        block["name"] += ending
        block["suffix"] = f"_{plain}{ending}" if len(blocks) > 1 else ""


def _weights(data: pd.DataFrame, weights: Any) -> pd.Series | None:
    """Each row's weight, from a column's name or from a vector."""
    if weights is None:
        return None
    if isinstance(weights, str):
        if weights not in data.columns:
            raise no_column(data.columns, weights)
        weights = data[weights]
    if np.shape(weights) != (len(data),):
        raise InputError("weights must be the name of one column, or have a number for each row.")
    if isinstance(weights, pd.Series) and not weights.index.equals(data.index):
        raise InputError("The weights have another index than the data. Put them in a column.")
    given = pd.Series(weights, data.index)
    values = as_numbers(given)
    if (faulty := (given.notna() & ~((values >= 0) & (values < np.inf))).to_numpy()).any():
        raise InputError(
            f"The weight is {str(given[faulty].iloc[0])!r} in {where(data, faulty)}, but weights "
            "must be numbers of at least 0."
        )
    return values


def complete_rows(
    expressions: Sequence[Expression], table: pd.DataFrame, weights: Any, notes: list[str]
) -> pd.DataFrame:
    """Keep the columns that are read and any weights, in the rows that have them all."""
    for expression in expressions:
        expression.require(table)
    names = list(dict.fromkeys(name for each in expressions for name in each.columns))
    weights = _weights(table, weights)
    if repeated := [name for name in names if isinstance(table[name], pd.DataFrame)]:
        raise InputError(f"More than one column is called {listing(repeated)}.")
    values = np.ones(len(table)) if weights is None else weights.to_numpy()
    gaps = np.column_stack([*(pd.isna(table[name].array) for name in names), np.isnan(values)])
    missing = gaps.any(axis=1)
    if (dropped := missing | (values == 0)).all():
        raise InputError("The table is empty, or has no row without a missing value.")
    columns = np.array([*names, "the weights"], object)[gaps.any(axis=0)]
    for rows, cause in [
        (missing, f"missing values in {listing(columns)}"),
        (dropped & ~missing, "a weight of zero"),
    ]:
        if rows.any():
            notes.append(
                f"Dropped {rows.sum()} of {len(table)} rows for {cause}: {where(table, rows)}."
            )
    kept = table.loc[~dropped, names]
    return kept if weights is None else kept.assign(**{WEIGHTS: values[~dropped]})


def _block(coding: Coding, about: dict[str, Any], table: pd.DataFrame) -> Block:
    bars, z = about["bars"], coding.z(about, table)
    effects = [name for bar in bars for name in coding.designs[1 + bar].names]
    if not effects:
        raise InputError("A random term needs at least one random effect.")
    name = coding.grouping(about).name
    factor = as_factor(coding.grouping(about).groups(table))
    if (factor.codes < 0).any():
        raise InputError(f"{name!r} is missing in {where(table, factor.codes < 0)}.")
    if len(factor.categories) < 2:
        raise InputError(f"{name!r} has a single group. Random effects need at least two.")
    groups, codes = factor.categories.tolist(), factor.codes.astype(np.int64)
    return Block(name, "", groups, effects, about["correlated"], codes, z)


def _check_blocks(blocks: list[Block], outcome: Outcome) -> None:
    for name in dict.fromkeys(block.name for block in blocks):
        own = [block for block in blocks if block.name == name]
        effects = [effect for block in own for effect in block.effects]
        if effects.count(INTERCEPT) > 1:
            raise InputError(
                f"The random intercept of {name!r} is there twice. Write (0 + x | g) for a slope "
                "alone."
            )
        if twice := [each for each in effects if effects.count(each) > 1]:
            raise InputError(f"The random effect {twice[0]!r} of {name!r} is there twice.")
        for block in own:
            # Independent variances can be told apart even if their columns are collinear.
            if block.correlated or not block.z.any(axis=0).all():
                check_rank(block.z, block.effects)
            if outcome.normal and np.bincount(block.group).max() <= len(block.effects):
                raise InputError(
                    f"No group of {name!r} has more rows than random effects, so these cannot be "
                    "told from the noise."
                )


def code_table(
    text: str,
    data: pd.DataFrame,
    outcome: Outcome,
    weights: Any,
    further: Sequence[Expression] = (),
) -> tuple[Coding, Grouped, list[str], pd.DataFrame]:
    """Return the coding, the arrays, a note of each thing that was left out, and the rows.

    A row must also have the columns of the `further` expressions.
    """
    formula, notes = MixedFormula(text), list[str]()
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"The data must be a DataFrame, not {type(data).__name__}.")
    data = with_r_missing(data)
    if data.index.nlevels > 1:
        aligned = isinstance(weights, pd.Series) and weights.index.equals(data.index)
        data, weights = data.reset_index(drop=True), weights.to_numpy() if aligned else weights
    formula = formula.with_dot(x for x in data if not isinstance(weights, str) or x != weights)
    table = complete_rows([*formula.expressions, *further], data, weights, notes)
    weights = None if weights is None else table[WEIGHTS].to_numpy()
    every = formula.fixed, *(bar.effects for bar in formula.bars)
    designs = [terms.learn(table, data if len(data) > len(table) else None) for terms in every]
    x, names = designs[0].matrix(table), designs[0].names
    if not x.any():
        raise InputError("The formula needs at least one fixed term.")
    if (found := find_aliasing(x, names)).reasons:
        more = f"; and {len(found.reasons) - 5} more" if len(found.reasons) > 5 else ""
        notes.append(
            "Dropped the fixed-effect columns that add nothing to earlier ones: "
            f"{'; '.join(found.reasons[:5])}{more}."
        )
        x, names = x[:, ~found.aliased], np.array(names, object)[~found.aliased].tolist()
    abouts, aliased = _merge(formula, designs), np.flatnonzero(found.aliased).tolist()
    repeated = code_visits(formula.structure, table, outcome, notes) if formula.structure else None
    columns = describe_columns(designs, table)
    others = [str(name) for name in data if name not in columns]
    visits = repeated.visits if repeated else []
    coding = Coding(
        formula, outcome, designs, abouts, aliased, found.weights, columns, others, visits
    )
    blocks = [_block(coding, about, table) for about in abouts]
    observed = outcome.read(formula.outcome, table, weights)
    _check_blocks(blocks, outcome)
    order = sorted(range(len(blocks)), key=lambda k: -len(blocks[k].groups))
    abouts[:] = [abouts[k] for k in order]
    _name_blocks(abouts)
    blocks = [
        replace(blocks[k], name=about["name"], suffix=about["suffix"])
        for k, about in zip(order, abouts, strict=True)
    ]
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    offset = designs[0].offset(table)
    arrays = sort_rows(names, x, offset, observed, blocks, table.index, repeated)
    return coding, arrays, notes, table
