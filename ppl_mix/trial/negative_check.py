"""What the known negatives say about the calls, and what cannot be known without them."""

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.constants import FDR
from ppl_mix.errors import listing
from ppl_mix.trial import calls
from ppl_mix.trial.spec import FEWEST_NEGATIVES, Structure
from ppl_mix.trial.table_checks import unexplained_rises

_BLOCK = ["antigen", "parent"]
_FEWEST_CALLS = 10  # of known negatives, from which their share says something


def _largest_shifts(structure: Structure, estimates: xr.Dataset) -> pd.DataFrame:
    """Find, for each antigen and parent, the subset whose shift is the largest fold change."""
    antigen, feature = np.nonzero(structure.shifted)
    size = np.exp(estimates["shift"].to_numpy()) if len(feature) else np.zeros(0)
    shifts = pd.DataFrame(
        {
            "antigen": antigen,
            "parent": structure.coded.parent[feature],
            "shift": 100.0 * size,
            "shift_fold": 1.0 + size / np.exp(structure.centre[feature]),
            "shift_subset": structure.coded.labels("feature", ["subset"])["subset"].to_numpy()[
                feature
            ],
        }
    )
    return shifts.sort_values("shift_fold").drop_duplicates(_BLOCK, keep="last").set_index(_BLOCK)


def _tallies(structure: Structure, summary: xr.Dataset, fdr: float) -> pd.DataFrame:
    items, blocks = (calls.call(structure.coded, summary, fdr, by) for by in (None, _BLOCK))
    items, blocks = items[items["tested"]], blocks[blocks["tested"]]
    negatives, others = items[items["known_negative"]], items[~items["known_negative"]]
    samples = blocks[blocks["known_negative"]].groupby(_BLOCK)["responder"]
    table = pd.DataFrame({"known_negatives": samples.size(), "would_be_called": samples.sum()})
    own = negatives.groupby(_BLOCK)["responder"]
    table["subset_tests"], table["subset_calls"], table["share"] = own.size(), own.sum(), own.mean()
    others = (
        others.groupby(_BLOCK)["responder"].agg(["size", "sum"]).reindex(table.index, fill_value=0)
    )
    # The non-responders are counted from the uncalled rows, since the probabilities are on trial.
    quiet = ((others["size"] - others["sum"]) / (1.0 - table["share"])).fillna(np.inf)
    table["false"], table["calls"] = (
        table["share"] * quiet.clip(upper=others["size"]),
        others["sum"],
    )
    return table


def implied_fdr(structure: Structure, summary: xr.Dataset, fdr: float) -> tuple[int, int, float]:
    """Count all known negatives' calls and tests. Add the FDR that they imply where they occur."""
    total = _tallies(structure, summary, fdr).sum()
    rate = min(total["false"] / total["calls"], 1.0) if total["calls"] else np.nan
    return int(total["subset_calls"]), int(total["subset_tests"]), rate


def negative_controls(
    structure: Structure, summary: xr.Dataset, estimates: xr.Dataset, fdr: float
) -> pd.DataFrame:
    """Apply the known negatives' share of calls to the other rows that do not respond."""
    table = _tallies(structure, summary, fdr)
    table["implied_fdr"] = (table.pop("false") / table.pop("calls").replace(0, np.nan)).clip(
        upper=1.0
    )
    table = table.join(_largest_shifts(structure, estimates))
    return calls.with_labels(structure.coded, table.reset_index(), list(table))


def negative_warnings(structure: Structure, summary: xr.Dataset) -> list[str]:
    """Say where the negatives are lacking, too few, or called too often."""
    coded, antigens = structure.coded, structure.coords["antigen"]
    found = unexplained_rises(coded, structure.shifted)
    few = (coded.declared & structure.blocks).any(axis=2) & ~structure.shifted_blocks
    if few.any():
        parents = structure.coords["parent"]
        names = [f"{antigens[a]}, {parents[p]}".removesuffix(", all") for a, p in np.argwhere(few)]
        found.append(
            f"Fewer than {FEWEST_NEGATIVES} samples are known negatives for {listing(names, 3)}. "
            "That is too few to learn a shift in non-responders, so none is allowed for."
        )
    called, tests, rate = implied_fdr(structure, summary, FDR)
    if called >= _FEWEST_CALLS and (rate > 2.0 * FDR or called > 2.0 * FDR * tests):
        found.append(
            f"The known negatives would be called in {called} of their {tests} tests, which "
            f"implies a false discovery rate of {rate:.0%} where {FDR:.0%} is stated. Some of them "
            "may not "
            "be negative, or the model may not fit: see negative_controls() and quality()."
        )
    return found
