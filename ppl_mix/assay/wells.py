"""Which rows of a table of counts belong to one well, and counts pooled over wells."""

import numpy as np
import pandas as pd


def pooled_wells(counts: pd.DataFrame) -> pd.DataFrame:
    """A row a subject and subset, with the ``count`` and ``total`` of conditions 0 and 1."""
    sums = counts.groupby(["subject", "subset", "stimulated"], sort=False, observed=True)
    return sums[["count", "total"]].sum().unstack("stimulated", fill_value=0)


def same_wells(
    sample: np.ndarray, under: np.ndarray, label: np.ndarray, feature: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Give one number to all rows of a control well, however often the table repeats the well.

    Each argument has an entry for each row of the controls. The first four are whole numbers for
    the sample, what the row is listed under (such as an antigen), the well's label and the subset.
    `cells` has a row's count and total. Two listings of a sample are the same well if they agree in
    all subsets that both have.
    """
    keys = pd.DataFrame({"sample": sample, "under": under, "label": label, "feature": feature})
    keys["turn"] = keys.groupby(list(keys)).cumcount()
    listings = keys.groupby(["sample", "under", "label", "turn"], sort=False).indices
    # Where totals were fixed, as in some simulations, two replicates can agree by chance.
    telling = len(np.unique(cells[:, 1])) > 0.5 * len(np.unique(sample))
    wells: dict[int, list[tuple[int, dict, set]]] = {}
    numbers = np.empty(len(keys), np.int64)
    for number, ((own, listed_under, *_), rows) in enumerate(listings.items()):
        seen = dict(zip(feature[rows].tolist(), cells[rows].tolist(), strict=True))
        for known, counts, places in wells.setdefault(own, []):
            shared = seen.keys() & counts.keys()
            if (
                shared
                and all(seen[k] == counts[k] for k in shared)
                and (telling or listed_under not in places)
            ):
                numbers[rows] = known
                counts |= seen
                places.add(listed_under)
                break
        else:
            numbers[rows] = number
            wells[own].append((number, seen, {listed_under}))
    return numbers
