"""The fit of a mixed model."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ppl_mix.mixed import components, prediction, printing
from ppl_mix.mixed.stored import coding_of
from ppl_mix.results.effects import effects_table
from ppl_mix.results.fit import Fit


class MixedFit(Fit):
    """The fit of a :class:`MixedModel`, which adds group effects and predictions to :class:`Fit`.

    Printing it gives a summary like that of lme4. With one covariance matrix, the estimates are
    ``beta``, ``Sigma`` and the family's ``sigma`` or ``theta``. With several, each matrix is named
    after its grouping, as in ``Sigma_plate``. For ``"ml"`` and ``"reml"``, `summary` also has each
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
        summary, blocks = self.datasets["latent_summary"], coding_of(self).blocks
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
    ) -> pd.Series:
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

        Returns
        -------
        pandas.Series
            With the index of `data`.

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
        return prediction.predict(self, data, scale, group_effects)

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate the outcome again for the same rows and the same groups.

        A fit by maximum likelihood holds the parameters at their estimates, and one by
        ``"ml"`` or ``"reml"`` holds the group effects at theirs too.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.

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
        return prediction.replicate(self, seed)
