"""The fit of a finite mixture."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.packing import labelled
from ppl_mix.results.fit import Fit

_GRID = 300


class MixtureFit(Fit):
    """The fit of a :class:`FiniteMixture`."""

    family_name = "mixture"

    def complete(self, model: Any) -> None:
        """Add the observations, and each component's weighted density over their range."""
        spec = model.spec
        values = {str(name): each.to_numpy() for name, each in self.estimates.items()}
        if spec.known is None:
            margin = 0.05 * np.ptp(spec.y)
            grid = np.linspace(spec.y.min() - margin, spec.y.max() + margin, _GRID)
            logs = dataclasses.replace(spec, y=grid).log_joint(values)
        else:
            # The known densities were evaluated at the observations only.
            distinct, places = np.unique(spec.y, return_index=True)
            some = np.unique(np.linspace(0, len(distinct) - 1, _GRID).round().astype(int))
            grid, logs = distinct[some], spec.log_joint(values)[:, places[some]]
        self.datasets["density"] = labelled(
            {"density": (("component", "y"), np.exp(logs))}, {"y": grid}
        )
        self.datasets["observed_data"] = labelled(
            {"y": ("observation", spec.y)}, spec.packing.coords
        )

    def memberships(self) -> pd.DataFrame:
        """A finite mixture's probabilities, with a row an observation and a column a component."""
        return self.datasets["latent_summary"]["membership"].to_pandas().copy()
