"""Check a table's visits and subjects, and number them."""

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.mixed import Structure
from ppl_mix.data.grouped import Repeated
from ppl_mix.data.labels import as_factor, is_quantity
from ppl_mix.data.visits import certain_order
from ppl_mix.errors import InputError, listing
from ppl_mix.mixed.outcomes import Outcome

_MOST_VISITS = 100


def _in_order(column: pd.Series, name: str, notes: list[str]) -> pd.Categorical:
    """Order the visits for ar1(). The order of the alphabet says nothing about time."""
    visit = as_factor(column)
    levels = visit.categories.tolist()
    alphabetical = levels == as_factor(pd.Series(levels, dtype=object)).categories.tolist()
    if is_quantity(column) or len(levels) < 3 or not alphabetical:
        return visit
    if (order := certain_order(levels)) is None and column.dtype != "category":
        raise InputError(
            f"ar1() needs the order of the visits, which the labels {listing(levels, 12)} do not "
            f"tell. Write factor({name}, levels = c(...)) with the levels in their order."
        )
    if order not in (None, levels):
        notes.append(f"ar1() takes the visits in the order of time: {listing(order or [], 12)}.")
    return visit.reorder_categories(order or levels)


def code_visits(
    structure: Structure, table: pd.DataFrame, outcome: Outcome, notes: list[str]
) -> Repeated:
    """Number each row's visit and subject."""
    kind, name, column = structure.kind, structure.visit.text, structure.visit.column(table)
    if not outcome.normal:
        raise InputError(f"{kind}() is only for the Gaussian family. Use a term such as (1 | g).")
    visit, subject = as_factor(column), as_factor(structure.subject.groups(table))
    visits = visit.categories.tolist()
    if not 2 <= len(visits) <= _MOST_VISITS:
        raise InputError(
            f"{kind}() needs 2 to {_MOST_VISITS} visits, but {name!r} has {len(visits)} values. It "
            f"is written {kind}(visit | subject)."
        )
    if (missing := (visit.codes < 0) | (subject.codes < 0)).any():
        raise InputError(f"The visit or the subject is missing in {where(table, missing)}.")
    if (twice := pd.MultiIndex.from_arrays([subject.codes, visit.codes]).duplicated()).any():
        raise InputError(
            f"The subject {str(subject[twice][0])!r} has the visit {str(visit[twice][0])!r} again "
            f"in {where(table, twice)}. {kind}() takes one row for each subject and visit."
        )
    if kind != "diag" and np.bincount(subject.codes).max() < 2:
        raise InputError(f"No subject has two visits, so {kind}() has no correlation to estimate.")
    if kind == "ar1":
        visit = _in_order(column, name, notes)
        visits = visit.categories.tolist()
    return Repeated(kind, visits, visit.codes.astype(np.int64), subject.codes.astype(np.int64))
