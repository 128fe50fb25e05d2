"""Find each well's count and total in a sheet's columns, whether as counts or as percentages."""

import re

import pandas as pd

from ppl_mix.data import flowjo
from ppl_mix.data.cells import OTHER_MARK, fold, grouped_by, refuse, to_numbers
from ppl_mix.data.counts import cell_counts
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
    if (totals == 100).all():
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


def well(sheet: Sheet, roles: Roles, prefix: str = "") -> dict[str, pd.Series]:
    """Return the ``count`` and ``total`` of a table with a row for each subset."""
    role, name = roles.take_amount(prefix)
    column = sheet.table[name]
    share = role.endswith("percent") or column.astype(str).str.endswith("%").all()
    share = share or (names_a_share(name) and (to_numbers(column, sheet.decimal) % 1 > 0).any())
    parent, negative = roles.take_parent(prefix, name if share else None)
    if not share:
        return _counted(column, sheet.table[parent], sheet.decimal, negative)
    totals = _totals(sheet.table[parent], sheet.decimal)
    fraction = (
        bool(re.search("prop|frac", fold(name))) and to_numbers(column, sheet.decimal).max() <= 1
    )
    kind, whole = ("proportions", 1.0) if fraction else ("percentages", 100.0)
    counts = recover_counts({name: (column, totals)}, sheet.decimal, sheet.files, whole)[name]
    sheet.notes.append(f"The counts were recovered exactly from the {kind} in {name!r}.")
    return {"count": counts, "total": totals}


def _recovered_gates(sheet: Sheet, source: dict[str, str | None], needed: list[str]) -> dict:
    """Count the needed gates that have only percentages, and the gates that those are shares of."""
    shares = {name: parent for name in needed if (parent := source.get(name))}
    if not shares:
        return {}
    found = _recovered_gates(sheet, source, list(shares.values()))
    pairs = {}
    for name, parent in shares.items():
        column = sheet.column(name)
        above = found.get(parent, sheet.table[parent]).reindex(column.index)
        pairs[name] = column, _totals(above, sheet.decimal)
    return found | recover_counts(pairs, sheet.decimal, sheet.files)


def gate_wells(
    sheet: Sheet, roles: Roles, every: dict[str, flowjo.Statistic | None]
) -> tuple[list[dict], list[str]]:
    """Return each gate of a wide export as a block of rows, and the columns that they came from."""
    total = roles.given.get("total")
    if total is None and len({x.path[:-1] for x in every.values() if x}) == 1:
        # All the gates lie side by side, so such a column can only count their one parent.
        total = next((name for name in sheet.table if fold(name) == "parentcount"), None)
    gates, source = flowjo.gates(every, total), flowjo.sources(every, total)
    parents = list(dict.fromkeys(gate.parent for gate in gates))
    named = "gate" if "parent" in map(fold, sheet.table.columns) else "parent"
    sheet.notes.append(f"The subsets are {counted(len(gates), 'gate')} inside {listing(parents)}.")
    used = dict.fromkeys(name for gate in gates for name in (gate.column, gate.total))
    if recovered := _recovered_gates(sheet, source, list(used)):
        sheet.notes.append(
            f"The counts of {counted(len(recovered), 'gate')} were recovered exactly from "
            "percentages."
        )
    used |= dict.fromkeys(source[name] or name for name in recovered)
    if unused := [name for name in every if name not in used]:
        sheet.notes.append(f"These columns are not used: {listing(unused, 3)}.")
    blocks = []
    for gate in gates:
        count = recovered.get(gate.column, sheet.column(gate.column))
        parent = recovered.get(gate.total, sheet.table[gate.total]).reindex(count.index)
        cells = _counted(count, parent, sheet.decimal, False)
        blocks.append({"subset": gate.subset, named: gate.parent, **cells})
    return blocks, [*used, *unused]
