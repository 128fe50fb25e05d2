"""A responder fit's draws of the parameters and the per-subject variables, beside its table.

All of it comes from the fit itself. Neither the formulas nor any default is applied again, so a
saved fit says the same thing in every later release.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.packing import labelled
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.errors import InputError
from ppl_mix.noise.laws import WellLaw
from ppl_mix.responder.coding import CodedCounts, code_counts, with_design
from ppl_mix.responder.spec import Options, ResponderSpec
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws


def design_of(coded: CodedCounts) -> xr.Dataset:
    """Return the design matrices X and T, in the form in which a fit keeps them."""
    return labelled(
        {
            "baseline": (("row", "term"), coded.baseline),
            "response": (("row", "response_term"), coded.response),
        },
        {"term": coded.baseline_terms, "response_term": coded.response_terms},
    )


def _spec_of(fit: Fit) -> ResponderSpec:
    """Return the model as it was fitted, without its priors, which no result reads."""
    options, design = dict(fit.info["declaration"]), fit.datasets["design"]
    formulas = options.pop("baseline"), options.pop("response")
    matrices = (
        (x.to_numpy(), x[x.dims[1]].to_numpy().tolist())
        for x in (design["baseline"], design["response"])
    )
    coded = with_design(fit.tables["counts"], fit.set_aside, formulas, *matrices)
    effects = np.ones(len(fit.estimates["Sigma"]))
    covariance = CovarianceBlock.declare(effects, options["random"] == "correlated", None)
    law = WellLaw(**fit.info["wells"]) if "wells" in fit.info else None
    return ResponderSpec(coded, Options(**options, chosen=()), {}, covariance, law)


@dataclass(frozen=True)
class JointDraws:
    """The draws at which the per-subject variables were kept."""

    spec: ResponderSpec
    both: xr.Dataset  # the parameters and the per-subject variables, as the graph defines them

    @classmethod
    def of(cls, fit: Fit) -> "JointDraws":
        """Take the draws from a fit. For an EM fit, each has the estimates as its parameters."""
        if "latent" not in fit.datasets:
            raise InputError("The run ended before it kept a draw of the latent variables.")
        return cls(_spec_of(fit), parameter_draws(fit.datasets, latent=True))

    @property
    def counts(self) -> pd.DataFrame:
        """The table that was fitted."""
        return self.spec.coded.table

    @property
    def parameters(self) -> xr.Dataset:
        """The population parameters alone."""
        return self.both[[x if x in self.both else "variances" for x in self.spec.dims]]

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """All variables with the draws of all chains as their first axis, as the kernels hold them.

        There ``deviation`` is a size less its mean.
        """
        arrays = {
            str(k): v.to_numpy().reshape(len(self), *v.shape[2:]) for k, v in self.both.items()
        }
        if "size" in arrays:
            arrays["deviation"] = arrays["size"] - self.spec.mean_size(arrays["tau"])[:, None]
        return arrays

    def __len__(self) -> int:
        return self.both.sizes["chain"] * self.both.sizes["draw"]

    def each(self, most: int | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Give the values of each draw in turn, or those of `most` evenly spaced draws."""
        for draw in range(0, len(self), -(-len(self) // (most or len(self)))):
            values = {name: array[draw] for name, array in self.arrays.items()}
            if "Sigma" not in values:
                values["Sigma"] = np.diag(values["variances"])
            yield values


def drop_repeated_indicators(fit: Fit) -> None:
    """Give the posterior's z the graph's shape. In ``latent`` it has a column for each subset."""
    posterior = fit.datasets.get("posterior", xr.Dataset())
    if fit.info["declaration"]["level"] == "subject" and "z" in posterior:
        posterior["z"] = posterior["z"].isel(subset=0, drop=True)


def upgrade(fit: Fit, version: int) -> None:
    """Convert a fit of format 1, which has no design matrices and other per-subject variables.

    There ``size`` is measured from its mean.
    """
    if version > 1:
        return
    options, counts = fit.info["declaration"], fit.tables["counts"]
    fitted = counts[~counts["subset"].isin(list(fit.set_aside))]
    formulas, additive = (options["baseline"], options["response"]), options["effect"] == "additive"
    fit.datasets["design"] = design_of(code_counts(fitted, *formulas, True, centred=additive))
    if "latent" not in fit.datasets:
        return
    spec, old, new = _spec_of(fit), parameter_draws(fit.datasets, latent=True), {}
    new["u"] = old["nu"] + spec.mean_baseline(old["beta"].to_numpy())[:, :, None]
    if additive:
        new["size"] = old["size"] + spec.mean_size(old["tau"].to_numpy())[:, :, None]
    for group in ("latent", "posterior"):
        if "nu" in fit.datasets.get(group, ()):
            fit.datasets[group] = fit.datasets[group].assign(new)
    drop_repeated_indicators(fit)
