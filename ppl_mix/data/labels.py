"""What a column means, however it is stored: numbers, dates, or the labels of a factor."""

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import InputError

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_DATES, _DURATIONS = ("date", "datetime", "datetime64"), ("timedelta", "timedelta64")
_DAY = pd.Timedelta(days=1)


def listed(value: Any) -> list[Any]:
    """Return None as no labels, and a single label as a list of one."""
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


def is_quantity(column: pd.Series) -> bool:
    """Tell whether a column holds numbers, dates or durations, as opposed to labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return pd.api.types.infer_dtype(column) in (*_NUMBERS, *_DATES, *_DURATIONS)


def as_numbers(column: pd.Series) -> pd.Series:
    """Convert a column to floats. A date is the days since 1970, as in R, and text is NaN."""
    if column.dtype.kind in "fiub" and isinstance(column.dtype, np.dtype):
        return column.astype(float)
    kind = pd.api.types.infer_dtype(column)
    if kind in _DATES:
        return (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")) / _DAY
    if kind in _DURATIONS:
        return pd.to_timedelta(column) / _DAY
    return pd.to_numeric(column, errors="coerce").astype(float)


def as_factor(column: pd.Series) -> pd.Categorical:
    """A column as a factor: in its own level order if it has one, else sorted as R sorts."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    codes, levels = pd.factorize(column)
    if pd.api.types.is_numeric_dtype(column) or is_quantity(column):
        order = np.asarray(levels.argsort())
    else:
        keys = [(text.lower(), text.swapcase()) for text in map(str, levels.tolist())]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), np.intp)
    ranks = np.append(np.argsort(order), -1)
    return pd.Categorical.from_codes(ranks[codes], levels[order].infer_objects(), validate=False)


def label_text(label: object) -> str:
    """Write a label as R does, so that 3.0 is ``3`` and a date has no time of day."""
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    if isinstance(label, float | np.floating):
        return str(int(label)) if label.is_integer() else f"{label:.15g}"
    return str(label)


def group_name(by: Sequence[str], key: tuple) -> str:
    """Write a group in words, such as ``antigen=Env, parent=CD4``."""
    return ", ".join(f"{column}={value}" for column, value in zip(by, key, strict=True))


def _loosely(label: object) -> str:
    """A spelling that a label keeps when its column changes type, as from 308 to "308.0"."""
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral) and label % 1:
        return f"{float(label):.7g}"  # single precision has no more digits
    text = re.sub(r"(?<![^:])0+(?=\d+(?![^:]))|(?<=\d)\.0(?![^:])| 00:00:00", "", label_text(label))
    return re.sub(r"(?i)(?<![^:])(true|false)(?![^:])", lambda x: str(int(len(x[1]) == 4)), text)


def match_labels(column: pd.Series, known: Sequence[object]) -> np.ndarray:
    """Find each row's label among the `known` ones, whatever its type. -1 marks one not found."""
    codes, labels = pd.factorize(column)
    exact = {label_text(label): k for k, label in enumerate(known)}
    found = np.array([exact.get(label_text(label), -1) for label in labels.tolist()] + [-1])
    if len(missed := np.flatnonzero(found[:-1] < 0)):
        loose = {_loosely(label): k for k, label in enumerate(known)}
        found[missed] = [loose.get(_loosely(label), -1) for label in labels[missed].tolist()]
        # Two spellings in text are two labels, as they are in a fit.
        for k in missed[found[missed] >= 0]:
            if isinstance(labels[k], str) and isinstance(other := known[found[k]], str):
                found[k] = found[k] if ":" in other else -1
    return found[codes]


def interaction(columns: Sequence[pd.Series]) -> pd.Series:
    """Join several columns' labels with colons. A row that lacks one of them is missing."""
    if len(columns) == 1:
        return columns[0]
    parts = [pd.factorize(column) for column in columns]
    joint = np.zeros(len(columns[0]), np.int64)
    for codes, labels in parts:
        joint = pd.factorize(joint * (len(labels) + 1) + codes + 1)[0]
    first = np.unique(joint, return_index=True)[1]
    texts = [
        np.array([*map(str if labels.dtype == bool else label_text, labels.tolist()), None], object)
        for _, labels in parts
    ]
    texts = [each[codes[first]] for each, (codes, _) in zip(texts, parts, strict=True)]
    joined = [None if None in row else ":".join(row) for row in zip(*texts, strict=True)]
    named = pd.Index([each for each in joined if each is not None])
    if named.has_duplicates:
        raise InputError(
            f"Different groups would share the label {named[named.duplicated()][0]!r}. Take the "
            "colons out of the labels, and give each column one type."
        )
    return pd.Series(np.array(joined, object)[joint], columns[0].index, object)
