"""From a lab's layout of cell counts to the tidy one."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.constants import LAYOUTS
from ppl_mix.data import flowjo, wide
from ppl_mix.data.cells import fold, is_blank, label_key, refuse, would_lose_labels
from ppl_mix.data.counts import COLUMNS, check_counts, check_names, conditions
from ppl_mix.data.labels import is_quantity
from ppl_mix.data.roles import Roles, is_control, names_a_replicate, names_spots
from ppl_mix.data.sources import Source, gather
from ppl_mix.data.tables import Sheet, in_sheet, with_types
from ppl_mix.data.well_counts import gate_wells, spot_wells, well
from ppl_mix.errors import InputError, check_choice, check_count, counted, listing, suggestion

_MOST_LINES = 30  # that a message lists
_MOST_LABELS = 100  # in a column whose spellings are compared
# The names of a FluoroSpot's subsets.
_COLOURS = {"analyte", "colour", "color", "channel", "fluorophore", "led", "ledfilter"}
_ROW_NUMBERS = {"x", "row", "index", "no", "rownumber"}


def _control_rows(sheet: Sheet, column: str, control: Sequence[str]) -> pd.Series:
    """Which rows are of the negative control, by the names in a column of stimulations."""
    cells = sheet.table[column].astype(str)
    refuse(cells, sheet.table[column].isna() | (cells == ""), "the stimulation is missing")
    names = list(cells.unique())
    for name in control:
        if label_key(name) not in map(label_key, names):
            raise InputError(f"No row has {name!r} in {column!r}. {suggestion(name, names)}")
    chosen = [
        x for x in names if (label_key(x) in map(label_key, control) if control else is_control(x))
    ]
    if not control and len({fold(name).rstrip("0123456789") for name in chosen}) != 1:
        raise InputError(
            f"Which of {listing(names)} in {column!r} is the control? Name it with --control NAME "
            "(or control=), once for each name that it has."
        )
    sheet.notes.append(f"The control is {listing(chosen)} in {column!r}.")
    return cells.isin(chosen)


def _stimulation(sheet: Sheet, roles: Roles, control: Sequence[str], coded: bool) -> pd.Series:
    """1 for each stimulated row, from a column of 0 and 1 or else from the antigens' names."""
    column = roles.take("stimulated" if coded else "antigen")
    names = list(map(fold, sheet.table[column].unique()))
    # Beside a control's name, N and T are antigens, and do not stand for no and true.
    lettered = any(map(is_control, names)) and any(len(x) == 1 and x.isalpha() for x in names)
    if not control and not lettered:
        try:
            return conditions(sheet.table[column], sheet.decimal)
        except InputError:
            if coded and not any(map(is_control, sheet.table[column].unique())):
                raise
            # Under the name "stimulated", a third value is more likely a slip than an antigen.
            if coded and len(set(map(fold, sheet.table[column].unique()))) > 2:
                raise
    return (~_control_rows(sheet, column, control)).astype(np.int64)


def _share_controls(table: pd.DataFrame, antigen: str, notes: list[str]) -> pd.DataFrame:
    """Repeat each control under every antigen that its sample was stimulated with."""
    stimulated, controls = (table[table["stimulated"] == k] for k in (1, 0))
    if stimulated.empty:
        return table

    def matched(keys: list[str]) -> int:
        return len(stimulated[keys].merge(controls[keys].drop_duplicates()))

    # A column such as the visit tells samples apart if it leaves no well without its control.
    keys, found = ["subject"], matched(["subject"])
    for name in table.columns.drop([*COLUMNS, antigen]):
        if not names_a_replicate(name) and matched([*keys, name]) == found:
            keys.append(name)
    left, copies = controls.drop(columns=antigen).rename_axis("\0").reset_index(), []
    # A control that matches nothing goes under its subject's antigens, or else under all.
    for on in (keys, ["subject"], ["stimulated"]):
        antigens = stimulated.assign(stimulated=0)[[*on, antigen]].drop_duplicates()
        copies.append(left.merge(antigens, on=on))
        left = left[~left["\0"].isin(copies[-1]["\0"])]
    shared = pd.concat(copies).set_index("\0").rename_axis(table.index.name)
    if len(names := stimulated[antigen].unique()) > 1:
        notes.append(f"It is shared by {listing(names)}.")
    return pd.concat([stimulated, shared]).sort_index(kind="stable")


