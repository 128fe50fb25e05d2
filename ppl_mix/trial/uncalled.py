"""Find the blocks that are plainly positive and yet not called, and say why in plain words.

A block is plainly positive if some subset passes the classical rule, Fisher's test with Holm's
adjustment over the sample's antigens, at five times its control or more.
"""

import pandas as pd
import xarray as xr

from ppl_mix.assay.calls import fisher_p, holm
from ppl_mix.constants import FDR
from ppl_mix.errors import counted
from ppl_mix.trial import calls
from ppl_mix.trial.noise.held import Held
from ppl_mix.trial_table.coding import BLOCK, ITEM, CodedTrial

_PLAIN_P, _PLAIN_FOLD = 1e-5, 5.0
_NOISY = 0.4  # a sigma at which null wells now and then differ fivefold
_CAUSES = {
    "negatives": "some known negatives are as high",
    "shift": "the known negatives rise under this antigen too",
    "aberrant": "all of the well's subsets are high alike, as in wells that hold no response",
    "union": "the parts of this union do not show the rise",
    "noise": "wells that hold no response differ widely in this subset",
    "rare": "few other samples respond in this way, so the rise is more likely chance",
}


def plainly_positive(coded: CodedTrial) -> pd.DataFrame:
    """Return the plainest subset of each block that has one."""
    items = coded.comparisons.query("total > 0 and control_total > 0")
    share = items["count"] / items["total"]
    control = items["control_count"] / items["control_total"]
    high = (share >= _PLAIN_FOLD * control) & (share > 0)
    # Only the families that have such a count need their p-values.
    family = coded.whole[items["sample"]] * (items["feature"].max() + 1) + items["feature"]
    items = items[family.isin(family[high])]
    p = holm(pd.Series(fisher_p(items), items.index), family)
    plain = items.assign(p=p)[(p <= _PLAIN_P) & high[items.index]]
    return plain.sort_values("p", kind="stable").drop_duplicates(BLOCK).sort_index()


def _cause(
    coded: CodedTrial, summary: xr.Dataset, held: Held, row: pd.DataFrame
) -> tuple[str, str]:
    """Name the likeliest reason why this one row's block is not called, and word it."""
    sample, antigen, _, feature = row[ITEM].iloc[0]
    items, net = coded.comparisons, row["excess"].item()
    same = (items["antigen"] == antigen) & (items["feature"] == feature) & items["tested"]
    negatives = items["excess"][same & items["declared"] & (items["sample"] != sample)]
    has_shift = held.shift_spread[antigen] > 0
    if has_shift and (as_high := (negatives >= net).sum()):
        verb = "is" if as_high == 1 else "are"
        return "negatives", f"{as_high} of the {len(negatives)} known negatives {verb} as high"
    wells = slice(*coded.slots[antigen : antigen + 2])
    if summary["prob_aberrant"].to_numpy()[wells, sample].max() > 0.25:
        cause = "aberrant"
    elif has_shift and negatives.quantile(0.8) > 0.2 * net:
        cause = "shift"
    elif not row["fitted"].item():
        cause = "union" if row["union"].item() else "rare"
    else:
        cause = "noise" if held.shape[antigen, feature, 0] < _NOISY**-2 else "rare"
    return cause, _CAUSES[cause]


def uncalled_blocks(coded: CodedTrial, summary: xr.Dataset, held: Held) -> pd.DataFrame:
    """List those blocks, each with its ``cause`` and its ``reason`` in words."""
    blocks = calls.call(coded, summary, FDR, BLOCK[1:]).query("not responder")
    rows = plainly_positive(coded).merge(blocks[[*BLOCK, "prob"]], on=BLOCK)
    names, causes, reasons = coded.feature_names, [], []
    for k, row in enumerate(rows.to_dict("records")):
        cause, why = _cause(coded, summary, held, rows.iloc[[k]])
        causes.append(cause)
        reasons.append(
            f"plainly positive but not called: {names[row['feature']]} has {row['count']:,} of "
            f"{row['total']:,} cells against {row['control_count']:,.0f} of "
            f"{row['control_total']:,.0f}, but {why} (probability {row['prob']:.2f})"
        )
    return rows[[*BLOCK, "declared"]].assign(cause=causes, reason=reasons)


def warning(uncalled: pd.DataFrame) -> list[str]:
    """Count the blocks of `uncalled_blocks`, by their reasons."""
    if uncalled.empty:
        return []
    negatives = int(uncalled["declared"].sum())
    among = f" ({negatives:,} in known negatives)" if negatives else ""
    reasons = " ".join(
        f"In {number:,}, {_CAUSES[str(cause)]}."
        for cause, number in uncalled["cause"].value_counts().items()
    )
    return [
        f"The model does not call {counted(len(uncalled), 'plainly positive test')} of a sample"
        f"{among}. Each passes Fisher's test at {_PLAIN_FOLD:g} times its control or more in some "
        f"subset. {reasons} The table quality lists them."
    ]
