"""The fit of a responder model."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay import calls
from ppl_mix.assay.rule import Rule
from ppl_mix.assay.table_checks import table_warnings
from ppl_mix.assay.wells import paired_wells, pooled_wells
from ppl_mix.constants import FDR
from ppl_mix.data.formulas.design import Terms
from ppl_mix.errors import InputError
from ppl_mix.responder import checks, rates, responses
from ppl_mix.responder.checks import dispersion_warnings
from ppl_mix.responder.joint_draws import JointDraws, design_of, drop_repeated_indicators
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.results.effects import effects_table
from ppl_mix.results.fit import Fit


class ResponderFit(Fit):
    """The fit of a :class:`ResponderModel`, which adds the calls and the rates to :class:`Fit`.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> type(fit).__name__, fit.counts.shape
    ('ResponderFit', (120, 7))
    """

    family_name = "responder"

    @property
    def counts(self) -> pd.DataFrame:
        """The table of counts that was fitted, including any subsets that were set aside."""
        return self.tables["counts"]

    def responders(self, fdr: float = FDR, *, fisher: bool = False) -> pd.DataFrame:
        """Say who responded, and in which subsets, at a false discovery rate.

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
            ``prob``, its ``q_value``, the call ``responder``, and the ``evidence``, which is the
            posterior odds over the prior odds. A row is called if its q-value is at most `fdr`,
            its probability at least 0.5 and its evidence at least 1.25. One whose stimulated share
            is not above the control's is never called, and has a q-value of 1.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> fit.responders(fdr=0.05).iloc[[4, 21], :5].round(2)
           subject subset  prob  q_value  responder
        4      s03  CD154   1.0      0.0       True
        21     s11   IFNg   1.0      0.0       True
        """
        table = calls.responder_table(self.datasets["latent_summary"], fdr)
        return responses.with_fisher(table, self.counts, self.set_aside, fdr) if fisher else table

    def subjects(self) -> pd.DataFrame:
        """Summarise each subject's response over all subsets.

        Returns
        -------
        pandas.DataFrame
            ``subject``, the probability ``prob`` of any response, and the scores
            ``functionality`` and ``polyfunctionality``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> list(fit.subjects())
        ['subject', 'prob', 'functionality', 'polyfunctionality']
        """
        return calls.subject_table(self.datasets["latent_summary"])

    def net_responses(self) -> pd.DataFrame:
        """Estimate the size of each response, as a percentage of the parent cells.

        Returns
        -------
        pandas.DataFrame
            For each ``subject`` and ``subset``: the ``observed`` stimulated percentage less the
            control's, and the model's ``estimate`` with its 95% ``lower`` and ``upper`` ends. No
            response counts as zero. Subsets that were set aside have no estimate.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> fit.net_responses()[["subject", "subset", "observed"]].head(2).round(3)
          subject subset  observed
        0     s01  CD154     0.289
        1     s01   IFNg     0.011
        """
        return responses.net_responses(
            JointDraws.of(self), self.responders()[["subject", "subset"]]
        )

    def response_rates(self, arm: str | None = None) -> pd.DataFrame:
        """Estimate the share of subjects who respond in each subset, and in ``"(any)"`` subset.

        A subset's rate rests on that subset's own counts, so it can be compared between arms
        that differ in other subsets.

        Parameters
        ----------
        arm : str, optional
            A subject-level column of the table, such as the trial arm. Each arm then gets its own
            rates.

        Returns
        -------
        pandas.DataFrame
            ``subset``, the ``arm`` if one is given, ``subjects``, the mean probability as
            ``estimate``, and a 95% interval for the rate in the population.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> fit.response_rates("vaccine")[["subset", "arm", "subjects"]].tail(2)
          subset  arm  subjects
        4   IFNg    1        21
        5  (any)    1        21
        """
        return rates.response_rates(JointDraws.of(self), self.datasets["latent_summary"], arm)

    def rate_differences(self, arm: str) -> pd.DataFrame:
        """Estimate how much each arm's response rates exceed those of the first arm.

        Parameters
        ----------
        arm : str
            The column of the table that holds each subject's arm.

        Returns
        -------
        pandas.DataFrame
            ``subset``, ``arm``, the first arm as ``reference``, ``estimate``, ``lower``, ``upper``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> bool(fit.rate_differences("vaccine")["lower"].iloc[-1] > 0)
        True
        """
        return rates.rate_differences(JointDraws.of(self), self.datasets["latent_summary"], arm)

    def scores(self) -> pd.DataFrame:
        """Score the breadth of each subject's response, with 95% intervals.

        Functionality is the share of subsets that respond. Polyfunctionality gives more weight to
        subsets that are positive for more markers.

        Returns
        -------
        pandas.DataFrame
            ``subject``, which ``score``, ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> list(fit.scores()["score"].unique())
        ['functionality', 'polyfunctionality']
        """
        return responses.scores(JointDraws.of(self), self.datasets["latent_summary"])

    def coupling_network(self) -> pd.DataFrame:
        """Estimate how the responses in each pair of subsets go together.

        Returns
        -------
        pandas.DataFrame
            For each ``subset`` and ``other``: the model's coupling ``gamma``, which holds all else
            fixed, and the plain ``correlation`` of their responses among the subjects. Each has a
            95% interval, in columns that end in ``_lower`` and ``_upper``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> fit.coupling_network()[["subset", "other"]]
          subset other
        0  CD154  IFNg
        """
        return responses.coupling_network(JointDraws.of(self), self.tables["summary"])

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate the whole trial again, with new subjects and wells of the same sizes.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        ArviZ data
            ``count`` in the groups ``posterior_predictive`` and ``observed_data``, by ``row`` of
            the table. There is one replicate for each draw in the group ``latent``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> fit.posterior_predictive(seed=1).posterior_predictive["count"].dims
        ('chain', 'draw', 'row')
        """
        return checks.replicates(JointDraws.of(self), seed)

    def subject_log_likelihood(self, *, seed: int | None = 0) -> Any:
        """Compute each subject's log-likelihood, with the per-subject variables integrated out.

        Parameters
        ----------
        seed : int, optional
            The seed of the importance sampling by which the integrals are computed.

        Returns
        -------
        ArviZ data
            For ``az.loo`` and ``az.compare``, which then judge the prediction of a new subject. It
            has the draws in the group ``latent``. Compare only fits of the same subsets.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> fit.subject_log_likelihood().log_likelihood["count"].dims
        ('chain', 'draw', 'subject')
        """
        if "posterior" not in self.datasets:
            raise InputError("This needs a sampler's draws. Compare EM fits by their aic or bic.")
        return to_idata(checks.subject_log_likelihood(JointDraws.of(self), seed))

    def group_effects(self) -> pd.DataFrame:
        """Estimate how far each subject's background lies from the average, in log odds.

        Returns
        -------
        pandas.DataFrame
            A row for each group and effect: ``estimate``, ``se``, and a normal 95% interval from
            ``lower`` to ``upper``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
        >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
        >>> list(fit.group_effects())
        ['subject', 'subset', 'estimate', 'se', 'lower', 'upper']
        """
        return effects_table(self.datasets["latent_summary"])


