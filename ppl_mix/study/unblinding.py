"""Join a table of subjects, such as the arms, to counts that have been read or fitted already."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ppl_mix.data.counts import COLUMNS
from ppl_mix.data.labels import label_text
from ppl_mix.data.sources import gather, listed
from ppl_mix.data.tables import with_types
from ppl_mix.errors import InputError


def _joined(counts: pd.DataFrame, samples: Any) -> pd.DataFrame:
    """Add the new columns at the end, since a fit knows its own by their places."""
    labels = counts.drop(columns=list(COLUMNS[1:]), errors="ignore").reset_index(drop=True)
    as_text = labels.astype(object).map(label_text, na_action="ignore")
    sheet = gather(as_text, samples=samples)
    sheet.warn_of_doubts()
    added = with_types(sheet.table[sheet.joined], sheet.decimal, sheet.joined)
    if len(added) != len(counts):
        raise InputError(
            "The table of samples cannot be joined, because the counts have blank rows."
        )
    return pd.concat([counts, added.set_axis(counts.index)], axis=1)


def with_samples(source: Any, samples: Any) -> Any:
    """Return a table of counts, or a fit, with the columns of `samples` added to its counts."""
    if samples is None or not len(listed(samples)):
        return source
    if isinstance(source, pd.DataFrame):
        return _joined(source, samples)
    if "counts" not in source.tables:
        raise InputError("A table of samples is only for the fit of a model of cell counts.")
    names = source.tables.keys() & {"counts", "all_counts"}
    return replace(
        source, tables=source.tables | {x: _joined(source.tables[x], samples) for x in names}
    )
