"""Read columns of dates in a text file as dates, as they would be in a file that has types."""

import warnings
from collections.abc import Iterable

import pandas as pd

from ppl_mix.data.cells import is_missing
from ppl_mix.errors import listing

# What a date looks like, and the ways to read it once its separators are hyphens.
_FORMS = {
    r"\d{4}[-/.]\d\d?[-/.]\d\d?": ["%Y-%m-%d"],
    r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?": ["ISO8601"],
    r"\d\d?[-/.]\d\d?[-/.]\d{4}": ["%d-%m-%Y", "%m-%d-%Y"],
    r"\d\d?[-/ ][A-Za-z]{3}[-/ ]\d{4}": ["%d-%b-%Y"],
}


def readings(text: pd.Series) -> list[pd.Series]:
    """The different ways in which every cell is a date."""
    found: list[pd.Series] = []
    for pattern, forms in _FORMS.items():
        for form in forms if len(text) and text.str.fullmatch(pattern).all() else ():
            plain = text if form == "ISO8601" else text.str.replace("[/. ]", "-", regex=True)
            dates = pd.to_datetime(plain, format=form, errors="coerce")
            if dates.notna().all() and not any((dates == each).all() for each in found):
                found.append(dates)
    return found


def with_dates(table: pd.DataFrame, names: Iterable[str], notes: list[str]) -> pd.DataFrame:
    """Convert those of the named columns that hold dates, and add a note of them."""
    dates = {}
    for name in (x for x in names if pd.api.types.infer_dtype(table[x]) == "string"):
        found = readings(table[name][~is_missing(table[name])])
        if len(found) == 1:
            dates[name] = found[0]
        elif found:
            warnings.warn(
                f"The dates in {name!r} could have the day or the month first, so they are taken "
                "as the levels of a factor. For a trend over time, write them as in 2024-01-31.",
                stacklevel=2,
            )
    if dates:
        notes.append(f"Dates, which count in days unless put in factor(): {listing(dates)}.")
    return table.assign(**dates)
