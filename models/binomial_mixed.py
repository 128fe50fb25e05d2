"""A logistic regression with a random intercept.

``MixedModel("cbind(y, n - y) ~ x + (1 | group)", data, family="binomial", priors=...)``, with the
priors below.
"""

import pandas as pd
import pymc as pm


def build(data: pd.DataFrame) -> pm.Model:
    """The graph for a table with columns y, n, x and group."""
    group, groups = pd.factorize(data["group"], sort=True)
    with pm.Model(coords={"group": groups}) as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        variance = pm.InverseGamma("variances", 3, 2)
        u = pm.Normal("u", 0, variance**0.5, dims="group")
        log_odds = beta[0] + beta[1] * data["x"].to_numpy() + u[group]
        pm.Binomial("y", n=data["n"], logit_p=log_odds, observed=data["y"])
    return model
