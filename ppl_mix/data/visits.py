"""Put the labels of visits in the order of time, as far as they tell it."""

import re
from typing import Any

import pandas as pd

from ppl_mix.data.cells import to_numbers
from ppl_mix.data.dates import readings
from ppl_mix.data.labels import as_factor, is_quantity

_BEFORE = re.compile(r"(?i)screen|base|enrol|^bl$|^pre\W?(vac|dos|imm|treat|prim|$)")
_AFTER = re.compile(r"(?i)follow|final|exit|end of|^eo[st]$")
_NUMBER = re.compile(r"(?:(?<![^\s_])-|(?<=^[DdWwMm])-)?\d+(?:\.\d+)?")
_SCREENING, _BASELINE, _FIRST, _OTHERS, _LAST = range(5)
_DAYS = {"h|hrs?|hours?": 1 / 24, "d|days?": 1.0, "w|wks?|weeks?": 7.0}
_DAYS |= {"m|mos?|months?": 365.25 / 12, "y|yrs?|years?": 365.25}


def _days(label: str) -> float | None:
    """Read a visit such as "Week 2" or "6 months" as a number of days."""
    for words, days in _DAYS.items():
        if len(numbers := _NUMBER.findall(label)) == 1 and re.search(
            rf"(?i)(?<![a-z])({words})(?![a-z])", label
        ):
            return days * float(numbers[0])
    return None


def times_of(labels: list[Any]) -> list[float] | None:
    """Give each visit's time, if all are numbers, or all are such as "Week 2"."""
    if (numbers := to_numbers(pd.Series(map(str, labels), dtype=object))).notna().all():
        return list(numbers)
    days = [found for label in labels if (found := _days(str(label))) is not None]
    return days if len(days) == len(labels) else None


def _place(label: str) -> tuple[str, tuple[float, ...]]:
    """Return the kind of a label, and its place among those of that kind."""
    if (days := _days(label)) is not None:
        return "time", (days,)
    words = re.sub(r"[\W_]+", "", _NUMBER.sub("", label)).casefold()
    return words.replace("visit", "v"), tuple(map(float, _NUMBER.findall(label)))


def _by_date(labels: list[Any]) -> list[Any] | None:
    """Order dates. If the day or the month could be first, both must give the same order."""
    texts = pd.Series(map(str, labels), dtype=object)
    if not (orders := {tuple(dates.argsort()) for dates in readings(texts)}):
        return None
    return [labels[k] for k in orders.pop()] if len(orders) == 1 else labels


def _stage(label: Any) -> int | None:
    """Place a visit that is named for its purpose: a screening, a baseline or a follow-up."""
    if _NUMBER.search(text := str(label)):
        return None
    if _BEFORE.search(text):
        return _SCREENING if "screen" in text.lower() else _BASELINE
    return _LAST if _AFTER.search(text) else None


def certain_order(labels: list[Any]) -> list[Any] | None:
    """Put visits in the order of time if their labels alone settle it, and else return None."""
    texts = pd.Series(map(str, labels), dtype=object)
    if (numbers := to_numbers(texts)).notna().all():
        return [labels[k] for k in numbers.argsort()]
    if orders := {tuple(dates.argsort()) for dates in readings(texts)}:
        return [labels[k] for k in orders.pop()] if len(orders) == 1 else None
    numbered = {x: _place(str(x)) for x in labels if _stage(x) is None}
    keys = {x: (_OTHERS, numbered[x][1]) if x in numbered else (_stage(x), ()) for x in labels}
    kinds, places = {x[0] for x in numbered.values()}, [x[1] for x in numbered.values()]
    # A baseline could come before or after a day that is negative.
    early = any(place < (0,) for place in places) and any(x[0] == _BASELINE for x in keys.values())
    if len(kinds) > 1 or not all(places) or early or len(set(keys.values())) < len(keys):
        return None
    return sorted(labels, key=keys.__getitem__)


def in_order_of_time(column: pd.Series, baseline: Any = None) -> list[Any]:
    """List the visits of a column. Where the labels do not settle their order, it is the column's.

    Labels of one kind, such as times or "Visit 2" and "Visit 10", are sorted among the places that
    they have. A screening comes first, and so does a `baseline` that has nothing to go by. A
    follow-up comes last.
    """
    if column.dtype == "category" or is_quantity(column):
        return list(as_factor(column).categories)
    labels = list(column.dropna().unique())
    if (numbers := to_numbers(pd.Series(labels, dtype=object))).notna().all():
        return [labels[k] for k in numbers.argsort()]
    if dates := _by_date(labels):
        return dates
    places = {label: _place(str(label)) for label in labels}
    kinds: dict[str, list[Any]] = {}
    for label in sorted(labels, key=lambda label: places[label][1]):
        kinds.setdefault(places[label][0], []).append(label)
    leading = kinds[places[baseline][0]] if baseline in places else []
    first = leading[: leading.index(baseline) + 1] if leading else []
    order = [kinds[places[label][0]].pop(0) for label in labels]

    def stage(label: Any) -> int:
        named = _stage(label)
        return named if named is not None else _FIRST if label in first else _OTHERS

    return sorted(order, key=stage)
