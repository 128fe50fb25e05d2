"""A responder fit's joint draws of parameters and latent variables, beside its table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.responder.model import ResponderModel
from ppl_mix.responder.spec import ResponderSpec


@dataclass(frozen=True)
class JointDraws:
    """For an EM fit, every draw has the estimates as its parameters."""

    counts: pd.DataFrame
    declaration: Mapping[str, Any]  # the model's options, without the priors
    groups: Mapping[str, xr.Dataset]

    @cached_property
    def spec(self) -> ResponderSpec:
        """The model again. Its priors are the defaults, and nothing here reads them."""
        return ResponderModel(self.counts, replicates=True, **self.declaration).spec

    @cached_property
    def parameters(self) -> xr.Dataset:
        """The parameters at the draws whose latent variables were kept."""
        kept = self.groups["latent"]
        if "posterior" not in self.groups:
            return self.groups["estimates"].expand_dims(chain=kept["chain"], draw=kept["draw"])
        return (
            self.groups["posterior"].drop_vars(list(kept), errors="ignore").sel(draw=kept["draw"])
        )

    def latent(self, name: str) -> np.ndarray:
        """The draws of one latent variable, as [draw, subject, subset]."""
        values = self.groups["latent"][name].to_numpy()
        return values.reshape(-1, *values.shape[2:])

    def __len__(self) -> int:
        return len(self.latent("z"))

    def each(self, most: int | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Each draw's values, or those of `most` evenly spaced ones."""
        both = {**self.parameters.data_vars, **self.groups["latent"].data_vars}
        arrays = {str(k): v.to_numpy().reshape(len(self), *v.shape[2:]) for k, v in both.items()}
        for draw in range(0, len(self), -(-len(self) // (most or len(self)))):
            values = {name: array[draw] for name, array in arrays.items()}
            if "variances" in values:
                values["Sigma"] = np.diag(values.pop("variances"))
            yield values
