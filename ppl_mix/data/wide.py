"""Turn a table with a column for each subset, antigen or replicate into one with a row for each.

A pattern such as ``"{parent}.{subset}...Count"`` says what the parts of a column's name are.
"""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from ppl_mix.data.cells import fold, is_missing, label_key, to_numbers
from ppl_mix.data.formats import check_wide
from ppl_mix.data.markers import are_all_combinations
from ppl_mix.data.roles import (
    Roles,
    has_a_usual_part,
    is_control,
    is_positive_control,
    names_a_replicate,
    names_a_share,
)
from ppl_mix.data.sample_names import Pattern
from ppl_mix.data.spots import is_a_bound
from ppl_mix.data.tables import Sheet
from ppl_mix.errors import InputError, counted, listing

_EXAMPLE = '"{parent}.{subset}...Count"'
_ENDING = re.compile(r"(?i)[\W_]+(counts?|cells|events)$")
_WHOLE = {"total", "parent", "all", "count", "cells", "events", "parentcount", "totalcount"}
_LINEAGE = re.compile(r"(?i)cd[348]\W?|nk|b|t|gd|mait")
_WELL = r"\D*\d+|[A-Za-z]|[IVX]+"
_SUMMARY = re.compile(r"(?i)mean|average|median|sum|\bsd\b|plate|net")
_FEWEST_COLUMNS = 2
# The field of the subset, with the text that joins it to the parent's.
_BESIDE_PARENT = re.compile(r"(?<=\{parent\})[^{}]*\{subset\}|\{subset\}[^{}]*(?=\{parent\})")

Readings = dict[str, tuple[str, ...]]


def _amounts(sheet: Sheet, roles: Roles, least_share: float = 0.5) -> list[str]:
    """Name the columns that hold numbers of cells or their shares, and play no other part."""

    def holds_numbers(column: pd.Series) -> bool:
        cells = column.iloc[:200].astype(str).str.rstrip("% ")
        known = to_numbers(cells, sheet.decimal).notna() | is_a_bound(cells)
        blank = is_missing(cells)
        return bool((known | blank).mean() > 0.5 or known.mean() > least_share)

    free = [x for x in sheet.table if x not in roles.given.values() and x not in sheet.joined]
    return [x for x in free if not has_a_usual_part(x) and holds_numbers(sheet.table[x])]


def _with_first_wells(readings: Readings, names: list[str], well: int) -> Readings:
    """Add the first of some replicates that had one name, which has no number of its own.

    R and pandas make "Gag", "Gag.1" and "Gag.2" of those, and other programs "Gag" and "Gag_2".
    """
    found = dict(readings)
    for name, following in pairwise(names):
        ending = following.removeprefix(name) if following in readings else ""
        starts_at_two = ending in (".2", "_2", " 2") and f"{name}{ending[0]}1" not in readings
        if ending == ".1" or starts_at_two:
            way = readings[following]
            found[name] = *way[:well], str(int(ending[1]) - 1), *way[well + 1 :]
    return {name: found[name] for name in names if name in found}


def _fields(names: list[str], pattern: Pattern) -> pd.DataFrame:
    """Read the names that fit, each with its shortest well and then with its shortest start."""
    wells = [k for k, field in enumerate(pattern.named) if names_a_replicate(field)]
    readings = {
        name: min(ways, key=lambda way: [len(way[k]) for k in wells])
        for name in names
        if (ways := pattern.readings(name))
    }
    for k in wells[:1]:
        readings = _with_first_wells(readings, names, k)
    fields = pd.DataFrame(list(readings.values()), list(readings), pattern.named, dtype=object)
    fields = fields.apply(lambda field: field.str.strip(" _."))
    for k in wells if len(fields) else ():
        # Beside "Gag 1" and "Gag 2", neither "Gag mean" nor "Plate no" is a well.
        if (short := fields.iloc[:, k].str.fullmatch(_WELL).astype(bool)).any():
            fields = fields[short]
    return fields


def _wells(fields: pd.DataFrame) -> pd.Series:
    """Say which parent in which well each column is of, whatever its subset."""
    places = fields.drop(columns="subset", errors="ignore").sort_index(axis=1)
    keys = [tuple(label_key(x).rstrip("+") for x in row) for row in places.to_numpy()]
    return pd.Series(keys, fields.index, object)


def _parent_columns(
    sheet: Sheet, fields: pd.DataFrame, text: str
) -> tuple[pd.DataFrame, pd.Series]:
    """Take out the columns that count a parent. Return the others, with their parents'."""
    well, whole = _wells(fields), fields["subset"].map(fold).isin(_WHOLE)
    known = dict(zip(well[whole], fields.index[whole], strict=True))
    others = [name for name in sheet.table if name not in fields.index]
    for name in others if "parent" in fields else ():
        lineage = fold(_ENDING.sub("", name)).rstrip("+")
        meant = fields["parent"].map(fold).str.rstrip("+") == lineage
        known |= dict.fromkeys(well[meant], name)
    if (shorter := _BESIDE_PARENT.sub("", text)) != text:
        own = _wells(_fields(others, Pattern(shorter, "column", _EXAMPLE)))
        known |= dict(zip(own, own.index, strict=True))
    return fields[~whole], well[~whole].map(lambda key: known.get(key))


