"""A growth mixture: two latent classes of subjects, each with its own line over time.

``MixedModel("y ~ time + (1 | subject)", data, classes=2, membership="~ age", priors=...)``, with
the priors below. That model states the prior of the log odds for standardised covariates.
"""

import numpy as np
import pandas as pd
import pymc as pm


def build(data: pd.DataFrame) -> pm.Model:
    """The graph for a table with columns y, time, subject and age."""
    subject, subjects = pd.factorize(data["subject"], sort=True)
    age = data.groupby(subject)["age"].first().to_numpy()
    design = np.column_stack([np.ones(len(data)), data["time"]])
    coords = {"subject": subjects, "class": [0, 1], "term": ["(Intercept)", "time"]}
    with pm.Model(coords=coords) as model:
        tau = pm.Normal("tau", 0, 5, dims=("class", "term"))
        alpha = pm.Normal("alpha", 0, 1.5 * np.sqrt(2), shape=2)
        variance = pm.InverseGamma("Sigma", 3, 2)
        precision = pm.Gamma("precision", 2, 1)

        log_odds = alpha[0] + alpha[1] * (age - age.mean()) / age.std()
        z = pm.Bernoulli("z", logit_p=log_odds, dims="subject")
        u = pm.Normal("u", 0, variance**0.5, dims="subject")
        mean = (design * tau[z][subject]).sum(axis=1) + u[subject]
        pm.Normal("y", mean, tau=precision, observed=data["y"])
    return model
