"""The class by which the user states a responder model."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ppl_mix.errors import FitWarning, check_choice
from ppl_mix.inference.model import Model
from ppl_mix.lazy import Graph
from ppl_mix.responder.coding import code_counts
from ppl_mix.responder.equations import describe
from ppl_mix.responder.graph import LATENT, build_graph
from ppl_mix.responder.spec import ResponderSpec, choose_options, declare_priors


class ResponderModel(Model):
    """A model of who responded to one antigen, and in which cell subsets.

    Without a response, the cells of a well fall in a subset with log odds ``X beta + nu``, where nu
    is the subject's random effect. A response raises that share in the stimulated wells.
    ``print(model)`` gives the equations and the priors for the options that you chose.

    Parameters
    ----------
    counts : pandas.DataFrame
        One row a sample and subset, with columns ``subject``, ``subset``, ``stimulated``,
        ``count`` and ``total``. A subject may have any number of wells, and may lack a subset.
    level : {"subset", "subject"}
        One indicator of response for each subject and subset, or one for each subject.
    random : {"correlated", "independent", "shared"}, optional
        The subjects' random effects: one a subset with a full or a diagonal covariance, or one for
        all subsets. By default chosen from the table's shape.
    coupling : {"full", "sparse", "shared", "none"}, optional
        How responses in two subsets go together, for ``level="subset"``. By default chosen from
        the table's shape.
    effect : {"additive", "logit"}
        Whether a response adds cells to the background, in numbers that differ between subjects,
        or shifts the log odds by ``T tau``.
    overdispersion : bool
        Whether wells of one sample differ by more than binomial noise.
    zero_inflated : bool, optional
        Whether "no subset responds" has a probability of its own, ``1 - pi``. By default it has
        for an additive effect.
    baseline, response : str
        R-style formulas for X and T. T has no intercept and must have the term ``stimulated``.
        For an additive effect, its other columns are centred over the stimulated wells.
    priors : dict, optional
        Unnamed PyMC distributions by variable, such as ``{"pi": pm.Beta.dist(8, 2)}``.
    replicates : bool, str or list of str
        Columns that only tell replicate wells apart, or True for all that the model does not use.
    screen : bool, optional
        Whether to set aside subsets in which no well has 3 cells, or that hold over 80% of the
        control cells. Nobody is called in them. By default on for an additive effect.
    well_effect : bool, optional
        Whether all subsets of a well can be high or low together. The size of that noise is learned
        first, from counts that cannot hold a response. By default on wherever it applies: with
        several subsets, ``level="subset"``, an additive effect and overdispersion.

    Raises
    ------
    InputError
        If the table, a formula, an option or a prior cannot be used.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> model = ppl_mix.ResponderModel(counts)
    >>> print(str(model).splitlines()[0])
    ResponderModel: 30 subjects (i), 2 subsets (l), 120 wells (j)
    """

    family_name = "responder"
    latent_names = LATENT

    def __init__(
        self,
        counts: pd.DataFrame,
        *,
        level: str = "subset",
        random: str | None = None,
        coupling: str | None = None,
        effect: str = "additive",
        overdispersion: bool = True,
        zero_inflated: bool | None = None,
        baseline: str = "1",
        response: str = "stimulated",
        priors: Mapping[str, Any] | None = None,
        replicates: bool | str | Sequence[str] = False,
        screen: bool | None = None,
        well_effect: bool | None = None,
    ) -> None:
        check_choice("screen", screen, [True, False, None])
        screen = effect == "additive" if screen is None else screen
        coded = code_counts(counts, baseline, response, replicates, screen, effect == "additive")
        if copies := len(counts) - len(coded.table):
            self.notes = [
                f"{copies} rows repeat a control well under another antigen, and each well was "
                "counted once. This model makes one call for all antigens together. For a call "
                "under each, use TrialModel."
            ]
            warnings.warn(self.notes[0], FitWarning, stacklevel=2)
        options = choose_options(
            coded,
            level,
            random,
            coupling,
            effect,
            overdispersion,
            zero_inflated,
            screen,
            well_effect,
        )
        self.spec = ResponderSpec(coded, options, *declare_priors(coded, options, priors))

    def _build_graph(self) -> Graph:
        return build_graph(self.spec)

    def __repr__(self) -> str:
        return describe(self.spec)