def _totals(
    sheet: Sheet, fields: pd.DataFrame, text: str
) -> tuple[pd.DataFrame, dict[str, pd.Series], list[str]]:
    """Find each column's parent cells, in a column or as the sum of all their subsets."""
    fields, parents = _parent_columns(sheet, fields, text)
    totals = {name: sheet.table[parent] for name, parent in parents.dropna().items()}
    places, summed = [x for x in fields if x != "subset"], False
    left = fields[parents.isna()]
    for _, own in left.groupby(places) if places else [((), left)]:
        if len(own) and are_all_combinations(list(own["subset"])):
            cells = sheet.table[own.index].apply(to_numbers, args=(sheet.decimal,))
            cells = cells.sum(axis=1, skipna=False)
            whole = cells.map("{:.0f}".format).where(cells.notna(), "")
            totals, summed = totals | dict.fromkeys(own.index, whole), True
    if summed:
        sheet.notes.append("A parent's count is the sum of its boolean subsets.")
    if totals and (lacking := [name for name in fields.index if name not in totals]):
        raise InputError(
            f"No column counts the parent of {listing(lacking, 3)}, although the other subsets' "
            "parents are counted. Add that column, or leave these out."
        )
    return fields, totals, list(parents.dropna().unique())


def _may_be_wells(sheet: Sheet, names: list[str], fields: pd.DataFrame) -> list[str]:
    """Pick the columns of whole numbers that stand among the counts, or are named like them."""
    columns = list(sheet.table)
    first = min(map(columns.index, fields.index))
    last = max(map(columns.index, fields.index))
    labels = set(map(fold, fields.filter(["antigen", "subset"]).to_numpy().ravel()))

    def is_like_the_counts(name: str) -> bool:
        named = fold(name) in labels or is_control(name) or is_positive_control(name)
        numbers = to_numbers(sheet.table[name], sheet.decimal)
        after = columns.index(name) > last and numbers.max() > 1 and not _SUMMARY.search(name)
        among = first < columns.index(name) < last and not _SUMMARY.search(name)
        return (named or among or after) and not (numbers % 1 > 0).any()

    return list(filter(is_like_the_counts, names))


def _account_for(sheet: Sheet, left: list[str], fields: pd.DataFrame) -> list[str]:
    """Say what becomes of the columns of numbers that are `left`, and return those to drop."""
    unused = [x for x in left if names_a_share(x) or _ENDING.search(x)]
    doubtful = [x for x in unused if not names_a_share(x)]
    doubtful += _may_be_wells(sheet, [x for x in left if x not in unused], fields)
    if doubtful:
        sheet.doubt(
            f"The column pattern does not read {listing(doubtful, 6)}. If those are counts that "
            "you want, name them as the others are named."
        )
    if others := [x for x in left if x not in doubtful]:
        sheet.notes.append(f"These columns are not taken for wells: {listing(others, 4)}.")
    return unused


def _checked_fields(sheet: Sheet, text: str, roles: Roles) -> pd.DataFrame:
    if not isinstance(text, str):
        raise InputError(f"column_pattern must be text, such as {_EXAMPLE}.")
    table, pattern = sheet.table, Pattern(text, "column", _EXAMPLE)
    if _fields(_amounts(sheet, roles), pattern).empty:
        raise InputError(
            f"No column of numbers has a name that fits the column pattern {text!r}. The columns "
            f"are {listing(table, 12)}."
        )
    # A column of counts in which most cells are text must not be passed over.
    fields = _fields(_amounts(sheet, roles, 0.0), pattern)
    if taken := [x for x in table if fold(x) in map(fold, fields)]:
        raise InputError(f"The table has a column {taken[0]!r} already. Write {{}} for that field.")
    if (twice := fields.duplicated(keep=False)).any():
        raise InputError(
            f"The column pattern {text!r} reads {listing(fields.index[twice], 2)} alike."
        )
    check_wide(len(table), len(fields))
    return fields