def responder_fit(fit: Fit) -> ResponderFit:
    """Return the fit if it is that of a responder model, and refuse it otherwise."""
    if not isinstance(fit, ResponderFit):
        raise InputError(
            "This is only for the fit of a ResponderModel, and this fit has another model."
        )
    return fit


def _above_control(counts: pd.DataFrame, like: pd.DataFrame, by_subject: bool) -> np.ndarray:
    """Mark the subjects and subsets of `like` whose stimulated share exceeds the control's.

    Where a subject's subsets respond together, their cells count together.
    """
    wells = paired_wells(counts)
    gaps = (wells["count"] * wells["control_total"] - wells["control_count"] * wells["total"]) / (
        wells["total"] * wells["control_total"]
    )
    gaps = gaps.unstack().reindex_like(like).fillna(0.0).to_numpy()
    return np.asarray((gaps.sum(axis=1, keepdims=True) if by_subject else gaps) > 0.0)


def finish(fit: ResponderFit, model: Any) -> None:
    """Give every pair in the table a probability, and check the fit against the counts."""
    from ppl_mix.responder.own_counts import own_log_ratios  # imports the compiler

    spec = model.spec
    coded, options = spec.coded, dataclasses.asdict(spec.options)
    del options["chosen"]
    fit.info["declaration"] = options | dict(
        zip(("baseline", "response"), coded.formulas, strict=True)
    )
    if spec.well_law:
        fit.info["wells"] = spec.well_law._asdict()
    fit.set_aside, fit.tables["counts"] = dict(coded.set_aside), coded.table
    fit.datasets["design"] = design_of(coded)
    drop_repeated_indicators(fit)

    summary = fit.datasets["latent_summary"]
    # The two are separate averages, whose Monte Carlo errors must not make them contradict.
    limits = summary["prob"].max("subset"), summary["prob"].sum("subset")
    summary = summary.assign(prob_any=summary["prob_any"].clip(*limits))
    pair = ("subject", "subset")
    estimates = {name: fit.estimates[name].to_numpy() for name in spec.dims}
    summary = summary.assign(log_ratio=(pair, own_log_ratios(spec, estimates)))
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
    above = tested & _above_control(coded.table, cells, spec.options.by_subject)
    marks = {"measured": cells.notna().to_numpy(), "tested": tested, "above": above}
    summary = summary.assign({name: (pair, x) for name, x in marks.items()})
    fit.datasets["latent_summary"] = summary.assign_attrs(Rule().attributes)
    used = [name for formula in coded.formulas for name in Terms(formula).columns]
    fit.warnings += table_warnings(coded.table, used)
    if "latent" in fit.datasets:
        fit.warnings += dispersion_warnings(JointDraws.of(fit))
