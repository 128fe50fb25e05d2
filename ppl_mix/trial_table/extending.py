"""Put further samples below a table that has been fitted, and see that the two agree.

What entered the fit must stay as it was. Any other column, such as the arm, is taken from the later
table, since that one may have been unblinded or corrected.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ppl_mix.data.cells import find_column, respell
from ppl_mix.data.counts import COLUMNS, require_columns
from ppl_mix.data.roles import is_positive_control, trial_columns
from ppl_mix.errors import InputError, listing
from ppl_mix.trial_table.batches import evident_batch
from ppl_mix.trial_table.coding import CodedTrial, columns_for
from ppl_mix.trial_table.exclusions import Rules
from ppl_mix.trial_table.numbering import code_trial

Negatives = Mapping[str, Any] | str | None


def _as_known(table: pd.DataFrame, earlier: CodedTrial) -> pd.DataFrame:
    """Write the labels as the fit's table does. Refuse an antigen or a subset that it lacks."""
    old, columns, table = earlier.table, earlier.columns, table.copy()
    require_columns(table, [name for role, name in columns.items() if role != "well"])
    require_columns(table, earlier.batch)
    if "well" in columns and columns["well"] not in table:
        table[columns["well"]] = old[columns["well"]].iloc[0]
    for name in ["subject", "subset", *columns.values(), *earlier.batch]:
        # A label is the same if its text is, or its value, as with 6 and 6.0.
        labels = list(old[name].dropna().astype(object).unique())
        spellings = {str(x): x for x in labels} | {x: x for x in labels}
        given = table[name].astype(object)
        table[name] = pd.Series(
            [spellings.get(x, spellings.get(str(x), x)) for x in given], table.index, object
        )
    feature = [*columns_for(columns, "parent"), "subset"]
    checks = [("subset", feature, table)]
    if antigen := columns.get("antigen"):
        usual = table[antigen].map(is_positive_control).astype(bool)
        checks.append(("antigen", [antigen], table[(table["stimulated"] == 1) & ~usual]))
    for kind, names, rows in checks:
        known = set(_tuples(old[old["stimulated"] == 1] if kind == "antigen" else old, names))
        asked = dict.fromkeys(_tuples(rows, names))
        if unknown := [" / ".join(map(str, x)) for x in asked if x not in known]:
            raise InputError(
                f"The fit knows no {kind} {listing(unknown)}, so it has no parameters for those "
                "rows. Leave them out, or make a new fit."
            )
    return table


def _tuples(table: pd.DataFrame, names: list[Any]) -> pd.Series:
    """Join some columns, so that rows compare by their values whatever the columns' types."""
    return pd.Series(list(table[names].astype(object).itertuples(False, None)), dtype=object)


def samples_of(table: pd.DataFrame, coded: CodedTrial) -> pd.Series:
    """Return each row's subject and visit."""
    return _tuples(table, ["subject", *columns_for(coded.columns, "visit")])


def _refuse_samples(rows: pd.DataFrame, earlier: CodedTrial, changed: str) -> None:
    if names := [" / ".join(map(str, x)) for x in dict.fromkeys(samples_of(rows, earlier))]:
        raise InputError(
            f"The fit has other {changed} for {listing(names, 3)}, and its calls cannot stand "
            "beside these. Leave those samples out, or make a new fit."
        )


def _facts(rows: pd.DataFrame, earlier: CodedTrial, *more: Any) -> pd.Series:
    """Describe each row by its counts and its place. A control may be listed under any antigen."""
    if antigen := earlier.columns.get("antigen"):
        rows = rows.copy()
        rows[antigen] = rows[antigen].astype(object).where(rows["stimulated"] == 1, "")
    places = columns_for(earlier.columns, "visit", "antigen", "parent")
    return _tuples(rows, [*COLUMNS, *places, *more])


def _same_rows(given: pd.DataFrame, earlier: CodedTrial) -> dict[int, int]:
    """Pair the earlier table's rows with those that repeat them. Equal rows are paired in turn."""
    wells = [*columns_for(earlier.columns, "well"), *earlier.batch]
    keys = []
    for rows in (earlier.table, given):
        facts = _facts(rows.assign(**{x: rows[x].astype(str) for x in wells}), earlier, *wells)
        keys.append(zip(facts, facts.groupby(facts.factorize()[0]).cumcount(), strict=True))
    places = {key: k for k, key in enumerate(keys[1])}
    return {k: places[key] for k, key in enumerate(keys[0]) if key in places}


