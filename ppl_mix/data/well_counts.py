"""Find each well's count and total in a sheet's columns, whether as counts or as percentages."""

import re
from typing import Any

import pandas as pd

from ppl_mix.data import flowjo, spots
from ppl_mix.data.cells import (
    OTHER_MARK,
    fold,
    grouped_by,
    is_blank,
    is_missing,
    refuse,
    to_numbers,
)
from ppl_mix.data.counts import cell_counts
from ppl_mix.data.formats import check_wide
from ppl_mix.data.percentages import recover_counts
from ppl_mix.data.roles import Roles, names_a_share
from ppl_mix.data.tables import Sheet
from ppl_mix.errors import InputError, counted, listing


def _whole_number_mark(columns: list[pd.Series], decimal: str) -> str:
    """Counts are whole, so a mark that always has three digits after it is for thousands."""
    if decimal not in "".join(map(str, columns[0].tolist())):
        return decimal
    marked = [each[each.astype(str).str.contains(decimal, regex=False)] for each in columns]
    if all(grouped_by(each.astype(str), decimal).all() for each in marked):
        return OTHER_MARK[decimal]
    return decimal


def _totals(column: pd.Series, decimal: str) -> pd.Series:
    totals = cell_counts(column, _whole_number_mark([column], decimal))
    if len(totals) and (totals == 100).all():
        raise InputError(
            f"Every total in {column.name!r} is 100. Give the number of parent cells: a percentage "
            "does not say how many cells it rests on."
        )
    return totals


def _counted(count: pd.Series, parent: pd.Series, decimal: str, negative: bool) -> dict:
    mark = _whole_number_mark([parent, count], decimal)
    counts = cell_counts(count, mark)
    totals = cell_counts(parent, mark) + counts if negative else _totals(parent, mark)
    refuse(count, counts > totals, "{value} is above its total")
    return {"count": counts, "total": totals}


