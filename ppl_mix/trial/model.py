"""The class by which the user states a model of a whole trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm

from ppl_mix.inference.model import Model
from ppl_mix.trial.coding import code_trial
from ppl_mix.trial.graph import LATENT, build_graph
from ppl_mix.trial.spec import Structure, TrialSpec, declare_priors


class TrialModel(Model):
    """x"""

    family_name = "trial"
    latent_names = LATENT

    def __init__(
        self,
        counts: pd.DataFrame,
        *,
        known_negative: Mapping[str, Any] | str | None = None,
        positive_control: str | Sequence[str] | bool | None = None,
        columns: Mapping[str, str] | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        coded, set_aside = code_trial(counts, known_negative, positive_control, columns)
        structure = Structure(coded)
        self.spec = TrialSpec(structure, set_aside, declare_priors(structure, priors))

    def _build_graph(self) -> pm.Model:
        return build_graph(self.spec)

    def __repr__(self) -> str:
        return "x"
