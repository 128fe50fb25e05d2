"""Recover counts of cells from their percentages of a counted parent.

A rounded percentage stands for an interval, and so for a range of counts. If that range holds more
than one, the nearest is taken as long as the rounding is small beside the noise of the assay.
"""

from collections.abc import Mapping
from decimal import Decimal

import numpy as np
import pandas as pd

from ppl_mix.data.cells import is_missing, plain_numbers, refuse, to_numbers, where
from ppl_mix.errors import InputError

_SINGLE_PRECISION = 1.2e-7  # the relative error of a value that was once held in 32 bits
_MOST_DIGITS = 12  # beyond these, digits are the noise of binary arithmetic
_ROUGHEST = 0.05  # the rounding that is borne, as a share of a count, or else half its noise
_TELLING = 5  # so many digits are all zero by chance only once in 100,000 times


def _digits(text: str) -> tuple[float, int, int, bool]:
    """Return an entry's value, its first and last digits' powers of ten, and if it ends in 0."""
    number = Decimal(text)
    if len(number.as_tuple().digits) > _MOST_DIGITS:
        number = Decimal(f"{float(number):.{_MOST_DIGITS}g}")
    elif number == number.to_integral() and number.as_tuple().exponent == -1:
        number = number.to_integral()  # many programs write every whole number as 5.0
    last = min(int(number.as_tuple().exponent), 0)
    return float(number), number.adjusted(), last, last < 0 and number.as_tuple().digits[-1] == 0


def _entries(column: pd.Series, totals: pd.Series, decimal: str, whole: float) -> pd.DataFrame:
    """Check a column of percentages, and describe each entry as `_digits` does."""
    text = plain_numbers(column.astype(str).str.rstrip("% \u00a0\u202f"), decimal)
    text = text.mask((totals == 0) & is_missing(column), "0")  # there is no share of no cells
    numbers = to_numbers(text)
    remedy = "If the well failed, leave the cell blank"
    refuse(column, ~np.isfinite(numbers), f"{{value}} is not a number. {remedy}")
    refuse(
        column, numbers < 0, "{value} is negative. Give percentages with no background taken off"
    )
    refuse(column, numbers > 100, "{value} is more than 100 percent")
    codes, distinct = pd.factorize(text)
    described = pd.DataFrame(map(_digits, distinct), columns=["value", "first", "last", "padded"])
    entries = described.iloc[codes].set_axis(column.index)
    cells = entries["value"] * totals / whole
    return entries.assign(rounded=(cells - cells.round()).abs() > 1e-6)


def _last_places(entries: pd.DataFrame, longest: pd.DataFrame) -> pd.Series:
    """Find the place to which each entry was rounded, going by the `longest` entries.

    They may show a number of decimals or one of significant digits, and the coarser of the two
    readings is right in either case. The entries themselves may have lost their closing zeros.
    """
    shown, decimals = longest[longest["value"] > 0].drop_duplicates(), longest["last"].min()
    significant = (shown["first"] - shown["last"]).max() if len(shown) else np.inf
    # Had the digits been significant ones, the small entries would show more decimals than they do.
    # An entry that needed no rounding, as with a round total, has no more digits to show.
    lacking = decimals - (shown["first"] - significant)
    if lacking[shown["rounded"]].clip(lower=0).sum() >= _TELLING:
        significant = np.inf
    by_digits = (entries["first"] - float(significant)).where(entries["value"] > 0, -np.inf)
    return np.maximum(by_digits, decimals)


