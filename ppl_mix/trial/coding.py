"""A trial's table of counts, sorted into samples, wells and features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.screening import set_aside
from ppl_mix.assay.unions import Union, unions_in
from ppl_mix.assay.wells import replicate_turns, row_numbers, same_wells
from ppl_mix.data.cells import label_key, refuse, to_numbers, where
from ppl_mix.data.counts import COLUMNS, check_counts, hidden_columns, telling_columns
from ppl_mix.data.roles import is_positive_control, trial_columns
from ppl_mix.data.spots import censored_rows, unit_of
from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.trial.batches import batch_columns, split_samples
from ppl_mix.trial.exclusions import Rules, excluding, findings, marked_rows
from ppl_mix.trial.negatives import declared_rows
from ppl_mix.trial.positive_controls import CONTROL, POSITIVE

ITEM = ["sample", "antigen", "parent", "feature"]
_MOST_SLOTS = 2 * 10**7


@dataclass(frozen=True)
class CodedTrial:
    """The counts as arrays [feature, slot, sample]. See `kernels.chain` for the slots.

    `rows` has one row for each count, with a control only once. Its columns are the numbers of the
    ``sample``, ``antigen``, ``parent``, ``feature`` and ``slot``, the ``count`` and ``total``,
    whether it is ``declared`` negative, and its place ``row`` in `table`. The fitted features
    come first, then the unions, then those that were set aside. A positive control has no slot.
    Under rules of exclusion, the rows that are ``excluded`` have a count and a total of 0.
    With a `batch`, each ``sample`` is a part of a ``whole`` one, as `batches` explains. In a table
    of spots, a count that is ``censored`` is a lower bound.
    """

    table: pd.DataFrame
    columns: dict[str, Any]  # the table's name for each of visit, antigen, parent and well
    rows: pd.DataFrame
    fitted_features: int
    unions: list[Union] = field(default_factory=list)  # whose parts are fitted features
    batch: list[Any] = field(default_factory=list)  # the table's columns that make one

    @cached_property
    def whole(self) -> np.ndarray:
        """The number of the subject's visit that each sample is, or is a batch of."""
        return self.rows.groupby("sample")["whole" if self.batch else "sample"].first().to_numpy()

    @cached_property
    def leading(self) -> np.ndarray:
        """The first batch of each whole sample."""
        return np.unique(self.whole, return_index=True)[1]

    @cached_property
    def owner(self) -> np.ndarray:
        """The batch that has each antigen of each whole sample, as [whole sample, antigen]."""
        found = np.repeat(self.leading[:, None], self.shape[1], axis=1)
        rows = self.rows[self.rows["antigen"] >= 0]
        found[self.whole[rows["sample"]], rows["antigen"]] = rows["sample"]
        return found

    @cached_property
    def unit(self) -> str:
        """The unit of a net response: "%" of the parent cells, or one of spots."""
        return unit_of(self.table)[0]

    @cached_property
    def scale(self) -> float:
        """What turns a share of the cells into a net response: 100, or more for spots."""
        return unit_of(self.table)[1]

    def amount(self, share: float) -> str:
        """Write a share of the cells as a percentage, or as spots."""
        if self.unit == "%":
            return f"{100 * share:z.2f}%"
        return f"{self.scale * share:z,.0f} {self.unit}"

    @property
    def censored(self) -> pd.Series:
        """Mark the rows whose counts are lower bounds."""
        return self.rows.get("censored", False) & (self.rows["total"] > 0)

    def labels(self, by: str, roles: Sequence[str]) -> pd.DataFrame:
        """Return what the table calls each sample, antigen, parent or feature, in their order."""
        first = self.rows[self.rows[by] >= 0].drop_duplicates(by).sort_values(by)["row"]
        names = {self.columns.get(x, x): x for x in roles if x in self.columns or x in COLUMNS}
        return self.table[list(names)].iloc[first].rename(columns=names).reset_index(drop=True)

    def names(self, by: str, roles: Sequence[str], absent: str = "all") -> list[str]:
        """Return those labels as text, for the coordinates of a graph."""
        return [" / ".join(map(str, row)) or absent for row in self.labels(by, roles).to_numpy()]

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The rows that enter the model."""
        rows = self.rows
        return rows[(rows["feature"] < self.fitted_features) & (rows["antigen"] != POSITIVE)]

    @property
    def included(self) -> pd.DataFrame:
        """The rows that no rule has excluded."""
        return self.rows[~self.rows["excluded"]] if "excluded" in self.rows else self.rows

    @cached_property
    def positive_controls(self) -> list[str]:
        """The names of the positive controls."""
        rows = self.rows.loc[self.rows["antigen"] == POSITIVE, "row"]
        names = self.table[self.columns["antigen"]].iloc[rows].unique() if len(rows) else []
        return list(map(str, names))

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of fitted features, of antigens and of samples."""
        return self.fitted_features, self.rows["antigen"].max() + 1, self.rows["sample"].max() + 1

    @cached_property
    def visit(self) -> np.ndarray:
        """The number of each sample's visit. Numbers and dates are in their natural order."""
        if "visit" not in self.columns:
            return np.zeros(self.shape[2], np.int64)
        visits = self.labels("sample", ["visit"])["visit"]
        if visits.dtype != "category" and (numbers := to_numbers(visits)).notna().all():
            visits = numbers
        return pd.factorize(visits, sort=visits.dtype.kind in "ifM" or visits.dtype == "category")[
            0
        ]

    @cached_property
    def slots(self) -> np.ndarray:
        """The first slot of each antigen and of the controls, and the number of slots."""
        wells = self.rows[self.rows["slot"] >= 0]
        return np.r_[np.sort(wells.groupby("antigen")["slot"].min()), wells["slot"].max() + 1]

    @property
    def slot_antigens(self) -> np.ndarray:
        """The number of each slot's antigen. The controls count as the last antigen."""
        return np.repeat(np.arange(len(self.slots) - 1), np.diff(self.slots))

    @cached_property
    def parent(self) -> np.ndarray:
        """The number of each fitted feature's parent. Parents with no such feature come last."""
        return self.rows.groupby("feature")["parent"].first().to_numpy()[: self.fitted_features]

    @property
    def parts(self) -> np.ndarray:
        """Mark each union's parts, as [union, feature]."""
        marks = [np.isin(np.arange(self.fitted_features), each.parts) for each in self.unions]
        return np.array(marks, bool).reshape(len(marks), self.fitted_features)

    def in_slots(self, values: Any) -> np.ndarray:
        """Arrange values of the fitted rows as [feature, slot, sample], with zero for no well."""
        out, rows = np.zeros((self.shape[0], self.slots[-1], self.shape[2])), self.fitted
        out[rows["feature"], rows["slot"], rows["sample"]] = values
        return out

    def pooled(self, column: str) -> np.ndarray:
        """Add up a column over replicate wells, as [feature, antigen or control, sample]."""
        return np.add.reduceat(self.in_slots(self.fitted[column]), self.slots[:-1], axis=1)

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """Each stimulated count beside its control's, with replicate wells pooled.

        There is a row for each sample, antigen and feature. A row is ``tested`` if it is ``fitted``
        or is a ``union`` with some part in that sample, and has control cells. It is ``above`` if
        it also exceeds its own control.
        """
        rows = self.rows.assign(censored=self.censored)
        cells = {"count": "sum", "total": "sum", "censored": "any"}
        items = rows[rows["antigen"] >= 0].groupby(ITEM).agg(cells | {"declared": "any"})
        controls = rows[rows["antigen"] == CONTROL].groupby(["sample", "feature"]).agg(cells)
        # No count is known to exceed a control that has no upper bound.
        controls = controls[~controls.pop("censored")].add_prefix("control_").astype(float)
        items = items.reset_index().join(controls, on=["sample", "feature"]).fillna(0.0)
        beyond, has_cells = items["feature"] - self.fitted_features, items["total"] > 0
        fitted = has_cells & (beyond < 0)
        union = (beyond >= 0) & (beyond < len(self.unions))
        measured = self.parts @ (self.pooled("total")[:, :-1] > 0).swapaxes(0, 1)
        has_parts = union.to_numpy().copy()
        has_parts[union] = measured[items["antigen"][union], beyond[union], items["sample"][union]]
        tested = (fitted | (has_parts & has_cells)) & (items["control_total"] > 0)
        above = items["count"] * items["control_total"] > items["control_count"] * items["total"]
        return items.assign(fitted=fitted, union=union, tested=tested, above=tested & above)

    @cached_property
    def declared(self) -> np.ndarray:
        """Mark the known negatives, as [antigen, parent, sample]."""
        out = np.zeros((self.shape[1], self.parent[-1] + 1, self.shape[2]), bool)
        rows = self.fitted[self.fitted["declared"]]
        out[rows["antigen"], rows["parent"], rows["sample"]] = True
        return out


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
        places = ["subject", *(columns[x] for x in ("visit", "parent") if x in columns), *batch]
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
    parent = [columns["parent"]] if "parent" in columns else []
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
    named = {role: [columns[role]] if role in columns else [] for role in ("well", "antigen")}
    label, under = (
        row_numbers(table, [*named["well"], *batch]),
        row_numbers(table, named["antigen"]),
    )
    keys = rows[["sample", "feature"]].assign(
        under=under, label=label, control=rows["antigen"] == CONTROL
    )
    keys["turn"] = replicate_turns(keys, rows["total"].to_numpy())
    well, control = (
        row_numbers(keys, ["sample", "under", "label", "turn"]),
        keys["control"].to_numpy(),
    )
    arguments = (
        x[control]
        for x in (
            rows["sample"].to_numpy(),
            under,
            label,
            rows["feature"].to_numpy(),
            rows[["count", "total"]].to_numpy(),
        )
    )
    well = well.copy()
    well[control] = well.max() + 1 + same_wells(*arguments)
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
    excluded = coded.rows.index.isin(findings(coded, rules).index)
    rows = coded.rows.assign(excluded=excluded)
    rows.loc[excluded, ["count", "total"]] = 0
    if not all(
        (rows["total"][kind] > 0).any()
        for kind in (rows["antigen"] >= 0, rows["antigen"] == CONTROL)
    ):
        raise InputError(
            "The exclusions leave no stimulated well, or no control. Check their limits."
        )
    if like is not None:
        return replace(coded, rows=rows), reasons
    left = coded.table.iloc[rows["row"]].assign(
        **{x: rows[x].to_numpy() for x in ("count", "total")}
    )
    fitted, unions, reasons = _number_features(left, rows, coded.columns, None)
    return replace(coded, rows=rows, fitted_features=fitted, unions=unions), reasons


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
    batch, given = batch_columns(table, given)
    columns = trial_columns(table.columns.drop(list(COLUMNS)), given)
    _check_places(table, columns, batch)
    own = {role: [columns[role]] if role in columns else [] for role in ("visit", "antigen")}
    stimulated, antigen = (table["stimulated"] == 1).to_numpy().copy(), np.full(len(table), CONTROL)
    if own["antigen"]:
        antigen[
            np.flatnonzero(stimulated)[
                _positive_controls(table[columns["antigen"]][stimulated], positive_control)
            ]
        ] = POSITIVE
        stimulated &= antigen != POSITIVE
    elif positive_control:
        raise InputError("positive_control needs a column of antigens, and the table has none.")
    antigen[stimulated] = row_numbers(table[stimulated], own["antigen"])
    rows = table[["count", "total"]].reset_index(drop=True)
    rows = rows.assign(
        row=rows.index, sample=row_numbers(table, ["subject", *own["visit"]]), antigen=antigen
    )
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
    if rules := excluding(exclusions or {}):
        coded, reasons = _exclude(coded, rules, reasons, like)
    if not (fitted := coded.fitted_features):
        raise InputError("No stimulated well other than a positive control has any cells.")
    if fitted * coded.slots[-1] * coded.shape[2] > _MOST_SLOTS:
        raise InputError(
            f"{coded.shape[2]} samples with up to {coded.slots[-1]} wells and {fitted} subsets are "
            "too many for one fit. Fit the parents or the antigens apart, with --by (or fit_by)."
        )
    measured = coded.fitted[(coded.fitted["antigen"] >= 0) & (coded.fitted["total"] > 0)]
    if not (coded.pooled("total")[:, :-1].any(axis=1) & (coded.pooled("total")[:, -1] > 0)).any():
        raise InputError(
            "No sample has both a stimulated well and a control. Check that the controls have the "
            "same subjects, visits and parents as the other rows."
        )
    if measured["declared"].all():
        raise InputError(
            "known_negative matches every well that can be fitted, so there is nothing to call. "
            "Fit the negatives together with the other samples, and not in a group of their own."
        )
    names = coded.names("feature", ["parent", "subset"])
    return coded, {names[k]: why for k, why in sorted(reasons.items())}
