"""The fit of a plain PyMC graph."""

from typing import Any

import cloudpickle

from ppl_mix.errors import InputError
from ppl_mix.lazy import Graph, pm
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws


class GraphFit(Fit):
    """The fit of a ``pymc.Model`` of your own.

    Examples
    --------
    >>> import pymc as pm
    >>> import ppl_mix
    >>> with pm.Model() as graph:
    ...     y = pm.Normal("y", pm.Normal("level", 0, 10), observed=[2.0, 3.0, 4.0])
    >>> fit = ppl_mix.fit(graph, "mh", seed=1)
    >>> list(fit.summary().index)
    ['level']
    """

    family_name = "generic"
    graph: Graph | None = None  # a saved fit has none, because a graph can run code

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate the graph's observed variables again, given the fit.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        ArviZ data
            The replicates are in the group ``posterior_predictive``, under their names in the
            graph.

        Examples
        --------
        >>> import pymc as pm
        >>> import ppl_mix
        >>> with pm.Model() as graph:
        ...     y = pm.Normal("y", pm.Normal("level", 0, 10), observed=[2.0, 3.0, 4.0])
        >>> fit = ppl_mix.fit(graph, "mh", seed=1)
        >>> fit.posterior_predictive(seed=1).posterior_predictive["y"].shape
        (4, 1000, 3)
        """
        if self.graph is None:
            raise InputError(
                "A saved fit does not hold your graph. Build it again, and call "
                "pm.sample_posterior_predictive(fit.idata, model=graph)."
            )
        data = to_idata({"posterior": parameter_draws(self.datasets, latent=True)})
        return pm.sample_posterior_predictive(
            data, model=self.graph, random_seed=seed, progressbar=False, extend_inferencedata=True
        )

    def __getstate__(self) -> dict[str, Any]:
        # The standard pickle cannot pack a graph.
        return vars(self) | {"graph": cloudpickle.dumps(self.graph)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, graph=cloudpickle.loads(state["graph"]))


def finish(fit: GraphFit, graph: Graph) -> None:
    """Let the fit keep its graph for as long as it is in memory."""
    fit.graph = graph
