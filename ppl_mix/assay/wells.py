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


def replicate_turns(keys: pd.DataFrame, total: np.ndarray) -> np.ndarray:
    """Number the unlabelled replicates among rows that agree in all `keys`, one being ``feature``.

    They count in the order of the table. Where some feature lacks a replicate, its rows take the
    numbers of the complete features' rows that have the same total.
    """
    places = [name for name in keys if name != "feature"]
    rows = keys.assign(turn=keys.groupby(list(keys)).cumcount(), total=total)
    size = rows.groupby(list(keys))["turn"].transform("size")
    complete = size == size.groupby([rows[name] for name in places]).transform("max")
    known = rows[complete].drop_duplicates([*places, "total", "turn"])
    known = known.drop_duplicates([*places, "total"], keep=False).set_index([*places, "total"])
    found = rows.join(known["turn"].rename("matched"), on=[*places, "total"])["matched"]
    rows["turn"] = found.where(~complete).fillna(rows["turn"]).astype(np.int64)
    clash = rows.duplicated([*keys, "turn"]).groupby([rows[name] for name in keys]).transform("any")
    return np.where(clash, keys.groupby(list(keys)).cumcount(), rows["turn"])


def _agreement_is_telling(keys: pd.DataFrame, cells: np.ndarray) -> bool:
    """Tell whether two rows with one label that have the same count and total are one well.

    Where a sample's wells all get the same number of cells, as in ELISpot, replicates often agree
    by chance. That shows in replicates whose counts differ while their totals do not.
    """
    rows = keys.assign(count=cells[:, 0], total=cells[:, 1])
    places = rows.groupby(["sample", "under", "label", "feature"])
    repeated = places["total"].agg(["size", "nunique"]).assign(counts=places["count"].nunique())
    repeated = repeated[(repeated["size"] > 1) & (places["count"].max() > 0)]
    if len(np.unique(cells[:, 1])) <= 0.5 * keys["sample"].nunique():
        return False
    totals_differ, counts_differ = repeated["nunique"] > 1, repeated["counts"] > 1
    return bool(totals_differ.sum() >= 0.5 * counts_differ.sum() and len(repeated))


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
    keys["turn"] = replicate_turns(keys, cells[:, 1])
    listings = keys.groupby(["sample", "under", "label", "turn"], sort=False).indices
    telling = _agreement_is_telling(keys, cells)
    wells: dict[int, list[tuple[int, dict, dict]]] = {}
    numbers = np.empty(len(keys), np.int64)
    # The fullest listings come first, so that partial ones find them.
    order = sorted(enumerate(listings.items()), key=lambda each: -len(each[1][1]))
    for number, ((own, listed_under, named, _), rows) in order:
        seen = dict(zip(feature[rows].tolist(), cells[rows].tolist(), strict=True))
        for known, counts, labels in wells.setdefault(own, []):
            shared = seen.keys() & counts.keys()
            apart = listed_under in labels and (labels[listed_under] != named or not telling)
            if shared and not apart and all(seen[k] == counts[k] for k in shared):
                numbers[rows], labels[listed_under] = known, named
                counts |= seen
                break
        else:
            numbers[rows] = number
            wells[own].append((number, seen, {listed_under: named}))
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
