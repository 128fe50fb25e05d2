"""A study's tables as a report prints them: rounded, with the arms side by side and footnotes."""

from decimal import ROUND_HALF_UP, Decimal
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.arms import arm_name
from ppl_mix.assay.intervals import wilson
from ppl_mix.data.labels import label_text
from ppl_mix.report.parts import Table, p_value
from ppl_mix.study.comparisons import FEWEST
from ppl_mix.study.result import Analysis
from ppl_mix.study.summaries import keys_of

NONE, _MOST_OPEN_ROWS = "\u2013", 40
RULE_NAMES = {"model": "the model", "fisher": "Fisher's rule", "fold": "the fold rule"}
_HEADINGS = {
    x: x.capitalize()
    for x in (
        "antigen",
        "parent",
        "endpoint",
        "visit",
        "arm",
        "subject",
        "subset",
        "well",
        "reason",
    )
}
_NO_TEST = f"A test needs {FEWEST} in each group, and no p-value is adjusted for multiplicity."


def percent(share: float) -> str:
    """Write a proportion as a percentage with one decimal. A half is rounded away from zero."""
    if not np.isfinite(share):
        return NONE
    # Twelve digits undo the binary error, by which 0.1235 is a little less than that.
    return f"{(100 * Decimal(f'{share:.12f}')).quantize(Decimal('0.1'), ROUND_HALF_UP):zf}"


def net_text(value: float) -> str:
    """Write a net response."""
    if not np.isfinite(value):
        return NONE if np.isnan(value) else "\u221e" if value > 0 else "-\u221e"
    return f"{value:z.0f}" if value % 1 == 0 else f"{value:z.3f}"


def places(table: pd.DataFrame, names: Any) -> pd.DataFrame:
    """Return the columns that say where each row belongs, as text under their headings."""
    own = table[[x for x in names if x in table]].astype(object).reset_index(drop=True)
    return own.map(lambda x: "" if pd.isna(x) else label_text(x)).rename(columns=_HEADINGS)


def _lines(study: Analysis, table: pd.DataFrame) -> list[Any]:
    """Name the keys of a printed line. The visit comes last, so that a course reads downward."""
    return [*keys_of(table, study.design, "visit", "arm"), *(["visit"] if "visit" in table else [])]


def _arm(study: Analysis, level: Any) -> str:
    return arm_name(study.plan.arm, level)


def _table(title: str, labels: pd.DataFrame, columns: list[pd.Series], note: str) -> Table:
    cells = pd.concat([labels, *(x.reset_index(drop=True) for x in columns)], axis=1).fillna(NONE)
    return Table(title, cells, labels.shape[1], note, len(cells) > _MOST_OPEN_ROWS)


def _by_arm(
    study: Analysis, title: str, table: pd.DataFrame, text: list[str], note: str, *more: str
) -> Table:
    """Set each arm's text in a column of its own."""
    keys = [*_lines(study, table), *more]
    line = table.groupby(keys, observed=True).ngroup().to_numpy()
    labels = places(table.iloc[np.unique(line, return_index=True)[1]], keys)
    cells, columns = pd.Series(text, line, object), []
    for arm in study.design.levels("arm") or [None]:
        own = cells if arm is None else cells[(table["arm"] == arm).to_numpy()]
        columns.append(own.reindex(labels.index).rename("All" if arm is None else _arm(study, arm)))
    return _table(title, labels.rename(columns={"measure": "Of"}), columns, note)


def out_of(called: int, among: int) -> str:
    """Write n / N with its percentage."""
    return f"{called} / {among} ({percent(called / among)}%)" if among else NONE


def rate_text(called: int, among: int, mark: str = "") -> str:
    """Write n / N, and below it the percentage with Wilson's interval."""
    if not among:
        return NONE
    lower, upper = map(percent, wilson(called, among))
    return f"{called} / {among}{mark}\n{percent(called / among)}% ({lower}{NONE}{upper})"


