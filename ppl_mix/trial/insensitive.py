"""Find the samples that could not have shown a typical response, and so are no non-responders."""

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.constants import FDR
from ppl_mix.trial import calls
from ppl_mix.trial.noise.held import Held
from ppl_mix.trial_table.coding import BLOCK, CodedTrial

_FEWEST_CALLS = 5  # that can show what is typical
_UNSEEN = 2.0  # standard errors


def insensitive_blocks(coded: CodedTrial, summary: xr.Dataset, held: Held) -> pd.DataFrame:
    """List the uncalled blocks in which the called ones' median response would be lost in noise.

    Where it is hard to see in most samples, only those that see it half as well are listed.
    """
    everyone = summary.drop_vars("shown", errors="ignore")
    blocks = calls.call(coded, everyone, FDR, BLOCK[1:]).query("tested")
    items = coded.comparisons.query("tested and fitted")
    items = items.merge(blocks[[*BLOCK, "responder"]], on=BLOCK)
    called = items["excess"].where(items["responder"]).groupby([items["antigen"], items["feature"]])
    typical = called.transform("median").where(called.transform("count") >= _FEWEST_CALLS)
    control = items["control_count"] / items["control_total"]
    background = np.maximum(control, np.exp(held.centre)[items["feature"]])
    variance = (background + typical.clip(lower=0.0)) / items["total"]
    variance += background / items["control_total"]
    variance += 2.0 * (background * held.sigma[items["feature"]]) ** 2
    items["squares"] = typical.clip(lower=0.0) ** 2 / variance
    found = items.groupby([*BLOCK, "responder"], as_index=False)["squares"].sum(min_count=1)
    errors = np.sqrt(found["squares"])
    usual = errors.groupby([found["antigen"], found["parent"]]).transform("median")
    found = found[~found["responder"] & (errors < np.minimum(_UNSEEN, usual / 2.0))]
    parents = coded.names("parent", ["parent"], "parent")
    reasons = [
        f"no call, but its {parents[k]} cells are too few, or their background too high, to show a "
        "typical response"
        for k in found["parent"]
    ]
    return found[BLOCK].assign(reason=reasons)
