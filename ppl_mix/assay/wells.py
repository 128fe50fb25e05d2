"""Counts pooled over the wells of a sample."""

import pandas as pd


def pooled_wells(counts: pd.DataFrame) -> pd.DataFrame:
    """A row a subject and subset, with the ``count`` and ``total`` of conditions 0 and 1."""
    sums = counts.groupby(["subject", "subset", "stimulated"], sort=False, observed=True)
    return sums[["count", "total"]].sum().unstack("stimulated", fill_value=0)
