"""Choose the subsets that are too rare or too common for a model of responses."""

import pandas as pd

_FEWEST_CELLS, _LARGEST_SHARE = 3, 0.8


def set_aside(counts: pd.DataFrame) -> dict[object, str]:
    """The reason for each subset to leave out. The rules do not look at the response.

    If no subset would remain, none is left out.
    """
    largest = counts.groupby("subset", sort=False, observed=True)["count"].max()
    control = (
        counts[counts["stimulated"] == 0].groupby("subset", observed=True)[["count", "total"]].sum()
    )
    reasons = dict.fromkeys(
        largest.index[largest < _FEWEST_CELLS], f"no well has {_FEWEST_CELLS} cells"
    )
    crowded = control.index[control["count"] > _LARGEST_SHARE * control["total"]]
    reasons |= dict.fromkeys(crowded, f"over {_LARGEST_SHARE:.0%} of the control cells are in it")
    return reasons if len(reasons) < len(largest) else {}
