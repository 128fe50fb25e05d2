"""Check a table of the subjects' outcomes, and turn it into the arrays of a regression."""

import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import find_column, is_missing, to_numbers, where
from ppl_mix.data.counts import true_rows
from ppl_mix.data.labels import as_factor, label_text, listed
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.data.roles import usual_role
from ppl_mix.data.sources import read_subjects
from ppl_mix.errors import InputError, check_known, listing


@dataclass(frozen=True)
class Question:
    """The arguments of ``Study.correlates``."""

    outcomes: Any
    outcome: str
    visit: Any = None
    time: str | None = None
    adjust: Any = None
    weights: str | None = None
    sampling_strata: str | None = None
    markers: Any = None
    floor: float | None = None

    @classmethod
    def of_plan(cls, given: Any) -> "Question":
        """Read a plan's table ``correlates``."""
        names = [each.name for each in fields(cls)]
        keys = set(given) if isinstance(given, dict) else set()
        check_known(keys, names, "correlates has no setting")
        if not {"outcomes", "outcome"} <= keys:
            raise InputError("correlates needs the table 'outcomes', and its column 'outcome'.")
        return cls(**given)


@dataclass(frozen=True)
class Outcomes:
    """The subjects whom the design sampled. Only the `complete` can enter a regression."""

    subjects: pd.Series
    cases: np.ndarray
    time: np.ndarray | None
    weights: np.ndarray
    stratum: np.ndarray
    covariates: pd.DataFrame  # with a column of 0 and 1 for each further level of a factor
    markers: pd.DataFrame
    complete: np.ndarray
    notes: list[str]


def _numbers(table: pd.DataFrame, name: str, least: float = -np.inf) -> pd.Series:
    values = to_numbers(column := table[name])
    if (faulty := column.notna() & ~(np.isfinite(values) & (values >= least))).any():
        wanted = "a number" + (f" of at least {least:g}" if np.isfinite(least) else "")
        seen = label_text(column[faulty].iloc[0])
        raise InputError(f"{name!r} is {seen!r} in {where(table, faulty)}, but must be {wanted}.")
    return values


def _coded(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Code a covariate. One that is mostly numbers must be wholly so."""
    column = table[name]
    if column.dtype != "category" and to_numbers(column.dropna()).notna().mean() > 0.5:
        return _numbers(table, name).to_frame()
    levels = pd.get_dummies(as_factor(column), prefix=name, prefix_sep=" ", dtype=float)
    return levels.set_axis(table.index).iloc[:, 1:].mask(column.isna(), axis=0)


def _table(given: Any) -> tuple[pd.DataFrame, pd.Series]:
    if isinstance(given, str | os.PathLike):
        given = read_subjects(given)
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"outcomes must be a DataFrame or a file, not {type(given).__name__}.")
    table = with_r_missing(given)
    table = table.reset_index() if table.index.name and table.index.name not in table else table
    table = table.mask(table.apply(is_missing))
    usual = [name for name in table if usual_role(name) == "subject"]
    subjects = table[usual[0] if len(usual) == 1 else find_column(table.columns, "subject")]
    if subjects.isna().any():
        raise InputError(f"The outcomes have no subject in {where(table, subjects.isna())}.")
    if (repeated := subjects.duplicated()).any():
        raise InputError(
            f"The outcomes need one row for each subject, but {listing(subjects[repeated], 4)} has "
            "several."
        )
    return (table, subjects) if table.index.is_unique else _table(table.reset_index(drop=True))


def left_out(subjects: pd.Series, which: Any, why: str) -> list[str]:
    """Account for some subjects."""
    if not (count := int(np.sum(which))):
        return []
    who = "1 subject is" if count == 1 else f"{count} subjects are"
    return [f"{who} left out {why}: {listing(map(label_text, subjects[which]), 5)}."]


def code_outcomes(question: Question) -> Outcomes:
    """Read the columns that the question names."""
    table, subjects = _table(question.outcomes)

    def named(name: Any) -> Any:
        return find_column(table.columns, name)

    weights, notes = pd.Series(1.0, table.index), list[str]()
    if question.weights is not None:
        weights = _numbers(table, named(question.weights), 0.0)
        notes += left_out(subjects, ~(weights > 0), "as not sampled, since they have no weight")
        table, subjects, weights = (x[weights > 0] for x in (table, subjects, weights))
    strata = question.sampling_strata
    stratum = np.zeros(len(table), int) if strata is None else pd.factorize(table[named(strata)])[0]
    if (stratum < 0).any():
        raise InputError(f"{strata!r} is missing in {where(table, stratum < 0)}.")
    outcome = table[named(question.outcome)]
    cases = true_rows(outcome.dropna(), "The outcome must say who is a case")
    cases = pd.Series(cases, outcome.dropna().index).reindex(table.index, fill_value=False)
    time = None if question.time is None else _numbers(table, named(question.time), 0.0)
    adjust = list(dict.fromkeys(map(named, listed(question.adjust))))
    if outcome.name in adjust:
        raise InputError(f"{outcome.name!r} is the outcome, and cannot be a covariate too.")
    if weights.max() <= 1.0 and weights.min() < weights.max():
        notes.append("No weight is over 1. They must be the inverses of the chances of sampling.")
    complete = pd.Series(True, table.index)
    for name in [outcome.name, *([] if time is None else [time.name]), *adjust]:
        notes += left_out(subjects, complete & table[name].isna(), f"for want of {name!r}")
        complete &= table[name].notna()
    markers = {name: _numbers(table, name) for name in map(named, listed(question.markers))}
    return Outcomes(
        subjects,
        cases.to_numpy(bool),
        None if time is None else time.to_numpy(),
        weights.to_numpy(),
        stratum,
        pd.concat([table[[]], *(_coded(table, name) for name in adjust)], axis=1),
        pd.DataFrame(markers, table.index),
        complete.to_numpy(),
        notes,
    )
