"""Check a trial's table, and number its samples, antigens, features and wells."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.screening import set_aside
from ppl_mix.assay.unions import Union, unions_in
from ppl_mix.assay.wells import replicate_turns, row_numbers, same_wells
from ppl_mix.data.cells import label_key, refuse, where
from ppl_mix.data.counts import COLUMNS, check_counts, hidden_columns, telling_columns
from ppl_mix.data.formats import MOST_COUNTS
from ppl_mix.data.roles import is_positive_control, trial_columns
from ppl_mix.data.spots import censored_rows
from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.trial_table.batches import batch_columns, evident_batch, split_samples
from ppl_mix.trial_table.coding import CONTROL, POSITIVE, CodedTrial, columns_for
from ppl_mix.trial_table.exclusions import Rules, excluding, findings, marked_rows
from ppl_mix.trial_table.negatives import declared_rows
from ppl_mix.trial_table.wild_controls import wild_controls


def _positive_controls(names: pd.Series, given: str | Sequence[str] | bool | None) -> np.ndarray:
    """Mark the rows of the positive controls: those that are named, and those with usual names."""
    antigens = list(names.unique())
    named = [] if given is None or isinstance(given, bool) else list(np.atleast_1d(given))
    for name in named:
        if label_key(name) not in map(label_key, antigens):
            raise InputError(
                f"No stimulation is called {str(name)!r}. {suggestion(name, antigens)}"
            )
    chosen = [
        x
        for x in antigens
        if label_key(x) in map(label_key, named)
        or (given is not False and is_positive_control(x, antigens))
    ]
    if len(chosen) == len(antigens):
        raise InputError(
            f"The table has only positive controls ({listing(chosen)}). To fit them as antigens, "
            "give positive_control=False."
        )
    return names.isin(chosen).to_numpy()


def _number_antigens(
    table: pd.DataFrame,
    columns: dict[str, Any],
    positive_control: str | Sequence[str] | bool | None,
) -> np.ndarray:
    """Give each row its antigen's number, or else `CONTROL` or `POSITIVE`."""
    stimulated, positive = (table["stimulated"] == 1).to_numpy(), np.zeros(len(table), bool)
    if "antigen" in columns:
        names = table[columns["antigen"]][stimulated]
        positive[stimulated] = _positive_controls(names, positive_control)
    elif positive_control:
        raise InputError("positive_control needs a column of antigens, and the table has none.")
    antigen, tested = np.where(positive, POSITIVE, CONTROL), stimulated & ~positive
    antigen[tested] = row_numbers(table[tested], columns_for(columns, "antigen"))
    return antigen


def _check_places(table: pd.DataFrame, columns: dict[str, Any], batch: list[Any]) -> None:
    """Refuse rows that cannot be placed, and rows that only some unused column tells apart."""
    for role, name in [*columns.items(), *(("batch", name) for name in batch)]:
        cells = table[name][table["stimulated"] == 1] if role == "antigen" else table[name]
        if role != "well":
            refuse(cells, cells.isna() | (cells.astype(str) == ""), f"the {role} is missing")
    table = table.drop(columns="censored", errors="ignore")
    keys = list(dict.fromkeys([*COLUMNS[:3], *columns.values(), *batch]))
    if not (telling := telling_columns(table, keys)) and "well" in columns:
        keys.remove(columns["well"])
        places = ["subject", *columns_for(columns, "visit", "parent"), *batch]
        telling = hidden_columns(
            table.drop(columns=columns["well"]), places, columns.get("antigen")
        )
    if telling:
        later = (table.duplicated(keys) & ~table.duplicated([*keys, *telling])).to_numpy()
        raise InputError(
            f"Rows for the same sample, antigen and subset differ in {listing(telling)}, as for "
            f"{str(table['subject'][later].iloc[0])!r} in {where(table, later)}. If a well was "
            "repeated, delete the run that you do not want. Otherwise say which part that column "
            "plays with --visit, --antigen, --parent, --well or --batch (or columns=), or fit "
            "each group apart with --by (or fit_by)."
        )


