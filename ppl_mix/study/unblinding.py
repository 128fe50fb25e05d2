"""Join a table of subjects, such as the arms, to counts that have been read or fitted already."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.counts import COLUMNS
from ppl_mix.data.labels import label_text, match_labels
from ppl_mix.data.layouts import check_spellings
from ppl_mix.data.sources import gather, listed
from ppl_mix.data.tables import with_types
from ppl_mix.errors import InputError

_COUNTS = {"counts", "all_counts"}


def _as_text(column: pd.Series) -> pd.Series:
    codes, labels = pd.factorize(column.astype(object))
    return pd.Series(np.array([*map(label_text, labels), None], object)[codes])


def _joined(counts: pd.DataFrame, samples: Any) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Add the new columns at the end, since a fit knows its own by their places."""
    labels = counts.drop(columns=list(COLUMNS[1:]), errors="ignore")
    sheet = gather(pd.DataFrame({name: _as_text(x) for name, x in labels.items()}), samples=samples)
    sheet.warn_of_doubts()
    added = with_types(sheet.table[sheet.joined], sheet.decimal, sheet.joined)
    if len(added) != len(counts):
        raise InputError(
            "The table of samples cannot be joined, because the counts have blank rows."
        )
    check_spellings(added)
    absent = None
    if unmatched := [rows for rows in sheet.unmatched if "subject" in rows]:
        absent = pd.concat(unmatched).groupby("subject", as_index=False, observed=True).first()
        absent = absent[match_labels(absent["subject"], counts["subject"].unique().tolist()) < 0]
    return pd.concat([counts, added.set_axis(counts.index)], axis=1), absent


def with_samples(source: Any, samples: Any) -> tuple[Any, pd.DataFrame | None]:
    """Return a table of counts, or a fit, with the columns of `samples` added to its counts.

    Also return the rows of `samples` for the subjects who have no counts, if there are any.
    """
    if samples is None or not len(listed(samples)):
        return source, None
    if isinstance(source, pd.DataFrame):
        return _joined(source, samples)
    if "counts" not in source.tables:
        raise InputError("A table of samples is only for the fit of a model of cell counts.")
    joined = {x: _joined(source.tables[x], samples) for x in source.tables.keys() & _COUNTS}
    tables = source.tables | {name: table for name, (table, _) in joined.items()}
    return replace(source, tables=tables), joined["counts"][1]