def _measured(sheet: Sheet, amount: pd.Series, parent: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Leave out the wells whose count or total is blank, and note their rows."""
    blank = is_blank(amount)
    if blank.any():
        # There is no share of no cells, and such a well stays with a count of 0.
        empty = blank & (to_numbers(parent, sheet.decimal) == 0)
        amount, blank = amount.astype(str).mask(empty, "0"), blank & ~empty
    blank |= is_blank(parent)
    sheet.blanks += list(amount.index[blank])
    return (amount[~blank], parent[~blank]) if blank.any() else (amount, parent)


def _how_recovered(inexact: int) -> str:
    if not inexact:
        return ""
    return (
        f" The rounding leaves some doubt in {counted(inexact, 'count')}, where the nearest is "
        "taken. It is within 5% of each, or within half its counting noise."
    )


def spot_wells(sheet: Sheet, roles: Roles, upper_limit: int | None) -> dict[str, Any]:
    """Return the ``count`` of spots, the real or nominal ``total``, and their ``unit``."""
    column = sheet.table[roles.take("count")]
    role = next((x for x in ("total", "cells") if roles.candidates(x)), None)
    if role and all(is_blank(sheet.table[name]).all() for name in roles.candidates(role)):
        sheet.notes.append(f"The column {roles.take(role)!r} is blank, and is not used.")
        role = None
    nominal = pd.Series(str(spots.NOMINAL_CELLS), column.index)
    column, cells = _measured(sheet, column, sheet.table[roles.take(role)] if role else nominal)
    column, censored = spots.with_bounds(column, sheet.decimal, upper_limit, sheet.notes)
    found = _counted(column, cells, sheet.decimal, False)
    found["unit"] = spots.PER_MILLION if role else spots.PER_WELL
    sheet.notes.append(f"The counts are spots, and net responses will be in {found['unit']}.")
    return found | ({"censored": censored} if censored.any() else {})


def well(sheet: Sheet, roles: Roles, prefix: str = "") -> dict[str, pd.Series]:
    """Return the ``count`` and ``total`` of a table with a row for each subset."""
    role, name = roles.take_amount(prefix)
    column = sheet.table[name]
    given = pd.Series(column.unique()).astype(str).loc[lambda x: ~is_missing(x)]
    share = role.endswith("percent") or (len(given) and given.str.endswith("%").all())
    share = share or (names_a_share(name) and (to_numbers(given, sheet.decimal) % 1 > 0).any())
    parent, negative = roles.take_parent(prefix, name if share else None)
    column, cells = _measured(sheet, column, sheet.table[parent])
    if column.empty:
        raise InputError(f"No row has both a value in {name!r} and one in {parent!r}.")
    if not share:
        return _counted(column, cells, sheet.decimal, negative)
    totals = _totals(cells, sheet.decimal)
    fraction = (
        bool(re.search("prop|frac", fold(name))) and to_numbers(column, sheet.decimal).max() <= 1
    )
    kind, whole = ("proportions", 1.0) if fraction else ("percentages", 100.0)
    counts, inexact = recover_counts({name: (column, totals)}, sheet.decimal, sheet.files, whole)
    sheet.notes.append(
        f"The counts were recovered{' exactly' if not inexact else ''} from the {kind} in {name!r}."
        + _how_recovered(inexact)
    )
    return {"count": counts[name], "total": totals}


def _recovered_gates(
    sheet: Sheet, source: dict[str, str | None], needed: list[str]
) -> tuple[dict[str, pd.Series], int]:
    """Count the needed gates that have only percentages, and the gates that those are shares of."""
    shares = {name: parent for name in needed if (parent := source.get(name))}
    if not shares:
        return {}, 0
    (found, above), pairs = _recovered_gates(sheet, source, list(shares.values())), {}
    for name, parent in shares.items():
        column = sheet.column(name)
        column, cells = _measured(
            sheet, column, found.get(parent, sheet.table[parent]).reindex(column.index)
        )
        pairs[name] = column, _totals(cells, sheet.decimal)
    counts, inexact = recover_counts(pairs, sheet.decimal, sheet.files, rough_totals=above > 0)
    return found | counts, above + inexact


def gate_wells(
    sheet: Sheet, roles: Roles, every: dict[str, flowjo.Statistic | None]
) -> tuple[list[dict], list[str]]:
    """Return each gate of a wide export as a block of rows, and the columns that they came from."""
    total = roles.given.get("total")
    if total is None and len({x.path[:-1] for x in every.values() if x}) == 1:
        # All the gates lie side by side, so such a column can only count their one parent.
        total = next((name for name in sheet.table if fold(name) == "parentcount"), None)
    gates, source = flowjo.gates(every, total), flowjo.sources(every, total)
    check_wide(len(sheet.table), len(gates))
    parents = list(dict.fromkeys(gate.parent for gate in gates))
    named = "gate" if "parent" in map(fold, sheet.table.columns) else "parent"
    sheet.notes.append(f"The subsets are {counted(len(gates), 'gate')} inside {listing(parents)}.")
    used = dict.fromkeys(name for gate in gates for name in (gate.column, gate.total) if name)
    recovered, inexact = _recovered_gates(sheet, source, list(used))
    if recovered:
        sheet.notes.append(
            f"The counts of {counted(len(recovered), 'gate')} were recovered"
            f"{' exactly' if not inexact else ''} from percentages.{_how_recovered(inexact)}"
        )
    used |= dict.fromkeys(source[name] or name for name in recovered)
    if unused := [name for name in every if name not in used]:
        sheet.notes.append(f"These columns are not used: {listing(unused, 3)}.")
    if any(not x.total for x in gates):
        sheet.notes.append("A parent's count is the sum of its boolean subsets.")
    blocks = []
    for gate in gates:
        count = recovered.get(gate.column, sheet.column(gate.column))
        if gate.total:
            parent = recovered.get(gate.total, sheet.table[gate.total])
        else:
            own = (x.column for x in gates if x.parent == gate.parent)
            parent = sum(to_numbers(sheet.table[name], sheet.decimal) for name in own)
        count, parent = _measured(sheet, count, parent.reindex(count.index))
        if count.empty:
            continue
        cells = _counted(count, parent, sheet.decimal, False)
        blocks.append({"subset": gate.subset, named: gate.parent, **cells})
    return blocks, [*used, *unused]
