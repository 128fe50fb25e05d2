"""The fit of a responder model."""

import dataclasses
from functools import cached_property
from typing import Any

import pandas as pd

from ppl_mix.assay import calls
from ppl_mix.assay.table_checks import table_warnings
from ppl_mix.assay.wells import pooled_wells
from ppl_mix.constants import FDR
from ppl_mix.data.design import Terms
from ppl_mix.errors import InputError
from ppl_mix.responder import checks, rates, responses
from ppl_mix.responder.checks import dispersion_warnings
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.results.effects import effects_table
from ppl_mix.results.fit import Fit


class ResponderFit(Fit):
    """The fit of a :class:`ResponderModel`."""

    family_name = "responder"

    def complete(self, model: Any) -> None:
        """Give every pair in the table a probability, and check the fit against the counts."""
        spec = model.spec
        coded, options = spec.coded, dataclasses.asdict(spec.options)
        del options["chosen"]
        self.info["declaration"] = options | dict(
            zip(("baseline", "response"), coded.formulas, strict=True)
        )
        self.set_aside, self.tables["counts"] = dict(coded.set_aside), coded.table

        summary = self.datasets["latent_summary"]
        subsets = [*coded.subsets, *coded.set_aside]
        summary = summary.reindex(subset=subsets, fill_value={"prob": 0.0})
        cells = (
            pooled_wells(coded.table)["total"][1]
            .unstack()
            .reindex(index=coded.subjects, columns=subsets)
        )
        # Without stimulated cells a probability is only what the others suggest, and makes no call.
        tested = (cells > 0).to_numpy()
        if spec.options.by_subject:
            tested = tested.any(axis=1, keepdims=True) & cells.notna().to_numpy()
        pair = ("subject", "subset")
        self.datasets["latent_summary"] = summary.assign(
            measured=(pair, cells.notna().to_numpy()), tested=(pair, tested)
        )
        used = [name for formula in coded.formulas for name in Terms(formula).columns]
        self.warnings += table_warnings(coded.table, used)
        if "latent" in self.datasets:
            self.warnings += dispersion_warnings(self.joint_draws)

    @property
    def counts(self) -> pd.DataFrame:
        """The table of counts that was fitted, including any subsets that were set aside."""
        return self.tables["counts"]

    @cached_property
    def joint_draws(self) -> JointDraws:
        """The draws of the parameters together with those of the per-subject variables."""
        if "latent" not in self.datasets:
            raise InputError("The run ended before it kept a draw of the latent variables.")
        return JointDraws(self.counts, self.info["declaration"], self.datasets)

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
        table = calls.responder_table(self.datasets["latent_summary"], fdr)
        return responses.with_fisher(table, self.counts, self.set_aside, fdr) if fisher else table

    def subjects(self) -> pd.DataFrame:
        """Each subject's response over all subsets.

        Returns
        -------
        pandas.DataFrame
            ``subject``, the probability ``prob`` of any response, and the scores
            ``functionality`` and ``polyfunctionality``.
        """
        return calls.subject_table(self.datasets["latent_summary"])

    def net_responses(self) -> pd.DataFrame:
        """The size of each response, in percent of parent cells.

        Returns
        -------
        pandas.DataFrame
            For each ``subject`` and ``subset``: the ``observed`` stimulated percentage less the
            control's, and the model's ``estimate`` with its 95% ``lower`` and ``upper`` ends. No
            response counts as zero. Subsets that were set aside have no estimate.
        """
        return responses.net_responses(self.joint_draws, self.responders()[["subject", "subset"]])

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
        return rates.response_rates(self.joint_draws, self.datasets["latent_summary"], arm)

    def rate_differences(self, arm: str) -> pd.DataFrame:
        """The differences in response rate between the arms in the subject-level column `arm`.

        Returns
        -------
        pandas.DataFrame
            ``subset``, ``arm``, the first arm as ``reference``, ``estimate``, ``lower``, ``upper``.
        """
        return rates.rate_differences(self.joint_draws, self.datasets["latent_summary"], arm)

    def scores(self) -> pd.DataFrame:
        """Functionality and polyfunctionality with 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``subject``, which ``score``, ``estimate``, ``lower`` and ``upper``.
        """
        return responses.scores(self.joint_draws, self.datasets["latent_summary"])

    def coupling_network(self) -> pd.DataFrame:
        """How the responses in two subsets go together.

        Returns
        -------
        pandas.DataFrame
            For each ``subset`` and ``other``: the model's coupling ``gamma``, which holds all else
            fixed, and the plain ``correlation`` of their responses among the subjects. Each has a
            95% interval, in columns that end in ``_lower`` and ``_upper``.
        """
        return responses.coupling_network(self.joint_draws, self.tables["summary"])

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Replicates of the whole trial, with new subjects whose z come from the Ising prior.

        Returns
        -------
        ArviZ data
            ``count`` in the groups ``posterior_predictive`` and ``observed_data``, by ``row`` of
            the table. There is one replicate for each draw in the group ``latent``.
        """
        return to_idata(checks.replicates(self.joint_draws, seed))

    def subject_log_likelihood(self, *, seed: int | None = 0) -> Any:
        """Each subject's log-likelihood with the latent variables integrated out.

        Returns
        -------
        ArviZ data
            For ``az.loo`` and ``az.compare``, which then judge the prediction of a new subject. It
            has the draws in the group ``latent``. Compare only fits of the same subsets.
        """
        if "posterior" not in self.datasets:
            raise InputError("This needs a sampler's draws. Compare EM fits by their aic or bic.")
        return to_idata(checks.subject_log_likelihood(self.joint_draws, seed))

    def group_effects(self) -> pd.DataFrame:
        """The random effect of each subject or group.

        Returns
        -------
        pandas.DataFrame
            A row for each group and effect: ``estimate``, ``se``, and a normal 95% interval from
            ``lower`` to ``upper``.
        """
        return effects_table(self.datasets["latent_summary"])


def responder_fit(fit: Fit) -> ResponderFit:
    """Return the fit if it is that of a responder model, and refuse it otherwise."""
    if not isinstance(fit, ResponderFit):
        raise InputError(
            "This needs the responders of a ResponderModel, and this fit has another model."
        )
    return fit