def rates(study: Analysis, title: str = "Response rates") -> Table:
    """Make the table of response rates."""
    table = study.rates
    declared = study.rows.groupby(keys_of(table, study.design), observed=True)[
        "known_negative"
    ].any()
    marks = np.where(declared, "\u2020", "")
    text = list(map(rate_text, table["responders"], table["subjects"], marks))
    note = (
        f"Responders by {RULE_NAMES[str(study.plan.rule)]} / subjects analysed, and their "
        "percentage with Wilson's 95% interval, which takes the calls as given."
    ) + (
        " \u2020 These include known negatives, called as if they were undeclared."
        if declared.any()
        else ""
    )
    return _by_arm(study, title, table, text, note)


def rates_as_text(study: Analysis) -> str:
    """Write the table of response rates for a console."""
    cells = rates(study).cells.map(lambda x: x.replace("\n", " = "))
    heading = f"Response rates by {RULE_NAMES[str(study.plan.rule)]}, with 95% intervals"
    return f"{heading}\n{cells.to_string(index=False, max_rows=60)}"


def boosts(study: Analysis) -> Table:
    """Make the table of responses over baseline."""
    table, plan = study.rates.query("with_baseline > 0"), study.plan
    note = (
        f"Subjects whose true net response is more than {plan.boost_fold:g} times their own at "
        f"{label_text(study.design.baseline)}, by the model at an FDR of {plan.fdr:g} / subjects "
        "analysed at both visits, and their percentage with Wilson's 95% interval."
    )
    text = list(map(rate_text, table["boosted"], table["with_baseline"]))
    return _by_arm(study, "Responses over baseline", table, text, note)


def magnitudes(study: Analysis) -> Table:
    """Make the table of net responses."""
    table = study.magnitudes.query("subjects > 0")
    text = [
        f"n = {x.subjects}\n{net_text(x.median)} [{net_text(x.min)}, {net_text(x.max)}]\n"
        f"{net_text(x.mean)} ({net_text(x.sd)})"
        for x in table.itertuples()
    ]
    names = {
        "magnitude": "all",
        "magnitude of responders": "responders",
        "change": "change from baseline",
    }
    table = table.assign(measure=table["measure"].cat.rename_categories(names))
    note = (
        "The number of subjects, the median [least, greatest], and the mean (SD) of the observed "
        f"net response. That is {study.net_words}, unless the line is for a score or a breadth."
    )
    return _by_arm(study, "Magnitudes", table, text, note, "measure")


