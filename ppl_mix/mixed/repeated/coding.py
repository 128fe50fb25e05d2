"""Check a table's visits and subjects, and number them."""

import re

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.formulas.mixed import Structure
from ppl_mix.data.grouped import Repeated
from ppl_mix.data.labels import as_factor, is_quantity
from ppl_mix.errors import InputError, listing
from ppl_mix.mixed.outcomes import Outcome

_MOST_VISITS = 100


def _rise(visits: list[object]) -> bool:
    """Tell whether the labels have numbers in them, which are in order."""
    numbers = [[float(x) for x in re.findall(r"\d+(?:\.\d+)?", str(each))] for each in visits]
    return all(numbers[1:]) and numbers == sorted(numbers)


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
    is_text = column.dtype != "category" and not is_quantity(column)
    if kind == "ar1" and is_text and not _rise(visits):
        notes.append(
            f"ar1() takes the visits in the order {listing(visits, 12)}. If that is wrong, write "
            f"factor({name}, levels = c(...)) with the levels in their order."
        )
    return Repeated(kind, visits, visit.codes.astype(np.int64), subject.codes.astype(np.int64))
