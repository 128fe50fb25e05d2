"""The result of every method."""

import math
import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from ppl_mix.assay import calls
from ppl_mix.constants import FDR
from ppl_mix.errors import InputError
from ppl_mix.mixed.prediction import predict
from ppl_mix.responder import checks, rates, responses
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.results import netcdf
from ppl_mix.results.arviz_adapter import to_idata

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
    set_aside : dict
        The subsets that a responder model left out, each with the reason.
    info : dict
        How the run went: the model in equations, the seed, the lengths and the CPU time.
    """

    method: str
    converged: bool
    warnings: list[str]
    interrupted: bool = False
    log_likelihood: float | None = None
    acceptance_rates: dict[str, float] = field(default_factory=dict)
    set_aside: dict[object, str] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    _table: pd.DataFrame
    _groups: dict[str, xr.Dataset]
    _counts: pd.DataFrame | None = None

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

    def responders(self, fdr: float = FDR, *, fisher: bool = False) -> pd.DataFrame:
        """Who responded, in which subsets.

        Parameters
        ----------
        fdr : float
            The false discovery rate of the calls, over all subjects and subsets together.
        fisher : bool
            Add ``fisher_p``, ``fisher_q`` and ``fisher_responder``: Fisher's one-sided exact test,
            with the adjustment of Benjamini and Hochberg.

        Returns
        -------
        pandas.DataFrame
            A row for each ``subject`` and ``subset`` measured, with the probability of a response
            ``prob``, its ``q_value``, and the call ``responder``. One with no stimulated cells is
            never called, and has a q-value of 1.
        """
        table = calls.responder_table(self._responses(), fdr)
        return responses.with_fisher(table, self._counts, self.set_aside, fdr) if fisher else table

    def subjects(self) -> pd.DataFrame:
        """Each subject's response over all subsets.

        Returns
        -------
        pandas.DataFrame
            ``subject``, the probability ``prob`` of any response, and the scores
            ``functionality`` and ``polyfunctionality``.
        """
        return calls.subject_table(self._responses())

    def net_responses(self) -> pd.DataFrame:
        """The size of each response, in percent of parent cells.

        Returns
        -------
        pandas.DataFrame
            For each ``subject`` and ``subset``: the ``observed`` stimulated percentage less the
            control's, and the model's ``estimate`` with its 95% ``lower`` and ``upper`` ends. No
            response counts as zero. Subsets that were set aside have no estimate.
        """
        return responses.net_responses(self._trial, self.responders()[["subject", "subset"]])

    def response_rates(self, arm: str | None = None) -> pd.DataFrame:
        """The share of subjects who respond, in each subset and in ``"(any)"``.

        Parameters
        ----------
        arm : str, optional
            A subject-level column of the table, such as the trial arm. Each arm then gets its own
            share of subjects who respond at all, in place of the model's pooled one.

        Returns
        -------
        pandas.DataFrame
            ``subset``, the ``arm`` if one is given, ``subjects``, the mean probability as
            ``estimate``, and a 95% interval for the rate in the population.
        """
        return rates.response_rates(self._trial, self._responses(), arm)

    def rate_differences(self, arm: str) -> pd.DataFrame:
        """The differences in response rate between the arms in the subject-level column `arm`.

        Returns
        -------
        pandas.DataFrame
            ``subset``, ``arm``, the first arm as ``reference``, ``estimate``, ``lower``, ``upper``.
        """
        return rates.rate_differences(self._trial, self._responses(), arm)

    def scores(self) -> pd.DataFrame:
        """Functionality and polyfunctionality with 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``subject``, which ``score``, ``estimate``, ``lower`` and ``upper``.
        """
        return responses.scores(self._trial, self._responses())

    def coupling_network(self) -> pd.DataFrame:
        """How the responses in two subsets go together.

        Returns
        -------
        pandas.DataFrame
            For each ``subset`` and ``other``: the model's coupling ``gamma``, which holds all else
            fixed, and the plain ``correlation`` of their responses among the subjects. Each has a
            95% interval, in columns that end in ``_lower`` and ``_upper``.
        """
        return responses.coupling_network(self._trial, self._table)

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Replicates of the whole trial, with new subjects whose z come from the Ising prior.

        Returns
        -------
        ArviZ data
            ``count`` in the groups ``posterior_predictive`` and ``observed_data``, by ``row`` of
            the table. There is one replicate for each draw in the group ``latent``.
        """
        return to_idata(checks.replicates(self._trial, seed))

    def subject_log_likelihood(self, *, seed: int | None = 0) -> Any:
        """Each subject's log-likelihood with the latent variables integrated out.

        Returns
        -------
        ArviZ data
            For ``az.loo`` and ``az.compare``, which then judge the prediction of a new subject. It
            has the draws in the group ``latent``. Compare only fits of the same subsets.
        """
        if "posterior" not in self._groups:
            raise InputError("This needs a sampler's draws. Compare EM fits by their aic or bic.")
        return to_idata(checks.subject_log_likelihood(self._trial, seed))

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
        return table.dropna().reset_index(drop=True)  # a subset that was set aside has no effects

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

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as netCDF, which :func:`ppl_mix.load` and ArviZ open.

        Parameters
        ----------
        path : str or path
            The file appears only once it is complete. For a responder model it holds the counts.
        overwrite : bool
            Whether to replace an existing file.
        """
        public = {x.name: getattr(self, x.name) for x in fields(self) if x.name[0] != "_"}
        tables = {"summary": self._table} | (
            {} if self._counts is None else {"counts": self._counts}
        )
        netcdf.write(path, public, self._groups, tables, overwrite)

    def _latent_summary(self, needed: str, what: str) -> xr.Dataset:
        summary = self._groups.get("latent_summary", xr.Dataset())
        if needed not in summary.data_vars:
            raise InputError(f"This fit's model has no {what}.")
        return summary

    def _responses(self) -> xr.Dataset:
        return self._latent_summary("prob", "responders")

    @cached_property
    def _trial(self) -> JointDraws:
        self._responses()
        if "latent" not in self._groups:
            raise InputError("The run ended before it kept a draw of the latent variables.")
        return JointDraws(self._counts, self.info["declaration"], self._groups)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.log_likelihood is not None:
            state += f", log-likelihood {self.log_likelihood:.2f}"
        table = self._table.to_string(max_rows=40, float_format=lambda x: f"{x:.4g}")
        return "\n".join([f"Fit by {self.method!r}, {state}", *self.warnings, table])


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that :meth:`Fit.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The file. Nothing in it is run.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is not a saved fit, is damaged, or has a newer format.
    """
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. For all its fits, use ppl_mix.GroupFits.load.")
    public, groups, tables = netcdf.read(path)
    return Fit(**public, _table=tables["summary"], _groups=groups, _counts=tables.get("counts"))
