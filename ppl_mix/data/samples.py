"""Join a table of samples or of subjects, such as a list of the arms, to an export."""

from collections import Counter

import numpy as np
import pandas as pd

from ppl_mix.data.cells import fold, where
from ppl_mix.data.labels import label_text
from ppl_mix.data.roles import file_name_columns, usual_role
from ppl_mix.data.sample_names import bare
from ppl_mix.data.tables import Sheet
from ppl_mix.errors import InputError, counted, listing


def _shared_columns(table: pd.DataFrame, samples: pd.DataFrame) -> dict[str, str]:
    """Pair the export's columns with the samples': by name, or else by the part that they play."""
    theirs = {fold(name): name for name in samples}
    pairs = {name: theirs[fold(name)] for name in table if fold(name) in theirs}
    for role in ("subject", "visit", "antigen", "file"):
        ours, others = (
            file_name_columns(each)
            if role == "file"
            else [x for x in each if usual_role(x) == role]
            for each in (table, samples)
        )
        # FlowJo lists a file's name twice, as the sample and as the keyword $FIL.
        ours = ours[:1] if role == "file" else ours
        if len(ours) == len(others) == 1 and ours[0] not in pairs:
            pairs |= {} if others[0] in pairs.values() else {ours[0]: others[0]}
    return pairs


def _data_files(sheet: Sheet, samples: pd.DataFrame) -> dict[str, pd.Series]:
    """Find a column that names the data files, as a map of several plates needs, and match it."""
    if sheet.files is not None:
        for files in (sheet.files, sheet.files.str.replace(r"\.\w+(\.gz)?$", "", regex=True)):
            for name in samples:
                if name not in sheet.table and set(files) <= set(samples[name].astype(str)):
                    return {name: files}
    return {}


def _loosely(label: str) -> str:
    """Spell a label as it survives a spreadsheet, which drops the zeros of 007 and adds ``.0``."""
    text = bare(label).casefold().strip()
    return (
        label_text(float(text)) if text.removesuffix(".0").isdecimal() and len(text) < 16 else text
    )


def _respelled(ours: pd.Series, theirs: pd.Series) -> dict[str, str]:
    """Match labels that differ only in spelling, where that leaves no doubt which is meant."""
    own, other = set(ours), set(theirs)
    rivals = Counter(map(_loosely, other))
    known = {_loosely(label): label for label in other - own if rivals[_loosely(label)] == 1}
    # Several wells may share one file's name, but 7 and 007 could be two subjects.
    spellings = Counter(map(_loosely, set(map(bare, own))))
    return {
        x: known[_loosely(x)]
        for x in own - other
        if _loosely(x) in known and spellings[_loosely(x)] == 1
    }


def _labels(keys: pd.DataFrame) -> str:
    return listing(keys.drop_duplicates().agg(", ".join, axis=1), 5)


def _refuse_contradictions(ours: pd.DataFrame, theirs: pd.DataFrame, source: str) -> None:
    """Refuse a label that both tables give a subject, such as the arm, if they differ in it.

    As a part of the join it would only leave rows unmatched, and the data's label would stand.
    """
    theirs = theirs.set_axis(ours.columns, axis=1)
    for subject in [x for x in ours if usual_role(x) == "subject"][:1]:
        for name in ours.columns.drop(subject):
            own, other = (
                x.loc[x[name] != "", [subject, name]].drop_duplicates() for x in (ours, theirs)
            )
            if usual_role(name) or not (own[subject].is_unique and other[subject].is_unique):
                continue
            both = own.merge(other, on=subject).set_axis(["subject", "ours", "theirs"], axis=1)
            if len(clashes := both[both["ours"] != both["theirs"]]):
                row = next(clashes.itertuples())
                raise InputError(
                    f"{source} gives the subject {row.subject!r} the {name} {row.theirs!r}, but "
                    f"the data already have {row.ours!r}. Correct the one that is wrong. To keep "
                    f"both, give that column of {source} another name, and use it (as in --arm)."
                )