def _sort_features(
    table: pd.DataFrame, rows: pd.DataFrame, columns: dict[str, Any]
) -> tuple[dict[int, Union], dict[int, str]]:
    """Find the features that are not to be fitted: the unions, and those that are set aside."""
    feature, used = rows["feature"].to_numpy(), (rows["antigen"] != POSITIVE).to_numpy()
    reasons: dict[Any, str] = set_aside(table[list(COLUMNS)].assign(subset=feature)[used])
    unmeasured = np.setdiff1d(feature, feature[(rows["antigen"] >= 0) & (rows["total"] > 0)])
    reasons = dict.fromkeys(unmeasured.tolist(), "no stimulated well has cells") | reasons
    well = row_numbers(table, ["subject", "stimulated", *columns.values()])
    gates = rows.assign(well=well, gate=feature, name=table["subset"].to_numpy())
    unions = {
        whole: Union(kept, lacking)
        for _, own in gates.groupby("parent")
        for whole, (parts, lacking) in unions_in(own).items()
        if whole not in reasons and (kept := [k for k in parts if k not in reasons])
    }
    return unions, reasons


def _number_features(
    table: pd.DataFrame, rows: pd.DataFrame, columns: dict[str, Any], like: CodedTrial | None
) -> tuple[int, list[Union], dict[int, str]]:
    """Add ``parent`` and ``feature``. Count the fitted features, and describe the others."""
    parent = columns_for(columns, "parent")
    feature, parents = row_numbers(table, [*parent, "subset"]), row_numbers(table, parent)
    if like is not None:
        for name, own in {"feature": feature, "parent": parents}.items():
            rows[name] = like.rows[name].groupby(own[like.rows["row"]]).first().to_numpy()[own]
        return like.fitted_features, like.unions, {}
    unions, reasons = _sort_features(table, rows.assign(feature=feature, parent=parents), columns)
    kind = np.isin(feature, list(unions)) + 2 * np.isin(feature, list(reasons))
    empty = ~np.isin(parents, parents[kind == 0])
    rows["parent"] = np.unique(parents + empty * len(table), return_inverse=True)[1]
    rows["feature"] = np.unique(feature + kind * len(table), return_inverse=True)[1]
    new = rows["feature"].groupby(feature).first().to_dict()
    numbered = [Union([new[k] for k in x.parts], x.lacking) for _, x in sorted(unions.items())]
    return len(np.unique(feature[kind == 0])), numbered, {new[k]: x for k, x in reasons.items()}


def _number_wells(
    table: pd.DataFrame, rows: pd.DataFrame, columns: dict[str, Any], batch: list[Any]
) -> pd.DataFrame:
    """Add ``well`` and ``slot``, and drop the copies of the controls."""
    under = row_numbers(table, columns_for(columns, "antigen"))
    label = row_numbers(table, [*columns_for(columns, "well"), *batch])
    control = (rows["antigen"] == CONTROL).to_numpy()
    keys = rows[["sample", "feature"]].assign(under=under, label=label, control=control)
    keys["turn"] = replicate_turns(keys, rows["total"].to_numpy())
    well = row_numbers(keys, ["sample", "under", "label", "turn"]).copy()
    sample, feature = rows["sample"].to_numpy(), rows["feature"].to_numpy()
    listings = sample, under, label, feature, rows[["count", "total"]].to_numpy()
    well[control] = well.max() + 1 + same_wells(*(x[control] for x in listings))
    rows = rows.assign(well=pd.factorize(well)[0])
    if "marked" in rows:
        # A control may be listed beside each antigen, and is marked only if all its copies are.
        rows["marked"] = rows.groupby(["well", "feature"])["marked"].transform("all")
    rows = rows.drop_duplicates(["well", "feature"])
    rank = rows.groupby(["sample", "antigen"])["well"].rank(method="dense").astype(np.int64)
    group = rows["antigen"].mask(rows["antigen"] == CONTROL, rows["antigen"].max() + 1)
    most = rank[group >= 0].groupby(group).max()
    slot = (most.cumsum() - most).reindex(group).to_numpy() + rank - 1
    return rows.assign(slot=slot.fillna(-1).astype(np.int64)).reset_index(drop=True)


