"""A table of counts as the arrays that a responder model is built from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ppl_mix.assay.screening import set_aside
from ppl_mix.assay.wells import distinct_rows
from ppl_mix.data.cells import where
from ppl_mix.data.counts import check_counts, check_replicates
from ppl_mix.data.formulas.design import INTERCEPT, Terms
from ppl_mix.data.formulas.rank import check_rank
from ppl_mix.data.spots import censored_rows
from ppl_mix.errors import InputError


@dataclass(frozen=True)
class CodedCounts:
    """A table of counts as arrays with one entry for each row that is fitted."""

    table: pd.DataFrame  # with the rows that were set aside, which have no entry
    set_aside: dict[object, str]
    formulas: tuple[str, str]
    subjects: list[object]
    subsets: list[object]
    subject: np.ndarray
    subset: np.ndarray
    stimulated: np.ndarray
    count: np.ndarray
    total: np.ndarray
    baseline: np.ndarray  # X
    baseline_terms: list[str]
    response: np.ndarray  # T
    response_terms: list[str]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of subjects and of subsets."""
        return len(self.subjects), len(self.subsets)

    @cached_property
    def well(self) -> np.ndarray:
        """Each row's place among its subject's wells, with the controls first.

        The rows of one well have the same covariates and, as a rule, the same total. Where that
        does not tell replicates apart, their order does.
        """
        condition = 2 * self.subject + self.stimulated
        keys = np.c_[condition, self.baseline, self.response, self.total]
        kind = pd.Series(np.unique(keys, axis=0, return_inverse=True)[1].ravel())
        repeat = kind.groupby([kind, self.subset]).cumcount()
        alike = (kind * (repeat.max() + 1) + repeat).groupby(condition).rank(method="dense")
        ordered = kind.groupby([condition, self.subset]).rank(method="first")
        most = [x.groupby(condition).transform("max") for x in (alike, ordered)]
        place = alike.where(most[0] == most[1], ordered)
        controls = (place * (1 - self.stimulated)).groupby(self.subject).transform("max")
        return np.asarray(place + self.stimulated * controls, dtype=np.int64) - 1

    @property
    def wells(self) -> int:
        """The most wells that any subject has."""
        return int(self.well.max()) + 1

    def sum_by_pair(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of the rows for each subject and subset."""
        pairs = np.ravel_multi_index((self.subject, self.subset), self.shape)
        return np.bincount(pairs, values, np.prod(self.shape)).reshape(self.shape)

    def pooled(self, stimulated: int) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's and subset's count and total in one condition."""
        chosen = self.stimulated == stimulated
        return self.sum_by_pair(self.count * chosen), self.sum_by_pair(self.total * chosen)


def _numbered(labels: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Codes and labels, in a Categorical's order or else in order of appearance."""
    codes, levels = pd.factorize(labels, sort=isinstance(labels.dtype, pd.CategoricalDtype))
    return codes.astype(np.int64), list(levels)


def _matrix(terms: Terms, table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    if terms.offsets:
        raise InputError("The formulas of a responder model take no offset().")
    design = terms.learn(table)
    return design.matrix(table), design.names


def code_counts(
    counts: pd.DataFrame,
    baseline: str,
    response: str,
    replicates: bool | str | Sequence[str],
    screen: bool = False,
    centred: bool = False,
) -> CodedCounts:
    """Check a table and its formulas, and code them.

    If `centred`, the other columns of T are centred over the stimulated wells.
    """
    whole = check_counts(counts)
    if (bounds := censored_rows(whole)).any():
        raise InputError(
            f"The count in {where(whole, bounds)} is only a lower bound, which this model cannot "
            "take. Use a TrialModel."
        )
    left_out = set_aside(whole) if screen else {}
    kept = ~whole["subset"].isin(list(left_out)).to_numpy()
    table = whole[kept]
    formulas = Terms(baseline), Terms(response)
    (x, x_names), (t, t_names) = (_matrix(terms, table) for terms in formulas)
    check_replicates(whole, [name for terms in formulas for name in terms.columns], replicates)
    if t_names[:1] == [INTERCEPT]:
        t, t_names = t[:, 1:], t_names[1:]
    if not x_names:
        raise InputError(f"The baseline formula {baseline!r} has no terms.")
    if "stimulated" not in t_names:
        raise InputError(
            f"The response formula {response!r} must have the term 'stimulated', whose "
            "coefficient defines a response."
        )
    check_rank(x, x_names)
    check_rank(t, t_names)
    if (distinct := distinct_rows(whole)).max() < len(whole) - 1:
        # A shared control is one well, which belongs to no antigen more than to the others.
        x, t = (pd.DataFrame(each).groupby(distinct[kept]).mean().to_numpy() for each in (x, t))
        whole = whole[~pd.Series(distinct).duplicated().to_numpy()]
        table = whole[~whole["subset"].isin(list(left_out))]
    if centred:
        own = table["stimulated"].to_numpy()
        t = t - np.outer(own, t[own == 1].mean(axis=0) * (np.array(t_names) != "stimulated"))
    return with_design(whole, left_out, (baseline, response), (x, x_names), (t, t_names))


def with_design(
    whole: pd.DataFrame,
    left_out: dict[object, str],
    formulas: tuple[str, str],
    baseline: tuple[np.ndarray, list[str]],
    response: tuple[np.ndarray, list[str]],
) -> CodedCounts:
    """Number a checked table's rows, and put them beside design matrices and their names."""
    kept = ~whole["subset"].isin(list(left_out)).to_numpy()
    subject, subjects = _numbered(whole["subject"])
    subset, subsets = _numbered(whole["subset"][kept])
    stimulated, count, total = (
        whole[name].to_numpy()[kept] for name in ("stimulated", "count", "total")
    )
    numbered = subjects, subsets, subject[kept], subset
    return CodedCounts(
        whole, left_out, formulas, *numbered, stimulated, count, total, *baseline, *response
    )
