"""The functionality and polyfunctionality of each sample's response to each antigen."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.assay.scores import score_weights
from ppl_mix.constants import FDR
from ppl_mix.trial import calls
from ppl_mix.trial_table.coding import BLOCK, CodedTrial

_SCORES = ["functionality", "polyfunctionality"]


def _weights(coded: CodedTrial) -> pd.DataFrame:
    """Return each subset's weight in the two scores of its block. A union has none."""
    items, parts = coded.comparisons.query("not union"), []
    subsets = coded.labels("feature", ["subset"])["subset"].to_numpy()
    for _, own in items.groupby("parent"):
        measured = own.pivot(index=BLOCK, columns="feature", values="total") > 0
        weights = score_weights(list(subsets[measured.columns]), measured.to_numpy())
        at = own.groupby(BLOCK).ngroup(), measured.columns.get_indexer(own["feature"])
        parts.append(own.assign(**{name: x[at] for name, x in weights.items()}))
    return pd.concat(parts).query("total > 0")


def _estimates(coded: CodedTrial, summary: xr.Dataset) -> pd.DataFrame:
    items = _weights(coded)
    prob = calls.lookup(summary["prob"], items).clip(0.0, 1.0)
    found = items[_SCORES].mul(prob, axis=0).groupby([items[x] for x in BLOCK]).sum()
    return calls.call(coded, summary, FDR, BLOCK[1:]).join(found, on=BLOCK)


def by_block(coded: CodedTrial, summary: xr.Dataset) -> pd.DataFrame:
    """Return each block's probability of any response, with its two scores."""
    columns = ["prob", *_SCORES, "known_negative", *calls.exclusion_columns(coded)]
    return calls.with_labels(coded, _estimates(coded, summary), columns)


def summarise(coded: CodedTrial, levels: np.ndarray, samples: np.ndarray) -> dict[str, Any]:
    """Find the scores' 95% intervals from the joint draws.

    `samples` has the numbers of the samples in those draws.
    """
    items, found = _weights(coded).query("fitted"), {}
    parents = np.eye(coded.parents, dtype=np.float32)[coded.parent]
    for name in _SCORES:
        weights = np.zeros(coded.shape[::-1], np.float32)
        weights[items["sample"], items["antigen"], items["feature"]] = items[name]
        draws = [((levels[:, k] > 0) * weights[own]) @ parents for k, own in enumerate(samples)]
        ends = np.quantile(draws, [0.025, 0.975], axis=1)
        for end, x in zip(("lower", "upper"), ends, strict=True):
            found[f"{name}_{end}"] = ("specimen", "antigen", "parent"), x
    return found


def with_intervals(coded: CodedTrial, summary: xr.Dataset) -> pd.DataFrame:
    """Return the scores one below the other. An interval is widened to hold its estimate."""
    blocks, parts = _estimates(coded, summary), []
    for name in _SCORES:
        own = blocks.assign(score=name, estimate=blocks[name], lower=np.nan, upper=np.nan)
        if f"{name}_lower" in summary:
            own["lower"] = np.minimum(calls.lookup(summary[f"{name}_lower"], own), own[name])
            own["upper"] = np.maximum(calls.lookup(summary[f"{name}_upper"], own), own[name])
        parts.append(calls.with_labels(coded, own, ["score", "estimate", "lower", "upper"]))
    return pd.concat(parts, ignore_index=True)
