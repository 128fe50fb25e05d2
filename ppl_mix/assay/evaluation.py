"""Probabilities of response against known labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.assay.rule import Rule, q_values
from ppl_mix.data.cells import is_missing, refuse
from ppl_mix.data.counts import require_columns, zero_or_one
from ppl_mix.errors import InputError, check_fdr


class Roc(NamedTuple):
    """The ROC ``curve`` and the area under it, ``auc``."""

    curve: pd.DataFrame
    auc: float


def _paired(prob: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    if np.ndim(prob) != 1 or np.shape(prob) != np.shape(truth) or not len(prob):
        raise InputError("prob and truth must be two vectors of the same length.")
    score, label = (
        pd.to_numeric(pd.Series(x), errors="coerce").to_numpy(float) for x in (prob, truth)
    )
    if (faulty := np.isnan(score) | ~np.isin(label, (0, 1))).any():
        place = faulty.argmax()
        raise InputError(f"At position {place}, prob is not a number or truth is not 0 or 1.")
    return score, label.astype(bool)


def truth_of(
    counts: pd.DataFrame, name: str, keys: Sequence[Any] = ("subject", "subset")
) -> pd.Series:
    """Read a column of 0 and 1 as the label of the stimulated wells that agree in `keys`."""
    require_columns(counts, [name])
    rows = counts[counts["stimulated"] == 1]
    labels = zero_or_one(rows[name])
    refuse(rows[name], labels.isna() & ~is_missing(rows[name]), "{value} is neither 0 nor 1")
    pairs = labels.groupby([rows[key] for key in keys], observed=True)
    differs = pairs.transform("max") > labels
    refuse(rows[name], differs, "another well of this subject and subset has the other label")
    return pairs.max().rename("truth")


def roc(prob: Any, truth: Any) -> Roc:
    """Compute the receiver operating characteristic (ROC) curve of a score against known labels.

    Parameters
    ----------
    prob : array_like
        Probabilities of response, or any score that rises with them.
    truth : array_like
        1 for a true responder and 0 otherwise, in the same order.

    Returns
    -------
    Roc
        A named pair: ``curve``, with columns ``threshold``, ``false_positive_rate`` and
        ``true_positive_rate``, and ``auc``, in which a tie counts a half.

    Examples
    --------
    >>> import ppl_mix
    >>> ppl_mix.roc([0.9, 0.8, 0.3, 0.1], [1, 0, 1, 0]).auc
    0.75
    """
    score, label = _paired(prob, truth)
    if label.all() or not label.any():
        raise InputError("An ROC curve needs both 0 and 1 in truth.")
    levels, place = np.unique(-score, return_inverse=True)
    false, true = (np.r_[0.0, np.cumsum(np.bincount(place, x)) / x.sum()] for x in (~label, label))
    columns = {"false_positive_rate": false, "true_positive_rate": true}
    curve = pd.DataFrame({"threshold": np.r_[np.inf, -levels], **columns})
    return Roc(curve, float(np.trapezoid(true, false)))


def fdr_curve(prob: Any, truth: Any, levels: Sequence[float] | None = None) -> pd.DataFrame:
    """Compute the realised false discovery rate and the power at each nominal rate.

    Parameters
    ----------
    prob : pandas.DataFrame or array_like
        A fit's ``responders()``, whose calls are then made again at each rate. If only the
        probabilities are given, all are taken to be above their controls, with enough evidence.
    truth : array_like
        1 for a true responder and 0 otherwise, in the same order.
    levels : sequence of float, optional
        The nominal rates. By default 0.005 to 0.25, in steps of 0.005.

    Returns
    -------
    pandas.DataFrame
        Columns ``nominal``, ``realised``, ``power`` and the number of ``calls``.

    Examples
    --------
    >>> import ppl_mix
    >>> ppl_mix.fdr_curve([0.99, 0.95, 0.7, 0.1], [1, 1, 0, 0], levels=[0.05, 0.2]).round(2)
       nominal  realised  power  calls
    0     0.05      0.00    1.0      2
    1     0.20      0.33    1.0      3
    """
    table = prob if isinstance(prob, pd.DataFrame) else pd.DataFrame()
    score, label = _paired(table.get("prob", prob), truth)
    if score.min() < 0 or score.max() > 1:
        raise InputError("prob must hold probabilities, between 0 and 1.")
    nominal = np.arange(1, 51) / 200 if levels is None else np.atleast_1d(levels)
    for level in nominal:
        check_fdr(level)
    q, evidence = table.get("q_value", q_values(score)), table.get("evidence", np.inf)
    called = Rule().passes(nominal[:, None], np.asarray(q), score, np.asarray(evidence))
    calls, true = called.sum(axis=1), (called & label).sum(axis=1)
    rates = {"realised": (calls - true) / np.maximum(calls, 1), "power": true / max(label.sum(), 1)}
    return pd.DataFrame({"nominal": nominal, **rates, "calls": calls})
