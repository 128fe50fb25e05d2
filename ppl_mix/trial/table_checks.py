"""Signs that a trial's table is not what its owner thinks. None of them needs a fit."""

import numpy as np

from ppl_mix.assay.table_checks import cannot_know, nearly_all_above, pasted_twice, swapped
from ppl_mix.errors import counted, listing
from ppl_mix.trial import calls
from ppl_mix.trial.coding import CodedTrial


def table_warnings(coded: CodedTrial) -> list[str]:
    """Warn of swapped conditions, of samples that are there twice and of missing controls."""
    items = calls.comparisons(coded)
    places = [coded.columns[role] for role in ("visit", "antigen") if role in coded.columns]
    found = [*swapped(items), *pasted_twice(coded.table[coded.table["stimulated"] == 1], places)]
    alone = items[items["fitted"] & ~items["tested"]]["sample"].unique()
    if len(alone):
        names = np.array(coded.names("sample", ["subject", "visit"]))[alone]
        found.append(
            f"{counted(len(alone), 'sample')} lack{'s' * (len(alone) == 1)} control cells for some "
            f"subset: {listing(names, 3)}. A call must be above its own control, so such a sample "
            "is not called there, and counts in no rate."
        )
    return found


def unexplained_rises(coded: CodedTrial, shifted: np.ndarray) -> list[str]:
    """Warn where nearly all samples rise, outside the [antigen, feature] that are `shifted`."""
    items, found = calls.comparisons(coded), []
    items = items[items["tested"]]
    items = items[~shifted[items["antigen"], items["feature"]]]
    antigens, features = (
        coded.names("antigen", ["antigen"]),
        coded.names("feature", ["parent", "subset"]),
    )
    for antigen, own in nearly_all_above(items, ["antigen", "feature"]).groupby("antigen"):
        named = {features[k]: share for (_, k), share in own.items()}
        found.append(cannot_know(named, antigens[antigen] if "antigen" in coded.columns else None))
    return found
