"""What one subset's counts say of its response, without the help of the subject's other subsets.

A rate that is compared between arms must rest on this alone, since the other subsets' responses
give the arm away. At the estimates, nu and the size are summed over grids. The effect that a well's
subsets share cannot be seen in one of them, and so counts as more noise.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import logit, logsumexp

from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.responder.em.draws import pair_likelihoods
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.responder.spec import ResponderSpec

_EFFECT_NODES = np.linspace(-6.0, 6.0, 25)[:, None, None]  # in posterior standard deviations
_SIZE_NODES = np.linspace(-4.0, 5.0, 46)  # in prior ones


def _apart(spec: ResponderSpec, estimates: Mapping[str, np.ndarray]) -> ResponderEngine:
    """Hold the estimates in a model whose subsets share nothing."""
    subsets = len(spec.coded.subsets)
    options = replace(spec.options, random="independent", well_effect=False)
    covariance = CovarianceBlock.declare(np.ones(subsets), False, None)
    engine = ResponderEngine(ResponderSpec(spec.coded, options, {}, covariance), set())
    values = {**estimates, "Sigma": np.diag(estimates["Sigma"]) * np.eye(subsets)}
    if spec.well_law:
        values["sigma"] = np.hypot(values["sigma"], spec.well_law.well_scale)
    engine.set_parameters(values)
    return engine


def _effect_grid(engine: ResponderEngine, z: int) -> tuple[np.ndarray, np.ndarray]:
    """Lay nodes [node, subset, subject] where the counts put nu in a class, with log weights."""
    coded, options, views = engine.spec.coded, engine.spec.options, engine.views()
    share = (coded.count + 0.5) / (coded.total + 1.0)
    gap = logit(share) - (coded.baseline * views["beta"][coded.subset]).sum(axis=1)
    weight = coded.total * share * (1.0 - share)
    if options.overdispersion:
        weight /= 1.0 + weight * views["sigma"][coded.subset] ** 2
    if options.additive:
        weight *= 1 - z * coded.stimulated
    else:
        gap -= z * (coded.response * views["tau"][coded.subset]).sum(axis=1)
    variance = np.diag(views["Sigma"])[:, None]
    precision = coded.sum_by_pair(weight).T + 1.0 / variance
    nu = coded.sum_by_pair(weight * gap).T / precision + _EFFECT_NODES / np.sqrt(precision)
    return nu, -0.5 * (nu**2 / variance + np.log(precision))


def own_log_ratios(spec: ResponderSpec, estimates: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the log-likelihood ratio of a response, as [subject, subset]."""
    engine = _apart(spec, estimates)

    def marginal(z: int, grid: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return logsumexp(pair_likelihoods(engine, grid[0], z)[0] + grid[1], axis=0)

    idle, grid = marginal(0, _effect_grid(engine, 0)), _effect_grid(engine, 1)
    if not spec.options.additive:
        return (marginal(1, grid) - idle).T
    by_size, weights = [], -0.5 * _SIZE_NODES**2
    for node, weight in zip(_SIZE_NODES, weights - logsumexp(weights), strict=True):
        engine.chain.state.size[:] = node * estimates["spread"][:, None]
        by_size.append(marginal(1, grid) + weight)
    return (logsumexp(by_size, axis=0) - idle).T
