"""The fit of a finite mixture."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.packing import labelled
from ppl_mix.errors import InputError
from ppl_mix.mixture.spec import CANNOT_DRAW, draw_component
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws, predictive_data, thinned

_GRID, _POOL = 300, 20_000


class MixtureFit(Fit):
    """The fit of a :class:`FiniteMixture`, which adds the memberships to :class:`Fit`.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> fit = ppl_mix.fit(model, "em", seed=1)
    >>> type(fit).__name__
    'MixtureFit'
    """

    family_name = "mixture"

    def memberships(self) -> pd.DataFrame:
        """Give the probability that each observation comes from each component.

        Returns
        -------
        pandas.DataFrame
            One row for each observation, and one column for each component.

        Examples
        --------
        >>> import ppl_mix
        >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
        >>> fit = ppl_mix.fit(model, "em", seed=1)
        >>> fit.memberships()[1].round(2).tolist()
        [0.0, 0.0, 0.0, 1.0, 1.0, 1.0]
        """
        return self.datasets["latent_summary"]["membership"].to_pandas().copy()

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate new samples of the same size from the fitted mixture.

        A fit by maximum likelihood holds the parameters at their estimates.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        ArviZ data
            The replicates are ``y`` in the group ``posterior_predictive``, beside
            ``observed_data``.

        Examples
        --------
        >>> import ppl_mix
        >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
        >>> fit = ppl_mix.fit(model, "em", seed=1)
        >>> fit.posterior_predictive(seed=1).posterior_predictive["y"].dims
        ('chain', 'draw', 'observation')
        """
        observed, rng = self.datasets["observed_data"]["y"], np.random.default_rng(seed)
        draws = thinned(
            parameter_draws(self.datasets, latent=False),
            observed.size * self.estimates.sizes["component"],
        )
        return predictive_data(draws, simulate(rng, self, draws), observed)


def simulate(rng: np.random.Generator, fit: Fit, draws: xr.Dataset) -> np.ndarray:
    """Draw a sample of the same size at each draw of the parameters."""
    size = fit.datasets["observed_data"]["y"].size
    bounds = draws["weights"].to_numpy().cumsum(axis=-1)[:, :, None, :-1]
    labels = (rng.random((*bounds.shape[:2], size, 1)) > bounds).sum(axis=-1)
    if "components" in fit.datasets:
        pools = fit.datasets["components"]["y"].to_numpy()
        return pools[labels, rng.integers(pools.shape[1], size=labels.shape)]
    if "mu" not in draws:
        raise InputError(CANNOT_DRAW)
    if (sigma := draws.get("sigma", fit.info.get("known_sigma"))) is None:
        raise InputError("This fit was saved without its sigma, by release 0.1. Fit it again.")
    both = draws["mu"], xr.ones_like(draws["mu"]) * sigma
    return rng.normal(*(np.take_along_axis(each.to_numpy(), labels, axis=2) for each in both))


def finish(fit: MixtureFit, model: Any) -> None:
    """Add the observations, and each component's weighted density over their range."""
    spec = model.spec
    values = {str(name): each.to_numpy() for name, each in fit.estimates.items()}
    if spec.known is None:
        margin = 0.05 * np.ptp(spec.y)
        grid = np.linspace(spec.y.min() - margin, spec.y.max() + margin, _GRID)
        logs = dataclasses.replace(spec, y=grid).log_joint(values)
    else:
        # The known densities were evaluated at the observations only.
        distinct, places = np.unique(spec.y, return_index=True)
        some = np.unique(np.linspace(0, len(distinct) - 1, _GRID).round().astype(int))
        grid, logs = distinct[some], spec.log_joint(values)[:, places[some]]
    fit.datasets["density"] = labelled({"density": (("component", "y"), np.exp(logs))}, {"y": grid})
    fit.datasets["observed_data"] = labelled({"y": ("observation", spec.y)}, spec.packing.coords)
    if spec.known is not None:
        logs = {"log_density": (("component", "observation"), spec.known)}
        fit.datasets["known"] = labelled(logs, spec.packing.coords)
    if spec.sigma:
        fit.info["known_sigma"] = spec.sigma
    # A saved fit cannot hold the known components themselves, so it holds draws from them.
    rng = np.random.default_rng(fit.info["seed"])
    pools = [draw_component(each, rng, _POOL) for each in spec.densities]
    if pools and all(each is not None for each in pools):
        fit.datasets["components"] = labelled({"y": (("component", "sample"), np.array(pools))}, {})
