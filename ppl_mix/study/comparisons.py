"""Compare every two arms at a visit, and every two visits within an arm."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.arms import MISSING
from ppl_mix.study import differences, proportions
from ppl_mix.study.counts import DIGITS
from ppl_mix.study.design import Design
from ppl_mix.study.ranks import Shift, rank_sum, signed_rank
from ppl_mix.study.summaries import BOOST, MEASURES, keys_of

FEWEST = 3  # in a group, for a test to be made


def _parts(
    rows: pd.DataFrame, keys: list[Any], within: str
) -> Iterator[tuple[int, dict[int, Any]]]:
    """Yield each line's first row, with the places of its rows at each level of `within`."""
    levels, labels = rows[within].cat.codes.to_numpy(), rows[within].cat.categories
    line = rows.groupby(keys, observed=True).ngroup().to_numpy()
    order = np.argsort(line, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(line[order])) + 1) if len(rows) else []:
        present = [k for k in np.unique(levels[own]).tolist() if labels[k] != MISSING]
        yield own[0], {k: own[levels[own] == k] for k in present}


def _table(
    rows: pd.DataFrame, keys: list[Any], within: str, found: list[tuple], columns: list[str]
) -> pd.DataFrame:
    """Label results that begin with a row's place, two levels of `within` and a measure."""
    table = pd.DataFrame(found, columns=["place", within, "reference", "measure", *columns])
    for name in (within, "reference") if within in rows else ():
        table[name] = pd.Categorical.from_codes(table[name].astype(int), dtype=rows[within].dtype)
    labels = rows[keys].iloc[table.pop("place").astype(int)].reset_index(drop=True)
    return pd.concat([labels, table], axis=1)


def _with_ties(values: np.ndarray) -> np.ndarray:
    """Give one size to values that differ in size only by the rounding of the nets behind them."""
    sizes, place = np.unique(np.r_[0.0, np.abs(values)], return_inverse=True)
    is_new = np.diff(sizes, prepend=-1.0) > 100.0 * 0.1**DIGITS
    return np.sign(values) * sizes[is_new][np.cumsum(is_new) - 1][place[1:]]


def _of_rates(first: np.ndarray, second: np.ndarray, test: str) -> Shift:
    counts = int(first.sum()), len(first), int(second.sum()), len(second)
    if not len(first) or not len(second):
        return Shift(np.nan, np.nan, np.nan, np.nan)
    p = getattr(proportions, test)(*counts) if min(len(first), len(second)) >= FEWEST else np.nan
    return Shift(first.mean() - second.mean(), *differences.interval(*counts, test), p)


def _of_magnitudes(first: np.ndarray, second: np.ndarray) -> Shift:
    first, second = first[~np.isnan(first)], second[~np.isnan(second)]
    if min(len(first), len(second)) < FEWEST:
        return Shift(np.nan, np.nan, np.nan, np.nan)
    return rank_sum(*np.split(_with_ties(np.r_[first, second]), [len(first)]))


def between_arms(rows: pd.DataFrame, design: Design, rate_test: str) -> pd.DataFrame:
    """Subtract from each arm every arm before it. The reference arm is the first."""
    keys, found = keys_of(rows, design, "arm"), []
    called, net = rows["responder"].to_numpy(), rows["net"].to_numpy()
    for place, arms in _parts(rows, keys, "arm") if "arm" in rows else ():
        for reference, arm in combinations(arms, 2):
            both = arms[arm], arms[reference]
            results = (
                _of_rates(called[both[0]], called[both[1]], rate_test),
                _of_magnitudes(*(net[x] for x in both)),
                _of_magnitudes(*(net[x][called[x]] for x in both)),
            )
            measures = dict(zip(MEASURES, results, strict=True))
            if "boosted" in rows:
                boosts = [rows["boosted"].iloc[x].dropna().to_numpy(bool) for x in both]
                measures[BOOST] = _of_rates(boosts[0], boosts[1], rate_test)
            found += [(place, arm, reference, name, *x) for name, x in measures.items()]
    return _table(rows, keys, "arm", found, list(Shift._fields))


def _of_paired_rates(later: np.ndarray, earlier: np.ndarray) -> tuple[int, float, float]:
    gained, lost, pairs = int((later & ~earlier).sum()), int((earlier & ~later).sum()), len(later)
    p = proportions.mcnemar(gained, lost) if pairs >= FEWEST else np.nan
    return pairs, (gained - lost) / pairs if pairs else np.nan, p


def _of_changes(changes: np.ndarray) -> tuple[int, float, float]:
    changes = _with_ties(changes[~np.isnan(changes)])
    if len(changes) < FEWEST:
        return len(changes), np.nan, np.nan
    return len(changes), round(float(np.median(changes)), DIGITS), signed_rank(changes)


def between_visits(rows: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Subtract from each visit every earlier one, in the subjects who have both."""
    keys, found = keys_of(rows, design, "visit"), []
    called, net, subject = (rows[x].to_numpy() for x in ("responder", "net", "order"))
    for place, visits in _parts(rows, keys, "visit") if "visit" in rows else ():
        for reference, visit in combinations(visits, 2):
            _, *shared = np.intersect1d(
                subject[visits[visit]], subject[visits[reference]], True, True
            )
            later, earlier = visits[visit][shared[0]], visits[reference][shared[1]]
            changes = net[later] - net[earlier]
            results = (
                _of_paired_rates(called[later], called[earlier]),
                _of_changes(changes),
                _of_changes(changes[called[later] & called[earlier]]),
            )
            found += [
                (place, visit, reference, m, *x) for m, x in zip(MEASURES, results, strict=True)
            ]
    return _table(rows, keys, "visit", found, ["subjects", "difference", "p_value"])
