"""Which subsets belong together: their random effects' covariance, one pair at a time."""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.data.cells import where
from ppl_mix.data.counts import check_counts, check_replicates, require_columns
from ppl_mix.errors import FitWarning, InputError
from ppl_mix.inference.fitting import fit
from ppl_mix.mixed.model import MixedModel

_FORMULA = "cbind(count, total - count) ~ subset * stimulated * arm + (0 + subset | subject)"
_POINTS = 5  # of the quadrature, for each effect


class PairwiseCovariance(NamedTuple):
    """The tables ``covariance`` and ``correlation``, labelled by subset."""

    covariance: pd.DataFrame
    correlation: pd.DataFrame

    @property
    def positive_definite(self) -> bool:
        """Whether the pairs' estimates make a covariance matrix together, which they need not."""
        return bool(np.linalg.eigvalsh(self.correlation)[0] > 0)


def pairwise_covariance(
    counts: pd.DataFrame,
    treatment: str = "vaccine",
    *,
    replicates: bool | str | Sequence[str] = False,
) -> PairwiseCovariance:
    """Estimate the covariance of the subsets' random effects without a mixture.

    Each pair of subsets gets a maximum-likelihood fit of ``~ stimulated * treatment``, with
    coefficients by subset and a bivariate random intercept. A subset's variance is its mean over
    the pairs.

    Parameters
    ----------
    counts : pandas.DataFrame
        A tidy table of counts with at least two subsets.
    treatment : str
        The column that holds the trial arm.
    replicates : bool, str or list of str
        As in :class:`ResponderModel`.

    Returns
    -------
    PairwiseCovariance
        A named pair of DataFrames, ``covariance`` and ``correlation``.

    Warns
    -----
    FitWarning
        If a pair's fit needs care, or the assembled matrix is not positive definite.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> found = ppl_mix.pairwise_covariance(counts, "vaccine")
    >>> list(found.correlation.columns), found.positive_definite
    (['CD154', 'IFNg'], True)
    """
    table = check_counts(counts)
    require_columns(table, [treatment])
    check_replicates(table, [treatment], replicates)
    if (missing := table[treatment].isna()).any():
        raise InputError(f"Column {treatment!r}, {where(table, missing)}: the value is missing.")
    names = list(table["subset"].unique())
    if len(names) < 2 or table[treatment].nunique() < 2:
        raise InputError(f"This needs at least two subsets, and two arms in {treatment!r}.")
    table = table.assign(arm=table[treatment].astype(str))
    variances, correlation = np.zeros(len(names)), np.eye(len(names))
    for a, b in itertools.combinations(range(len(names)), 2):
        pair = names[a], names[b]
        rows = table[table["subset"].isin(pair)].astype({"subset": object})
        model = MixedModel(_FORMULA, rows.astype({"subset": pd.CategoricalDtype(pair)}), "binomial")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            result = fit(model, "ml", points=_POINTS)
            if result.warnings:  # as where a variance is so large that it needs a finer rule
                result = fit(model, "ml")
        for message in result.warnings:
            warnings.warn(f"{pair[0]} with {pair[1]}: {message}", FitWarning, stacklevel=2)
        matrix = result.estimates["Sigma"].to_numpy()
        variances[[a, b]] += np.diag(matrix) / (len(names) - 1)
        correlation[a, b] = correlation[b, a] = matrix[0, 1] / np.sqrt(np.diag(matrix).prod())
    tables = correlation * np.sqrt(np.outer(variances, variances)), correlation
    found = PairwiseCovariance(*(pd.DataFrame(each, names, names) for each in tables))
    if not found.positive_definite:
        message = "The assembled matrix is not positive definite: read its entries pair by pair."
        warnings.warn(message, FitWarning, stacklevel=2)
    return found
