"""The result of every method."""

import math
import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from ppl_mix.errors import InputError
from ppl_mix.families import family_named
from ppl_mix.results import netcdf
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.results.forwarders import Forwarders


@dataclass(repr=False, eq=False, kw_only=True)
class Fit(Forwarders):
    """What :func:`ppl_mix.fit` returns.

    Attributes
    ----------
    method : str
        The method that made it.
    converged : bool
        False if the run failed a check or was cut short. `warnings` then says why.
    warnings : list of str
        All that needs care in this result, each with what to do about it.
    interrupted : bool
        Whether Ctrl-C ended the run early.
    log_likelihood : float or None
        For the EM methods, the marginal log-likelihood with all its constants.
    acceptance_rates : dict
        The share of proposals accepted, by kind of move.
    set_aside : dict
        The subsets that a responder model left out, each with the reason.
    info : dict
        How the run went: the model in equations, the seed, the lengths and the CPU time.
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

    def complete(self, model: Any) -> None:
        """Take over from the model what the fit needs in order to be saved and read without it."""

    @property
    def estimates(self) -> xr.Dataset:
        """The population parameters: posterior means, or maximum-likelihood estimates."""
        return self.datasets["estimates"]

    @property
    def standard_errors(self) -> xr.Dataset:
        """Their posterior standard deviations, or standard errors."""
        return self.datasets["standard_errors"]

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, for the EM methods."""
        if self.log_likelihood is None:
            return None
        return -2.0 * self.log_likelihood + 2.0 * self.info["parameters"]

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion. It counts a responder model's subjects, else rows."""
        if self.log_likelihood is None:
            return None
        price = math.log(self.info["observations"])
        return -2.0 * self.log_likelihood + price * self.info["parameters"]

    @cached_property
    def idata(self) -> Any:
        """Everything, for ArviZ. Draws are in ``posterior``, and EM's path in ``iterates``."""
        return to_idata(self.datasets)

    def summary(self) -> pd.DataFrame:
        """A row for each population parameter.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, a 95% interval from ``lower`` to ``upper``, and the Monte Carlo
            error ``mcse``. For samplers also ``ess_bulk``, ``ess_tail`` and ``r_hat``.
        """
        return self.tables["summary"].copy()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as netCDF, which :func:`ppl_mix.load` and ArviZ open.

        Parameters
        ----------
        path : str or path
            The file appears only once it is complete. For a responder model it holds the counts.
        overwrite : bool
            Whether to replace an existing file.
        """
        notes = {x.name: getattr(self, x.name) for x in fields(self)}
        netcdf.write(path, notes, notes.pop("datasets"), notes.pop("tables"), overwrite)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.log_likelihood is not None:
            state += f", log-likelihood {self.log_likelihood:.2f}"
        table = self.tables["summary"].to_string(max_rows=40, float_format=lambda x: f"{x:.4g}")
        return "\n".join([f"Fit by {self.method!r}, {state}", *self.warnings, table])


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that :meth:`Fit.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The file. Nothing in it is run.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is not a saved fit, is damaged, or has a newer format.
    """
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. For all its fits, use ppl_mix.GroupFits.load.")
    notes, datasets, tables = netcdf.read(path)
    marks = {"counts": "responder", "fitted": "mixed", "density": "mixture"}
    name = next((marks[x] for x in marks if x in tables or x in datasets), "generic")
    return family_named(name).result(**notes, datasets=datasets, tables=tables)