def join_samples(sheet: Sheet, samples: Sheet, source: str) -> None:
    """Add the columns of `samples` to a sheet, and report the rows that match nothing."""
    extra = samples.table
    table = sheet.table.assign(**_data_files(sheet, extra))
    if not (pairs := _shared_columns(table, extra)):
        raise InputError(
            f"{source} shares no column with the data. Its columns are {listing(extra)}, and the "
            f"data have {listing(table, 5)}. Give the column that links them the same name in "
            "both, or take the subject from the samples' names with --sample-pattern (or "
            "sample_pattern=)."
        )
    extra = extra.drop_duplicates()
    ours, theirs = table[list(pairs)].astype(str), extra[list(pairs.values())].astype(str)
    ours, theirs, on = ours.fillna(""), theirs.fillna(""), listing(pairs.values())
    if (twice := theirs.duplicated(keep=False)).any():
        raise InputError(
            f"{source}, {where(extra, twice)}: the rows for {_labels(theirs[twice])} disagree. The "
            f"tables are joined on {on}, so there must be one row for each."
        )
    for name, other in pairs.items():
        if spelled := _respelled(ours[name], theirs[other]):
            ours[name] = ours[name].map(spelled).fillna(ours[name])
            for label in sorted(x for x in spelled if bare(x) != bare(spelled[x]))[:1]:
                sheet.notes.append(f"{label!r} is taken to be {spelled[label]!r} of {source}.")
    _refuse_contradictions(ours, theirs, source)
    place = pd.MultiIndex.from_frame(theirs).get_indexer(pd.MultiIndex.from_frame(ours))
    added, lost = extra.drop(columns=list(pairs.values())), place < 0
    if lost.all():
        raise InputError(
            f"No row of the data matches {source} in {on}. The data have {_labels(ours)}, and "
            f"{source} has {_labels(theirs)}. Spell them alike in both. A sample pattern can leave "
            "out a prefix, as 'P-{subject}' does."
        )
    if lost.any():
        problem = (
            f"{source} has no row for {_labels(ours[lost])}, in {where(table, lost)} of the data."
        )
        if needed := [
            x for x in added if usual_role(x) and usual_role(x) not in map(usual_role, table)
        ]:
            raise InputError(
                f"{problem} Those rows cannot be placed without {listing(needed)}. Add them to "
                f"{source}, or delete them from the data."
            )
        sheet.doubt(
            f"{problem} The tables are joined on {on}. Those rows are kept, with nothing in "
            f"{listing(added)}."
        )
    if (spare := ~np.isin(np.arange(len(extra)), place)).any():
        sheet.doubt(
            f"The data have nothing for {counted(int(spare.sum()), 'row')} of {source}: "
            f"{_labels(theirs[spare])}."
        )
    added = samples.with_mark(sheet.decimal)[added.columns][~samples.table.duplicated()]
    added = added.astype(dict.fromkeys(added.select_dtypes(bool), "boolean"))
    added = added.reset_index(drop=True).reindex(place).set_axis(table.index)
    added = added.fillna(
        {name: "" for name in added if added[name].dtype not in ("category", "boolean")}
    )
    sheet.table = pd.concat([sheet.table, added], axis=1)
    sheet.joined += list(added)
    sheet.texts |= samples.texts & set(added)
    sheet.notes.append(f"{source} is joined on {on}, and adds {listing(added) or 'no column'}.")


def unmatched_subjects(subjects: pd.Series, samples: Sheet) -> pd.DataFrame:
    """Return the rows of a table of samples whose ``subject`` is not among these."""
    ours = pd.Series([label_text(x) for x in subjects.unique()], name="subject")
    if not (pairs := _shared_columns(ours.to_frame(), samples.table)):
        return pd.DataFrame(columns=["subject"])
    table = samples.table.rename(columns={pairs["subject"]: "subject"})
    theirs = table["subject"].astype(str)
    found = theirs.isin({*ours, *_respelled(ours, theirs).values()})
    # If none is found, this table names its subjects in another way.
    return table[~found & found.any() & (theirs != "")]
