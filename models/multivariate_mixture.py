"""Several subsets that respond together, with correlated random effects.

``ResponderModel(counts, level="subject", random="correlated", effect="logit",
overdispersion=False)``
"""

import numpy as np
import pandas as pd
import pymc as pm

from ppl_mix import InverseWishart


def build(counts: pd.DataFrame) -> pm.Model:
    """The graph for a tidy table."""
    subject, subjects = pd.factorize(counts["subject"])
    subset, subsets = pd.factorize(counts["subset"])
    size = len(subsets)
    with pm.Model(coords={"subject": subjects, "subset": subsets}) as model:
        beta = pm.Normal("beta", -6, 5, dims="subset")
        tau = pm.TruncatedNormal("tau", 1, 1, lower=0, dims="subset")
        pi = pm.Beta("pi", 1, 1)
        # Huang and Wand (2013): half-t standard deviations and uniform correlations.
        mixing = pm.Gamma("Sigma_mixing", 0.5, 1, dims="subset")
        covariance = InverseWishart("Sigma", size + 1, 4 * mixing * np.eye(size))

        u = pm.MvNormal("u", beta, covariance, dims=("subject", "subset"))
        z = pm.Bernoulli("z", pi, dims="subject")
        log_odds = u[subject, subset] + z[subject] * tau[subset] * counts["stimulated"].to_numpy()
        pm.Binomial("count", n=counts["total"], logit_p=log_odds, observed=counts["count"])
    return model