def _by_subject(table: pd.DataFrame, name: Any) -> bool:
    subjects = table.groupby("subject", observed=True)
    return name not in table or bool(subjects[name].nunique().max() <= 1)


def _relabelled(table: pd.DataFrame, earlier: CodedTrial, ruled: list[Any]) -> pd.DataFrame:
    """Return the earlier table, with what `table` says of its rows and its subjects."""
    old, pairs = earlier.table.copy(), _same_rows(table, earlier)
    fixed = [*COLUMNS, *earlier.columns.values(), *earlier.batch, "unit", "censored"]
    for name in table.columns.difference(fixed, sort=False):
        if name not in old and trial_columns([name], None):
            continue  # a new column of wells, say, would change how the earlier rows are coded
        given = table[name].astype(object)
        values = old.get(name, pd.Series(None, old.index)).to_numpy(object, copy=True)
        if name not in ruled and _by_subject(table, name) and _by_subject(old, name):
            own = old["subject"].astype(object).map(given.groupby(table["subject"]).first())
            values[own.notna()] = own.dropna()
        values[list(pairs)] = given.iloc[list(pairs.values())]
        old[name] = pd.Series(values, old.index, object)
    return old


def _ruled_columns(earlier: CodedTrial, negatives: Negatives, rules: Rules) -> list[Any]:
    """List the columns by which the fit declares its negatives and marks rows."""
    names = [negatives] if isinstance(negatives, str) else list(negatives or ())
    names = [x for x in names if x not in earlier.columns]
    names += [rules["column"]["name"]] if "column" in rules else []
    return [find_column(earlier.table.columns, name) for name in names]


def _refuse_other_rulings(coded: CodedTrial, earlier: CodedTrial) -> None:
    """Refuse a label that would now declare or exclude other rows than it did in the fit."""
    for name, changed in {"declared": "known negatives", "excluded": "exclusions"}.items():
        if name in earlier.rows:
            before, now = (x.rows.groupby("row")[name].any() for x in (earlier, coded))
            rows = before.index[before != now.reindex(before.index)]
            _refuse_samples(earlier.table.iloc[rows], earlier, changed)


def extend(
    earlier: CodedTrial, counts: pd.DataFrame, negatives: Negatives, rules: Rules
) -> tuple[CodedTrial, pd.Series]:
    """Code the earlier table with the new samples below it. Also list the samples of `counts`."""
    ruled = _ruled_columns(earlier, negatives, rules)
    later = _as_known(respell(counts, ruled), earlier)
    samples = samples_of(later, earlier)
    is_old = samples.isin(set(samples_of(earlier.table, earlier))).to_numpy()
    is_same = _facts(later, earlier).isin(set(_facts(earlier.table, earlier))).to_numpy()
    _refuse_samples(later[is_old & ~is_same], earlier, "counts")

    table = _relabelled(later, earlier, ruled)
    if not is_old.all():
        table = pd.concat([table, later[~is_old]], ignore_index=True)
    for name in table:
        if isinstance(kind := earlier.table.get(name, later.get(name)).dtype, pd.CategoricalDtype):
            levels = dict.fromkeys([*kind.categories, *table[name].dropna()])
            table[name] = pd.Categorical(table[name], list(levels))
    antigens = earlier.names("antigen", ["antigen"])
    fitted_as_antigen = any(is_positive_control(name, antigens) for name in antigens)
    positive = False if fitted_as_antigen else earlier.positive_controls or None
    columns = earlier.columns | {"batch": earlier.batch}
    coded, _ = code_trial(table.infer_objects(), negatives, positive, columns, earlier, rules)
    _refuse_other_rulings(coded, earlier)
    if not earlier.batch and (batch := evident_batch(coded)) and not evident_batch(earlier):
        raise InputError(
            f"In the new samples the antigens have controls of their own, by {listing(batch)}, but "
            "the fit was made without a batch. Fit the earlier samples again with that batch "
            "(--batch, or columns=), and apply that fit."
        )
    return replace(coded, batch_is_guessed=earlier.batch_is_guessed), samples
