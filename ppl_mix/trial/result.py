"""The fit of a trial model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from ppl_mix.assay.calls import fisher_columns
from ppl_mix.constants import FDR
from ppl_mix.errors import InputError
from ppl_mix.results.fit import Fit
from ppl_mix.trial import calls, negative_check, quality, rates, simulation
from ppl_mix.trial.coding import CodedTrial
from ppl_mix.trial.spec import Structure
from ppl_mix.trial.table_checks import table_warnings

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
        return structure_of(self)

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
            stimulated cells, or whose subset was set aside, has a probability of 0.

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
        table = calls.with_labels(coded, items, _CALL)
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
            ``known_negative``.

        Examples
        --------
        >>> import ppl_mix
        >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
        >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
        >>> fit = ppl_mix.fit(model, seed=1)
        >>> list(fit.subjects())[3:]
        ['parent', 'prob', 'functionality', 'polyfunctionality', 'known_negative']
        """
        return calls.scores(self._structure.coded, self._averages)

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
            The table is empty if no negatives were declared.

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
        return negative_check.negative_controls(
            self._structure, self._averages, self.estimates, fdr
        )

    def quality(self) -> pd.DataFrame:
        """List the wells that need a look. They all stay in the fit, except positive controls.

        A well is listed if it is a positive control that failed or is weak, if it has under a fifth
        of the median number of cells, if the model finds all its backgrounds far too high or low,
        or if it is a known negative that plainly responds.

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
        return quality.flagged_wells(self._structure.coded, self._averages)

    def net_responses(self) -> pd.DataFrame:
        """Estimate the size of each response, as a percentage of the parent cells.

        Returns
        -------
        pandas.DataFrame
            The ``observed`` stimulated percentage less the control's, and the model's ``estimate``
            with its 95% ``lower`` and ``upper`` ends. The estimate leaves out the shift that
            non-responders show, and counts no response as zero.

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
        return calls.with_labels(coded, rates.net_responses(coded, self._averages), columns)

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
        return rates.response_rates(self._structure.coded, self._averages, arm, fdr)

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
        return rates.rate_differences(self._structure.coded, self._averages, arm, fdr)

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate the whole trial again, with new samples and wells of the same sizes.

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
        return simulation.replicates(self._structure, self.datasets, seed)


def structure_of(fit: TrialFit) -> Structure:
    """Rebuild the coded table from what a fit saves."""
    rows = pd.DataFrame({name: x.to_numpy() for name, x in fit.datasets["coding"].items()})
    about = fit.info["declaration"]
    columns = {role: fit.counts.columns[place] for role, place in about["columns"].items()}
    return Structure(CodedTrial(fit.counts, columns, rows, about["fitted_features"]))


def finish(fit: TrialFit, model: Any) -> None:
    """Give the fit its table and the table's coding, and check it against the counts."""
    structure, coded = model.spec.structure, model.spec.structure.coded
    fit.set_aside, fit.tables["counts"] = dict(model.spec.set_aside), coded.table
    fit.datasets["coding"] = xr.Dataset({k: ("entry", x.to_numpy()) for k, x in coded.rows.items()})
    fit.info["declaration"] = {
        "columns": {role: coded.table.columns.get_loc(x) for role, x in coded.columns.items()},
        "fitted_features": coded.fitted_features,
    }
    if "latent" in fit.datasets:
        nets = rates.summarise_nets(fit.datasets["latent"]["net"])
        fit.datasets["latent_summary"] = fit.datasets["latent_summary"].assign(nets)
        if len(fit.datasets["latent"]) == 1:  # the draws were kept only for this
            del fit.datasets["latent"]
    fit.warnings += table_warnings(coded)
    fit.warnings += negative_check.negative_warnings(structure, fit.datasets["latent_summary"])
