"""The part of the PyMC graph that states repeated measures."""

from typing import Any

import numpy as np

from ppl_mix.data.grouped import VISITS, Grouped
from ppl_mix.distributions import separated
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.lazy import pm, pt
from ppl_mix.mixed.spec import MixedSpec


def draw_visits(rng: np.random.Generator, data: Grouped, mean: Any, matrix: Any) -> np.ndarray:
    """Simulate the rows about their means [..., row], under matrices [..., visit, visit]."""
    assert data.repeated
    subject, visit = data.repeated.subject, data.repeated.visit
    normals = rng.normal(size=(*np.shape(mean)[:-1], subject.max() + 1, np.shape(matrix)[-1]))
    residuals = (normals @ np.linalg.cholesky(matrix).mT)[..., subject, visit]
    return mean + residuals / np.sqrt(data.observed.weights)


def _build_matrix(spec: MixedSpec, for_nuts: bool) -> Any:
    prior, repeated = spec.residuals, spec.data.repeated
    if isinstance(prior, CovarianceBlock):
        if for_nuts and separated.applies(prior):
            separated.build_root(prior, VISITS)
        else:
            prior.build_matrix(VISITS[0])
        return pm.modelcontext(None)["Sigma"]
    assert prior and repeated and spec.noise
    rho = prior.register(())
    # The gradient of a power of zero would be NaN at a correlation of zero.
    powers = pt.concatenate([pt.ones(1), rho ** np.arange(1, len(repeated.visits))])
    return spec.noise.build(()) ** 2 * powers[repeated.lags]


def observe_visits(spec: MixedSpec, predictor: Any, for_nuts: bool) -> None:
    """Add the covariance matrix, and the rows as one multivariate normal observation."""
    data, patterns, repeated = spec.data, spec.patterns, spec.data.repeated
    assert repeated
    root, shape = np.sqrt(data.observed.weights), (len(patterns.pattern), len(repeated.visits))
    constant = np.log(root).sum() - 0.5 * data.rows * np.log(2.0 * np.pi)

    def log_density(value: Any, mean: Any, matrix: Any) -> Any:
        # A missing visit gets a residual of 0 and a variance of 1, which add nothing.
        factors = pt.linalg.cholesky(pt.where(patterns.pairs, matrix, np.eye(shape[1])))
        logs = pt.log(pt.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        grid = pt.zeros(shape)[repeated.subject, repeated.visit].set(root * (value - mean))
        whiten = pt.linalg.solve_triangular(factors, pt.eye(shape[1]), lower=True, b_ndim=2)
        standard = (whiten[patterns.pattern] * grid[:, None]).sum(axis=-1)
        return constant - (patterns.sizes * logs).sum() - 0.5 * (standard**2).sum()

    def draw(mean: np.ndarray, matrix: np.ndarray, rng: Any = None, size: Any = None) -> Any:
        return draw_visits(rng, data, np.broadcast_to(mean, (*(size or ()), data.rows)), matrix)

    pm.CustomDist(
        "y",
        predictor,
        _build_matrix(spec, for_nuts),
        logp=log_density,
        random=draw,
        signature="(n),(m,m)->(n)",
        observed=data.observed.y,
        dims="row",
    )
