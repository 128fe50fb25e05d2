"""Signs that a table of counts is not what its owner thinks."""

from collections.abc import Collection, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.unions import overlaps
from ppl_mix.assay.wells import paired_wells, pooled_wells
from ppl_mix.data.cells import where
from ppl_mix.data.counts import COLUMNS
from ppl_mix.data.roles import names_a_group, names_the_antigen
from ppl_mix.errors import listing

PLAIN_GAP = 4.0  # standard errors
_NEARLY_ALL, _FEWEST_SAMPLES, _LEVEL = 0.85, 15, 0.01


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


def standard_gaps(pairs: pd.DataFrame) -> np.ndarray:
    """Return by how many binomial standard errors each stimulated share exceeds its control's."""
    count = pairs[["control_count", "count"]].to_numpy(float).T
    total = pairs[["control_total", "total"]].replace(0, np.nan).to_numpy(float).T
    angles = np.arcsin(np.sqrt((count + 0.375) / (total + 0.75)))
    return 2.0 * (angles[1] - angles[0]) / np.sqrt(1.0 / total[0] + 1.0 / total[1])


def swapped(pairs: pd.DataFrame) -> list[str]:
    """Warn if the controls are mostly the higher ones. `pairs` is as in `nearly_all_above`."""
    gaps = standard_gaps(pairs)
    lower, higher = (gaps < -PLAIN_GAP).sum(), (gaps > PLAIN_GAP).sum()
    if lower < 10 + 3 * higher:
        return []
    return [
        f"The control is far above the stimulated sample in {lower} pairs of subject and subset, "
        f"and far below it in only {higher}. Are the two swapped?"
    ]


def pasted_twice(counts: pd.DataFrame, places: Collection[Any] = ()) -> list[str]:
    """Warn of samples that are in the table twice. `places` tell a subject's samples apart."""
    # Replicate wells may match by chance in a few small counts, but not in all of a sample's.
    sample = [counts[name] for name in ("subject", "stimulated", *places)]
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
    """Return a sentence for each sign. `used` names the columns that the model's formulas read."""
    wells, pairs = pooled_wells(counts), paired_wells(counts).reset_index()
    found = [*swapped(pairs), *_pooled_groups(counts, used), *pasted_twice(counts)]
    if len(shares := nearly_all_above(pairs, ["subset"])):
        stimulated = counts[counts["stimulated"] == 1]
        names = [x for name in counts if names_the_antigen(name) for x in stimulated[name].unique()]
        found.append(cannot_know(shares.to_dict(), names[0] if len(names) == 1 else None))
    return [*found, *overlaps(list(counts["subset"].unique())), *_absent_wells(wells)]


def nearly_all_above(pairs: pd.DataFrame, by: list[str]) -> pd.Series:
    """Find the groups in which nearly all samples are above their control, and give that share.

    `pairs` has each sample's ``count``, ``total``, ``control_count`` and ``control_total``. Without
    a response or an artefact the share is a half, since a tie counts as a half. Where half
    respond it is three quarters, and chance must not take it from there to nearly all.
    """
    pairs = pairs[(pairs["total"] > 0) & (pairs["control_total"] > 0)]
    gap = pairs["count"] / pairs["total"] - pairs["control_count"] / pairs["control_total"]
    groups = (0.5 + 0.5 * np.sign(gap)).groupby([pairs[name] for name in by], observed=True)
    shares, samples = groups.mean(), groups.size()
    errors = (shares - 0.75) * np.sqrt(8.0 * samples)
    beyond_chance = errors > -NormalDist().inv_cdf(_LEVEL / max(len(shares), 1))
    return shares[(shares >= _NEARLY_ALL) & (samples >= _FEWEST_SAMPLES) & beyond_chance]


def cannot_know(shares: Mapping[Any, float], antigen: object | None) -> str:
    """Word the warning for those subsets of one antigen, which are given with their shares."""
    names = sorted(shares, key=lambda name: -shares[name])
    under = "" if antigen is None else f" under {str(antigen)!r}"
    return (
        f"Nearly every sample is above its control{under} in {listing(names, 6)} (up to "
        f"{shares[names[0]]:.0%} of them). A response in nearly everyone and an artefact of the "
        "stimulation look the same, so these calls may be false. If some samples cannot respond, "
        "such as those of a baseline visit, declare them with known_negative "
        "(--known-negative)."
    )
