"""The class by which the user states a model of a whole trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ppl_mix.inference.model import Model
from ppl_mix.lazy import Graph
from ppl_mix.trial.graph import LATENT, build_graph
from ppl_mix.trial.parameters import declare_priors
from ppl_mix.trial.printing import describe
from ppl_mix.trial.spec import TrialSpec
from ppl_mix.trial.structure import Structure
from ppl_mix.trial_table.exclusions import checked_rules, findings
from ppl_mix.trial_table.numbering import code_trial


class TrialModel(Model):
    """A model of a whole trial: all its visits, antigens, parents and subsets in one fit.

    A sample is one subject at one visit, and is split into wells. A well's subsets share some
    noise, a response adds cells to the sample's background, and an antigen may also raise the
    counts of samples that do not respond. ``print(model)`` gives the equations and the priors.

    The model is fitted in two stages. The first estimates the noise, from counts that cannot hold a
    response. It runs when it is first needed, and does not depend on the seed. The second samples
    the responses with that noise held fixed, and ``graph`` is the graph of this stage.

    Parameters
    ----------
    counts : pandas.DataFrame
        A table as :func:`read_counts` gives it, with any of the columns ``visit``, ``antigen``,
        ``parent`` and ``well``. A row with ``stimulated`` 0 is a control of its sample, whatever
        its antigen says, and counts once however often it is repeated. A gate such as "IFNg or IL2"
        is kept out of the fit if its parts are in the table too, and is judged by them.
    known_negative : dict or str, optional
        The samples or wells that cannot respond, such as ``{"visit": "day0"}``. A column may have
        a list of values, and all columns must match. Or the name of a column of true and false.
        These rows teach the model what each antigen does in the absence of a response.
    positive_control : str, list of str or False, optional
        Stimulations to keep out of the fit and to use in :meth:`TrialFit.quality`. The usual names,
        such as SEB, PHA and PMA, are always recognised, unless this is False.
    columns : dict, optional
        The names of those four columns if they are unusual, such as ``{"visit": "VISITNUM"}``.
        With ``{"batch": "plate"}``, or a list of columns, a well is compared only with the controls
        of its own batch. A column that shows the antigens to have controls of their own is taken
        for the batch, with a warning, unless you give ``{"batch": []}``.
    exclusions : dict, optional
        Rules for unfit wells, which are applied before the fit, such as
        ``{"few_cells": {"below": 5000, "action": "exclude"}}``. :func:`analyse` describes them,
        and lists the wells that they find.
    priors : dict, optional
        Unnamed PyMC distributions by variable, such as ``{"pi": pm.Beta.dist(8, 2)}``. A prior for
        a term of the noise, such as ``sigma``, acts in the first stage.

    Raises
    ------
    InputError
        If the table, the declaration of the negatives or a prior cannot be used.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(seed=1)
    >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
    >>> print(*str(model).splitlines()[2:4], sep="\\n")
      known negatives: 40 samples
      positive controls, kept out of the fit: SEB
    """

    family_name = "trial"
    latent_names = LATENT

    def __init__(
        self,
        counts: pd.DataFrame,
        *,
        known_negative: Mapping[str, Any] | str | None = None,
        positive_control: str | Sequence[str] | bool | None = None,
        columns: Mapping[str, str] | None = None,
        exclusions: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        rules = checked_rules(exclusions)
        coded, set_aside = code_trial(
            counts, known_negative, positive_control, columns, None, rules
        )
        # A faulty rule that only flags must be refused now, and not after the fit.
        findings(coded, rules)
        structure = Structure(coded)
        self.spec = TrialSpec(
            structure, set_aside, declare_priors(structure, priors), known_negative, rules
        )

    def _build_graph(self) -> Graph:
        return build_graph(self.spec)

    def __repr__(self) -> str:
        return describe(self.spec)
