"""What the known negatives say about the calls, and what cannot be known without them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.assay.calls import stats
from ppl_mix.constants import FDR
from ppl_mix.errors import listing
from ppl_mix.trial import calls
from ppl_mix.trial.structure import FEWEST_NEGATIVES, Structure
from ppl_mix.trial_table.checks import unexplained_rises
from ppl_mix.trial_table.coding import CodedTrial

_BLOCK = ["antigen", "parent"]
_FEWEST_CALLS = 5  # of known negatives, from which their share says something
_UNITS = {"sample": _BLOCK, "subset": None}  # what the tables count, and the `by` of those calls


def largest_shifts(structure: Structure, estimates: xr.Dataset) -> pd.DataFrame:
    """Find, for each antigen and parent, the subset whose shift is the largest fold change."""
    antigen, feature = np.nonzero(structure.shifted)
    size = np.exp(estimates["shift"].to_numpy()) if len(feature) else np.zeros(0)
    subsets = structure.coded.labels("feature", ["subset"])["subset"].to_numpy()
    shifts = pd.DataFrame(
        {
            "antigen": antigen,
            "parent": structure.coded.parent[feature],
            "shift": structure.coded.scale * size,
            "shift_fold": 1.0 + size / np.exp(structure.centre[feature]),
            "shift_subset": subsets[feature],
        }
    )
    return shifts.sort_values("shift_fold").drop_duplicates(_BLOCK, keep="last", ignore_index=True)


def _tallies(coded: CodedTrial, summary: xr.Dataset, fdr: float, by: Any) -> pd.DataFrame:
    """Count the known negatives' tests and calls at one level, by antigen and parent.

    Also count the other samples' calls, and how many would be false at the negatives' share.
    """
    rows = calls.call(coded, summary, fdr, by).query("tested and fitted")
    negatives = rows[rows["known_negative"]].groupby(_BLOCK)["responder"]
    table = pd.DataFrame({"tests": negatives.size(), "called": negatives.sum()})
    table["share"] = negatives.mean()
    others = rows[~rows["known_negative"]].groupby(_BLOCK)["responder"].agg(["size", "sum"])
    others = others.reindex(table.index, fill_value=0)
    # The non-responders are counted from the uncalled rows, since the probabilities are on trial.
    quiet = ((others["size"] - others["sum"]) / (1.0 - table["share"])).fillna(np.inf)
    table["false"] = table["share"] * quiet.clip(upper=others["size"])
    table["calls"] = others["sum"]
    table["implied_fdr"] = (table["false"] / table["calls"].replace(0, np.nan)).clip(upper=1.0)
    return table


class Check(NamedTuple):
    """How often the known negatives would be called, and the FDR that implies where they occur."""

    called: int
    tests: int
    implied_fdr: float


def _summed(tallies: pd.DataFrame) -> Check:
    total = tallies.sum()
    rate = min(total["false"] / total["calls"], 1.0) if total["calls"] else np.nan
    return Check(int(total["called"]), int(total["tests"]), rate)


def check(coded: CodedTrial, summary: xr.Dataset, fdr: float, unit: str) -> Check:
    """Sum up the known negatives' calls of a "sample" or of a "subset"."""
    return _summed(_tallies(coded, summary, fdr, _UNITS[unit]))


def negative_controls(
    coded: CodedTrial, summary: xr.Dataset, shifts: pd.DataFrame, fdr: float
) -> pd.DataFrame:
    """Apply the known negatives' share of calls to the other rows that do not respond."""
    samples, subsets = (_tallies(coded, summary, fdr, by) for by in _UNITS.values())
    table = pd.DataFrame(
        {
            "known_negatives": samples["tests"],
            "would_be_called": samples["called"],
            "subset_tests": subsets["tests"],
            "subset_calls": subsets["called"],
            "share": subsets["share"],
            "implied_fdr": subsets["implied_fdr"],
        }
    )
    table = table.join(shifts.set_index(_BLOCK))
    table["sample_share"], table["sample_implied_fdr"] = samples["share"], samples["implied_fdr"]
    return calls.with_labels(coded, table.reset_index(), list(table))


def _block_name(structure: Structure, antigen: int, parent: int) -> str:
    coords = structure.coords
    return f"{coords['antigen'][antigen]}, {coords['parent'][parent]}".removesuffix(", all")


def _called_too_often(structure: Structure, summary: xr.Dataset, unit: str) -> list[str]:
    """Warn if the negatives are called too often in all, or plainly so for some antigen."""
    table = _tallies(structure.coded, summary, FDR, _UNITS[unit])
    called, tests, rate = _summed(table)
    chance = stats.binom.sf(table["called"] - 1, table["tests"], FDR)
    worst = table[(table["share"] > 2.0 * FDR) & (chance < 0.05 / max(len(table), 1))]
    in_all = called >= _FEWEST_CALLS and (rate > 2.0 * FDR or called > 2.0 * FDR * tests)
    if not in_all and worst.empty:
        return []
    implied = ""
    if rate > FDR:
        implied = f", which implies a false discovery rate of {rate:.0%} where {FDR:.0%} is stated"
    places = "".join(
        f" For {_block_name(structure, *x.Index)!r} it is {x.called} of {x.tests} ({x.share:.0%})."
        for x in worst.nlargest(3, "share").itertuples()
    )
    return [
        f"The known negatives would be called in {called} of their {tests} tests of a {unit} "
        f"({called / tests:.0%}){implied}.{places} Some of them may not be "
        "negative, or the model may not fit: see the tables negative_controls and quality."
    ]


def negative_warnings(structure: Structure, summary: xr.Dataset) -> list[str]:
    """Say where the negatives are lacking, too few, or called too often."""
    coded = structure.coded
    found = unexplained_rises(coded, structure.shifted)
    if not coded.declared.any():
        return found
    few = (coded.declared & structure.blocks).any(axis=2) & ~structure.shifted_blocks
    if few.any():
        names = [_block_name(structure, *block) for block in np.argwhere(few)]
        found.append(
            f"Fewer than {FEWEST_NEGATIVES} samples are known negatives for {listing(names, 3)}. "
            "That is too few to learn a shift in non-responders, so none is allowed for."
        )
    rows = coded.fitted.query("declared and total > 0")
    unseen = structure.shifted.copy()
    unseen[rows["antigen"], rows["feature"]] = False
    unseen &= structure.measured.any(axis=2).T
    if unseen.any():
        antigens, features = structure.coords["antigen"], structure.coords["feature"]
        names = [f"{antigens[a]}, {features[k]}" for a, k in np.argwhere(unseen)]
        found.append(
            f"No known negative has a count for {listing(names, 3)}, so next to no shift is "
            "allowed for there."
        )
    return found + [text for unit in _UNITS for text in _called_too_often(structure, summary, unit)]
