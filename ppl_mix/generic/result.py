"""The fit of a plain PyMC graph."""

import pymc as pm

from ppl_mix.results.fit import Fit


class GraphFit(Fit):
    """The fit of a ``pymc.Model``."""

    family_name = "generic"

    def complete(self, model: pm.Model) -> None:
        """Add the graph's deterministic variables to the posterior."""
        if model.deterministics and "posterior" in self.datasets:
            posterior = self.datasets["posterior"]
            derived = pm.compute_deterministics(posterior, model=model, progressbar=False)
            self.datasets["posterior"] = posterior.assign(derived.data_vars)
