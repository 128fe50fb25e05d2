"""The fit of a mixed model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from ppl_mix.errors import InputError
from ppl_mix.mixed import bootstrap, components, means, prediction, printing
from ppl_mix.mixed.stored import coding_of
from ppl_mix.mixed.uncertainty import Uncertainty
from ppl_mix.results.effects import effects_table
from ppl_mix.results.fit import Fit


class MixedFit(Fit):
    """The fit of a :class:`MixedModel`, which adds group effects and predictions to :class:`Fit`.

    Printing it gives a summary like that of lme4. With one covariance matrix, the estimates are
    ``beta``, ``Sigma`` and the family's ``sigma`` or ``theta``. With several, each matrix is named
    after its grouping, as in ``Sigma_plate``. Repeated measures have the residuals' ``Sigma``, or
    ``sigma`` and ``rho``. For ``"ml"`` and ``"reml"``, `summary` also has each
    fixed effect's ``df`` (Satterthwaite's, or infinite outside the Gaussian family) and two-sided
    ``p_value``, and ``datasets["covariance"]`` has their covariance matrix.

    Examples
    --------
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
    >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
    >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "em")
    >>> type(fit).__name__, round(fit.log_likelihood, 1)
    ('MixedFit', -5.4)
    """

    family_name = "mixed"

    def __repr__(self) -> str:
        return printing.describe(self)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self)

    def marginal_means(
        self,
        factors: str | Sequence[str],
        *,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Estimate the mean at each level of some factors, as R's emmeans does.

        The fixed part of the model is averaged over all combinations of the other factors' levels,
        with equal weights, and with each covariate at its mean over the fit's rows. A nested factor
        is averaged over the levels that occur within each outer one.

        Parameters
        ----------
        factors : str or list of str
            Columns that the fixed terms read. A covariate with few values may be among them.
        at : dict, optional
            Other values for some columns, such as ``{"age": [30, 60]}``.
        scale : {"response", "link"}
            The average is taken on the scale of the link, and by default transformed back. It is
            then the mean of a group whose random effects are zero. A logarithm or a square root
            that the formula takes of a Gaussian outcome is undone too, so that ``log(y)`` gives
            geometric means.

        Returns
        -------
        pandas.DataFrame
            The factors, the ``estimate`` with its ``se`` and ``df``, and a 95% interval from
            ``lower`` to ``upper``. A sampler's fit gives these from its draws, and no ``df``. A
            mean that reaches a combination of levels without data is NaN, with a warning.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "dose": ["0", "1", "2"] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ dose + (1 | g)", data), "reml")
        >>> fit.marginal_means("dose")[["dose", "estimate", "se"]].round(2)
          dose  estimate    se
        0    0      1.73  1.17
        1    1      3.60  1.17
        2    2      5.70  1.17
        """
        return means.marginal_means(self._uncertainty, factors, at, scale)

    def contrasts(
        self,
        factors: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Compare the marginal means of a factor's levels.

        Parameters
        ----------
        factors : str or list of str
            The column whose levels are compared, or several whose combinations are.
        by : str or list of str, optional
            Columns within whose levels the comparisons are made, and the p-values adjusted.
        reference : optional
            The level with which each other one is compared. By default all pairs are.
        at : dict, optional
            As in :meth:`marginal_means`.
        scale : {"response", "link", "difference"}
            Under the log and logit links and for ``log(y)``, "response" gives ratios and odds
            ratios, and otherwise the differences of the means. "difference" always gives those.
            "link" gives differences on the scale of the linear predictor.
        adjust : {"tukey", "holm", "none"}, optional
            The adjustment of the p-values. By default Tukey's for all pairs, and else Holm's.

        Returns
        -------
        pandas.DataFrame
            The columns of `by`, the ``contrast``, and the columns of :meth:`marginal_means`. The
            intervals are not adjusted. A fit by maximum likelihood or REML adds the ``p_value``.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "dose": ["0", "1", "2"] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ dose + (1 | g)", data), "reml")
        >>> fit.contrasts("dose", reference="0")[["contrast", "estimate", "df"]].round(2)
          contrast  estimate   df
        0    1 - 0      1.87  4.0
        1    2 - 0      3.97  4.0
        """
        return means.contrasts(self._uncertainty, factors, by, reference, at, scale, adjust)

    def bootstrap(
        self,
        statistic: Callable[["MixedFit"], Any] | None = None,
        *,
        replicates: int = 1000,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate new groups and outcomes at the estimates, and fit each such table again.

        Parameters
        ----------
        statistic : callable, optional
            Takes a fit, and returns a number or a Series. By default it gives all the estimates.
        replicates : int
            How many tables to simulate.
        seed : int, optional
            The same seed gives the same result.

        Returns
        -------
        pandas.DataFrame
            A row for each replicate, so that ``.quantile([0.025, 0.975])`` gives intervals. One
            that could not be fitted is NaN, with a warning.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "dose": ["0", "1", "2"] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ dose + (1 | g)", data), "reml")
        >>> fit.bootstrap(replicates=20, seed=1).shape
        (20, 5)
        """
        return bootstrap.bootstrap(self, statistic, replicates, seed)

    def variance_components(self, *, intervals: bool = False) -> pd.DataFrame:
        """Tabulate the variances and correlations of the random effects, like lme4's ``VarCorr``.

        Parameters
        ----------
        intervals : bool
            Whether to add a 95% interval for each standard deviation and correlation. For ``"ml"``
            and ``"reml"`` it comes from the profile of the criterion that was maximised, which
            takes several times as long as the fit. For a sampler it comes from the draws.

        Returns
        -------
        pandas.DataFrame
            A row for each ``group`` and ``effect``, with its ``variance`` and ``sd``, and a last
            row for the ``Residual`` of a Gaussian model. A pair of correlated effects has a row
            that names the other in ``effect2``, with their covariance under ``variance`` and their
            ``correlation``. Any intervals are from ``lower`` to ``upper``.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "reml")
        >>> fit.variance_components(intervals=True)[["group", "sd", "lower", "upper"]].round(2)
              group    sd  lower  upper
        0         g  2.02   0.96   8.46
        1  Residual  0.19   0.11   0.41
        """
        return components.variance_components(self, intervals)

    def group_effects(self) -> pd.DataFrame:
        """Estimate the random effects of each group.

        Returns
        -------
        pandas.DataFrame
            A row for each group and effect: ``estimate``, ``se``, and a normal 95% interval from
            ``lower`` to ``upper``. For ``"ml"`` and ``"reml"`` these are the conditional mode and
            standard deviation. A model with several covariance matrices has a first column,
            ``factor``, that names the grouping.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "em")
        >>> fit.group_effects()[["group", "effect", "estimate"]].round(1)
          group       effect  estimate
        0     a  (Intercept)      -0.6
        1     b  (Intercept)       2.2
        2     c  (Intercept)      -1.6
        """
        if not (blocks := coding_of(self).blocks):
            raise InputError("This model has no random term, and so no group effects.")
        summary = self.datasets["latent_summary"]
        if len(blocks) == 1:
            return effects_table(summary)
        tables = {block["name"]: effects_table(summary, block["suffix"]) for block in blocks}
        return pd.concat(tables, names=["factor", None]).reset_index(level=0).reset_index(drop=True)

    def fitted(self) -> pd.Series:
        """Give the fitted mean of each row that the model used, with its group effects.

        Returns
        -------
        pandas.Series
            With the index of those rows, or their positions in a table with a MultiIndex. For a
            binomial model the values are probabilities.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "reml")
        >>> fit.fitted().round(1).tolist()[:3]
        [1.1, 3.1, 5.1]
        """
        return self.predict().rename("fitted")

    def residuals(self, kind: str | None = None) -> pd.Series:
        """Give the residual of each row that the model used.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance"}, optional
            The observed less the fitted value, that divided by its standard deviation, or the
            signed root of the row's deviance. As in lme4, the default is ``"response"`` for a
            Gaussian model and ``"deviance"`` for any other.

        Returns
        -------
        pandas.Series
            With the index of those rows.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "reml")
        >>> fit.residuals().round(2).tolist()[:3]
        [0.01, -0.17, 0.15]
        """
        return prediction.residuals(self, kind)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        scale: str = "response",
        group_effects: bool | str | Sequence[str] = True,
        interval: str | None = None,
        weights: Any = None,
    ) -> Any:
        """Predict the outcome for new rows, at the estimates of the parameters.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The formula's columns. A group that the fit has not seen gets effects of zero, and so do
            all rows if the grouping column is left out. A row with a missing predictor gets NaN.
            By default the rows are those of the fit.
        scale : {"response", "link"}
            The mean of the outcome, such as a probability, or the linear predictor.
        group_effects : bool, str or list of str
            Whether to add the groups' own effects, or the grouping factors whose effects to add.
        interval : {"confidence", "prediction"}, optional
            Adds a 95% interval for the row's mean, or for a new outcome. The latter allows for the
            effects of any group that is new or left out. Under repeated measures it is for a new
            subject.
        weights : str or array-like, optional
            For a prediction interval, the new rows' weights or their numbers of trials.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of `data`. With an `interval` it is a DataFrame of ``estimate``,
            ``lower`` and ``upper``.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "em")
        >>> fit.predict(pd.DataFrame({"x": [3, 3], "g": ["b", "new"]})).round(1).tolist()
        [9.9, 7.6]
        """
        return prediction.predict(self._uncertainty, data, scale, group_effects, interval, weights)

    def posterior_predictive(self, *, seed: int | None = None, new_groups: bool = False) -> Any:
        """Simulate the outcome again for the same rows, and by default for the same groups.

        A fit by maximum likelihood holds the parameters at their estimates, and one by
        ``"ml"`` or ``"reml"`` holds the group effects at theirs too.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        new_groups : bool
            Whether to draw new random effects for each replicate.

        Returns
        -------
        ArviZ data
            The replicates are ``y`` in the group ``posterior_predictive``, beside
            ``observed_data``.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
        >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "em")
        >>> fit.posterior_predictive(seed=1).posterior_predictive["y"].dims
        ('chain', 'draw', 'row')
        """
        return prediction.replicate(self, seed, new_groups)
