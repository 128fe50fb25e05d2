"""Join a table of subjects, such as the arms, to counts that have been read or fitted already."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.counts import COLUMNS
from ppl_mix.data.labels import label_text
from ppl_mix.data.layouts import check_spellings
from ppl_mix.data.sources import gather, listed
from ppl_mix.data.tables import with_types
from ppl_mix.errors import InputError


def _as_text(column: pd.Series) -> pd.Series:
    codes, labels = pd.factorize(column.astype(object))
    return pd.Series(np.array([*map(label_text, labels), None], object)[codes])


def _joined(counts: pd.DataFrame, samples: Any) -> pd.DataFrame:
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
