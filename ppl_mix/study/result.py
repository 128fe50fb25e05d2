"""The tables of a study, each made when it is first asked for."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.rule import Rule
from ppl_mix.data.roles import names_an_arm
from ppl_mix.errors import FitWarning
from ppl_mix.study import accounting, comparisons, summaries
from ppl_mix.study.calls import make_calls
from ppl_mix.study.correlates import correlates
from ppl_mix.study.design import Design, lay_out
from ppl_mix.study.earlier_fits import EarlierPosterior
from ppl_mix.study.expressions import ANY
from ppl_mix.study.outcomes import Question
from ppl_mix.study.plan import Plan
from ppl_mix.study.posterior import Posterior, sample_marks
from ppl_mix.study.primary import primary_lines, primary_tests
from ppl_mix.trial.result import TrialFit, endpoints_of
from ppl_mix.trial_table import checks
from ppl_mix.trial_table.coding import CodedTrial
from ppl_mix.trial_table.exclusions import Rules

TABLES = (
    "calls",
    "rates",
    "between_arms",
    "magnitudes",
    "between_visits",
    "breadth",
    "agreement",
    "accounting",
    "primary",
    "correlates",
)
_BOUNDS = (
    "Some wells were too dense to count. The model takes their counts as lower bounds. The "
    "magnitudes and the classical rules use those bounds, and so understate these responses."
)
_LOST = (
    "The table of samples {} is no longer where it was at the time of the fit. Subjects whom it "
    "lists, and who have no counts, are therefore missing from the expected numbers."
)
_OF_A_CALL = "net", "prob", "q_value", "fisher_p", "holm_p", "responder"
_OF_A_BOOST = "change", "prob_boosted", "q_boosted", "boosted"


@dataclass(frozen=True)
class Analysis:
    """A plan applied to a trial: all that the tables and the figures are made from."""

    coded: CodedTrial
    fit: TrialFit | None
    plan: Plan
    exclusions: Rules
    samples: Any = None  # the tables of samples, which may list subjects who have no counts
    lost_samples: Sequence[str] = ()  # the names of those whose files are gone

    @cached_property
    def design(self) -> Design:
        """The samples' labels."""
        return lay_out(self.coded, self.plan)

    @cached_property
    def posterior(self) -> Posterior | None:
        """What the fit says of each endpoint."""
        if self.fit is None:
            return None
        return (Posterior if endpoints_of(self.fit) else EarlierPosterior)(self.fit, self.coded)

    @cached_property
    def _called(self) -> tuple[pd.DataFrame, list[str], list[str]]:
        return make_calls(self.coded, self.design, self.plan, self.posterior)

    @property
    def rows(self) -> pd.DataFrame:
        """The calls under every rule. Their labels are factors."""
        return self._called[0]

    def check(self) -> None:
        """Make the calls now, so that a plan which does not fit the trial is refused at once."""
        _ = self.primary_lines, self.correlates

    @cached_property
    def doubts(self) -> list[str]:
        """What the fit cannot give. Without one, the warnings that a fit gives of the table."""
        coded, pooled = self.coded, []
        arms = [x for x in coded.table if names_an_arm(x) and coded.table[x].nunique() > 1]
        if self.plan.entries and self.plan.arm is None and arms:
            pooled = [f"The plan names no arm, so the primary results pool all of {arms[0]!r}."]
        if self.fit:
            return [*pooled, *self._called[2]]
        unshifted = np.zeros((coded.shape[1], coded.shape[0]), bool)
        slips = checks.table_warnings(coded, for_a_model=False)
        return [*pooled, *slips, *checks.unexplained_rises(coded, unshifted)]

    @property
    def notes(self) -> list[str]:
        """All that a reader of the tables should be told."""
        bounds = [_BOUNDS] if self.rows["censored"].any() else []
        lost = [_LOST.format(name) for name in self.lost_samples]
        batch = checks.guessed_batch(self.coded) if self.fit else []
        return [*self.design.notes, *batch, *self._called[1], *bounds, *lost, *self.doubts]

    @property
    def net_words(self) -> str:
        """What a net response is."""
        if self.coded.unit == "%":
            return "the stimulated percentage of the parent cells less the control's"
        return f"the stimulated wells' {self.coded.unit} less the control's"

    @cached_property
    def by_subset(self) -> "Analysis":
        """The same analysis with each subset as an endpoint."""
        declared = bool(self.plan.expressions)
        plan = replace(self.plan, endpoints=None, primary=None, correlates=None)
        return replace(self, plan=plan) if declared else self

    @cached_property
    def of_any_subset(self) -> "Analysis":
        """The same analysis of a response in any subset."""
        plan = replace(self.plan, endpoints={"any subset": ANY}, primary=None, correlates=None)
        return replace(self, plan=plan)

    @cached_property
    def calls(self) -> pd.DataFrame:
        """See `Study`, as for the other tables."""
        columns = ["subject", "visit", "antigen", "parent", "endpoint", *_OF_A_CALL, *_OF_A_BOOST]
        if self.coded.censored.any():
            columns.append("censored")
        if self.fit:
            rule = Rule.saved_in(self.fit.datasets["latent_summary"].attrs)
            columns += ["known_negative", *rule.columns]
        columns += ["arm", *self.design.strata]
        return self.rows[[name for name in columns if name in self.rows]]

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The response rates."""
        return summaries.rates(self.rows, self.design)

    @cached_property
    def magnitudes(self) -> pd.DataFrame:
        """The summaries of the net responses."""
        return summaries.magnitudes(self.rows, self.design)

    @cached_property
    def between_arms(self) -> pd.DataFrame:
        """The comparisons of arms."""
        return comparisons.between_arms(self.rows, self.design, self.plan.rate_test)

    @cached_property
    def between_visits(self) -> pd.DataFrame:
        """The comparisons of visits."""
        return comparisons.between_visits(self.rows, self.design)

    @cached_property
    def breadth(self) -> pd.DataFrame:
        """The numbers of antigens called."""
        return summaries.breadth(self.rows, self.design)

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """Two rules side by side."""
        return summaries.agreement(
            self.rows, self.design, str(self.plan.rule), str(self.plan.beside)
        )

    @cached_property
    def accounting(self) -> pd.DataFrame:
        """The numbers of subjects, and the wells that the exclusions found."""
        summary = self.fit.datasets["latent_summary"] if self.fit else {}
        shown = sample_marks(self.coded, summary, "shown", True)
        absent = accounting.absent_from(self.coded, self.design, self.plan.arm, self.samples)
        return accounting.account(
            self.coded, self.design, self.exclusions, self.rows, shown, absent
        )

    @cached_property
    def primary_lines(self) -> pd.DataFrame:
        """The lines of the tables that the plan declares to be primary."""
        return primary_lines(self.plan.entries, self.rows, self.design)

    @cached_property
    def primary(self) -> pd.DataFrame:
        """Their comparisons between arms."""
        lines = self.primary_lines
        return primary_tests(lines, self.between_arms, self.design) if len(lines) else lines

    @cached_property
    def correlates(self) -> pd.DataFrame:
        """The correlates of risk that the plan asks for."""
        given = self.plan.correlates
        return pd.DataFrame() if given is None else correlates(self, Question.of_plan(given))

    def table(self, name: str) -> pd.DataFrame:
        """Return a copy of one of the `TABLES`, whose labels have their own types."""
        table = getattr(self, name)
        return table.astype(
            {x: table[x].cat.categories.dtype for x in table.select_dtypes("category")}
        )


class Study:
    """The tables of a study report, as :func:`ppl_mix.analyse` returns them.

    Each is a DataFrame. Its *keys* are the strata and then ``visit``, ``antigen``, ``parent``,
    ``endpoint`` and ``arm``, as far as the study has them. A group of antigens is listed as one
    more antigen. Net responses are in percent of the parent cells, or in the unit of a table of
    spots. Rates are proportions.
    Printing a study shows its response rates as a report does.

    Attributes
    ----------
    calls : pandas.DataFrame
        A row for each subject, visit, antigen, parent and endpoint that has a stimulated well and a
        control. It has the ``net`` response, the model's ``prob`` and ``q_value``, ``fisher_p`` and
        ``holm_p``, and the call ``responder`` under the study's rule. With a baseline visit it has
        the ``change`` in net, and from a fit also ``prob_boosted``, ``q_boosted`` and ``boosted``.
        A net that is ``censored`` is only a lower bound, because a well was too dense to count.
    rates : pandas.DataFrame
        The numbers of ``subjects`` and ``responders``, and their share ``estimate`` with Wilson's
        95% interval from ``lower`` to ``upper``. If there are calls of a boost, also how many of
        those ``with_baseline`` are ``boosted``, and ``boost_estimate`` with its interval.
    between_arms : pandas.DataFrame
        For every two arms and each ``measure`` ("rate", "magnitude", "magnitude of responders" and
        perhaps "boost"), the ``difference`` of ``arm`` less ``reference``, its 95% interval from
        ``lower`` to ``upper``, and the ``p_value``, which is not adjusted for multiplicity.
    primary : pandas.DataFrame
        Those rows that the plan declares to be primary, each with its ``family`` and ``holm_p``.
        It is empty in a study of one arm.
    magnitudes : pandas.DataFrame
        For each ``measure``, the number of ``subjects`` with a net response, and its ``median``,
        ``min``, ``max``, ``mean`` and ``sd``.
    between_visits : pandas.DataFrame
        For every two visits within an arm and each ``measure``, the number of ``subjects`` who have
        both, the ``difference`` of ``visit`` less the earlier ``reference``, and the ``p_value``.
        For a magnitude the difference is the median change, and a responder is one at both visits.
    breadth : pandas.DataFrame
        For each sample and endpoint, the number of ``antigens`` tested and the ``breadth``, which
        is the number called.
    agreement : pandas.DataFrame
        How often two rules agree, and each one's calls among placebo recipients and at baseline.
    accounting : pandas.DataFrame
        Rows whose ``entry`` is "subjects" give the numbers ``expected``, ``received`` and
        ``analysed`` in each arm at each visit. A subject who is only in the ``samples`` given to
        :func:`analyse` is expected too. The rows "excluded" and "flagged" are the wells that the
        rules of exclusion found, each with its ``reason``. Those that are "not analysed" have no
        usable control.
    notes : list of str
        What was chosen for you, such as the reference arm, and what could not be given.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> study = ppl_mix.analyse(counts, arm="arm", rule="fisher")
    >>> list(study.rates)[:7]
    ['visit', 'antigen', 'parent', 'endpoint', 'arm', 'subjects', 'responders']
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    calls = cached_property(lambda self: self._analysis.table("calls"))
    rates = cached_property(lambda self: self._analysis.table("rates"))
    between_arms = cached_property(lambda self: self._analysis.table("between_arms"))
    magnitudes = cached_property(lambda self: self._analysis.table("magnitudes"))
    between_visits = cached_property(lambda self: self._analysis.table("between_visits"))
    breadth = cached_property(lambda self: self._analysis.table("breadth"))
    agreement = cached_property(lambda self: self._analysis.table("agreement"))
    accounting = cached_property(lambda self: self._analysis.table("accounting"))
    primary = cached_property(lambda self: self._analysis.table("primary"))
    notes = cached_property(lambda self: self._analysis.notes)

    def correlates(
        self,
        outcomes: pd.DataFrame | str | os.PathLike[str],
        outcome: str,
        *,
        visit: Any = None,
        time: str | None = None,
        adjust: str | Sequence[str] | None = None,
        weights: str | None = None,
        sampling_strata: str | None = None,
        markers: str | Sequence[str] | None = None,
        floor: float | None = None,
    ) -> pd.DataFrame:
        """Regress a clinical outcome on each endpoint's response and magnitude at one visit.

        Under the model's rule a marker is the posterior mean of its true value, which undoes most
        of the dilution by counting noise. Under a classical rule it is the observed value.

        Parameters
        ----------
        outcomes : pandas.DataFrame or path
            A row for each subject, with the columns that the other arguments name.
        outcome : str
            The column that is 1 or true for a case.
        visit : optional
            The visit of the markers. Leave it out if there is only one.
        time : str, optional
            The time to the event or to censoring. With it the regression is Cox's, and without it
            logistic.
        adjust : str or list of str, optional
            The covariates.
        weights, sampling_strata : str, optional
            The inverse of each subject's chance of being sampled for the assay, and the strata of
            that sampling. Standard errors are the design's, as in R's package survey.
        markers : str or list of str, optional
            Further markers, which are taken as exact.
        floor : float, optional
            A magnitude is log10 of the net response plus this. By default it is 0.01 percent of
            the parent cells, 5 spots per well or 25 spots per million cells.

        Returns
        -------
        pandas.DataFrame
            A row for each ``antigen``, ``parent``, ``endpoint`` and ``marker``. The ``estimate`` is
            the log of the odds or hazard ``ratio``, for a "response" or for one SD of the true
            "magnitude". It has its ``se``, the ratio's 95% interval from ``lower`` to ``upper``,
            the ``p_value``, ``holm_p`` over all rows, and the numbers of ``subjects`` and
            ``cases``. ``plots.risk_curve`` draws a row.

        Warns
        -----
        FitWarning
            Of subjects who are left out, and of markers that have no estimate. The same sentences
            are in the table's ``attrs["notes"]``.

        Examples
        --------
        >>> import pandas as pd
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(60, subsets=1, vaccinees=1.0, seed=1)
        >>> outcomes = pd.DataFrame({"subject": counts["subject"].unique(), "ill": [0, 0, 1] * 20})
        >>> table = ppl_mix.analyse(counts).correlates(outcomes, outcome="ill", visit="day28")
        >>> list(table)[:7]
        ['antigen', 'parent', 'endpoint', 'marker', 'estimate', 'se', 'ratio']
        """
        given = visit, time, adjust, weights, sampling_strata, markers, floor
        table = correlates(self._analysis, Question(outcomes, outcome, *given))
        for note in table.attrs["notes"]:
            warnings.warn(note, FitWarning, stacklevel=2)
        return table

    def write(
        self, path: str | os.PathLike[str], *, title: str | None = None, overwrite: bool = False
    ) -> None:
        """Write the tables with their captions and footnotes, the figures and the methods.

        Parameters
        ----------
        path : str or path
            A file that ends in ``.docx`` for Word, ``.xlsx`` for Excel or ``.html``. The workbook
            has no figures, but also holds every table with its unrounded numbers.
        title : str, optional
            The document's heading.
        overwrite : bool
            Whether to replace an existing file.

        Returns
        -------
        None

        Examples
        --------
        >>> from pathlib import Path
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> ppl_mix.analyse(counts, arm="arm", rule="fisher").write("tables.xlsx")
        >>> Path("tables.xlsx").exists()
        True
        """
        from ppl_mix.study.report import write_study

        write_study(self._analysis, path, title, overwrite)

    def __repr__(self) -> str:
        fit = self._analysis.fit
        state = ["The fit has NOT CONVERGED."] if fit and not fit.converged else []
        from ppl_mix.study.tables import rates_as_text

        return "\n".join([*state, rates_as_text(self._analysis), *self.notes])
