"""A whole trial: several antigens and parents, noise shared by a well, and known negatives.

``TrialModel(counts, known_negative={"visit": "day0"})``

For brevity, every sample here has one control and one well of each antigen, there is one visit
after day 0, and there are two to four subsets in all. The declaration has no such limits.
"""

import numpy as np
import pymc as pm


def build(
    count: np.ndarray, total: np.ndarray, parent: np.ndarray, negative: np.ndarray
) -> pm.Model:
    """Build the graph.

    `count` and `total` are arrays [sample, well, feature] with the control as the last well.
    `parent` numbers each feature's parent, and `negative` marks the samples of day 0.
    """
    samples, antigens, features = count[:, :-1].shape
    pair, block = (antigens, features), (samples, antigens, parent.max() + 1)
    # The typical background, and the smallest responses that can be seen and that can occur.
    overall = (count[:, -1].sum(0) + 0.5) / total[:, -1].sum(0)
    centre = np.median(np.log((count[:, -1] + 0.5) / (total[:, -1] + 0.5 / overall)), axis=0)
    cells = np.median(total[:, :-1], axis=(0, 1))
    usual = cells * np.median(count[:, -1] / total[:, -1], axis=0)
    limit = np.log((1 + np.sqrt(2 * (usual + (0.2 * usual) ** 2))) / cells)
    least = (0.5 + np.sqrt(2 * usual)) / cells
    with pm.Model() as model:
        # Each sample has its own backgrounds, which go together through a common factor.
        beta = pm.Normal("beta", -6, 5, shape=features)
        psi = pm.LogNormal("psi", np.log(0.5), 0.6, shape=features)
        loadings = pm.Normal("loadings", 0, 0.5, shape=(1, features))
        factors = pm.Normal("factors", shape=(samples, 1))
        u = pm.Normal("u", beta + factors @ loadings, psi)

        # A well's subsets are high or low together, and a few wells are far out.
        aberrant = pm.Beta("aberrant", 1.5, 120)
        ordinary = pm.Normal.dist(0, pm.LogNormal("well_scale", np.log(0.08), 1))
        laws = [ordinary, pm.Logistic.dist(0.5, 1)]
        w = pm.Mixture("w", [1 - aberrant, aberrant], laws, shape=(antigens + 1, samples))
        well_ratio = pm.LogNormal("well_ratio", 0, 0.25, shape=features)
        background = pm.math.exp(u[:, None] + w.T[..., None] * well_ratio)

        # An antigen may add cells in everyone: a fixed share, a fold change, or some of each.
        shift = pm.Normal("shift", limit - 2.5, 2, shape=pair)
        added = pm.Beta("shift_added", 1, 1, shape=pair)
        shift_spread = pm.LogNormal("shift_spread", np.log(0.5), 0.6, shape=antigens)
        h = pm.Normal("h", shape=block)[..., parent]
        everyone = pm.math.exp(shift + shift_spread[:, None] * h)
        everyone *= added + (1 - added) * background[:, :-1] / np.exp(centre)

        # A response needs a sample that can respond, an antigen and parent, and then a subset.
        g = pm.Normal("g", shape=block)[..., parent]
        pi, rho = pm.Beta("pi", 1, 1), pm.Beta("rho", 1, 1, shape=block[1:])
        eta = pm.Normal("eta", 0.3, 1.5, shape=pair)
        kappa = pm.LogNormal("kappa", np.log(1.5), 0.3, shape=antigens)
        z = (
            pm.Bernoulli("z_sample", pm.math.where(negative, 1, pi))[:, None, None]
            * pm.Bernoulli("z_block", pm.math.where(negative[:, None, None], 0.01, rho))[
                ..., parent
            ]
            * pm.Bernoulli("z_subset", logit_p=eta + kappa[:, None] * g)
        )
        tau = pm.Normal("tau", limit + 0.5, 1.5, shape=pair)
        by_strength = pm.TruncatedNormal("strength_slope", 0.5, 0.5, lower=0, shape=antigens)
        by_background = pm.Normal("background_slope", 0, 0.4, shape=antigens)
        mean = tau + by_strength[:, None] * g + by_background[:, None] * (u - centre)[:, None]
        size = pm.Normal("size", mean, pm.LogNormal("spread", np.log(0.8), 0.3, shape=pair))

        share = background[:, :-1].inc(everyone + z * (least + pm.math.exp(size)))
        sigma = pm.LogNormal("sigma_scale", np.log(0.2), 0.4)
        sigma *= pm.LogNormal("sigma_ratio", 0, 0.7, shape=features)
        pm.NegativeBinomial("count", mu=total * share, alpha=sigma**-2, observed=count)
    return model
