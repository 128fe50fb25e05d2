"""The fit of a mixed model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from ppl_mix.mixed.prediction import describe_coding, predict
from ppl_mix.results.effects import effects_table
from ppl_mix.results.fit import Fit


class MixedFit(Fit):
    """The fit of a :class:`MixedModel`."""

    family_name = "mixed"

    def complete(self, model: Any) -> None:
        """Add what prediction needs, and the rows' fitted values and Pearson residuals."""
        spec = model.spec
        data, estimates = spec.data, self.estimates
        self.info["coding"] = describe_coding(data.coding, data.totals is not None)
        effects = self.datasets["latent_summary"]["random_effect"].to_numpy()[data.group]
        fitted = (
            data.offset + data.x @ estimates["beta"].to_numpy() + (data.z * effects).sum(axis=1)
        )
        with np.errstate(all="ignore"):
            if data.totals is None:
                residual = (data.y - fitted) / estimates["sigma"].item()
            else:
                fitted = expit(fitted)
                residual = (data.y - data.totals * fitted) / np.sqrt(
                    data.totals * fitted * (1 - fitted)
                )
        self.datasets["fitted"] = xr.Dataset(
            {"fitted": ("row", fitted), "residual": ("row", residual)}
        )

    def group_effects(self) -> pd.DataFrame:
        """The random effect of each subject or group.

        Returns
        -------
        pandas.DataFrame
            A row for each group and effect: ``estimate``, ``se``, and a normal 95% interval from
            ``lower`` to ``upper``.
        """
        return effects_table(self.datasets["latent_summary"])

    def predict(self, data: pd.DataFrame, *, scale: str = "response") -> pd.Series:
        """A mixed model's prediction for new rows, at the estimates.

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
        """
        beta, effects = self.estimates["beta"].to_numpy(), self.datasets["latent_summary"]
        return predict(self.info["coding"], beta, effects["random_effect"], data, scale)
