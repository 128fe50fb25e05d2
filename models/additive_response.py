"""The default responder model: a response adds cells, and wells are overdispersed.

``ResponderModel(counts, random="correlated", coupling="shared")``

The declaration first learns how much all subsets of a well rise and fall together, which is given
here as `well_scale` and `aberrant`. Without those this is the model with ``well_effect=False``.
With them, the column ``well`` numbers each subject's wells.
"""

import itertools

import numpy as np
import pandas as pd
import pymc as pm

from ppl_mix import InverseWishart


def detection_limit(counts: pd.DataFrame) -> float:
    """The log odds of a response about as large as the noise of one subset's typical subject."""
    control, stimulated = (
        counts[counts["stimulated"] == k].groupby("subject")[["count", "total"]].sum()
        for k in (0, 1)
    )
    cells = stimulated["total"].median()
    background = cells * (control["count"] / control["total"]).median()
    return np.log((1 + np.sqrt(2 * (background + (0.2 * background) ** 2))) / cells)


def build(counts: pd.DataFrame, well_scale: float = 0.0, aberrant: float = 0.01) -> pm.Model:
    """The graph for a tidy table with two to a dozen subsets."""
    subject, subjects = pd.factorize(counts["subject"])
    subset, subsets = pd.factorize(counts["subset"])
    size, pair = len(subsets), ("subject", "subset")
    limit = np.array([detection_limit(counts[counts["subset"] == name]) for name in subsets])
    states = np.array(list(itertools.product([0, 1], repeat=size)))[1:]
    with pm.Model(coords={"subject": subjects, "subset": subsets}) as model:
        # A share pi of the subjects respond at all, and an Ising law says in which subsets.
        pi = pm.Beta("pi", 1, 1)
        eta = pm.Normal("eta", -1.5, 1.5, dims="subset")
        gamma = pm.Normal("gamma", 0, 1.5 / (size - 1))
        z = pm.Bernoulli("z", 0.5, dims=pair)
        energy, energies = (x @ eta + gamma * x.sum(1) * (x.sum(1) - 1) / 2 for x in (z, states))
        responding = pm.math.log(pi) + energy - pm.math.logsumexp(energies)
        prior = pm.math.where(z.sum(1) > 0, responding, pm.math.log(1 - pi))
        pm.Potential("ising", prior + size * np.log(2))

        beta = pm.Normal("beta", -6, 5, dims="subset")
        mixing = pm.Gamma("Sigma_mixing", 0.5, 1, dims="subset")
        covariance = InverseWishart("Sigma", size + 1, 4 * mixing * np.eye(size))
        log_odds = pm.MvNormal("u", beta, covariance, dims=pair)[subject, subset]
        stimulated = counts["stimulated"].to_numpy()
        if well_scale:
            well = counts["well"].to_numpy()
            laws = [pm.Logistic.dist(0, well_scale * np.sqrt(3) / np.pi), pm.Normal.dist(1.3, 0.4)]
            w = pm.Mixture(
                "w", [1 - aberrant, aberrant], laws, shape=(len(subjects), well.max() + 1)
            )
            log_odds += w[subject, well]

        tau = pm.TruncatedNormal("tau", limit + 1, 1.5, lower=limit, dims="subset")
        spread = pm.LogNormal("spread", 0, 0.3, dims="subset")
        added = z * pm.math.invlogit(pm.Normal("size", tau, spread, dims=pair))

        rest = (1 - pm.math.invlogit(log_odds)) * (1 - stimulated * added[subject, subset])
        shape = pm.LogNormal("sigma", np.log(0.25), 0.5, dims="subset")[subset] ** -2
        other = shape * rest / (1 - rest)
        pm.BetaBinomial(
            "count", n=counts["total"], alpha=shape, beta=other, observed=counts["count"]
        )
    return model
