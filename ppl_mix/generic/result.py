"""The fit of a plain PyMC graph."""

import hashlib
import textwrap
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.errors import InputError
from ppl_mix.generic.latent_tables import effects_table, memberships_table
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

    def _heading(self) -> list[str]:
        return textwrap.wrap(self.info.get("structure", ""), 100)

    def group_effects(self) -> pd.DataFrame:
        """Estimate the continuous latent variables.

        Returns
        -------
        pandas.DataFrame
            A row for each element. ``group`` is its label along the variable's first dimension, and
            ``effect`` names the variable with any further labels. ``estimate`` and ``se`` are its
            mean and standard deviation given the data, with an approximate 95% interval from
            ``lower`` to ``upper``. A fit by maximum likelihood takes the parameters as known.

        Examples
        --------
        >>> import pymc as pm
        >>> import ppl_mix
        >>> with pm.Model(coords={"site": ["a", "b", "c"]}) as graph:
        ...     u = pm.Normal("u", 0, pm.HalfNormal("tau"), dims="site")
        ...     y = pm.Normal("y", u, 1, observed=[-3.0, 1.0, 2.0])
        >>> fit = ppl_mix.fit(graph, "ml", latent=["u"], seed=1)
        >>> fit.group_effects()[["group", "effect", "estimate", "se"]].round(2)
          group effect  estimate    se
        0     a      u     -2.36  0.89
        1     b      u      0.79  0.89
        2     c      u      1.57  0.89
        """
        return effects_table(self)

    def memberships(self, name: str | None = None) -> pd.DataFrame:
        """Give the probability of each value of the discrete latent variables.

        Parameters
        ----------
        name : str, optional
            One of those variables. By default all of them.

        Returns
        -------
        pandas.DataFrame
            A row for each element, and a column for each value. With several variables, the index
            has their names as its first level.

        Examples
        --------
        >>> import pymc as pm
        >>> import ppl_mix
        >>> with pm.Model() as graph:
        ...     z = pm.Bernoulli("z", pm.Beta("share", 1, 1), shape=4)
        ...     y = pm.Normal("y", 3 * z, 1, observed=[-0.5, 0.2, 1.6, 3.1])
        >>> fit = ppl_mix.fit(graph, "ml", latent=["z"], seed=1)
        >>> fit.memberships()[1].round(2).tolist()
        [0.0, 0.01, 0.43, 0.99]
        """
        return memberships_table(self, name)

    def profile(self, name: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Give 95% profile-likelihood intervals, which are better than Wald's for a variance.

        Parameters
        ----------
        name : str or list of str, optional
            A parameter, one row of the summary such as ``"beta[0]"``, or a ``pm.Deterministic`` of
            the parameters. By default all parameters.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper``, with a row for each element.

        Raises
        ------
        InputError
            If the fit is not a maximum of a likelihood that ``"ml"`` can compute, or was loaded
            from a file, which does not hold the graph.

        Warns
        -----
        FitWarning
            If the likelihood does not fall far enough for some end, which is then NaN.

        Examples
        --------
        >>> import pymc as pm
        >>> import ppl_mix
        >>> with pm.Model() as graph:
        ...     u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=3)
        ...     y = pm.Normal("y", u, 1, observed=[-3.0, 1.0, 2.0])
        >>> ppl_mix.fit(graph, "ml", latent=["u"], seed=1).profile("tau").round(2)
                   estimate  lower  upper
        parameter
        tau            1.91   0.56    6.3
        """
        from ppl_mix.generic.profile import profile  # imports the compiler

        return profile(self, name)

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
        return replicated(graph_in(self), complete_draws(self), seed)

    def __getstate__(self) -> dict[str, Any]:
        # The standard pickle cannot pack a graph.
        return super().__getstate__() | {"graph": cloudpickle.dumps(self.graph)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, graph=cloudpickle.loads(state["graph"]))


def graph_in(fit: GraphFit) -> Graph:
    """Return a fit's graph, which its replicates need."""
    if fit.graph is None:
        raise InputError(
            "A saved fit does not hold your graph. Build it again, and set fit.graph = graph."
        )
    return fit.graph


def complete_draws(fit: GraphFit) -> xr.Dataset:
    """Return draws of all the graph's free variables."""
    draws = parameter_draws(fit.datasets, latent=True)
    # A hyperparameter without an estimate would be drawn anew, and all below it too.
    for variable in (x for x in graph_in(fit).free_RVs if x.name not in draws):
        value = pm.draw(variable, random_seed=0, mode="FAST_COMPILE")
        draws = draws.copy()
        draws[variable.name] = xr.DataArray(
            value, dims=[f"{variable.name}_{k}" for k in range(value.ndim)]
        ).expand_dims(chain=draws["chain"], draw=draws["draw"])
    return draws


def replicated(graph: Graph, draws: xr.Dataset, seed: int | None) -> Any:
    """Simulate the observed variables, and any others that the draws lack."""
    data = to_idata({"posterior": draws})
    return pm.sample_posterior_predictive(
        data, model=graph, random_seed=seed, progressbar=False, extend_inferencedata=True
    )


def _components(variable: Any) -> int:
    """Count the classes that a mixture sums out. Extra zeros are not counted as one."""
    if not isinstance(variable.owner.op, pm.Mixture):
        return 1
    weights, *parts = variable.owner.op.dist_params(variable.owner)
    if any(isinstance(each.owner.op, pm.DiracDelta) for each in parts):
        return 1
    return int(weights.shape[-1].eval(mode="FAST_COMPILE"))


def finish(fit: GraphFit, graph: Graph) -> None:
    """Let the fit keep its graph while it is in memory, and for good what its tables need."""
    fit.graph = graph
    transforms = {x.name: getattr(graph.rvs_to_transforms[x], "name", None) for x in graph.free_RVs}
    values = [graph.rvs_to_values[each].eval(mode="FAST_COMPILE") for each in graph.observed_RVs]
    observed = np.concatenate([np.zeros(0), *map(np.ravel, values)]) + 0.0
    digests = [hashlib.sha256(each).hexdigest() for each in (observed, np.sort(observed))]
    shapes = str([each.shape for each in values])
    fit.info |= {"transforms": transforms, "observed": [shapes, *digests]}
    fit.info["components"] = max(map(_components, graph.basic_RVs))