def _exclude(
    coded: CodedTrial, rules: Rules, reasons: dict[int, str], like: CodedTrial | None
) -> tuple[CodedTrial, dict[int, str]]:
    """Empty the excluded rows, and choose the features to fit by what is left."""
    excluded = coded.rows.index.isin(findings(coded, rules).query("action == 'exclude'").index)
    rows = coded.rows.assign(excluded=excluded)
    rows.loc[excluded, ["count", "total"]] = 0
    antigens = rows.loc[rows["total"] > 0, "antigen"]
    if not ((antigens >= 0).any() and (antigens == CONTROL).any()):
        raise InputError(
            "The exclusions leave no stimulated well, or no control. Check their limits."
        )
    if like is not None:
        return replace(coded, rows=rows), reasons
    left = coded.table.iloc[rows["row"]].copy()
    left[["count", "total"]] = rows[["count", "total"]].to_numpy()
    fitted, unions, reasons = _number_features(left, rows, coded.columns, None)
    return replace(coded, rows=rows, fitted_features=fitted, unions=unions), reasons


def _refuse_unfittable(coded: CodedTrial) -> None:
    if not (fitted := coded.fitted_features):
        raise InputError("No stimulated well other than a positive control has any cells.")
    if fitted * coded.slots[-1] * coded.shape[2] > MOST_COUNTS:
        raise InputError(
            f"{coded.shape[2]} samples with up to {coded.slots[-1]} wells and {fitted} subsets are "
            "too many for one fit. Fit the parents or the antigens apart, with --by (or fit_by)."
        )
    has_cells = coded.pooled("total") > 0
    if not (has_cells[:, :-1].any(axis=1) & has_cells[:, -1]).any():
        raise InputError(
            "No sample has both a stimulated well and a control. Check that the controls have the "
            "same subjects, visits and parents as the other rows."
        )
    measured = coded.fitted[(coded.fitted["antigen"] >= 0) & (coded.fitted["total"] > 0)]
    if measured["declared"].all():
        raise InputError(
            "known_negative matches every well that can be fitted, so there is nothing to call. "
            "Fit the negatives together with the other samples, and not in a group of their own."
        )


def code_trial(
    counts: pd.DataFrame,
    known_negative: Mapping[str, Any] | str | None,
    positive_control: str | Sequence[str] | bool | None,
    given: Mapping[str, Any] | None,
    like: CodedTrial | None = None,
    exclusions: Rules | None = None,
) -> tuple[CodedTrial, dict[object, str]]:
    """Check a table and code it. Also return the features that were set aside, with the reasons.

    With `like`, the table is that one's with further samples below it, and keeps its features.
    """
    table = check_counts(counts)
    is_open = not (isinstance(given, Mapping) and "batch" in given)
    batch, given = batch_columns(table, given)
    columns = trial_columns(table.columns.drop(list(COLUMNS)), given)
    _check_places(table, columns, batch)
    rows = table[["count", "total"]].reset_index(drop=True)
    rows["row"] = rows.index
    rows["sample"] = row_numbers(table, ["subject", *columns_for(columns, "visit")])
    rows["antigen"] = _number_antigens(table, columns, positive_control)
    fitted, unions, reasons = _number_features(table, rows, columns, like)
    rows["declared"] = declared_rows(table, rows, known_negative, columns)
    if (censored := censored_rows(table)).any():
        rows["censored"] = censored
    if "column" in (exclusions or {}):
        rows["marked"] = marked_rows(table, (exclusions or {})["column"])
    if batch:
        rows = split_samples(rows, row_numbers(table, batch))
    rows = _number_wells(table.iloc[rows["row"]], rows, columns, batch)
    coded = CodedTrial(table, columns, rows, fitted, unions, batch)
    if is_open and (batch := evident_batch(coded)):
        stated = {**(given or {}), "batch": batch}
        coded, aside = code_trial(table, known_negative, positive_control, stated, like, exclusions)
        return replace(coded, batch_is_guessed=True), aside
    if rules := excluding(exclusions or {}):
        coded, reasons = _exclude(coded, rules, reasons, like)
    _refuse_unfittable(coded)
    if (wild := wild_controls(coded)).any():
        coded = replace(coded, rows=coded.rows.assign(wild=wild))
    names = coded.feature_names
    return coded, {names[k]: why for k, why in sorted(reasons.items())}
