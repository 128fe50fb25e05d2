"""The result of every method."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from ppl_mix.errors import InputError
from ppl_mix.results import calls
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.results.prediction import predict

Z_95 = 1.959963984540054


@dataclass(repr=False, eq=False, kw_only=True)
class Fit:
    """What :func:`ppl_mix.fit` returns.

    Attributes
    ----------
    method : str
        The method that made it.
    converged : bool
        False if the run failed a check or was cut short. `warnings` then says why.
    warnings : list of str
        All that needs care in this result, each with what to do about it.
    interrupted : bool
        Whether Ctrl-C ended the run early.
    log_likelihood : float or None
        For the EM methods, the marginal log-likelihood with all its constants.
    acceptance_rates : dict
        The share of proposals accepted, by kind of move.
    info : dict
        How the run went: the model in equations, the seed, the lengths and the CPU time.
    """

    method: str
    converged: bool
    warnings: list[str]
    interrupted: bool = False
    log_likelihood: float | None = None
    acceptance_rates: dict[str, float] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    _table: pd.DataFrame
    _groups: dict[str, xr.Dataset]

    @property
    def estimates(self) -> xr.Dataset:
        """The population parameters: posterior means, or maximum-likelihood estimates."""
        return self._groups["estimates"]

    @property
    def standard_errors(self) -> xr.Dataset:
        """Their posterior standard deviations, or standard errors."""
        return self._groups["standard_errors"]

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, for the EM methods."""
        if self.log_likelihood is None:
            return None
        return -2.0 * self.log_likelihood + 2.0 * self.info["parameters"]

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion. It counts a responder model's subjects, else rows."""
        if self.log_likelihood is None:
            return None
        price = math.log(self.info["observations"])
        return -2.0 * self.log_likelihood + price * self.info["parameters"]

    @cached_property
    def idata(self) -> Any:
        """Everything, for ArviZ. Draws are in ``posterior``, and EM's path in ``iterates``."""
        return to_idata(self._groups)

    def summary(self) -> pd.DataFrame:
        """A row for each population parameter.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, a 95% interval from ``lower`` to ``upper``, and the Monte Carlo
            error ``mcse``. For samplers also ``ess_bulk``, ``ess_tail`` and ``r_hat``.
        """
        return self._table.copy()

    def responders(self, fdr: float = 0.05) -> pd.DataFrame:
        """Who responded, in which subsets.

        Parameters
        ----------
        fdr : float
            The false discovery rate of the calls, over all subjects and subsets together.

        Returns
        -------
        pandas.DataFrame
            A row for each ``subject`` and ``subset`` measured, with the probability of a response
            ``prob``, its ``q_value``, and the call ``responder``.
        """
        return calls.responder_table(self._responses(), fdr)

    def subjects(self) -> pd.DataFrame:
        """Each subject's response over all subsets.

        Returns
        -------
        pandas.DataFrame
            ``subject``, the probability ``prob`` of any response, and the scores
            ``functionality`` and ``polyfunctionality``.
        """
        return calls.subject_table(self._responses())

    def group_effects(self) -> pd.DataFrame:
        """The random effect of each subject or group.

        Returns
        -------
        pandas.DataFrame
            A row for each group and effect: ``estimate``, ``se``, and a normal 95% interval from
            ``lower`` to ``upper``.
        """
        summary = self._latent_summary("random_effect", "random effects")
        table = summary["random_effect"].to_dataframe("estimate").reset_index()
        table["se"] = summary["random_effect_sd"].to_numpy().ravel()
        table["lower"] = table["estimate"] - Z_95 * table["se"]
        table["upper"] = table["estimate"] + Z_95 * table["se"]
        return table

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
        if "coding" not in self.info:
            raise InputError("Only the fit of a MixedModel can predict.")
        beta, effects = self.estimates["beta"].to_numpy(), self._groups["latent_summary"]
        return predict(self.info["coding"], beta, effects["random_effect"], data, scale)

    def memberships(self) -> pd.DataFrame:
        """A finite mixture's probabilities, with a row an observation and a column a component."""
        return self._latent_summary("membership", "components")["membership"].to_pandas().copy()

    def _latent_summary(self, needed: str, what: str) -> xr.Dataset:
        summary = self._groups.get("latent_summary", xr.Dataset())
        if needed not in summary.data_vars:
            raise InputError(f"This fit's model has no {what}.")
        return summary

    def _responses(self) -> xr.Dataset:
        return self._latent_summary("prob", "responders")

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.log_likelihood is not None:
            state += f", log-likelihood {self.log_likelihood:.2f}"
        table = self._table.to_string(max_rows=40, float_format=lambda x: f"{x:.4g}")
        return "\n".join([f"Fit by {self.method!r}, {state}", *self.warnings, table])