def _finest_places(entries: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """Bound each entry's precision by that of the file's entries of the same order of magnitude."""
    shown = table[table["value"] > 0].drop_duplicates(["value", "last"])
    decades = shown.groupby("first")["last"].agg(["min", "size"])
    finest = entries["first"].map(decades["min"][decades["size"] >= _TELLING])
    # FlowJo writes three significant digits in 5.23 and 5.23E-3, but only two in 0.52 and 0.052.
    digits = shown["first"] - shown["last"] + 1
    if (digits <= 3 - shown["first"].between(-2, -1)).all():
        finest = np.fmax(finest, (entries["first"] - 1).where(entries["first"].between(-2, -1)))
    return finest.where(entries["value"] > 0)


def _range(value: pd.Series, last: pd.Series, cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the least and the greatest count that round to each value. `cells` make one unit."""
    half = 0.5 * 10.0**last + _SINGLE_PRECISION * value
    return np.ceil((value - half) * cells).clip(lower=0), np.floor((value + half) * cells)


def _recover(
    column: pd.Series,
    own: pd.DataFrame,
    table: pd.DataFrame,
    totals: pd.Series,
    whole: float,
    rough_totals: bool,
) -> tuple[pd.Series, int]:
    """Recover one column of one file, and count the entries that leave some doubt.

    `table` has the distinct entries of all the file's columns.
    """
    floor, zero = _finest_places(own, table), own["value"] == 0
    # A column with hardly any cells shows no precision of its own, unless it keeps closing zeros.
    sparse = own["value"][~zero].nunique() < 3 and not own["padded"].any()
    sparse = bool(sparse and (zero.all() or not table["padded"].any()))
    readings = [_last_places(own, longest) for longest in ([table] if sparse else []) + [own]]
    readings.append(own["last"].where(own["value"] > 0, readings[-1]))
    for last in readings:
        least, most = _range(own["value"], np.fmax(last, floor), totals / whole)
        most = np.minimum(most, totals).where((totals > 0) | (own["value"] == 0), -1)
        if rough_totals:  # no whole number need give a share of a total that is itself rounded
            nearest = (own["value"] * totals / whole).round()
            least, most = np.minimum(least, nearest), np.maximum(most, nearest)
        if (least <= most).all():
            break
    else:
        total = totals[least > most].iloc[0]
        refuse(
            column,
            least > most,
            f"no whole number of cells out of {total:,} gives {{value}} as a percentage. Check "
            f"that these are percentages of {totals.name!r}, with no background taken off",
        )
    nearest, rounding = (
        x * totals / whole for x in (own["value"], 0.5 * 10.0 ** np.fmax(last, floor))
    )
    borne = np.maximum(_ROUGHEST * nearest, 0.5 * np.sqrt(nearest)) * (1.0 + 1e-9)
    if (doubt := (least < most) & (rounding > borne)).any():
        first = np.argmax(doubt)
        raise InputError(
            f"Column {column.name!r}, {where(column, doubt)}: the percentage "
            f"{str(column.iloc[first])!r} is rounded so far that it could be any count from "
            f"{least.iloc[first]:,.0f} to {most.iloc[first]:,.0f} of the {totals.iloc[first]:,} "
            "parent cells. Export the counts of cells, or the percentages with more digits, or "
            "leave this subset out of the file."
        )
    return nearest.round().clip(least, most).astype(np.int64), int((least < most).sum())


def recover_counts(
    columns: Mapping[str, tuple[pd.Series, pd.Series]],
    decimal: str,
    files: pd.Series | None = None,
    whole: float = 100.0,
    rough_totals: bool = False,
) -> tuple[dict[str, pd.Series], int]:
    """Turn columns of percentages, each given with its totals, into counts. Count the inexact ones.

    `files` names the file of each row, since files may differ in their precision. `whole` is the
    value that stands for all of the parent's cells.
    """
    entries = {name: _entries(*pair, decimal, whole) for name, pair in columns.items()}
    counts = {name: pd.Series(0, each.index, np.int64, name) for name, each in entries.items()}
    inexact = 0
    for file in [None] if files is None else files.unique():
        rows = {
            name: np.ones(len(each), bool) if files is None else (files[each.index] == file).values
            for name, each in entries.items()
        }
        table = pd.concat([entries[name][own].drop_duplicates() for name, own in rows.items()])
        table = table.drop_duplicates()
        for name, own in rows.items():
            if own.any():
                column, totals = (each[own] for each in columns[name])
                found, rough = _recover(
                    column, entries[name][own], table, totals, whole, rough_totals
                )
                counts[name][own], inexact = found, inexact + rough
    return counts, inexact