def _name_wells(table: pd.DataFrame, antigen: str) -> pd.DataFrame:
    """Add a column ``well`` if the controls have several names, which `_share_controls` removes."""
    names = table.loc[table["stimulated"] == 0, antigen].unique()
    if len(set(map(fold, names))) < 2 or any(map(names_a_replicate, table.columns)):
        return table
    return table.assign(well=table[antigen])


def _others(sheet: Sheet, used: Collection[str], labels: Collection[str]) -> pd.DataFrame:
    """The columns that are carried along."""
    table = with_types(sheet.table.drop(columns=list(used)), sheet.decimal, labels)
    for name in [x for x in table if would_lose_labels(sheet.table[x], table[x])]:
        table[name] = sheet.table[name].mask(sheet.table[name] == "")
    first = sheet.table.columns[0]
    if first in table and fold(first) in _ROW_NUMBERS:
        numbers = table[first].tolist()
        if any(numbers == list(range(k, k + len(table))) for k in (0, 1)):
            table = table.drop(columns=first)
    return table.rename(columns={name: f"{name}_in_file" for name in COLUMNS})


def _require_keywords(roles: Roles, gates: Collection[str]) -> None:
    """Refuse an export that says whose sample a row is only in the names of its files."""
    if not any(map(roles.candidates, ["subject", "antigen", "stimulated"])) and (
        len(set(roles.columns) - {*gates, *roles.given.values(), "file", "$FIL"}) < 2
    ):
        raise InputError(
            "The export has no columns for the subject and the stimulation. Take them from the "
            "samples' names with a pattern, such as --sample-pattern \"{subject} {visit}_{antigen}"
            '.fcs" (or sample_pattern=), or from a table of the samples with --samples FILE (or '
            "samples=)."
        )


def _layout(roles: Roles, gates: Collection[str], control: Sequence[str]) -> str:
    if not roles.candidates("subset") and len(gates) > 1:
        return "flowjo"
    counts = roles.candidates("count")
    bare = not any(map(roles.candidates, ["subset", "total", "negative", "control_count"]))
    if counts and (bare or any(map(names_spots, counts))):
        return "elispot"
    named = roles.given.keys() & {"control_count", "control_percent"}
    shares = all(map(roles.candidates, ["control_percent", "control_total"]))
    paired = (
        named or roles.candidates("control_count") or (shares and not roles.candidates("count"))
    )
    if not control and paired and "stimulated" not in roles.given:
        if named or not roles.candidates("stimulated"):
            return "paired"
        raise InputError(
            "The table has both a column 'stimulated' and one of control counts. Say which to use "
            "with --layout tidy or --layout paired (or layout=)."
        )
    return "tidy" if roles.candidates("stimulated") or not roles.candidates("antigen") else "mimosa"


def _warn_of_twins(column: pd.Series) -> None:
    names = pd.Series(column.unique()).astype(str)
    keys = (
        names.str.casefold().str.lstrip("0") if column.name == "subject" else names.map(label_key)
    )
    if len(twins := names[keys[keys.duplicated(keep=False)].sort_values(kind="stable").index]):
        message = f"In {column.name!r}, {listing(twins, 4)} differ only in spelling."
        warnings.warn(f"{message} They are kept apart.", UserWarning, stacklevel=2)


def check_spellings(table: pd.DataFrame) -> None:
    """Warn of the labels in each column that differ only in spelling."""
    for name in table:
        names = pd.Series(table[name].dropna().unique(), name=name)
        if name in ("subject", "subset") or (len(names) <= _MOST_LABELS and not is_quantity(names)):
            _warn_of_twins(names)


def _without_empty_rows(sheet: Sheet, roles: Roles) -> None:
    """Leave out the rows of a long table that have no count at all. They may lack labels too."""
    kinds = [("count", "percent"), ("control_count", "control_percent")]
    amounts = [
        x for count, percent in kinds for x in roles.candidates(count) or roles.candidates(percent)
    ]
    empty = np.full(len(sheet.table), bool(amounts))
    for name in amounts:
        empty &= is_blank(sheet.table[name]).to_numpy()
    for name in roles.candidates("total") if empty.any() else ():
        empty &= (sheet.table[name].astype(str) != "0").to_numpy()
    if empty.all():
        raise InputError(f"No row has a count in {listing(amounts)}.")
    if empty.any():
        sheet.blanks += list(sheet.table.index[empty])
        sheet.table = sheet.table[~empty]


