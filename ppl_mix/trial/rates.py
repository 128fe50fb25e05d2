"""The tables that a trial's report opens with: rates of response, and magnitudes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.assay.arms import MISSING, arm_masks
from ppl_mix.assay.intervals import newcombe, wilson
from ppl_mix.assay.rule import Rule
from ppl_mix.errors import InputError
from ppl_mix.trial import calls
from ppl_mix.trial.joint_draws import PERCENT
from ppl_mix.trial_table.coding import CodedTrial

NET = ("net_estimate", "net_lower", "net_upper")


def with_arm(coded: CodedTrial, items: pd.DataFrame, arm: str | None) -> tuple[pd.DataFrame, list]:
    """Add the number of each row's ``arm``. Also return the arms' names."""
    masks = arm_masks(coded.table, coded.labels("sample", ["subject"])["subject"], arm)
    return items.assign(arm=np.argmax(list(masks.values()), axis=0)[items["sample"]]), list(masks)


def by_visit(coded: CodedTrial, items: pd.DataFrame) -> pd.DataFrame:
    """Replace each row's ``sample`` by the first sample of its visit, to group by visits."""
    first = pd.Series(range(coded.shape[2])).groupby(coded.visit).transform("first").to_numpy()
    return items.assign(sample=first[items["sample"]], visit=coded.visit[items["sample"]])


def any_subset(coded: CodedTrial, summary: xr.Dataset, endpoints: Any, fdr: float) -> pd.DataFrame:
    """Call a response in any subset of each tested block, by that block's own counts.

    Without `endpoints`, these are the calls of the fit itself.
    """
    everyone = summary.drop_vars("shown", errors="ignore")
    blocks = calls.call(coded, everyone, fdr, ["antigen", "parent"]).query("tested")
    if endpoints is not None:
        found = [endpoints.judge(np.flatnonzero(coded.parent == k)) for k in range(coded.parents)]
        at = blocks["parent"], coded.whole[blocks["sample"]], blocks["antigen"]
        prob = np.array([endpoints.probabilities(each) for each in found])[at]
        log_ratio, above, teaching = (
            np.array([getattr(each, name) for each in found])[at]
            for name in ("log_ratio", "above", "teaching")
        )
        called = Rule.saved_in(summary.attrs).call(fdr, prob, np.exp(log_ratio), above, teaching)
        blocks = blocks.assign(responder=called["responder"])
    return calls.shown(summary, blocks)


def response_rates(coded: CodedTrial, blocks: pd.DataFrame, arm: str | None) -> pd.DataFrame:
    """Count the calls of `any_subset`, by antigen, parent, visit and arm."""
    blocks, arms = with_arm(coded, blocks, arm)
    groups = by_visit(coded, blocks).groupby(["antigen", "parent", "visit", "sample", "arm"])
    table = groups.agg(
        subjects=("responder", "size"),
        responders=("responder", "sum"),
        estimate=("responder", "mean"),
        known_negatives=("known_negative", "sum"),
    ).reset_index()
    table["lower"], table["upper"] = wilson(table["responders"], table["subjects"])
    table["arm"] = pd.Series([arms[k] for k in table["arm"]])
    columns = ["subjects", "responders", "estimate", "lower", "upper", "known_negatives"]
    columns = (["arm"] if arm is not None else []) + columns
    return calls.with_labels(coded, table, columns).drop(columns="subject")


def rate_differences(coded: CodedTrial, blocks: pd.DataFrame, arm: str) -> pd.DataFrame:
    """Subtract the first arm's rates from the others', with Newcombe's hybrid score intervals."""
    if len(arms := list(arm_masks(coded.table, coded.table["subject"].unique(), arm))) < 2:
        raise InputError(f"A difference needs two arms, and {arm!r} has only one.")
    rates = response_rates(coded, blocks, arm).assign(every=0)
    places = [name for name in ("visit", "antigen", "parent") if name in rates]
    first = rates["arm"] == arms[0]
    both = rates[~first & (rates["arm"] != MISSING)].merge(
        rates[first], on=["every", *places], suffixes=("", "_first")
    )
    counts = (both[x + end] for end in ("", "_first") for x in ("responders", "subjects"))
    found = dict(zip(["estimate", "lower", "upper"], newcombe(*counts), strict=True))
    return both[[*places, "arm"]].assign(reference=arms[0], **found)


def summarise_nets(levels: np.ndarray) -> dict[str, Any]:
    """Reduce the draws of the net responses to their means and 95% intervals, in percent."""
    ranked = np.sort(np.moveaxis(levels, 0, -1), kind="stable")
    tail = round(0.025 * (len(levels) - 1))
    means = np.array([PERCENT[own].mean(axis=-1) for own in ranked])
    found = means, PERCENT[ranked[..., tail]], PERCENT[ranked[..., -1 - tail]]
    dims = "specimen", "antigen", "feature"
    return {name: (dims, x) for name, x in zip(NET, found, strict=True)}


def net_responses(coded: CodedTrial, summary: xr.Dataset) -> pd.DataFrame:
    """Add the observed and the estimated net responses to the numbered comparisons."""
    items = calls.shown(summary, coded.comparisons).reset_index(drop=True)
    items["observed"] = coded.scale * items["excess"]
    for name in NET:
        percent = calls.lookup(summary[name], items, np.nan) if name in summary else np.nan
        found = np.where(items["fitted"], percent, np.nan)
        items[name.removeprefix("net_")] = found * (coded.scale / 100)
    return items