def _by_measure(
    study: Analysis, table: pd.DataFrame, keys: list[Any]
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Split a table of comparisons, which has its measures in turn, into sorted parts."""
    count = max(table["measure"].nunique(), 3)
    order = table.iloc[::count].sort_values([*keys, "reference"], kind="stable").index
    parts = [table.loc[order + k] for k in range(count)]
    labels = places(parts[0], keys)
    if "arm" in keys:
        labels["Arm"] = [_arm(study, x) for x in parts[0]["arm"]]
    return labels, parts


def _p_values(part: pd.DataFrame, heading: str) -> pd.Series:
    return part["p_value"].map(p_value).astype(object).rename(f"{heading}\np")


def intervals(part: pd.DataFrame, heading: str, write: Any) -> pd.Series:
    """Write each difference above its interval."""
    text = [
        NONE
        if np.isnan(x.difference)
        else write(x.difference)
        + (f"\n({write(x.lower)} to {write(x.upper)})" if not np.isnan(x.lower) else "")
        for x in part.itertuples()
    ]
    return pd.Series(text, dtype=object, name=f"{heading}\nDifference")


def differences_note(study: Analysis) -> str:
    """Say how the arms are compared."""
    return (
        "A difference is the arm less the reference, with the 95% interval that goes with its "
        f"test. Rates have {study.plan.rate_test.capitalize()}'s exact test. For magnitudes "
        "the difference is the Hodges-Lehmann shift, with Wilcoxon's rank-sum test. All tests are "
        "two-sided."
    )


def between_arms(study: Analysis, title: str = "Comparisons between arms") -> Table:
    """Make the table of differences between arms."""
    table = study.between_arms
    labels, parts = _by_measure(study, table, [*_lines(study, table), "arm"])
    labels["Reference"] = [_arm(study, x) for x in parts[0]["reference"]]
    columns = [intervals(parts[0], "Rate, %", percent), _p_values(parts[0], "Rate")]
    further = [
        ("Magnitude", "", net_text),
        ("In responders", "", net_text),
        ("Boost", ", %", percent),
    ]
    for part, (heading, unit, write) in zip(parts[1:], further, strict=False):
        if part["difference"].notna().any():
            columns += [intervals(part, heading + unit, write), _p_values(part, heading)]
    note = f"{differences_note(study)} {_NO_TEST}"
    return _table(title, labels, columns, note)


def between_visits(study: Analysis) -> Table:
    """Make the table of changes from the baseline visit, or else from the first."""
    design = study.design
    first = design.levels("visit")[0] if design.baseline is None else design.baseline
    table = study.between_visits[study.between_visits["reference"] == first]
    labels, parts = _by_measure(study, table, [*keys_of(table, design, "visit"), "visit"])
    columns = [parts[0]["subjects"].astype(str).rename("Pairs")]
    for part, heading in zip(parts, ("Rate", "Magnitude", "In responders"), strict=True):
        write, unit = (percent, ", %") if heading == "Rate" else (net_text, "")
        changes = part["difference"].map(write).astype(object).rename(f"{heading}{unit}\nChange")
        if part["difference"].notna().any():
            columns += [changes, _p_values(part, heading)]
    note = (
        f"Each visit less {label_text(first)}, in the subjects who have both. Rates are compared "
        "by the exact McNemar test. For magnitudes the change is the median, with Wilcoxon's "
        "signed-rank "
        f"test, and a responder is one at both visits. All tests are two-sided. {_NO_TEST}"
    )
    return _table("Comparisons between visits", labels, columns, note)


def breadth(study: Analysis) -> Table:
    """Make the table of the numbers of antigens called."""
    groups = study.breadth.groupby(keys_of(study.breadth, study.design), observed=True)["breadth"]
    table = groups.agg(["median", "min", "max"]).reset_index()
    text = [f"{x.median:g} [{x.min}, {x.max}]" for x in table.itertuples()]
    note = (
        "The median [least, greatest] number of antigens to which a subject is called a responder."
    )
    return _by_arm(study, "Breadth", table, text, note)


def agreement(study: Analysis) -> Table:
    """Make the table of two rules side by side."""
    table, rules = study.agreement, [str(study.plan.rule), str(study.plan.beside)]
    headings = {
        "both": "Called by\nBoth",
        **{f"{x}_only": f"Called by\n{x.capitalize()} only" for x in rules},
    }
    headings["neither"] = "Called by\nNeither"
    for where, words in {
        "in_placebo": "In the reference arm",
        "at_baseline": "At baseline",
    }.items():
        headings |= {f"{x}_{where}": f"{words}\n{x.capitalize()}" for x in rules}
    columns = [table[x].astype(str).rename(name) for x, name in headings.items() if x in table]
    columns.insert(4, table["agreement"].map(percent).astype(object).rename("Agreement, %"))
    note = "All visits and arms are counted together, except where a column says otherwise."
    title = f"Agreement of {' and '.join(map(RULE_NAMES.__getitem__, rules))}"
    return _table(title, places(table, _lines(study, table)), columns, note)


def accounting(study: Analysis) -> list[Table]:
    """Make the table of subjects, and that of the wells which the exclusions found."""
    table, strata = study.accounting, study.design.strata
    subjects, wells = table[table["entry"] == "subjects"], table[table["entry"] != "subjects"]
    labels = places(subjects, [*strata, "arm", "visit"])
    if "arm" in subjects:
        labels["Arm"] = [_arm(study, x) for x in subjects["arm"]]
    columns = [
        subjects[x].astype(str).rename(x.capitalize()) for x in ("expected", "received", "analysed")
    ]
    note = (
        "Every subject in the table is expected at every visit. A sample is received if it has any "
        "row, and analysed if some stimulated well and its control are left after the exclusions."
    )
    found = [_table("Subjects expected and analysed", labels, columns, note)]
    if study.exclusions or len(wells):
        labels = places(wells, ["entry", "subject", "visit", "antigen", "well", "parent", "reason"])
        note = "An excluded well enters no fit and no table. A flagged one stays in both."
        note = note if len(wells) else "The rules of exclusion found no well."
        labels = labels.rename(columns={"entry": "Action"}) if len(wells) else pd.DataFrame()
        found.append(_table("Wells excluded or flagged", labels, [], note))
    return found
