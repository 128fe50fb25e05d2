"""Each subset responds or not, under an Ising prior that ties the responses together.

``ResponderModel(counts, random="correlated", coupling="full", effect="logit",
overdispersion=False)``
"""

import itertools

import numpy as np
import pandas as pd
import pymc as pm

from ppl_mix import InverseWishart


def build(counts: pd.DataFrame) -> pm.Model:
    """The graph for a tidy table with up to a dozen subsets."""
    subject, subjects = pd.factorize(counts["subject"])
    subset, subsets = pd.factorize(counts["subset"])
    size = len(subsets)
    first, second = np.triu_indices(size, 1)
    states = np.array(list(itertools.product([0, 1], repeat=size)))
    with pm.Model(coords={"subject": subjects, "subset": subsets}) as model:
        eta = pm.Normal("eta", -1.5, 1.5, dims="subset")
        gamma = pm.Normal("gamma", 0, 1, shape=len(first))
        z = pm.Bernoulli("z", 0.5, dims=("subject", "subset"))
        energy, energies = (x @ eta + (x[:, first] * x[:, second]) @ gamma for x in (z, states))
        # The last term cancels the fair coins that stand in for z's prior.
        pm.Potential("ising", energy - pm.math.logsumexp(energies) + size * np.log(2))

        beta = pm.Normal("beta", -6, 5, dims="subset")
        tau = pm.TruncatedNormal("tau", 1, 1, lower=0, dims="subset")
        mixing = pm.Gamma("Sigma_mixing", 0.5, 1, dims="subset")
        covariance = InverseWishart("Sigma", size + 1, 4 * mixing * np.eye(size))
        u = pm.MvNormal("u", beta, covariance, dims=("subject", "subset"))

        shift = z[subject, subset] * tau[subset] * counts["stimulated"].to_numpy()
        log_odds = u[subject, subset] + shift
        pm.Binomial("count", n=counts["total"], logit_p=log_odds, observed=counts["count"])
    return model
