"""Which rows of a table of counts belong to one well, and counts pooled over wells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.counts import COLUMNS, telling_columns
from ppl_mix.data.roles import names_a_replicate, names_the_antigen


def pooled_wells(counts: pd.DataFrame) -> pd.DataFrame:
    """A row a subject and subset, with the ``count`` and ``total`` of conditions 0 and 1."""
    sums = counts.groupby(["subject", "subset", "stimulated"], sort=False, observed=True)
    return sums[["count", "total"]].sum().unstack("stimulated", fill_value=0)


def paired_wells(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the same as ``count``, ``total``, ``control_count`` and ``control_total``."""
    wells = pooled_wells(counts)
    control, stimulated = (wells.xs(k, axis=1, level="stimulated") for k in (0, 1))
    return stimulated.join(control.add_prefix("control_"))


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


def row_numbers(table: pd.DataFrame, names: Sequence[Any]) -> np.ndarray:
    """Number the combinations of some columns, in a Categorical's order or else as they appear."""
    codes = [np.zeros(len(table), np.int64)]
    for column in (table[name] for name in names):
        codes.append(pd.factorize(column, column.dtype == "category", use_na_sentinel=False)[0])
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


def distinct_rows(counts: pd.DataFrame) -> np.ndarray:
    """Number the rows in order, giving all copies of a control the number of the first.

    A copy is the same well listed again, under another antigen or another value of some column.
    """
    numbers, control = np.arange(len(counts)), (counts["stimulated"] == 0).to_numpy()
    rows = counts[control]
    if not (under := [x for x in telling_columns(rows, COLUMNS[:3]) if not names_a_replicate(x)]):
        return numbers
    labels = list(filter(names_a_replicate, rows))
    keys = [row_numbers(rows, names) for names in (["subject"], under, labels, ["subset"])]
    sample, listed, label, subset = keys
    well = same_wells(sample, listed, label, subset, rows[["count", "total"]].to_numpy())
    first = pd.Series(numbers[control]).groupby([well, subset]).transform("first").to_numpy()
    # Under any other column than the antigen, a few wells may agree by chance.
    several = pd.Series(listed).groupby(sample).nunique() > 1
    copied = pd.Series(first != numbers[control]).groupby(sample).any()
    if any(map(names_the_antigen, under)) or copied[several].mean() > 0.95:
        numbers[control] = first
    return np.unique(numbers, return_inverse=True)[1]