def to_long(sheet: Sheet, text: str, roles: Roles) -> None:
    """Give a sheet a row for each cell of the columns that fit the pattern."""
    table, fields = sheet.table, _checked_fields(sheet, text, roles)
    are_shares = names_a_share("".join(re.split(r"\{[^{}]*\}", text)))
    used, totals, stated = list(fields.index), dict[str, pd.Series](), roles.candidates("total")
    # A column such as "Total cells" counts more than the parent that the pattern names.
    is_open = ("parent" in fields or not stated) and not roles.given.keys() & {"total", "negative"}
    if "subset" in fields and is_open:
        fields, totals, parents = _totals(sheet, fields, text)
        used += parents
        if stated and not totals and fields["parent"].nunique() > 1:
            raise InputError(
                f"{stated[0]!r} cannot count each of {listing(fields['parent'].unique())}. Add the "
                f"parents' counts. To use that column all the same, give --total {stated[0]!r}."
            )
    found = "; ".join(f"{name} {listing(x.unique(), 4)}" for name, x in fields.items())
    sheet.notes.append(f"The column pattern reads {counted(len(fields), 'column')}: {found}.")
    unused = _account_for(sheet, [x for x in _amounts(sheet, roles) if x not in used], fields)
    rows, columns = np.indices((len(table), len(fields))).reshape(2, -1)
    long = table.drop(columns=[*used, *unused]).iloc[rows].reset_index(drop=True)
    if totals:
        long = long.rename(columns={x: f"{x}_in_file" for x in stated})
    for name, field in fields.items():
        long[name] = pd.Series(field.to_numpy()[columns], dtype=str)
    stacked = {"percent" if are_shares else "count": [table[name] for name in fields.index]}
    stacked |= {"total": [totals[name] for name in fields.index]} if totals else {}
    for name, parts in stacked.items():
        long[name] = pd.Series(
            np.column_stack([x.astype(object) for x in parts]).ravel(), dtype=str
        )
    # The messages name a row by its line and its column.
    places = [f"{line} under {name!r}" for line in table.index for name in fields.index]
    sheet.table = long.set_axis(pd.CategoricalIndex(places, places, True, name=table.index.name))
    sheet.files = (
        None if sheet.files is None else sheet.files.iloc[rows].set_axis(sheet.table.index)
    )
    sheet.lacking = {}


def _candidates(names: list[str], roles: Roles) -> Iterator[str]:
    """Yield the patterns that such a table might have, the most particular first."""
    endings = pd.Series([x[0] for name in names if (x := _ENDING.search(name))], dtype=object)
    ending = endings.mode().iloc[0] if len(endings) >= _FEWEST_COLUMNS else ""
    has_antigen = roles.candidates("antigen") or roles.candidates("stimulated")
    yield from [] if has_antigen else [f"{{antigen}}{{well:d}}{ending}"]
    for mark in "./_ -:|":
        if has_antigen:
            yield f"{{parent}}{mark}{{subset}}{ending}"
        else:
            for order in (
                "antigen parent subset",
                "parent subset antigen",
                "antigen subset",
                "subset antigen",
            ):
                yield mark.join(f"{{{name}}}" for name in order.split()) + ending
    yield ("{subset}" if has_antigen else "{antigen}") + ending


def proposal(sheet: Sheet, roles: Roles) -> str:
    """Suggest a pattern in a sentence, if the table looks wide."""
    names = _amounts(sheet, roles)
    for text in _candidates(names, roles) if len(names) >= _FEWEST_COLUMNS else ():
        fields = _fields(names, Pattern(text, "column", _EXAMPLE))
        checks = [
            len(fields) >= max(_FEWEST_COLUMNS, len(names) / 4),
            not fields.duplicated().any(),
        ]
        checks += [any(map(is_control, fields["antigen"]))] if "antigen" in fields else []
        checks += [all(map(_LINEAGE.fullmatch, fields["parent"]))] if "parent" in fields else []
        if "subset" in fields and "antigen" in fields:
            checks.append(not fields["subset"].str.isdigit().all())
        if all(checks):
            return (
                " The table seems to have a column for each subset or well. To read those, give "
                f'--column-pattern "{text}" (or column_pattern=).'
            )
    return ""


def from_populations(sheet: Sheet, roles: Roles) -> bool:
    """Give FlowJo's long form, with a row for each gate's path, a column for each gate instead."""
    names = [roles.candidates(role) for role in ("subset", "count")]
    if (
        any(len(each) != 1 for each in names)
        or roles.candidates("total")
        or "negative" in roles.given
    ):
        return False
    table, ([gate], [count]) = sheet.table, names
    paths = set(map(str, table[gate].unique()))
    if not any(path.rpartition("/")[0] in paths for path in paths):
        return False

    def is_a_statistic(name: str) -> bool:
        """A label such as the visit 1.5 is shared by a sample's gates, and a median is not."""
        fractions = (to_numbers(table[name], sheet.decimal) % 1 > 0).any()
        own = fractions and table.groupby(name, observed=True)[gate].nunique().min() == 1
        return bool(own) or names_a_share(name) or fold(name) in ("depth", "statistic")

    statistics = list(filter(is_a_statistic, table))
    labels = table.drop(columns=list({gate, count, *statistics}))
    sample = labels.groupby(list(labels), sort=False, observed=True, dropna=False).ngroup()
    cells = pd.DataFrame(
        {"sample": sample, "gate": table[gate].astype(str) + " | Count", "count": table[count]}
    )
    if (twice := cells.duplicated(["sample", "gate"])).any():
        line = table.index[twice][0]
        raise InputError(f"Line {line} repeats the population {table[gate][line]!r} of its sample.")
    first = ~sample.duplicated()
    gates = cells.pivot(index="sample", columns="gate", values="count")[cells["gate"].unique()]
    sheet.table = pd.concat([labels[first], gates.fillna("").set_axis(table.index[first])], axis=1)
    sheet.files = None if sheet.files is None else sheet.files[first]
    sheet.notes.append(f"Each sample has a row for each gate in {gate!r}.")
    return True
