"""A trial model as plain data: its table, its priors, and the noise that stage one finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.distributions.priors import Prior
from ppl_mix.inference.machine import one_thread
from ppl_mix.trial.noise.estimation import Noise, estimate_noise
from ppl_mix.trial.noise.held import Held, control_backgrounds
from ppl_mix.trial.parameters import PARAMETERS, RESPONSES, in_stage
from ppl_mix.trial.structure import Structure


@dataclass(frozen=True)
class TrialSpec:
    """A trial model, from which its graph and its kernels' arrays are built."""

    structure: Structure
    set_aside: dict[object, str]
    priors: dict[str, Prior]  # by the names in the table of parameters
    known_negative: Mapping[str, Any] | str | None = None  # the rule, for samples that come later
    exclusions: Mapping[str, Any] = field(default_factory=dict)  # likewise

    @cached_property
    def noise(self) -> Noise:
        """The result of stage one, which runs when it is first needed."""
        with one_thread():
            return estimate_noise(self.structure, self.priors)

    @cached_property
    def held(self) -> Held:
        """The constants that stage two takes from it."""
        return self.noise.held

    @cached_property
    def backgrounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each log background given the controls, as [sample, feature]."""
        held = self.held
        noise = {name: getattr(held, name) for name in ("beta", "psi", "loadings")}
        with one_thread():
            return control_backgrounds(self.structure, noise | {"sigma": held.sigma})

    @property
    def sampled(self) -> dict[str, Prior]:
        """The priors of the parameters that stage two samples."""
        return {name: self.priors[name] for name in in_stage(RESPONSES) if name in self.priors}

    @property
    def held_dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of all that stage one estimates, with the derived quantities."""
        own = [name for name in self.priors if PARAMETERS[name].stage != RESPONSES]
        dims = {name: PARAMETERS[name].dims for name in own if self.priors[name].name == name}
        derived = dict.fromkeys(["background_sd", "sigma", "well_sd"], ("feature",))
        return {"beta": dims["beta"]} | derived | dims
