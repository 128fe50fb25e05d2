"""The function `anova`, which each family that has such tests answers in its own way."""

import pandas as pd

from ppl_mix.errors import InputError
from ppl_mix.families import family_named
from ppl_mix.results.fit import Fit


def anova(smaller: Fit, larger: Fit | None = None, *others: Fit) -> pd.DataFrame:
    """Test the terms of one mixed model, or compare nested models by likelihood-ratio tests.

    Parameters
    ----------
    smaller, larger, *others : MixedFit or GraphFit
        One fit of a mixed model by maximum likelihood or REML, or several to the same rows. REML
        fits can be compared only if they have the same fixed terms. Or several fits of your own
        PyMC models to the same observations, where it is for you to know that they are nested.
        The fits are put in order of their numbers of parameters.

    Returns
    -------
    pandas.DataFrame
        For one fit, a type III test of each fixed term but the intercept: ``num_df``,
        Satterthwaite's ``den_df`` (infinite outside the Gaussian family), Wald's ``F`` and its
        ``p_value``. These do not depend on the contrasts. A factor that interacts with a covariate
        is tested where that covariate is zero.

        For several, a row for each fit, by its formula or the names of its parameters. It has
        ``parameters``, ``aic``, ``bic``, ``log_likelihood`` and ``deviance``, and the test against
        the row above: ``chi_squared``, ``df`` and ``p_value``.
        A variance of zero lies on the boundary of its range, so the p-value
        for adding a random term is conservative, by a factor of about two for a single variance.

    Raises
    ------
    InputError
        If the fits' criteria cannot be compared, or the fits differ in their number of classes.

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
    fits = [smaller, *others] if larger is None else [smaller, larger, *others]
    usable = all(
        isinstance(x, Fit) and type(x) is type(smaller) and x.aic is not None for x in fits
    )
    if len({x.family_name for x in fits if isinstance(x, Fit)} & {"mixed", "mixed.classes"}) > 1:
        raise InputError(
            "The likelihood ratio of models with and without classes is not chi-squared. Use "
            "ppl_mix.choose_classes, which has the BIC and a bootstrap test."
        )
    if not usable:
        raise InputError(
            "anova takes fits of a MixedModel by 'ml', by 'reml' or by EM, or else such fits of "
            "your own PyMC models."
        )
    return family_named(smaller.family_name).anova(
        sorted(fits, key=lambda fit: fit.info["parameters"])
    )
