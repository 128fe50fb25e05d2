"""The tables that describe each arm: rates, magnitudes, breadth, and the agreement of two rules."""

from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.intervals import wilson
from ppl_mix.study.design import Design

MEASURES = "rate", "magnitude", "magnitude of responders"
BOOST = "boost"  # the further measure of a study that has calls of a boost


def keys_of(rows: pd.DataFrame, design: Design, *without: str) -> list[Any]:
    """Name the columns that make one line of a table, of those that the study has."""
    keys = [*design.strata, "visit", "antigen", "parent", "endpoint", "arm"]
    return [name for name in keys if name in rows and name not in without]


def rates(rows: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Count the responders, with Wilson's intervals. Count any who are boosted too."""
    groups = rows.groupby(keys_of(rows, design), observed=True)
    table = groups["responder"].agg(subjects="size", responders="sum", estimate="mean")
    table["lower"], table["upper"] = wilson(table["responders"], table["subjects"])
    if "boosted" in rows:
        table["with_baseline"] = groups["boosted"].count()
        table["boosted"] = groups["boosted"].sum().astype(np.int64)
        among = table["with_baseline"].where(table["with_baseline"] > 0)
        table["boost_estimate"] = table["boosted"] / among
        table["boost_lower"], table["boost_upper"] = wilson(table["boosted"], among)
    return table.reset_index()


def magnitudes(rows: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Summarise the observed net responses of all, of the responders, and their changes."""
    keys, values = keys_of(rows, design), {"magnitude": rows["net"]}
    values["magnitude of responders"] = rows["net"].where(rows["responder"])
    values |= {"change": rows["change"]} if "change" in rows else {}
    columns = {"subjects": "count", "median": "median", "min": "min", "max": "max"}
    parts = [
        x.groupby([rows[key] for key in keys], observed=True).agg(**columns, mean="mean", sd="std")
        for x in values.values()
    ]
    table = pd.concat(
        parts, keys=pd.CategoricalIndex(values, values), names=["measure"]
    ).reset_index()
    table["measure"] = pd.Categorical(table["measure"], list(values))
    table = table[(table["subjects"] > 0) | (table["measure"] != "change")]
    return table.sort_values([*keys, "measure"], ignore_index=True)[[*keys, "measure", *parts[0]]]


def breadth(rows: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Count the antigens that each sample was tested with, and those that are called."""
    keys = ["order", "subject", *keys_of(rows, design, "antigen")]
    groups = rows[~rows["is_group"]].groupby(keys, observed=True, sort=False)["responder"]
    return groups.agg(antigens="size", breadth="sum").reset_index().drop(columns="order")


def _out_of(called: pd.Series, among: pd.Series) -> pd.Series:
    return called.astype(str) + " / " + among.astype(str)


def agreement(rows: pd.DataFrame, design: Design, rule: str, other: str) -> pd.DataFrame:
    """Cross the calls of two rules, and count each rule's calls where few should respond."""
    rows = rows.dropna(subset="prob") if "model" in (rule, other) else rows
    first, second = rows[rule], rows[other]
    flags = {"tests": first | ~first, "both": first & second, f"{rule}_only": first & ~second}
    flags |= {f"{other}_only": ~first & second, "neither": ~first & ~second}
    keys = [rows[key] for key in keys_of(rows, design, "visit", "arm")]
    table = pd.DataFrame(flags).groupby(keys, observed=True).sum()
    table["agreement"] = (table["both"] + table["neither"]) / table["tests"]
    quiet = {"in_placebo": ("arm", design.placebo), "at_baseline": ("visit", design.baseline)}
    for where, (column, label) in quiet.items():
        for name in (rule, other) if label is not None else ():
            own = rows[column] == label
            called, among = (x.groupby(keys, observed=True).sum() for x in (rows[name] & own, own))
            table[f"{name}_{where}"] = _out_of(called, among)
    return table.reset_index()
