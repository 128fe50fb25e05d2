"""Signs that a table of counts is not what its owner thinks."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ppl_mix.assay.wells import pooled_wells
from ppl_mix.data.cells import where
from ppl_mix.data.counts import COLUMNS
from ppl_mix.data.roles import names_a_group
from ppl_mix.errors import listing

_PLAIN_GAP = 4.0  # standard errors


def _absent_wells(wells: pd.DataFrame) -> list[str]:
    fates = {
        "control": "Their probabilities lean on the other subjects' controls.",
        "stimulated": "They get no call, and count in no rate.",
    }
    return [
        f"{len(absent)} pairs of subject and subset have no {name} cells, such as "
        f"{str(absent[0][0])!r} in {str(absent[0][1])!r}. {fate}"
        for condition, (name, fate) in enumerate(fates.items())
        if len(absent := wells.index[wells["total"][condition] == 0])
    ]


def _swapped(wells: pd.DataFrame) -> list[str]:
    count, total = wells["count"], wells["total"].where(wells["total"] > 0)
    angles = np.arcsin(np.sqrt((count + 0.375) / (total + 0.75)))
    gaps = 2.0 * (angles[1] - angles[0]) / np.sqrt(1.0 / total[0] + 1.0 / total[1])
    lower, higher = (gaps < -_PLAIN_GAP).sum(), (gaps > _PLAIN_GAP).sum()
    if lower < 10 + 3 * higher:
        return []
    return [
        f"The control is far above the stimulated sample in {lower} pairs of subject and subset, "
        f"and far below it in only {higher}. Are the two swapped?"
    ]


def _pasted_twice(counts: pd.DataFrame) -> list[str]:
    # Replicate wells may match by chance in a few small counts, but not in all of a sample's.
    sample = [counts["subject"], counts["stimulated"]]
    rows = counts.duplicated(keep=False).groupby(sample, observed=True)
    cells = counts["count"].groupby(sample, observed=True).transform("sum")
    telling = rows.transform("all") & (rows.transform("size") >= 4) & (cells >= 20)
    if not (copies := telling & counts.duplicated()).any():
        return []
    return [
        f"Some samples are in the table twice, from {where(counts, copies)}, and their cells count "
        "twice. Delete the copies."
    ]


def _pooled_groups(counts: pd.DataFrame, used: Collection[str]) -> list[str]:
    stimulated = counts[counts["stimulated"] == 1]
    return [
        f"This one fit pools {listing(stimulated[name].unique(), 4)} in {name!r}. To keep them "
        f"apart, use --by {name} (or fit_by)."
        for name in counts.columns.drop(list(COLUMNS))
        if names_a_group(name) and name not in used and stimulated[name].nunique() > 1
    ]


def table_warnings(counts: pd.DataFrame, used: Collection[str]) -> list[str]:
    """A sentence for each sign. `used` names the columns that the model's formulas read."""
    wells = pooled_wells(counts)
    pooled = _pooled_groups(counts, used)
    return [*_swapped(wells), *pooled, *_pasted_twice(counts), *_absent_wells(wells)]
