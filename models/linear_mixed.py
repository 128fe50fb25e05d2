"""A linear mixed model with a random intercept and slope.

``MixedModel("y ~ x + (x | group)", data, priors=...)``, with the priors below. The default priors
follow the scale of the data instead.
"""

import numpy as np
import pandas as pd
import pymc as pm

from ppl_mix import InverseWishart


def build(data: pd.DataFrame) -> pm.Model:
    """The graph for a table with columns y, x and group."""
    group, groups = pd.factorize(data["group"], sort=True)
    design = np.column_stack([np.ones(len(data)), data["x"]])
    with pm.Model(coords={"group": groups, "term": ["(Intercept)", "x"]}) as model:
        beta = pm.Normal("beta", 0, 2, dims="term")
        covariance = InverseWishart("Sigma", 4, np.eye(2))
        precision = pm.Gamma("precision", 2, 1)
        u = pm.MvNormal("u", np.zeros(2), covariance, dims=("group", "term"))
        mean = (design * (beta + u[group])).sum(axis=1)
        pm.Normal("y", mean, tau=precision, observed=data["y"])
    return model