def _note_blanks(sheet: Sheet) -> None:
    if rows := list(dict.fromkeys(sheet.blanks)):
        kind = "line" if sheet.table.index.name == "line" else "row"
        more = f" and {len(rows) - _MOST_LINES} more" if len(rows) > _MOST_LINES else ""
        sheet.doubt(
            f"A count is blank in {counted(len(rows), kind)}, and each such well is taken to be "
            f"missing: {', '.join(map(str, rows[:_MOST_LINES]))}{more}."
        )


def _long_wells(
    sheet: Sheet, roles: Roles, layout: str, upper_limit: int | None
) -> tuple[Any, dict]:
    """Return the subsets and the counts of a table that has a row for each."""
    colours = [x for x in roles.columns if fold(x) in _COLOURS and x not in roles.given.values()]
    if layout == "elispot" and colours and not roles.candidates("subset"):
        roles.given["subset"] = colours[0]
    try:
        if layout != "elispot" or roles.candidates("subset"):
            roles.take("subset")
        roles.take_amount("")
    except InputError as error:
        raise InputError(f"{error}{wide.proposal(sheet, roles)}") from None
    subset = check_names(sheet.table[roles.used["subset"]]) if "subset" in roles.used else "spots"
    if layout == "elispot":
        return subset, spot_wells(sheet, roles, upper_limit)
    return subset, well(sheet, roles)


def to_tidy(
    sheet: Sheet,
    layout: str | None = None,
    columns: Mapping[str, str] | None = None,
    control: str | Sequence[str] | None = None,
    labels: Collection[str] = (),
    column_pattern: str | None = None,
    upper_limit: int | None = None,
) -> pd.DataFrame:
    """The checked tidy table of a sheet, to whose notes it adds what was understood."""
    check_choice("layout", layout, [*LAYOUTS, None])
    upper_limit, roles = (
        check_count("upper_limit", upper_limit, 1),
        Roles(sheet.table.columns, columns),
    )
    if column_pattern is not None:
        wide.to_long(sheet, column_pattern, roles)
    elif layout in (None, "flowjo") and wide.from_populations(sheet, roles):
        columns = {k: x for k, x in roles.given.items() if k not in ("subset", "count")}
    roles = Roles(sheet.table.columns, columns)
    control = [] if control is None else [str(name) for name in np.atleast_1d(control)]
    gates = flowjo.statistics(sheet.table, sheet.decimal) if column_pattern is None else {}
    layout, first_note = layout or _layout(roles, gates, control), len(sheet.notes)
    if upper_limit is not None and layout != "elispot":
        raise InputError(
            "upper_limit is for counts of spots. For those, add --layout elispot (or layout=)."
        )
    if layout == "flowjo":
        _require_keywords(roles, gates)
    else:
        _without_empty_rows(sheet, roles)
    shared = {"subject": check_names(sheet.table[roles.take("subject")])}
    used: list[str] = []
    if layout == "flowjo":
        blocks, used = gate_wells(sheet, roles, gates)
    else:
        shared["subset"], block = _long_wells(sheet, roles, layout, upper_limit)
        blocks = [block]
    if layout == "paired":
        if control:
            raise InputError(
                "In the paired layout the control has columns, not a name (--control)."
            )
        beside = well(sheet, roles, "control_")
        blocks = [{**beside, "stimulated": 0}, {**blocks[0], "stimulated": 1}]
    else:
        coded = layout == "tidy" or (layout != "mimosa" and bool(roles.candidates("stimulated")))
        shared["stimulated"] = _stimulation(sheet, roles, control, coded)
    _note_blanks(sheet)
    if unused := sorted(roles.given.keys() - roles.used.keys() - {"total"}):
        raise InputError(f"The layout {layout!r} has no use for a column as {unused[0]!r}.")
    antigen = roles.used.get("antigen")
    used += [name for name in roles.used.values() if name != antigen]
    others = _others(sheet, used, [*labels, antigen or ""]).assign(**shared)
    # A gate that only some of the files have is left out for the others.
    rows = [
        others if len(x["count"]) == len(others) else others.loc[x["count"].index] for x in blocks
    ]
    tidy = pd.concat([own.assign(**block) for own, block in zip(rows, blocks, strict=True)])
    tidy = tidy.sort_index(kind="stable")
    if antigen:
        tidy = _name_wells(tidy, antigen)
        _warn_of_twins(tidy.loc[tidy["stimulated"] == 1, antigen])
        tidy = _share_controls(tidy, antigen, sheet.notes)
    check_spellings(others.drop(columns=["stimulated", antigen or ""], errors="ignore"))
    parts = ", ".join(f"{role.replace('_', ' ')} = {name!r}" for role, name in roles.used.items())
    sheet.notes.insert(first_note, f"Layout {layout}: {parts}.")
    return check_counts(tidy)


