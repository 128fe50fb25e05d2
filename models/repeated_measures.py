"""Repeated measures with a free covariance matrix over four visits, some of which are missing.

``MixedModel("y ~ x + us(visit | subject)", data, priors=...)``, with the priors below. The default
priors follow the scale of the data instead.
"""

import numpy as np
import pandas as pd
import pymc as pm

from ppl_mix import InverseWishart


def build(data: pd.DataFrame) -> pm.Model:
    """The graph for a table with columns y, x, visit and subject."""
    y, x = (data.pivot(index="subject", columns="visit", values=k).to_numpy() for k in "yx")
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        covariance = InverseWishart("Sigma", 7, 3 * np.eye(4))
        for number, seen in enumerate(np.unique(~np.isnan(y), axis=0)):
            own = np.ix_((~np.isnan(y) == seen).all(axis=1), seen)
            part = covariance[np.ix_(seen, seen)]
            pm.MvNormal(f"y_{number}", beta[0] + beta[1] * x[own], part, observed=y[own])
    return model
