"""Predictions of a mixed model for new rows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from ppl_mix.data.design import Design
from ppl_mix.data.grouped import Coding, MixedFormula
from ppl_mix.errors import InputError, check_choice


def describe_coding(coding: Coding, binomial: bool) -> dict[str, Any]:
    """All that prediction needs of the model, as plain data."""
    levels = [list(design.levels.items()) for design in [coding.fixed, *coding.random]]
    return {"formula": coding.formula.text, "levels": levels, "binomial": binomial}


def _key(label: object) -> str:
    """The same group may be 308 in one table, and 308.0 or "308" in another."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def predict(
    described: dict[str, Any],
    beta: np.ndarray,
    effects: xr.DataArray,
    table: pd.DataFrame,
    scale: str,
) -> pd.Series:
    """X beta + Z u, with u = 0 for a group that was not seen or is not given."""
    check_choice("scale", scale, ["response", "link"])
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The new rows must be a DataFrame, not {type(table).__name__}.")
    formula = MixedFormula(described["formula"])
    pairs = zip([formula.fixed, *formula.random], described["levels"], strict=True)
    fixed, *random = (Design(terms, dict(levels)) for terms, levels in pairs)
    x, z, offset = Coding(formula, fixed, random).matrices(table)
    value = offset + x @ beta
    if any(name in table for each in formula.grouping for name in each.columns):
        known = {_key(label): k for k, label in enumerate(effects["group"].to_numpy().tolist())}
        places = [known.get(_key(label), -1) for label in formula.groups(table).tolist()]
        value += (z * np.vstack([effects.to_numpy(), np.zeros(z.shape[1])])[places]).sum(axis=1)
    linked = described["binomial"] and scale == "response"
    return pd.Series(expit(value) if linked else value, table.index, name="prediction")
