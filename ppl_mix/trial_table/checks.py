"""Signs that a trial's table is not what its owner thinks. None of them needs a fit."""

import difflib
import re
from itertools import combinations

import numpy as np
import pandas as pd

from ppl_mix.assay.table_checks import (
    PLAIN_GAP,
    cannot_know,
    nearly_all_above,
    pasted_twice,
    standard_gaps,
    swapped,
)
from ppl_mix.assay.unions import overlaps
from ppl_mix.data.cells import fold
from ppl_mix.data.roles import is_control, is_positive_control
from ppl_mix.errors import listing
from ppl_mix.trial_table.batches import separating_columns
from ppl_mix.trial_table.coding import BLOCK, CodedTrial, columns_for

_FEWEST_SAMPLES = 10  # from which what is usual in a table shows
_VAST_RESPONSE = 0.02  # of the parent cells, which no vaccine antigen reaches in nearly everyone
_MOST_RISES = 3  # antigens that each get their own warning


def _twin_visits(coded: CodedTrial) -> list[str]:
    """Find visits such as D0 and Day0, which no subject has both of."""
    if "visit" not in coded.columns:
        return []
    samples = coded.labels("sample", ["subject", "visit"]).astype(str)
    subjects = samples.groupby("visit", sort=False)["subject"].agg(set)
    keys = {x: [int(k) for k in re.findall(r"-?\d+", x)] or fold(x) for x in subjects.index}
    return [
        f"The visits {listing(pair)} look like two spellings of one, and are kept apart. If they "
        "are one visit, spell them alike."
        for pair in combinations(keys, 2)
        if keys[pair[0]] == keys[pair[1]] and not subjects[pair[0]] & subjects[pair[1]]
    ]


def _doubtful_antigens(coded: CodedTrial, items: pd.DataFrame) -> list[str]:
    """Find what is fitted as an antigen, but looks like a control or a slip in a name."""
    if "antigen" not in coded.columns:
        return []
    nets = items.query("tested and fitted").groupby(BLOCK)["excess"].sum()
    largest, found = nets.groupby(["antigen", "sample"]).max(), []
    for k, name in enumerate(coded.names("antigen", ["antigen"])):
        own = largest.get(k, pd.Series(dtype=float))
        lead = f"{name!r} is fitted as an antigen, but"
        if is_control(name) or difflib.get_close_matches(fold(name), ["negctrl", "unstim"], 1, 0.8):
            found.append(
                f"{lead} its name is like a control's. If it is one, add it with --control."
            )
        elif 0 < len(own) <= 2 and coded.shape[2] >= _FEWEST_SAMPLES * len(own):
            found.append(
                f"{lead} only {len(own)} of the {coded.shape[2]} samples have it. Is its name "
                "misspelt, or that of a repeated well?"
            )
        elif (
            len(own) >= _FEWEST_SAMPLES
            and own.quantile(0.1) > _VAST_RESPONSE
            and not is_positive_control(name)
        ):
            found.append(
                f"{lead} it adds over {_VAST_RESPONSE:.0%} of the cells in nearly every sample. If "
                "it is a positive control, name it with --positive-control (or positive_control=)."
            )
    return found


def _copied_samples(coded: CodedTrial) -> list[str]:
    """Find samples that have all the same numbers as another, totals included."""
    rows = coded.rows
    prints = pd.util.hash_pandas_object(rows[["count", "total"]], index=False)
    samples = prints.groupby(rows["sample"]).sum()
    # Where all wells have the same total, small counts can agree by chance.
    varied = rows.groupby("sample")["total"].agg(lambda x: x[x > 1000].nunique() > 1)
    if not (copies := samples.duplicated(keep=False) & varied).any():
        return []
    names = listing(coded.sample_names[samples[copies].sort_values().index], 6)
    return [f"The samples {names} have the very same counts. Was one pasted over another?"]


def _negatives_that_respond(coded: CodedTrial, items: pd.DataFrame) -> list[str]:
    """Tell whether the known negatives rise above their controls more often than the others do."""
    items = items[items["tested"]]
    shares = pd.Series(standard_gaps(items) > PLAIN_GAP, items.index)
    shares = shares.groupby([items["antigen"], items["declared"]]).agg(["mean", "size"])
    shares = shares["mean"][shares["size"] >= 2 * _FEWEST_SAMPLES].unstack()
    shares = shares.reindex(columns=[False, True]).dropna().mean()
    if not shares.iloc[1] > 1.5 * shares.iloc[0] + 0.05:
        return []
    return [
        f"The known negatives are far above their controls in {shares.iloc[1]:.0%} of their tests, "
        f"and the other samples in only {shares.iloc[0]:.0%}. Were the right samples declared?"
    ]


