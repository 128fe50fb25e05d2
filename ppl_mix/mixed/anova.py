"""Likelihood-ratio tests between nested mixed models."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ppl_mix.data.grouped import Grouped
from ppl_mix.errors import FitWarning, InputError
from ppl_mix.mixed.likelihood.estimates import integration_notes
from ppl_mix.mixed.likelihood.search import search
from ppl_mix.mixed.result import MixedFit
from ppl_mix.mixed.stored import coding_of, data_of


def _spans(larger: np.ndarray, smaller: np.ndarray) -> bool:
    """Whether one matrix's columns are combinations of another's."""
    basis = np.linalg.qr(larger)[0]
    left = np.linalg.norm(smaller - basis @ (basis.T @ smaller), axis=0)
    return bool((left <= 1e-8 * np.linalg.norm(smaller, axis=0)).all())


def _in_order(data: Grouped) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, the offset and the outcome, in the order of the table."""
    rows = data.in_table_order
    return data.x[rows], data.offset[rows, None], np.array(data.observed)[:, rows]


def _has_effects_of(larger: Grouped, smaller: Grouped) -> bool:
    """Whether each block of the smaller model has its groups and columns in the larger."""
    for block in smaller.blocks:
        group, columns = pd.factorize(block.group[smaller.in_table_order])[0], []
        for other in larger.blocks:
            if np.array_equal(pd.factorize(other.group[larger.in_table_order])[0], group):
                columns.append(other.z[larger.in_table_order])
        if not (columns and _spans(np.hstack(columns), block.z[smaller.in_table_order])):
            return False
    return True


def _check_pair(fits: tuple[MixedFit, MixedFit], data: tuple[Grouped, Grouped]) -> bool:
    """Refuse two fits whose criteria cannot be compared, and tell whether they are nested."""
    (x, offset, y), (x2, offset2, y2) = map(_in_order, data)
    outcome, other = (coding_of(fit).outcome for fit in fits)
    if y.shape != y2.shape:
        raise InputError(
            f"The fits have {y.shape[1]} and {y2.shape[1]} rows. Fit both to the same rows, which "
            "may mean dropping those with a missing value in a column that only one model uses."
        )
    if not np.array_equal(y, y2):
        raise InputError("The fits differ in their outcome, their weights or the order of rows.")
    if outcome.normal != other.normal:
        raise InputError("A Gaussian model's density cannot be compared with one for counts.")
    if (fits[0].method == "reml") != (fits[1].method == "reml"):
        raise InputError("A REML criterion cannot be compared with a likelihood. Fit all by 'ml'.")
    nested = _spans(x2, np.hstack([x, offset - offset2]))
    if fits[0].method == "reml":
        # The criterion depends on how the columns are coded, and not only on what they span.
        volumes = [np.log(np.abs(np.diag(np.linalg.qr(each, mode="r")))).sum() for each in (x, x2)]
        if not (nested and x.shape == x2.shape and abs(volumes[0] - volumes[1]) < 1e-6):
            raise InputError(
                "These REML fits differ in their fixed terms, so their criteria cannot be "
                "compared. Fit both by 'ml'."
            )
    alike = outcome == other or (outcome.name, other.name) == ("poisson", "negative_binomial")
    return nested and alike and _has_effects_of(data[1], data[0])


def _log_likelihoods(fits: list[MixedFit], data: list[Grouped]) -> np.ndarray:
    """The maxima, all by Laplace's method if any is, so that its error largely cancels."""
    values = np.array([fit.log_likelihood for fit in fits], float)
    laplace = np.array([fit.info.get("points") == 1 for fit in fits])
    for k in np.flatnonzero(~laplace) if laplace.any() else ():
        again = search(data[k], coding_of(fits[k]).outcome, False, 1)
        values[k] = -again.state.value
        warnings.warn(
            f"{fits[k].info['coding']['formula']!r} was fitted again with the Laplace "
            "approximation, which another of the fits uses, so that the two can be compared."
            + "".join(f" {note}" for note in integration_notes(again)),
            FitWarning,
            stacklevel=3,
        )
    return values


def anova(smaller: MixedFit, larger: MixedFit, *others: MixedFit) -> pd.DataFrame:
    """Compare nested mixed models by likelihood-ratio tests.

    Parameters
    ----------
    smaller, larger, *others : MixedFit
        Fits to the same rows by maximum likelihood. REML fits can be compared only if they have
        the same fixed terms. The fits are put in order of their numbers of parameters.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, indexed by its formula: ``parameters``, ``aic``, ``bic``,
        ``log_likelihood`` and ``deviance``, and the test against the row above: ``chi_squared``,
        ``df`` and ``p_value``. A variance of zero lies on the boundary of its range, so the p-value
        for adding a random term is conservative, by a factor of about two for a single variance.

    Raises
    ------
    InputError
        If the fits' criteria cannot be compared.

    Warns
    -----
    FitWarning
        If two fits do not appear to be nested, or one did not converge.

    Examples
    --------
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
    >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
    >>> flat = ppl_mix.fit(ppl_mix.MixedModel("y ~ 1 + (1 | g)", data), "ml")
    >>> sloped = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "ml")
    >>> ppl_mix.anova(flat, sloped)[["parameters", "chi_squared", "df"]].round(1)
                     parameters  chi_squared   df
    model
    y ~ 1 + (1 | g)           3          NaN  NaN
    y ~ x + (1 | g)           4         29.4  1.0
    """
    if not all(isinstance(x, MixedFit) and x.aic is not None for x in (smaller, larger, *others)):
        raise InputError("anova compares fits of a MixedModel by 'ml', by 'reml' or by EM.")
    fits = sorted((smaller, larger, *others), key=lambda fit: fit.info["parameters"])
    data, names = [data_of(fit) for fit in fits], [fit.info["coding"]["formula"] for fit in fits]
    nested = [_check_pair(*pair) for pair in zip(pairwise(fits), pairwise(data), strict=True)]
    doubts = [
        f"The fit of {x!r} did not converge."
        for x, fit in zip(names, fits, strict=True)
        if not fit.converged
    ]
    doubts += [
        f"{a!r} does not appear to be nested in {b!r}. Unless it is, the p-value means nothing, "
        "and the models should be compared by AIC."
        for (a, b), sound in zip(pairwise(names), nested, strict=True)
        if not sound
    ]
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    values, counts = _log_likelihoods(fits, data), np.array([x.info["parameters"] for x in fits])
    statistic, df = (
        np.maximum(2.0 * np.diff(values, prepend=np.nan), 0.0),
        np.diff(counts, prepend=np.nan),
    )
    columns = {
        "parameters": counts,
        "aic": 2.0 * (counts - values),
        "bic": np.log(data[0].rows) * counts - 2.0 * values,
        "log_likelihood": values,
        "deviance": -2.0 * values,
        "chi_squared": statistic,
        "df": df,
        "p_value": chdtrc(np.where(df > 0, df, np.nan), statistic),
    }
    return pd.DataFrame(columns, pd.Index(names, name="model"))
