"""Code the rows that are to be predicted as the fit's own were coded."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.labels import match_labels
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.errors import FitWarning, InputError, listing, suggestion
from ppl_mix.mixed.coding import Coding
from ppl_mix.mixed.columns import as_fitted
from ppl_mix.mixed.stored import coding_of, data_of, modes_of
from ppl_mix.results.fit import Fit

Chosen = bool | str | Sequence[str]


class Rows(NamedTuple):
    """The rows that have all their predictors. The dicts go by the blocks' suffixes."""

    complete: pd.Series  # marks them among all the rows
    table: pd.DataFrame | None  # of those rows, unless they are the fit's own
    x: np.ndarray
    offset: np.ndarray
    z: dict[str, np.ndarray]
    group: dict[str, np.ndarray]  # -1 for one that is new, not given or not wanted

    def predictor(self, beta: np.ndarray, effects: dict[str, np.ndarray]) -> np.ndarray:
        """X beta + Z u in the known groups, for values that may have further axes in front."""
        value = self.offset + beta @ self.x.T
        for suffix, u in effects.items():
            known = self.z[suffix] * (self.group[suffix] >= 0)[:, None]
            value = value + (u[..., self.group[suffix], :] * known).sum(axis=-1)
        return value


def chosen_blocks(coding: Coding, chosen: Chosen) -> list[dict[str, Any]]:
    """The blocks whose effects are wanted. A grouping's name stands for all of its blocks."""
    if isinstance(chosen, bool | np.bool_):
        return coding.blocks if chosen else []
    if not isinstance(chosen, Sequence):
        raise InputError("group_effects must be True, False, or the names of grouping factors.")
    wanted = {chosen} if isinstance(chosen, str) else set(chosen)
    names = [{x["name"], coding.grouping(x).name} for x in coding.blocks]
    if unknown := sorted(wanted.difference(*names)):
        hint = suggestion(unknown[0], [x["name"] for x in coding.blocks])
        raise InputError(f"The model has no grouping factor {unknown[0]!r}. {hint}")
    return [block for block, own in zip(coding.blocks, names, strict=True) if own & wanted]


def _given(coding: Coding, blocks: list[dict], table: pd.DataFrame) -> list[dict]:
    """Keep the blocks whose groupings the table has."""
    given, formula = set(table.columns), coding.formula
    # A grouping counts as left out if none of its columns is there, or only an outer factor's.
    left_out = {frozenset(), *(bar.columns for bar in formula.bars)}
    kept = [
        block
        for block in blocks
        if (columns := coding.grouping(block).columns) <= given or columns & given not in left_out
    ]
    known = {*(coding.others or ()), *(x for each in formula.expressions for x in each.columns)}
    absent = {x for block in blocks for x in coding.grouping(block).columns} - given
    if absent and (strange := [x for x in table if str(x) not in known]):
        warnings.warn(
            f"The new rows lack {listing(sorted(absent))}, so no effects of those groups are "
            f"added. They have {listing(strange, 4)}, which may be a misspelling. If you want the "
            "population's value, give group_effects=False.",
            FitWarning,
            stacklevel=6,
        )
    return kept


def _new_rows(fit: Fit, wanted: list[dict], table: pd.DataFrame, all_z: bool) -> Rows:
    coding = coding_of(fit)
    wanted, bars = _given(coding, wanted, table), coding.formula.bars
    blocks, table = coding.blocks if all_z else wanted, as_fitted(coding.columns, table)
    used = [coding.formula.fixed, *(bars[k].effects for block in blocks for k in block["bars"])]
    needed = [terms.variables[k] for terms in used for term in terms.terms for k in term]
    for expression in (needed := [*needed, *coding.formula.fixed.offsets]):
        expression.require(table)
    complete = table[list({name for x in needed for name in x.columns})].notna().all(axis=1)
    table, z, group = table[complete.to_numpy()], {}, {}
    if not len(table):
        return Rows(
            complete, table, np.zeros((0, fit.estimates.sizes["term"])), np.zeros(0), {}, {}
        )
    x, unknown = coding.fixed_part(coding.designs[0].matrix(table))
    if unknown.any():
        warnings.warn(
            f"The prediction for {where(table, unknown)} depends on a column that the data could "
            "not estimate, whose coefficient is taken as zero.",
            FitWarning,
            stacklevel=5,
        )
    for block in blocks:
        modes = modes_of(fit, suffix := block["suffix"])
        z[suffix], group[suffix] = coding.z(block, table), np.full(len(table), -1)
        if block in wanted:
            known = pd.Index(modes[modes.dims[0]].to_numpy()).tolist()
            group[suffix] = match_labels(coding.grouping(block).groups(table), known)
    return Rows(complete, table, x, coding.designs[0].offset(table), z, group)


def code_rows(fit: Fit, table: pd.DataFrame | None, chosen: Chosen, all_z: bool) -> Rows:
    """Code a table, or else the fit's rows. With `all_z`, the unwanted blocks are coded too."""
    wanted = chosen_blocks(coding := coding_of(fit), chosen)
    if isinstance(table, pd.DataFrame):
        for block in () if isinstance(chosen, bool | np.bool_) else wanted:
            coding.grouping(block).groups(table[:0])  # a named one must be there
        return _new_rows(fit, wanted, with_r_missing(table), all_z)
    if table is not None:
        raise InputError(f"The new rows must be a DataFrame, not {type(table).__name__}.")
    data, names = data_of(fit), [block["name"] for block in wanted]
    order = data.in_table_order
    z = {block.suffix: block.z[order] for block in data.blocks}
    group = {x.suffix: np.where(x.name in names, x.group[order], -1) for x in data.blocks}
    complete = pd.Series(True, data.row_labels.rename(None))
    return Rows(complete, None, data.x[order], data.offset[order], z, group)