def _missing_wells(coded: CodedTrial) -> list[str]:
    """Name the samples that lack an antigen which most samples of their visit have."""
    measured, found = coded.pooled("total")[:, :-1].any(axis=0), dict[tuple, list[str]]()
    excluded = coded.rows.drop(coded.included.index).query("antigen >= 0")
    measured[excluded["antigen"], excluded["sample"]] = True
    measured = np.logical_or.reduceat(measured, coded.leading, axis=1)
    samples = coded.sample_names[coded.leading]
    names, visit = coded.names("antigen", ["antigen"], "stimulated"), coded.visit[coded.leading]
    for antigen, has in zip(names, measured, strict=True):
        usual = pd.Series(has).groupby(visit).transform("mean").to_numpy() > 0.5
        if len(lacking := samples[usual & ~has]):
            found.setdefault(tuple(lacking), []).append(antigen)
    return [
        f"There is no {antigens[0]!r} well with cells for {listing(lacking, 3)}."
        + (f" The same holds for {listing(antigens[1:], 3)}." if len(antigens) > 1 else "")
        for lacking, antigens in found.items()
    ]


def guessed_batch(coded: CodedTrial) -> list[str]:
    """Say which columns were taken for the batch, if that was not declared."""
    if not coded.batch_is_guessed:
        return []
    return [
        f"Within a sample, the antigens have controls of their own, so {listing(coded.batch)} is "
        "taken for the batch: each well is compared with the controls of the same batch. To name "
        "another column, give --batch (or columns={'batch': ...}, where [] pools the controls)."
    ]


def _undeclared_batches(coded: CodedTrial) -> list[str]:
    if coded.batch or not (names := separating_columns(coded)):
        return []
    return [
        "Within a sample, some antigens seem to have controls of their own, by "
        f"{listing(names, 4)}. Each antigen is now compared with all of its sample's controls. To "
        "compare it with its own, give --batch (or columns={'batch': ...})."
    ]


def union_facts(coded: CodedTrial) -> list[str]:
    """Say which gates are kept out of the fit as unions of others."""
    subsets = coded.labels("feature", ["subset"])["subset"][coded.fitted_features :]
    names = subsets[: len(coded.unions)].unique()
    if not len(names):
        return []
    return [
        f"A gate that is a union of others ({listing(names, 4)}) is kept out of the fit, and gets "
        "the probability that one of its parts responds."
    ]


def _partial_unions(coded: CodedTrial) -> list[str]:
    names, found = coded.feature_names, []
    lost = coded.comparisons.query("union and total > 0 and control_total > 0 and not tested")
    for feature, union in enumerate(coded.unions, coded.fitted_features):
        parts = listing([names[k] for k in union.parts], 4)
        advice = "To fit the union itself, leave its parts out of the table."
        if union.lacking:
            found.append(
                f"The union {names[feature]!r} has no gate for {listing(union.lacking)}, so its "
                f"probability comes from {parts} alone. {advice}"
            )
        if len(samples := lost.loc[lost["feature"] == feature, "sample"].unique()):
            places = coded.sample_names[samples]
            found.append(
                f"The union {names[feature]!r} has none of its parts in {listing(places, 3)}, so "
                f"it is not called there. {advice}"
            )
    return found


def _shared_cells(coded: CodedTrial) -> list[str]:
    """Warn of gates that the model cannot judge by their parts, or would count twice."""
    fitted = coded.labels("feature", ["subset"])["subset"][: coded.fitted_features]
    twice = (x for _, own in fitted.groupby(coded.parent) for x in overlaps(list(own)))
    return [*_partial_unions(coded), *dict.fromkeys(twice)]


def table_warnings(coded: CodedTrial, for_a_model: bool = True) -> list[str]:
    """Warn of slips in the names, of samples that are there twice and of missing controls."""
    items = coded.comparisons
    places = columns_for(coded.columns, "visit", "antigen")
    found = [*swapped(items), *pasted_twice(coded.table[coded.table["stimulated"] == 1], places)]
    found += [*_twin_visits(coded), *_doubtful_antigens(coded, items), *_copied_samples(coded)]
    found += _negatives_that_respond(coded, items)
    found += [*_missing_wells(coded), *guessed_batch(coded), *_undeclared_batches(coded)]
    if for_a_model:
        found += _shared_cells(coded)
    alone = items[items["fitted"] & ~items["tested"]]["sample"].unique()
    if len(alone):
        names = coded.sample_names[alone]
        found.append(
            f"Some samples lack control cells for some subset: {listing(names, 3)}. A call must be "
            "above its own control, so they are not called there, and count in no rate."
        )
    return found


def unexplained_rises(coded: CodedTrial, shifted: np.ndarray) -> list[str]:
    """Warn where nearly all samples rise, outside the [antigen, feature] that are `shifted`."""
    items, found, risen = coded.comparisons.query("tested and fitted"), [], []
    items = items[~shifted[items["antigen"], items["feature"]]]
    antigens, features = coded.names("antigen", ["antigen"]), coded.feature_names
    for antigen, own in nearly_all_above(items, ["antigen", "feature"]).groupby("antigen"):
        named = {features[k]: share for (_, k), share in own.items()}
        found.append(cannot_know(named, antigens[antigen] if "antigen" in coded.columns else None))
        risen.append(antigens[antigen])
    if len(found) > _MOST_RISES:
        more = f" The same holds under {listing(risen[_MOST_RISES:], 10)}."
        return [*found[: _MOST_RISES - 1], found[_MOST_RISES - 1] + more]
    return found
