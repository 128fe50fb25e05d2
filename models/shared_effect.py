"""Several subsets that respond together and share one random effect.

``ResponderModel(counts, level="subject", random="shared", effect="logit", overdispersion=False)``
"""

import pandas as pd
import pymc as pm


def build(counts: pd.DataFrame) -> pm.Model:
    """The graph for a tidy table."""
    subject, subjects = pd.factorize(counts["subject"])
    subset, subsets = pd.factorize(counts["subset"])
    with pm.Model(coords={"subject": subjects, "subset": subsets}) as model:
        beta = pm.Normal("beta", -6, 5, dims="subset")
        tau = pm.TruncatedNormal("tau", 1, 1, lower=0, dims="subset")
        pi = pm.Beta("pi", 1, 1)
        mixing = pm.Gamma("Sigma_mixing", 0.5, 1)
        variance = pm.InverseGamma("variances", 1, 2 * mixing)

        nu = pm.Normal("u", beta.mean(), variance**0.5, dims="subject") - beta.mean()
        z = pm.Bernoulli("z", pi, dims="subject")
        shift = z[subject] * tau[subset] * counts["stimulated"].to_numpy()
        log_odds = beta[subset] + nu[subject] + shift
        pm.Binomial("count", n=counts["total"], logit_p=log_odds, observed=counts["count"])
    return model
