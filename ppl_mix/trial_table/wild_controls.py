"""Find the control counts that are far too high in one subset, while the rest of the well is not.

No law of the wells' noise reaches them, so a model would explain the sample's other wells by
whatever has the longest tail, which is a response. They are left out of the fit. The observed nets
and the classical rules still use them, and a call must still be above its control.
"""

import numpy as np
import pandas as pd

from ppl_mix.trial_table.coding import CONTROL, CodedTrial

FOLD = 4.0
_PLAIN = 3.1  # standard errors, for a level of one in a thousand


def wild_controls(coded: CodedTrial) -> pd.Series:
    """Mark the rows that are plainly over `FOLD` times as high as most of the sample's wells."""
    rows = coded.fitted[(coded.fitted["total"] > 0) & ~coded.censored[coded.fitted.index]]
    rows = rows[["sample", "feature", "well", "antigen", "count", "total"]]
    controls = rows[rows["antigen"] == CONTROL]
    pairs = controls.reset_index().merge(rows, on=["sample", "feature"], suffixes=("", "_other"))
    pairs = pairs[pairs["well"] != pairs["well_other"]]
    share = pairs["total_other"] / (pairs["total_other"] + FOLD * pairs["total"])
    # Freeman and Tukey's roots make the binomial law normal, even for a few cells.
    roots = np.sqrt(pairs["count"] * share) - np.sqrt((pairs["count_other"] + 1) * (1.0 - share))
    far_below = 2.0 * roots > _PLAIN
    high = (far_below.groupby(pairs["index"]).mean() > 0.5).reindex(
        controls.index, fill_value=False
    )
    # A well that is high in most of its subsets is an aberrant one, which the model has.
    alone = high.groupby(controls["well"]).transform("mean") <= 0.5
    return (high & alone).reindex(coded.rows.index, fill_value=False)
