"""A two-class mixture of binomial mixed regressions, for one cell subset.

``ResponderModel(counts, level="subject", effect="logit", overdispersion=False)``
"""

import pandas as pd
import pymc as pm


def build(counts: pd.DataFrame) -> pm.Model:
    """The graph for a tidy table with one subset."""
    subject, subjects = pd.factorize(counts["subject"])
    with pm.Model(coords={"subject": subjects}) as model:
        beta = pm.Normal("beta", -6, 5)
        tau = pm.TruncatedNormal("tau", 1, 1, lower=0)
        pi = pm.Beta("pi", 1, 1)
        # Mixing the scale gives the standard deviation a half-t prior.
        mixing = pm.Gamma("Sigma_mixing", 0.5, 1)
        variance = pm.InverseGamma("variances", 1, 2 * mixing)

        u = pm.Normal("u", beta, variance**0.5, dims="subject")
        z = pm.Bernoulli("z", pi, dims="subject")
        log_odds = u[subject] + z[subject] * tau * counts["stimulated"].to_numpy()
        pm.Binomial("count", n=counts["total"], logit_p=log_odds, observed=counts["count"])
    return model
