"""A trial's table of counts, sorted into samples, wells and features."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.unions import Union
from ppl_mix.data.cells import to_numbers
from ppl_mix.data.counts import COLUMNS
from ppl_mix.data.spots import unit_of

CONTROL, POSITIVE = -1, -2  # in place of an antigen's number
BLOCK = ["sample", "antigen", "parent"]
ITEM = [*BLOCK, "feature"]


def columns_for(columns: dict[str, Any], *roles: str) -> list[Any]:
    """Return the table's columns for those of these roles that it has."""
    return [columns[role] for role in roles if role in columns]


@dataclass(frozen=True)
class CodedTrial:
    """The counts as arrays [feature, slot, sample].

    Each antigen has as many slots as any sample has wells of it, and the controls come last.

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
    batch_is_guessed: bool = False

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
    def sample_names(self) -> np.ndarray:
        """Each sample's subject and visit, as text."""
        return np.array(self.names("sample", ["subject", "visit"]))

    @cached_property
    def feature_names(self) -> list[str]:
        """Each feature's parent and subset, as text."""
        return self.names("feature", ["parent", "subset"])

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The rows that enter the model. A control that is ``wild`` has no cells here."""
        rows = self.rows
        if "wild" in rows:
            rows = rows.assign(
                count=rows["count"] * ~rows["wild"], total=rows["total"] * ~rows["wild"]
            )
        return rows[(rows["feature"] < self.fitted_features) & (rows["antigen"] != POSITIVE)]

    @cached_property
    def with_wild_controls(self) -> "CodedTrial":
        """The same trial, with those controls as they were counted."""
        return replace(self, rows=self.rows.drop(columns="wild")) if "wild" in self.rows else self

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
        is_ordered = visits.dtype.kind in "ifM" or visits.dtype == "category"
        return pd.factorize(visits, sort=is_ordered)[0]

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
    def parents(self) -> int:
        """The number of parents that have a fitted feature."""
        return int(self.parent[-1]) + 1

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
        it also exceeds its own control. ``excess`` is its share of the cells less the control's.
        It is ``excluded`` if rules have taken out all of its stimulated wells, or all controls.
        """
        rows = self.rows.assign(censored=self.censored, excluded=self.rows.get("excluded", False))
        cells = {"count": "sum", "total": "sum", "censored": "any", "excluded": "all"}
        items = rows[rows["antigen"] >= 0].groupby(ITEM).agg(cells | {"declared": "any"})
        controls = rows[rows["antigen"] == CONTROL].groupby(["sample", "feature"]).agg(cells)
        # No count is known to exceed a control that has no upper bound.
        controls = controls[~controls.pop("censored")].add_prefix("control_").astype(float)
        items = items.reset_index().join(controls, on=["sample", "feature"]).fillna(0.0)
        items["excluded"] |= items.pop("control_excluded") > 0
        beyond, has_cells = items["feature"] - self.fitted_features, items["total"] > 0
        fitted = has_cells & (beyond < 0)
        union = (beyond >= 0) & (beyond < len(self.unions))
        measured = self.parts @ (self.pooled("total")[:, :-1] > 0).swapaxes(0, 1)
        has_parts = union.to_numpy().copy()
        has_parts[union] = measured[items["antigen"][union], beyond[union], items["sample"][union]]
        tested = (fitted | (has_parts & has_cells)) & (items["control_total"] > 0)
        above = items["count"] * items["control_total"] > items["control_count"] * items["total"]
        shares = items["count"] / items["total"], items["control_count"] / items["control_total"]
        items["excess"] = shares[0] - shares[1]
        return items.assign(fitted=fitted, union=union, tested=tested, above=tested & above)

    @cached_property
    def declared(self) -> np.ndarray:
        """Mark the known negatives, as [antigen, parent, sample]."""
        out = np.zeros((self.shape[1], self.parents, self.shape[2]), bool)
        rows = self.fitted[self.fitted["declared"]]
        out[rows["antigen"], rows["parent"], rows["sample"]] = True
        return out
