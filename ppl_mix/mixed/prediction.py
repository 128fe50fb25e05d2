"""What a mixed model's fit says of rows: predictions, residuals and replicates."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.labels import match_labels
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.errors import FitWarning, InputError, check_choice, suggestion
from ppl_mix.mixed.coding import Coding
from ppl_mix.mixed.kernels.rows import VALUE
from ppl_mix.mixed.stored import coding_of, data_of, linear_predictor, modes_of
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws, predictive_data, thinned

Chosen = bool | str | Sequence[str]


def _chosen(coding: Coding, chosen: Chosen) -> list[dict[str, Any]]:
    """The blocks whose effects are wanted. A grouping's name stands for all of its blocks."""
    if isinstance(chosen, bool | np.bool_):
        return coding.blocks if chosen else []
    if not isinstance(chosen, Sequence):
        raise InputError("group_effects must be True, False, or the names of grouping factors.")
    wanted = {chosen} if isinstance(chosen, str) else set(chosen)
    names = [{x["name"], coding.grouping(x).name} for x in coding.blocks]
    for name in wanted.difference(*names):
        hint = suggestion(name, [x["name"] for x in coding.blocks])
        raise InputError(f"The model has no grouping factor {name!r}. {hint}")
    return [block for block, own in zip(coding.blocks, names, strict=True) if own & wanted]


def _fixed_part(fit: Fit, coding: Coding, table: pd.DataFrame) -> np.ndarray:
    x = coding.designs[0].matrix(table)
    if coding.aliased:
        dropped, x = x[:, coding.aliased], np.delete(x, coding.aliased, axis=1)
        sizes = np.abs(dropped) + np.abs(x) @ np.abs(coding.alias_weights)
        if (
            odd := (np.abs(dropped - x @ coding.alias_weights) > 1e-6 * sizes + 1e-9).any(axis=1)
        ).any():
            warnings.warn(
                f"The prediction for {where(table, odd)} depends on a column that the data could "
                "not estimate, whose coefficient is taken as zero.",
                FitWarning,
                stacklevel=5,
            )
    return coding.designs[0].offset(table) + x @ fit.estimates["beta"].to_numpy()


def _for_new_rows(fit: Fit, coding: Coding, blocks: list[dict], table: pd.DataFrame) -> np.ndarray:
    bars, given = coding.formula.bars, set(table.columns)
    # A grouping counts as left out if none of its columns is there, or only an outer factor's.
    left_out = {frozenset(), *(bar.columns for bar in bars)}
    blocks = [
        block
        for block in blocks
        if (columns := coding.grouping(block).columns) <= given or columns & given not in left_out
    ]
    used = [coding.formula.fixed, *(bars[k].effects for block in blocks for k in block["bars"])]
    needed = [terms.variables[k] for terms in used for term in terms.terms for k in term]
    for expression in (needed := [*needed, *coding.formula.fixed.offsets]):
        expression.require(table)
    complete = table[list({name for x in needed for name in x.columns})].notna().all(axis=1)
    found, table = np.full(len(table), np.nan), table[complete.to_numpy()]
    if len(table):
        value = _fixed_part(fit, coding, table)
        for block in blocks:
            modes = modes_of(fit, block["suffix"])
            known = pd.Index(modes[modes.dims[0]].to_numpy()).tolist()
            places = match_labels(coding.grouping(block).groups(table), known)
            effects = np.vstack([modes.to_numpy(), np.zeros(modes.shape[1])])[places]
            value += (coding.z(block, table) * effects).sum(axis=1)
        found[complete.to_numpy()] = value
    return found


def predict(fit: Fit, table: pd.DataFrame | None, scale: str, chosen: Chosen) -> pd.Series:
    """X beta + Z u, with u = 0 for a group that was not seen, is not given, or is not wanted."""
    check_choice("scale", scale, ["response", "link"])
    blocks = _chosen(coding := coding_of(fit), chosen)
    if table is None and scale == "response" and len(blocks) == len(coding.blocks):
        return fit.datasets["fitted"]["fitted"].to_series().rename_axis(None).rename("prediction")
    if table is None:
        data, names = data_of(fit), [block["name"] for block in blocks]
        kept = replace(data, blocks=[block for block in data.blocks if block.name in names])
        value, index = (
            linear_predictor(fit, kept)[data.in_table_order],
            data.row_labels.rename(None),
        )
    elif isinstance(table, pd.DataFrame):
        for block in () if isinstance(chosen, bool | np.bool_) else blocks:
            coding.grouping(block).groups(table[:0])  # a named one must be there
        value, index = _for_new_rows(fit, coding, blocks, with_r_missing(table)), table.index
    else:
        raise InputError(f"The new rows must be a DataFrame, not {type(table).__name__}.")
    value = coding.outcome.link.inverse(value) if scale == "response" else value
    return pd.Series(value, index, name="prediction")


def residuals(fit: Fit, kind: str | None) -> pd.Series:
    """The residuals of one kind, or of the kind that lme4 gives for the family."""
    outcome, stored = coding_of(fit).outcome, fit.datasets["fitted"]
    kind = kind or ("response" if outcome.normal else "deviance")
    check_choice("kind", kind, ["response", "pearson", "deviance"])
    found = stored["residual"].to_series().rename_axis(None)
    if kind == "pearson":
        return found
    data = data_of(fit)
    observed, predictor = data.observed, linear_predictor(fit, data)
    with np.errstate(all="ignore"):
        mean = outcome.link.inverse(predictor)
        own = np.where(observed.totals > 0, observed.y / observed.totals, mean)
        values = own - mean
        if kind == "deviance":
            shape = 1.0
            if outcome.parameter and not outcome.normal:
                shape = fit.estimates[outcome.parameter].item() ** outcome.power
            best = np.nan_to_num(outcome.link.forward(own), neginf=-40.0, posinf=40.0)
            ours, full = (outcome.evaluate(observed, shape, x)[VALUE] for x in (predictor, best))
            values = np.sign(values) * np.sqrt(2.0 * np.maximum(full - ours, 0.0))
    return pd.Series(values[data.in_table_order], found.index, name="residual")


def replicate(fit: Fit, seed: int | None) -> Any:
    """Simulate the outcome again, from the kept draws of the effects or else their estimates."""
    data, outcome, rng = data_of(fit), coding_of(fit).outcome, np.random.default_rng(seed)
    names = [f"u{block.suffix}" for block in data.blocks]
    draws = parameter_draws(fit.datasets, latent=names[0] not in fit.datasets.get("posterior", ()))
    if names[0] not in draws and "posterior" in fit.datasets:
        raise InputError("The run ended before it kept a draw of the random effects.")
    draws = thinned(draws, max(block.z.size for block in data.blocks))
    predictor = data.offset + draws["beta"].to_numpy() @ data.x.T
    for block, name in zip(data.blocks, names, strict=True):
        predictor += block.contribution(draws.get(name, modes_of(fit, block.suffix)).to_numpy())
    value = draws[outcome.parameter].to_numpy()[..., None] if outcome.parameter else None
    new = outcome.draw(rng, outcome.link.inverse(predictor), data.observed, value)
    return predictive_data(draws, new[..., data.in_table_order], fit.datasets["observed_data"]["y"])