def read_counts(
    path: Source | Sequence[Source],
    *,
    layout: str | None = None,
    columns: Mapping[str, str] | None = None,
    control: str | Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    samples: Source | Sequence[Source] | None = None,
    sample_pattern: str | None = None,
    column_pattern: str | None = None,
    upper_limit: int | None = None,
) -> pd.DataFrame:
    """Read cell counts from a lab's file.

    The layout and the columns are recognised where that is certain. Where it is not, the error
    names the argument that settles it.

    Parameters
    ----------
    path : str, path or pandas.DataFrame, or a list of them
        The file may be text separated by commas, tabs or semicolons, an xlsx workbook, Parquet, an
        R data frame (``.rds`` or ``.RData``) or a SAS data set (``.sas7bdat`` or ``.xpt``). Several
        files, such as one for each plate, are put together, and a column ``file`` tells them apart.
    layout : {"tidy", "paired", "flowjo", "mimosa", "elispot"}, optional
        A row for each well and subset; the control beside the stimulated count; a column for each
        gate; the control as one of the antigens; or counts of spots, which need no subset or total.
    columns : dict, optional
        The file's columns by part, such as ``{"subject": "PTID", "negative": "NSUB"}``. The parts
        are ``subject``, ``subset``, ``stimulated`` or ``antigen``, ``count`` or ``percent``, and
        ``total`` or ``negative`` (the parent cells outside the subset). The paired layout has each
        of the last four once more, as in ``control_count``. Counts are recovered from percentages
        if the rounding is within 5% of them, or within half their counting noise.
    control : str or list of str, optional
        The stimulation that is the negative control.
    encoding : str, optional
        Of a text file. By default UTF-8 or UTF-16, or else Windows-1252 with a warning.
    sheet : str or list of str, optional
        The sheets of a workbook, or the data frames of an R file. By default all the sheets that
        hold parts of one table, which a column ``sheet`` then tells apart.
    decimal : {".", ","}, optional
        The decimal mark. By default the one that the numbers show.
    samples : str, path or pandas.DataFrame, or a list of them, optional
        A table of the samples or of the subjects, such as a list of the arms. It is joined on the
        columns that it shares with the data, and rows that match nothing give a warning.
    sample_pattern : str, optional
        How the sample files are named, such as ``"{subject} {visit}_{antigen}.fcs"``. Each field
        becomes a column, and ``{}`` skips a part of the name.
    column_pattern : str, optional
        How the columns of a wide table are named, such as ``"{parent}.{subset}...Count"``. Its
        fields are as in `sample_pattern`, and ``{well:d}`` is a replicate's closing digit.
    upper_limit : int, optional
        The most spots that the reader can count. A well that has so many, or says "TNTC", has only
        a lower bound, which the column ``censored`` marks.

    Returns
    -------
    pandas.DataFrame
        ``subject``, ``subset``, ``stimulated``, ``count`` and ``total``, then the file's other
        columns. Names stay as written. A shared control is repeated under each antigen. If
        the controls have several names, such as ``negctrl 1`` and ``negctrl 2``, a column ``well``
        keeps them apart. A well whose count is blank is left out, with a warning that lists it.

    Raises
    ------
    InputError
        If the file cannot be read or is ambiguous, or a value is impossible. The message names
        the column and the line.

    Examples
    --------
    >>> import pandas as pd
    >>> import ppl_mix
    >>> export = pd.DataFrame({"PTID": "p1", "Stim": ["DMSO", "Env"], "Cytokine": "IL2"})
    >>> ppl_mix.read_counts(export.assign(Count=[3, 41], ParentCount=[50_000, 48_000]))
      subject subset  stimulated  count  total Stim
    0      p1    IL2           0      3  50000  Env
    1      p1    IL2           1     41  48000  Env
    """
    options: dict[str, Any] = {"encoding": encoding, "sheet": sheet, "decimal": decimal}
    found = gather(path, **options, samples=samples, sample_pattern=sample_pattern)
    found.warn_of_doubts()
    with in_sheet(found.title):
        tidy = to_tidy(found, layout, columns, control, (), column_pattern, upper_limit)
    found.warn_of_doubts()
    return tidy.reset_index(drop=True)
