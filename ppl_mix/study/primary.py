"""The comparisons that the plan declares to be primary, with Holm's adjustment in each family."""

from typing import Any

import pandas as pd

from ppl_mix.assay.arms import MISSING
from ppl_mix.assay.calls import holm
from ppl_mix.errors import InputError, check_known, listing
from ppl_mix.study.design import Design, named, only_one
from ppl_mix.study.summaries import BOOST, MEASURES, keys_of


def _lines(entry: dict[str, Any], rows: pd.DataFrame, design: Design) -> pd.DataFrame:
    """List the lines of the tables that one entry of the plan names."""
    keys = keys_of(rows, design, "arm")
    settings = [*keys, "measure", "family"]
    check_known(entry, settings, "A primary endpoint of this study has no setting")
    if "visit" in keys and "visit" not in entry:
        only_one(None, design.levels("visit"), "A primary endpoint's visit")
    lines = rows[keys].drop_duplicates()
    wanted = {x: named(entry[x], list(rows[x].cat.categories), x) for x in keys if x in entry}
    for key, labels in wanted.items():
        lines = lines[lines[key].isin(labels)]
    if lines.empty or any(lines[key].nunique() < len(labels) for key, labels in wanted.items()):
        raise InputError(f"No sample was analysed for all or part of the primary endpoint {entry}.")
    measures = [*MEASURES, *([BOOST] if "boosted" in rows else [])]
    if (measure := entry.get("measure", "rate")) not in measures:
        raise InputError(
            f"The measure of a primary endpoint is one of {listing(measures)}, not {measure!r}. A "
            "boost needs a baseline_visit and a fit."
        )
    return lines.sort_values(keys).assign(measure=measure, family=str(entry.get("family", "")))


def primary_lines(entries: list[dict], rows: pd.DataFrame, design: Design) -> pd.DataFrame:
    """List those lines for all entries, each with its measure and its family."""
    if not entries:
        return rows[keys_of(rows, design, "arm")][:0].assign(measure="", family="")
    return pd.concat([_lines(x, rows, design) for x in entries]).drop_duplicates(ignore_index=True)


def primary_tests(lines: pd.DataFrame, between_arms: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Compare each arm with the reference. A test that could not be made counts in its family."""
    if len(arms := design.levels("arm")) < 2 or lines.empty:
        return lines[:0]
    others = [x for x in arms[1:] if x != MISSING]
    pairs = pd.DataFrame({"arm": others, "reference": arms[0]}).astype(design.samples["arm"].dtype)
    table = lines.merge(pairs, how="cross").merge(between_arms, how="left")
    adjusted = holm(table["p_value"].fillna(1.0), table["family"])
    return table.assign(holm_p=adjusted.where(table["p_value"].notna()))
