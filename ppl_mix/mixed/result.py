"""The fit of a mixed model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from ppl_mix.data.packing import labelled
from ppl_mix.errors import InputError
from ppl_mix.mixed.prediction import describe_coding, predict
from ppl_mix.results.effects import effects_table
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws, predictive_data, thinned


class MixedFit(Fit):
    """The fit of a :class:`MixedModel`, which adds group effects and predictions to :class:`Fit`.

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

    def group_effects(self) -> pd.DataFrame:
        """Estimate the random effects of each group.

        Returns
        -------
        pandas.DataFrame
            A row for each group and effect: ``estimate``, ``se``, and a normal 95% interval from
            ``lower`` to ``upper``.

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
        return effects_table(self.datasets["latent_summary"])

    def predict(self, data: pd.DataFrame, *, scale: str = "response") -> pd.Series:
        """Predict the outcome for new rows, at the estimates of the parameters.

        Parameters
        ----------
        data : pandas.DataFrame
            The formula's columns. A group that the fit has not seen gets effects of zero, and so do
            all rows if the grouping column is left out.
        scale : {"response", "link"}
            For a binomial model, probabilities or log odds.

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
        beta, effects = self.estimates["beta"].to_numpy(), self.datasets["latent_summary"]
        return predict(self.info["coding"], beta, effects["random_effect"], data, scale)

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate the outcome again for the same rows and the same groups.

        A fit by maximum likelihood holds the parameters at their estimates.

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
        if "design" not in self.datasets:
            raise InputError("This fit was saved without its rows, by release 0.1. Fit it again.")
        design, rng = self.datasets["design"], np.random.default_rng(seed)
        draws = parameter_draws(self.datasets, latent="u" not in self.datasets.get("posterior", ()))
        if "u" not in draws:
            raise InputError("The run ended before it kept a draw of the random effects.")
        draws = thinned(draws, design["z"].size)
        effects = draws["u"].to_numpy()[:, :, design["group_number"].to_numpy()]
        mean = design["offset"].to_numpy() + draws["beta"].to_numpy() @ design["x"].to_numpy().T
        mean += (effects * design["z"].to_numpy()).sum(axis=-1)
        if "total" in design:
            new = rng.binomial(design["total"].to_numpy().astype(np.int64), expit(mean))
        else:
            new = rng.normal(mean, draws["sigma"].to_numpy()[..., None])
        return predictive_data(draws, new, self.datasets["observed_data"]["y"])


def finish(fit: MixedFit, model: Any) -> None:
    """Add what prediction needs, and the rows' fitted values and Pearson residuals."""
    spec = model.spec
    data, estimates = spec.data, fit.estimates
    fit.info["coding"] = describe_coding(data.coding, data.totals is not None)
    effects = fit.datasets["latent_summary"]["random_effect"].to_numpy()[data.group]
    fitted = data.offset + data.x @ estimates["beta"].to_numpy() + (data.z * effects).sum(axis=1)
    with np.errstate(all="ignore"):
        if data.totals is None:
            residual = (data.y - fitted) / estimates["sigma"].item()
        else:
            fitted = expit(fitted)
            residual = (data.y - data.totals * fitted) / np.sqrt(
                data.totals * fitted * (1 - fitted)
            )
    rows = data.in_table_order
    design = {"group_number": data.group, "offset": data.offset, "x": data.x, "z": data.z}
    design |= {} if data.totals is None else {"total": data.totals}
    columns = {"x": ("term",), "z": ("effect",)}
    for group, arrays in [
        ("fitted", {"fitted": fitted, "residual": residual}),
        ("observed_data", {"y": data.y}),
        ("design", design),
    ]:
        variables = {k: (("row", *columns.get(k, ())), x[rows]) for k, x in arrays.items()}
        fit.datasets[group] = labelled(variables, spec.coords | {"row": data.row_labels.to_numpy()})
    if "u_standard" in (posterior := fit.datasets.get("posterior", xr.Dataset())):
        standard = posterior["u_standard"]
        posterior["u"] = standard.dims, standard.to_numpy() @ spec.z_map.T
