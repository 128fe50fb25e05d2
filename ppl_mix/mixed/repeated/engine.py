"""The sampler of repeated measures. Under ar1 and cs it leaves sigma and rho to PyMC's steps."""

import numpy as np

from ppl_mix.data.grouped import VISITS
from ppl_mix.data.packing import Packing
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.mixed.kernels import repeated as kernels
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.numerics.covariance import Covariance
from ppl_mix.steps.covariance import covariance_prior, covariance_variables
from ppl_mix.steps.engine import Engine, Values, refuse_entangled


def _sparse_arrays(spec: MixedSpec) -> tuple[kernels.Sparse, kernels.Sparse]:
    patterns, repeated = spec.patterns, spec.data.repeated
    assert repeated
    columns, products = patterns.columns, patterns.products
    rank = np.argsort(np.argsort(patterns.pattern, kind="stable"))
    rows = np.c_[repeated.visit[columns.row], rank[repeated.subject[columns.row]], columns.col]
    pairs = np.unravel_index(products.row, patterns.pairs.shape)
    places = np.column_stack([*pairs, *np.divmod(products.col, columns.shape[1])])
    lower = places[:, 3] >= places[:, 4]
    return (
        kernels.Sparse(np.ascontiguousarray(rows, np.int64), columns.data),
        kernels.Sparse(np.ascontiguousarray(places[lower], np.int64), products.data[lower]),
    )


class RepeatedEngine(Engine):
    """One chain."""

    move, tune, latent_draws = "gibbs", 200, 0

    def __init__(self, spec: MixedSpec, released: set[str]) -> None:
        refuse_entangled(released, ["y"])
        self.spec, self.packing, patterns, beta = spec, spec.packing, spec.patterns, spec.beta
        self.block = spec.residuals if isinstance(spec.residuals, CovarianceBlock) else None
        held = CovarianceBlock(patterns.spreads, False, None)
        prior = covariance_prior(self.block or held, released if self.block else {"Sigma"})
        # The graph's fixed effects are `_shift + _to_graph @ s`, where s are the kernel's.
        self._to_graph = np.linalg.solve(spec.x_map, patterns.x_map)
        self._shift = np.linalg.solve(spec.x_map, patterns.origin - spec.origin)
        free, width = beta.family == "Normal" and beta.name not in released, len(spec.origin) + 1
        beta_prior, (visits, subjects) = np.zeros((width, width)), (len(prior.df), patterns.pattern)
        if free:
            scaled = np.c_[self._to_graph, beta.full("mu") - self._shift]
            beta_prior[:] = (scaled.T / beta.full("sigma") ** 2) @ scaled
        scratch = np.zeros((2, visits, visits))
        self.chain = kernels.Chain(
            np.ascontiguousarray(patterns.seen),
            np.r_[0, np.cumsum(patterns.sizes)],
            *_sparse_arrays(spec),
            np.ones(width),
            free,
            beta_prior,
            prior,
            Covariance(np.eye(visits), np.eye(visits), np.ones(visits), scratch),
            np.zeros(patterns.pairs.shape),
            np.zeros((visits, len(subjects))),
            np.zeros((visits, len(subjects))),
            np.zeros((width, width)),
            np.zeros(1, np.uint64),
        )
        self.stream, self._held = self.chain.stream, Values()
        self.owned = [beta.name] if free else []
        if prior.free:
            self.owned += covariance_variables(self.block or held)
        self.cost = 1500.0 + visits * (patterns.pairs.size + visits * len(subjects))
        self.cost += 2.0 * len(self.chain.products.values) + width**3 / 3.0
        self.extras = Packing(spec.data.coords)
        dims = {beta.name: ("term",), "precision": ()}
        for name in (x for x in spec.starting_values() if x not in self.packing.dims):
            self.extras.add(name, dims.get(name, VISITS[:1]))

    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values for the graph's free variables."""
        return self.spec.starting_values(rng)

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        spec, covariance = self.spec, self.chain.covariance
        gap = self._shift - values[spec.beta.name]
        self.chain.contrast[:-1] = np.linalg.solve(self._to_graph, gap)
        if self.block:
            covariance.matrix[:] = self.block.matrix(values)
            covariance.mixing[:] = values.get(self.block.mixing, 1.0)
            return
        assert spec.noise and spec.data.repeated
        self._held = {name: np.asarray(values[name]) for name in ("rho", spec.noise.prior.name)}
        own = {"sigma": spec.noise.value(values), "rho": values["rho"]}
        covariance.matrix[:] = spec.data.repeated.matrix(own)

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        state = self.chain.covariance
        own = self.block.values(state.matrix, state.mixing) if self.block else self._held
        return own | {self.spec.beta.name: self._shift - self._to_graph @ self.chain.contrast[:-1]}

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        spec, visits = self.spec, len(self.chain.residuals)
        contrasts = np.empty((draws, len(self.chain.contrast)))
        matrices, mixing = np.empty((draws, visits, visits)), np.empty((draws, visits))
        kernels.run(self.chain, thin, contrasts, matrices, mixing)
        b = self._shift - contrasts[:, :-1] @ self._to_graph.T
        found = spec.natural(b, []) | {spec.beta.name: b, "Sigma": matrices, "Sigma_mixing": mixing}
        found["variances"] = matrices.diagonal(0, 1, 2)
        found |= {name: np.full(draws, x) for name, x in self._held.items()}
        found |= {"sigma": spec.noise.value(found)} if spec.noise else {}
        extras = self.extras.flatten(found).reshape(draws, len(self.extras.labels))
        return np.hstack([self.packing.flatten(found), extras, np.ones((draws, 1))])
