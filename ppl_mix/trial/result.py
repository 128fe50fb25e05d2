"""The fit of a trial model."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ppl_mix.assay.calls import fisher_columns
from ppl_mix.assay.rule import Rule
from ppl_mix.constants import FDR
from ppl_mix.errors import InputError, check_count
from ppl_mix.results.fit import Fit
from ppl_mix.trial import calls, drawing, format_2, negative_check, rates, saved, scores
from ppl_mix.trial.structure import Structure

if TYPE_CHECKING:
    from ppl_mix.trial.explanation import Explanation

_CALL = ["prob", "q_value", "responder", "known_negative"]


class TrialFit(Fit):
    """The fit of a :class:`TrialModel`, which adds the calls and their checks to :class:`Fit`.

    Each table is led by those of the columns ``subject``, ``visit``, ``antigen``, ``parent`` and
    ``subset`` that apply to it and that the trial has.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
    >>> fit = ppl_mix.fit(model, seed=1)
    >>> type(fit).__name__, fit.counts.shape
    ('TrialFit', (800, 10))
    """

    family_name = "trial"

    @property
    def counts(self) -> pd.DataFrame:
        """The table of counts that was given, including the rows that were kept out of the fit."""
        return self.tables["counts"]

    @property
    def _averages(self) -> xr.Dataset:
        return self.datasets["latent_summary"]

    @cached_property
    def _structure(self) -> Structure:
        return saved.structure_of(self)

    @property
    def _model_version(self) -> int:
        return int(self.info["declaration"]["model_version"])

    @property
    def _is_of_format_2(self) -> bool:
        return self._model_version == format_2.MODEL_VERSION

    def responders(
        self, fdr: float = FDR, *, by: str | Sequence[str] | None = None, fisher: bool = False
    ) -> pd.DataFrame:
        """Say which samples responded, and to what, at a false discovery rate.

        A row is called if its q-value is at most `fdr`, a response is more likely than not, and it
        is above its own control. The rate holds over all rows that are not known negatives.

        Parameters
        ----------
        fdr : float
            The false discovery rate of the calls.
        by : list of str, optional
            By default each subset is called. With ``["antigen", "parent"]``, or one of the two, the
            call is that some subset responds within each group. With ``[]`` it is that the sample
            responds to anything.
        fisher : bool
            Add ``fisher_p``, ``fisher_q`` and ``fisher_responder`` to the calls by subset: Fisher's
            one-sided exact test, with the adjustment of Benjamini and Hochberg.

        Returns
        -------
        pandas.DataFrame
            The probability of a response ``prob``, its ``q_value``, the call ``responder``, and
            ``known_negative``. A known negative has the probability and the call that it would have
            had undeclared, so leave those rows out when you count responders. A row without
            stimulated cells, or whose subset was set aside, has a probability of 0. If the trial
            has gates such as "IFNg or IL2" beside their parts, the column ``union`` marks them.
            Their probability is that some part responds, and they do not move the threshold.
            Under rules of exclusion, the column ``excluded`` marks the rows that the rules have
            left without a test. They are not non-responders, so leave them out too.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> fit.responders(by=["antigen", "parent"]).iloc[4:6, :5].round(1)
          subject  visit antigen parent  prob
        4     s01  day28     Env    CD4   1.0
        5     s01  day28     Env    CD8   1.0
        """
        coded = self._structure.coded
        items = calls.call(coded, self._averages, fdr, by)
        unions = ["union"] if coded.unions and "feature" in items else []
        table = calls.with_labels(coded, items, [*_CALL, *unions, *calls.exclusion_columns(coded)])
        table = table.join(items[Rule.saved_in(self._averages.attrs).columns])
        if fisher and "feature" not in items:
            raise InputError("Fisher's test is for single subsets. Leave out `by` or `fisher`.")
        return table.assign(**fisher_columns(items, items["tested"], fdr)) if fisher else table

    def subjects(self) -> pd.DataFrame:
        """Summarise each sample's response to each antigen, over the subsets of a parent.

        Returns
        -------
        pandas.DataFrame
            The probability ``prob`` of any response, the scores ``functionality`` and
            ``polyfunctionality`` as :meth:`ResponderFit.scores` defines them, and
            ``known_negative``. Under rules of exclusion, ``excluded`` is as in `responders`.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> list(fit.subjects())[3:]
        ['parent', 'prob', 'functionality', 'polyfunctionality', 'known_negative']
        """
        return scores.by_block(self._structure.coded, self._averages)

    def scores(self) -> pd.DataFrame:
        """Score the breadth of each sample's response to each antigen, with 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Which ``score``, as :meth:`ResponderFit.scores` defines the two, with its ``estimate``,
            ``lower`` and ``upper``. A fit that was saved in format 2 has no intervals.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> list(fit.scores())[3:]
        ['parent', 'score', 'estimate', 'lower', 'upper']
        """
        return scores.with_intervals(self._structure.coded, self._averages)

    def negative_controls(self, fdr: float = FDR) -> pd.DataFrame:
        """Check the calls against the known negatives, for each antigen and parent.

        The check is optimistic, because the same negatives taught the model what no response looks
        like. For a fairer one, count the calls in placebo recipients that were not declared.

        Parameters
        ----------
        fdr : float
            The false discovery rate of the calls.

        Returns
        -------
        pandas.DataFrame
            The number of ``known_negatives`` (samples), and how many ``would_be_called``. By
            subset, their ``subset_tests``, ``subset_calls`` and the ``share`` called, and the
            ``implied_fdr`` if the other non-responders are called as often. The ``shift`` is what
            the antigen adds in a typical non-responder, in percent of the parent cells. It is given
            for the ``shift_subset``, in which it is the largest ``shift_fold`` over the background.
            ``sample_share`` and ``sample_implied_fdr`` are for the calls of whole samples, which
            the response rates count. The table is empty if no negatives were declared.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> fit.negative_controls()[["antigen", "parent", "known_negatives"]].head(2)
          antigen parent  known_negatives
        0     Env    CD4               20
        1     Env    CD8               20
        """
        coded, shifts = self._structure.coded, self.tables["shifts"]
        table = negative_check.negative_controls(coded, self._averages, shifts, fdr)
        return table.drop(columns=format_2.LACKING_COLUMNS) if self._is_of_format_2 else table

    def quality(self) -> pd.DataFrame:
        """List the wells that need a look. They all stay in the fit, except positive controls.

        A well is listed if it is a positive control that failed or is weak, if it has under a fifth
        of the median number of cells, if the model finds all its backgrounds far too high or low,
        if it is a control that is wild in one subset, or if it is a known negative that plainly
        responds. Two kinds of wells that are not called at an FDR of 0.05 are listed too. One could
        not have shown a typical response, and so is no sure non-responder. The other is plainly
        positive: some subset is at five times its control or more, with a Fisher's p-value of at
        most 1e-5 after Holm's adjustment.

        Returns
        -------
        pandas.DataFrame
            A row for each such well, with the ``reason`` in words.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> flagged = fit.quality()
        >>> flagged[flagged["reason"].str.startswith("positive")].iloc[:, :3]
          subject  visit antigen
        0     s11  day28     SEB
        """
        return self.tables["quality"].copy()

    def net_responses(self) -> pd.DataFrame:
        """Estimate the size of each response, as a percentage of the parent cells.

        Returns
        -------
        pandas.DataFrame
            The ``observed`` stimulated percentage less the control's, and the model's ``estimate``
            with its 95% ``lower`` and ``upper`` ends. The estimate leaves out the shift that
            non-responders show, and counts no response as zero. A union has only ``observed``.
            Spots are given per well, or per million cells if the table has the cells. Where
            ``censored`` is true, ``observed`` is only a lower bound.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> fit.net_responses()[["subject", "antigen", "subset", "observed"]].head(2).round(3)
          subject antigen subset  observed
        0     s01     Env   IFNg     0.010
        1     s01     Env    IL2    -0.002
        """
        coded = self._structure.coded
        columns = ["observed", "estimate", "lower", "upper"]
        if coded.censored.any():
            columns.append("censored")
        return calls.with_labels(coded, rates.net_responses(coded, self._averages), columns)

    def _any_subset(self, fdr: float) -> pd.DataFrame:
        return rates.any_subset(self._structure.coded, self._averages, endpoints_of(self), fdr)

    def response_rates(self, arm: str | None = None, fdr: float = FDR) -> pd.DataFrame:
        """Count the responders at each visit, for each antigen and parent.

        Parameters
        ----------
        arm : str, optional
            A subject-level column of the table, by which to split the rates.
        fdr : float
            The false discovery rate of ``responders(by=["antigen", "parent"])``, which is counted.

        Returns
        -------
        pandas.DataFrame
            The numbers of ``subjects`` and ``responders``, their share ``estimate`` with Wilson's
            95% interval from ``lower`` to ``upper``, and how many are ``known_negatives``. The
            interval takes the calls as given.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> fit.response_rates("arm").iloc[2:4, :5]
           visit antigen parent      arm  subjects
        2  day28     Env    CD4  placebo         5
        3  day28     Env    CD4  vaccine        15
        """
        return rates.response_rates(self._structure.coded, self._any_subset(fdr), arm)

    def rate_differences(self, arm: str, fdr: float = FDR) -> pd.DataFrame:
        """Estimate how much each arm's response rates exceed those of the first arm.

        Parameters
        ----------
        arm : str
            The column of the table that holds each subject's arm.
        fdr : float
            As in :meth:`response_rates`.

        Returns
        -------
        pandas.DataFrame
            ``arm``, the first arm as ``reference``, and the difference ``estimate`` with Newcombe's
            95% interval from ``lower`` to ``upper``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> fit.rate_differences("arm").iloc[:2, :5]
           visit antigen parent      arm reference
        0   day0     Env    CD4  vaccine   placebo
        1  day28     Env    CD4  vaccine   placebo
        """
        return rates.rate_differences(self._structure.coded, self._any_subset(fdr), arm)

    def explain(
        self, subject: Any, *, visit: Any = None, antigen: Any = None, fdr: float = FDR
    ) -> "Explanation":
        """Show why a subject's samples were called, or were not.

        Parameters
        ----------
        subject
            The subject's label.
        visit, antigen : optional
            By default all that the subject has.
        fdr : float
            As in :meth:`responders`, whose calls these are.

        Returns
        -------
        Explanation
            Printing it shows each subset's wells, the range that is expected without a response,
            the prior, the evidence and the call. ``plots.sample`` draws the same.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> print(fit.explain("s01", visit="day28", antigen="Env"))  # doctest: +ELLIPSIS
        Subject s01, visit day28, antigen Env...
        """
        from ppl_mix.trial.explanation import explain  # imports the compiler

        wanted = {"subject": subject, "visit": visit, "antigen": antigen}
        return explain(self, self._structure, wanted, fdr)

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate new counts for the same samples, with their own backgrounds and responses.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        ArviZ data
            ``count`` in the groups ``posterior_predictive`` and ``observed_data``, by ``row`` of
            the table. A control that the table repeats is there once.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> fit.posterior_predictive(seed=1).posterior_predictive["count"].dims
        ('chain', 'draw', 'row')
        """
        from ppl_mix.trial.replicates import Wells  # imports the compiler

        if self._is_of_format_2:
            draw: Any = partial(format_2.new_counts, structure=self._structure)
        else:
            draw = Wells(self, self._structure).at_a_draw
        return drawing.replicates(self._structure, self.datasets["posterior"], draw, seed)

    def apply_to(self, counts: pd.DataFrame, *, cores: int | None = None) -> "TrialFit":
        """Call further samples under this fit's own parameters and thresholds.

        Nothing is estimated again, so the calls of an interim analysis stand. A sample of a visit
        that the fit has not seen gets the trial's average share of responders.

        Parameters
        ----------
        counts : pandas.DataFrame
            A table like the one that was fitted. It may include samples that are in the fit
            already, which keep their probabilities and calls. Their other columns, such as the
            arm, are taken from this table.
        cores : int, optional
            How many to use. By default all.

        Returns
        -------
        TrialFit
            With the samples of `counts` in its tables, and this fit's parameters.

        Raises
        ------
        InputError
            If the table has an antigen, parent or subset that the fit does not know, or lacks a
            column that the fit's rules use. Also if it has other counts, known negatives or
            exclusions for a sample that is in the fit.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> interim = counts[counts["subject"] <= "s15"]
        >>> fit = ppl_mix.fit(ppl_mix.TrialModel(interim, known_negative={"visit": "day0"}), seed=1)
        >>> final = fit.apply_to(counts).responders()
        >>> len(final), final.head(240).equals(fit.responders())
        (320, True)
        """
        if self._is_of_format_2:
            raise InputError(
                "This fit was made by an earlier release, whose model is no longer sampled. Fit "
                "its counts again, and apply that fit."
            )
        from ppl_mix.trial import frozen  # imports the compiler

        return frozen.apply_to(self, counts, check_count("cores", cores, 1))


def endpoints_of(fit: TrialFit) -> Any:
    """Return what judges the fit's endpoints by their own counts, or None for an earlier model.

    The fit keeps it, since every table of a report asks for the same integrals.
    """
    if fit.info["declaration"]["model_version"] != saved.MODEL_VERSION:
        return None
    if "_endpoints" not in vars(fit):
        from ppl_mix.trial import own_counts  # imports the compiler

        vars(fit)["_endpoints"] = own_counts.OwnCounts(fit, saved.structure_of(fit))
    return vars(fit)["_endpoints"]
