"""The result of every method."""

import math
import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from ppl_mix.errors import InputError, check_count
from ppl_mix.families import family_named
from ppl_mix.results import netcdf
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.results.checking.diagnosis import Diagnosis
from ppl_mix.results.for_arviz import gather


@dataclass(repr=False, eq=False, kw_only=True)
class Fit:
    """The result of :func:`ppl_mix.fit`.

    This class has what all models share. Each family of models has a subclass with its own tables,
    such as :class:`ResponderFit` and :class:`MixedFit`.

    Attributes
    ----------
    method : str
        The method that made it.
    converged : bool
        False if the run failed a check or was cut short. `warnings` then says why. A sampler has
        converged if every R-hat is at most 1.05, every bulk effective sample size is at least 100,
        every probability of response has a Monte Carlo error under 0.02, and no draw diverged.
    warnings : list of str
        All that needs care in this result, each with what to do about it.
    interrupted : bool
        Whether Ctrl-C ended the run early.
    log_likelihood : float or None
        For the methods that maximise it, the marginal log-likelihood with all its constants.
    acceptance_rates : dict
        The share of proposals accepted, by kind of move.
    set_aside : dict
        The subsets that a responder model left out, each with the reason.
    info : dict
        How the run went: the model in equations, the seed, the lengths and the CPU time. For a
        sampler also the largest ``r_hat``, the smallest ``ess_bulk`` and the largest
        ``probability_mcse`` that it reached.
    datasets : dict of xarray.Dataset
        The groups of `idata`, in a form that does not depend on the version of ArviZ.
    tables : dict of pandas.DataFrame
        The tables that the fit keeps: its summary and, for a model of cell counts, the counts.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> fit = ppl_mix.fit(model, "em", seed=1)
    >>> isinstance(fit, ppl_mix.Fit), fit.converged, fit.warnings
    (True, True, [])
    """

    method: str
    converged: bool
    warnings: list[str]
    interrupted: bool = False
    log_likelihood: float | None = None
    acceptance_rates: dict[str, float] = field(default_factory=dict)
    set_aside: dict[object, str] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    datasets: dict[str, xr.Dataset]
    tables: dict[str, pd.DataFrame]

    family_name: ClassVar[str]
    _model: ClassVar[Any] = None  # which a fit has only in the process that made it

    @property
    def estimates(self) -> xr.Dataset:
        """The population parameters: posterior means, or maximum-likelihood estimates."""
        return self.datasets["estimates"]

    @property
    def standard_errors(self) -> xr.Dataset:
        """The parameters' posterior standard deviations, or their standard errors."""
        return self.datasets["standard_errors"]

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, for the EM methods."""
        if self.log_likelihood is None:
            return None
        return -2.0 * self.log_likelihood + 2.0 * self.info["parameters"]

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion. Its sample size is the number of rows or subjects."""
        if self.log_likelihood is None:
            return None
        price = math.log(self.info["observations"])
        return -2.0 * self.log_likelihood + price * self.info["parameters"]

    @cached_property
    def idata(self) -> Any:
        """The fit as ArviZ takes it, with draws in ``posterior`` or EM's path in ``iterates``."""
        return to_idata(self.datasets)

    def summary(self) -> pd.DataFrame:
        """Summarise the population parameters, with one row for each.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, a 95% interval from ``lower`` to ``upper``, and the Monte Carlo
            error ``mcse``. For samplers also ``ess_bulk``, ``ess_tail`` and ``r_hat``.

        Examples
        --------
        >>> import ppl_mix
        >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
        >>> fit = ppl_mix.fit(model, "em", seed=1)
        >>> fit.summary().loc[["mu[0]", "mu[1]"], ["estimate", "se"]].round(2)
                   estimate    se
        parameter
        mu[0]          1.03  0.07
        mu[1]          4.97  0.07
        """
        return self.tables["summary"].copy()

    def diagnose(self, *, seed: int | None = None) -> Diagnosis:
        """Check whether the model fits, by comparing the data with replicates of them.

        The checks look at the dispersion, the zeros and the tails, at curves and unequal spread
        along each predictor, and at the groups' slopes and effects. For cell counts they look at
        the noise between wells, by subset, plate and batch.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same result.

        Returns
        -------
        Diagnosis
            Print it to read what is wrong and what to try. ``plots.diagnosis`` draws it.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"x": np.linspace(-2, 2, 80)})
        >>> data["y"] = np.random.default_rng(1).normal(data["x"] ** 2)
        >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x", data), "ml")
        >>> fit.diagnose(seed=1).table.query("flagged")["check"].iloc[0]
        'curve'
        """
        rng = np.random.default_rng(check_count("seed", seed, 0))
        with threadpool_limits(1):  # threaded sums would make it depend on the number of cores
            return Diagnosis(family_named(self.family_name).check(self, rng), self.converged)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        """The one that all of this fit's reports show."""
        return self.diagnose(seed=0)

    def to_arviz(self, by: str | None = None, *, seed: int | None = 0, model: Any = None) -> Any:
        """Gather what ArviZ needs for cross-validation, predictive plots and prior sensitivity.

        Parameters
        ----------
        by : str, optional
            A grouping whose effects are then integrated out of the log-likelihood, so that
            ``az.loo`` leaves out whole groups. It is a factor of a mixed model, a latent variable
            or its dimension in a graph of your own, or ``"subject"`` or ``"sample"`` in a trial.
            By default the log-likelihood is given by row. That of a :class:`ResponderModel` is by
            subject, and that of a :class:`TrialModel` by sample, antigen and parent.
        seed : int, optional
            The same seed gives the same replicates and draws of the prior.
        model : optional
            The model of a fit that was loaded from a file, which does not hold the priors.

        Returns
        -------
        ArviZ data
            The groups ``posterior``, ``log_likelihood``, ``posterior_predictive``,
            ``observed_data``, ``prior``, ``prior_predictive`` and ``log_prior``. The posterior has
            the parameters of the summary. With many rows, the draws are thinned.

        Examples
        --------
        >>> import ppl_mix
        >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
        >>> ppl_mix.fit(model, seed=1).to_arviz().log_likelihood["y"].dims
        ('chain', 'draw', 'observation')
        """
        rng = np.random.default_rng(check_count("seed", seed, 0))
        model = self._model if model is None else model
        return gather(self, family_named(self.family_name), by, model, rng)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_model"}

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as netCDF, which :func:`ppl_mix.load` and ArviZ open.

        Parameters
        ----------
        path : str or path
            The file appears only once it is complete. For a responder model it holds the counts.
        overwrite : bool
            Whether to replace an existing file.

        Returns
        -------
        None

        Examples
        --------
        >>> import ppl_mix
        >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
        >>> fit = ppl_mix.fit(model, "em", seed=1)
        >>> fit.save("fit.nc")
        >>> ppl_mix.load("fit.nc").summary().equals(fit.summary())
        True
        """
        notes = {x.name: getattr(self, x.name) for x in fields(self)}
        datasets, tables = notes.pop("datasets"), notes.pop("tables")
        netcdf.write(path, notes | {"family": self.family_name}, datasets, tables, overwrite)

    def _heading(self) -> list[str]:
        """Further lines that say how the model was fitted."""
        return []

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        if "r_hat" in (summary := self.tables["summary"]):
            state += f" (R-hat up to {summary['r_hat'].max():.3f}, "
            state += f"effective sample size from {summary['ess_bulk'].min():.0f})"
        if self.log_likelihood is not None:
            state += f", log-likelihood {self.log_likelihood:.2f}"
        table = summary.to_string(max_rows=40, float_format=lambda x: f"{x:.4g}")
        return "\n".join(
            [f"Fit by {self.method!r}, {state}", *self._heading(), *self.warnings, table]
        )


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that :meth:`Fit.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The file. Nothing in it is run.

    Returns
    -------
    Fit
        An object of the same class as the one that was saved.

    Raises
    ------
    InputError
        If the file is not a saved fit, is damaged, or has a newer format.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> fit = ppl_mix.fit(model, "em", seed=1)
    >>> fit.save("fit.nc")
    >>> ppl_mix.load("fit.nc").summary().equals(fit.summary())
    True
    """
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. For all its fits, use ppl_mix.GroupFits.load.")
    version, notes, datasets, tables = netcdf.read(path)
    family = family_named(notes.pop("family"))
    fit = family.result(**notes, datasets=datasets, tables=tables)
    if version < netcdf.FORMAT_VERSION:
        family.upgrade(fit, version)
    return fit
