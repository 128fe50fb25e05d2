"""What the assay can see: the subsets that are worth fitting, and the smallest response."""

import numpy as np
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


def typical_wells(
    count: np.ndarray, total: np.ndarray, stimulated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find, for each subset, a typical stimulated well's total and its count without a response.

    The arguments are the controls' counts and totals and the stimulated totals, as [row, subset].
    """
    found = []
    for k in range(count.shape[1]):
        seen, cells = total[:, k] > 0, stimulated[stimulated[:, k] > 0, k]
        typical = np.median(cells) if len(cells) else stimulated.max()
        share = np.median(count[seen, k] / total[seen, k]) if seen.any() else 0.0
        found.append((typical, typical * share))
    cells, background = np.transpose(found)
    return cells, background


def detection_limits(cells: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Return the log proportion of the smallest response that the assay can see in such wells.

    That is a response about as large as the noise between a sample's two wells.
    """
    return np.log((1.0 + np.sqrt(2.0 * (background + (0.2 * background) ** 2))) / cells)
