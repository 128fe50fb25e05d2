"""Starting values, read off the counts.

Chains that start from the prior can settle with every subject in the wrong mode.
"""

import numpy as np
from scipy.special import expit, logit

from ppl_mix.responder.coding import CodedCounts
from ppl_mix.responder.spec import ResponderSpec


def background_log_odds(coded: CodedCounts) -> np.ndarray:
    """Each subject's control log odds, shrunk by one cell toward the subset's."""
    count, total = coded.pooled(0)
    overall = (count.sum(axis=0) + 0.5) / (total.sum(axis=0) + 1.0)
    cells = 1.0 / np.minimum(overall, 1.0 - overall)
    return logit((count + cells * overall) / (total + cells))


def starting_values(spec: ResponderSpec, rng: np.random.Generator | None = None) -> dict:
    """A value for each of the graph's free variables, scattered if `rng` is given."""
    coded, options = spec.coded, spec.options
    subjects, subsets = coded.shape

    def scatter(sd: float, *shape: int) -> np.ndarray:
        return np.zeros(shape) if rng is None else rng.normal(0.0, sd, shape)

    background = background_log_odds(coded)
    count, total = coded.pooled(1)
    expected = total * expit(background)
    rise = np.log((count + 1.0) / (expected + 1.0))
    score = rise / np.sqrt(1.0 / (count + 1.0) + 1.0 / (coded.pooled(0)[0] + 1.0))
    if options.by_subject:
        score = np.tile(score.sum(axis=1, keepdims=True) / np.sqrt(subsets), subsets)
    z = (score > 2.0 + scatter(0.5)).astype(np.int64)

    # The coefficients that come nearest to a constant.
    flat = np.linalg.lstsq(coded.baseline, np.ones(len(coded.count)))[0]
    beta = np.outer(background.mean(axis=0) + scatter(0.1, subsets), flat)
    sizes, usual = rise, 1.0
    if options.additive:
        sizes, usual = logit((np.maximum(count - expected, 0.0) + 0.5) / (total + 1.0)), -7.5
    typical = ((z * sizes).sum(axis=0) + usual) / (z.sum(axis=0) + 1.0)
    tau = np.zeros((subsets, len(coded.response_terms)))
    jitter = scatter(0.2, subsets)
    tau[:, spec.main_term] = (
        typical + jitter if options.additive else np.maximum(typical, 0.1) * np.exp(jitter)
    )
    values = {"beta": beta, "tau": tau}
    for name, value in values.items():
        if normal := spec.priors[name].as_normal():
            value[:] = np.where(value > normal[2], value, normal[2] + 0.1 * normal[1])

    u = background.mean(axis=1, keepdims=True) if spec.shared else background
    variances = (u.var(axis=0) + 0.05) * np.exp(scatter(0.3, u.shape[1]))
    values |= {"u": u, "z": z[:, 0] if options.by_subject else z}
    values |= spec.covariance.values(np.diag(variances))
    optional = {
        "spread": np.exp(scatter(0.2, subsets)),
        "sigma": 0.2 * np.exp(scatter(0.3, subsets)),
        "eta": logit((z.sum(axis=0) + 1.0) / (subjects + 2.0)) + scatter(0.3, subsets),
        "gamma": np.zeros(len(spec.coords["pair"]) if options.pairwise else ()),
        "pi": np.array((z.any(axis=1).sum() + 1.0) / (subjects + 2.0)),
    }
    values |= {name: value for name, value in optional.items() if name in spec.dims}
    if options.additive:
        values["size"] = np.where(z, sizes, spec.mean_size(tau))
    if options.well_effect:
        values["w"] = np.zeros((subjects, coded.wells))
    return values
