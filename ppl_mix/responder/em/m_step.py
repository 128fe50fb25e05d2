"""From draws of a responder model's latent variables to the outcome of an E-step."""

from collections.abc import Iterable

import numpy as np
from scipy.special import expit

from ppl_mix.numerics.ising import Ising
from ppl_mix.responder.em.pseudo_likelihood import (
    COUPLING_BOUND,
    FIELD_BOUND,
    PseudoLikelihood,
)
from ppl_mix.responder.kernels import e_step, scores
from ppl_mix.responder.kernels.chain import SPREAD
from ppl_mix.responder.kernels.e_step import Draws
from ppl_mix.responder.kernels.scores import ANY, FIRST_Z, ONE, PAIRS, Tally
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.steps.em import Expectation, inverse
from ppl_mix.steps.expansion import Blocks, Statistics, entries, scaling_jacobian

_TINY = 1e-8


def ising_moments(ising: Ising, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Ising prior's mean statistics and log normaliser at each row of `points`."""
    moments, logs = np.empty_like(points), np.empty(len(points))
    e_step.ising_moments(ising, points, moments, logs)
    return moments, logs


class MStep:
    """The statistics of one model, and the blocks that turn their sums into a step.

    `engine` is this object's own: it holds the parameters, and its latent state is scratch.
    """

    def __init__(
        self, engine: ResponderEngine, estimated: np.ndarray, second_moments: bool
    ) -> None:
        self.engine, self.second_moments = engine, second_moments
        data, state, packing = engine.chain.data, engine.chain.state, engine.packing
        (subsets, subjects), effects = state.z.shape, len(state.nu)
        number = np.cumsum(estimated) - 1
        self.at = {name: number[packing.span(name)] for name in packing.dims}
        self.parameters = int(estimated.sum())
        pairwise = engine.spec.options.pairwise
        self.edges = np.flatnonzero(estimated[packing.span("gamma")] if pairwise else [])

        self.columns = data.design.shape[1]
        self.scalings = effects if engine.chain.priors.covariance.correlated else 1
        terms = self.columns + self.scalings + data.additive + data.overdispersed
        places = np.arange(subsets * terms).reshape(subsets, terms)
        if data.shared:
            places[:, self.columns] = places[0, self.columns]
        self.regression = places.size

        z = FIRST_Z + np.arange(subsets)
        nu, sized = z[-1] + 1 + np.arange(effects), z + subsets + effects
        x = sized[-1] + 1 + np.arange(self.columns)
        self.between = np.flatnonzero(data.is_between[: data.baseline_columns])
        self.between_sizes = np.flatnonzero(data.is_between)[len(self.between) :]
        a, b = entries(state.covariance.matrix, len(self.at["Sigma"]))
        first, second = (each[self.edges] for each in np.triu_indices(subsets, 1))
        wanted = {
            "one": (ONE, ONE),
            "any": (ANY, ONE),
            "z": (z, ONE),
            "pairs": (z[first], z[second]) if pairwise else (PAIRS, ONE),
            "nu": (nu, ONE),
            "products": (nu[a], nu[b]),
            "shifts": (nu[:, None], x[self.between]),
        }
        if data.additive:
            wanted |= {"squares": (sized, sized), "sizes": (sized[:, None], x[self.between_sizes])}
        self.rows: dict[str, np.ndarray] = {}
        products: list[tuple[int, int]] = []
        for name, factors in wanted.items():
            pairs = list(np.broadcast(*factors))
            self.rows[name] = self.regression + len(products) + np.arange(len(pairs))
            products += pairs
        factor_rows = np.ones((x[-1] + 1, subjects))
        factor_rows[x] = data.between
        shape = (self.regression + len(products), subjects)
        square = (subsets, terms, terms)
        arrays = (np.zeros(each) for each in [(terms, subjects), shape, shape, square, square])
        self.tally = Tally(places, np.array(products), factor_rows, *arrays)

    def gather(self, batches: Iterable[Draws], detail: float) -> None:
        """Take in an E-step's draws. The share `detail` of them serves Louis's identity."""
        tally, spread, count = self.tally, Statistics(*self.tally.mean.shape), 0
        for sums in (tally.mean, tally.curvature, tally.excess):
            sums[:] = 0.0
        for count, draws in enumerate(batches, 1):
            detailed = spread.batches < detail * count
            kept = np.empty((len(tally.mean), len(draws.nu) * detailed, tally.mean.shape[1]))
            scores.add_statistics(self.engine.chain, tally, draws, kept)
            if detailed:
                spread.add(kept, draws.weight, tally.mean)
        self.mean = tally.mean / count
        self.covariance = spread.covariance(self.mean)
        self.curvature, self.excess = (
            (sums + np.tril(sums, -1).mT) / spread.batches
            for sums in (tally.curvature, tally.excess)
        )

    def expectation(self, indicators: np.ndarray) -> Expectation:
        """The outcome of the draws gathered. `indicators` is a sample of their rows of z."""
        blocks, sums = Blocks(self.parameters, len(self.mean)), self.mean.sum(axis=1)
        matrix, rows = self.engine.chain.state.covariance.matrix, self.rows
        self._regression(blocks)
        self._effect_means(blocks)
        if not self.second_moments:
            nu, (a, b) = self.mean[rows["nu"]], entries(matrix, len(self.at["Sigma"]))
            sums[rows["products"]] = (nu[a] * nu[b]).sum(axis=1)
        subjects = self.mean.shape[1]
        blocks.add_covariance(self.at["Sigma"], rows["products"], rows["one"][0], matrix, subjects)
        if "spread" in self.at:
            self._sizes(blocks)
        if "pi" in self.at:
            pi, reads = (
                expit(self.engine.chain.state.ising_parameters[-1]),
                np.r_[rows["any"], rows["one"]],
            )
            influence, variance = np.array([[1.0, -pi]]), np.array([[pi * (1.0 - pi)]])
            blocks.add(self.at["pi"], reads, influence / subjects, variance / subjects)
        if "eta" in self.at:
            self._ising(blocks, sums, indicators)
        return blocks.expectation(sums, self.covariance)

    def _regression(self, blocks: Blocks) -> None:
        state, places, at = self.engine.chain.state, self.tally.places, self.at
        subsets, scaled = len(places), slice(self.columns, self.columns + self.scalings)
        # A little extra curvature keeps tau and the multipliers in hand where the counts do not.
        ridge = np.full(places.shape[1], _TINY)
        ridge[self.columns : scaled.stop + ("spread" in at)] = 0.5
        if not self.second_moments:
            ridge[scaled] = 1e12
        extra, response = np.diag(ridge), self.engine.spec.coded.response
        taus = slice(self.columns - response.shape[1], self.columns)
        extra[taus, taus] = 0.3 * response.T @ response / len(response)
        curvature = _TINY * np.eye(self.regression)
        for own, used, excess in zip(places, self.curvature, self.excess, strict=True):
            values, vectors = np.linalg.eigh(used)
            lift = extra - (vectors * np.minimum(values, 0.0)) @ vectors.T
            curvature[np.ix_(own, own)] += used + lift
            self.covariance[np.ix_(own, own)] += excess + lift
        jacobian = np.zeros((self.parameters, self.regression))
        coefficients = np.hstack([at[name].reshape(subsets, -1) for name in ("beta", "tau")])
        jacobian[coefficients, places[:, : self.columns]] = 1.0
        row, column = np.indices((len(state.nu), self.scalings)).reshape(2, -1)
        slopes = scaling_jacobian(
            state.covariance.matrix, len(at["Sigma"]), row, column if self.scalings > 1 else row
        )
        jacobian[np.ix_(at["Sigma"], places[: len(state.nu), scaled].ravel())] = slopes
        if "spread" in at:
            jacobian[at["spread"], places[:, scaled.stop]] = state.scales[SPREAD]
        if "sigma" in at:
            jacobian[at["sigma"], places[:, -1]] = 1.0
        variance = inverse(curvature)
        blocks.add(
            np.arange(self.parameters), np.arange(self.regression), variance, variance, jacobian
        )

    def _effect_means(self, blocks: Blocks) -> None:
        """The regression of nu on the columns that are constant within subjects, added to beta."""
        if not len(self.between):
            return
        chain = self.engine.chain
        x, subsets, effects = (
            chain.data.between[self.between],
            len(chain.state.z),
            len(chain.state.nu),
        )
        solve = inverse(x @ x.T)
        places = self.at["beta"].reshape(subsets, -1)[:, self.between].ravel()
        jacobian = np.tile(np.eye(effects * len(x)), (subsets // effects, 1))
        influence, variance = (
            np.kron(m, solve) for m in (np.eye(effects), chain.state.covariance.matrix)
        )
        blocks.add(places, self.rows["shifts"], influence, variance, jacobian)

    def _sizes(self, blocks: Blocks) -> None:
        """The mean and spread of the sizes of the responses that are present."""
        chain, rows = self.engine.chain, self.rows
        subsets, x = len(chain.state.z), chain.data.between[self.between_sizes]
        columns = self.between_sizes - chain.data.baseline_columns
        taus = self.at["tau"].reshape(subsets, -1)[:, columns]
        for k, spread in enumerate(chain.state.scales[SPREAD]):
            z = self.mean[rows["z"][k]] + _TINY
            variance = np.array([[spread**2 / (2.0 * z.sum())]])
            influence = variance * [1.0 / spread**3, -1.0 / spread]
            reads = np.array([rows["squares"][k], rows["z"][k]])
            blocks.add(self.at["spread"][k : k + 1], reads, influence, variance)
            solve = inverse((x * z) @ x.T)
            blocks.add(taus[k], rows["sizes"].reshape(subsets, -1)[k], solve, spread**2 * solve)

    def _ising(self, blocks: Blocks, sums: np.ndarray, indicators: np.ndarray) -> None:
        ising, ising_parameters = self.engine.chain.ising, self.engine.chain.state.ising_parameters
        couplings = self.edges if ising.pairwise else np.arange("gamma" in self.at)
        own = np.r_[np.arange(ising.subsets), ising.subsets + couplings]
        places = (
            np.r_[self.at["eta"], self.at["gamma"][couplings]] if len(couplings) else self.at["eta"]
        )
        reads = np.r_[self.rows["z"], self.rows["pairs"][: len(couplings)]]
        counted = self.rows["any" if ising.hurdle else "one"]
        subjects = sums[counted].item() + _TINY
        if self.engine.spec.normalised:
            nudges = 1e-5 * np.eye(ising_parameters.size)[own]
            points = np.vstack(
                [ising_parameters, ising_parameters + nudges, ising_parameters - nudges]
            )
            moments, _ = ising_moments(ising, points)
            up, down = np.split(moments[1:, own], 2)
            variance = inverse(subjects * (up - down) / 2e-5 + 0.02 * np.eye(len(own)))
            constant = -variance @ moments[0, own]
        else:
            # The statistics' covariance stands in for the curvature, which is out of reach.
            first, second = (each[couplings] for each in np.triu_indices(ising.subsets, 1))
            some = indicators[:: len(indicators) // 5000 + 1]
            spread = np.cov(np.hstack([some, some[:, first] * some[:, second]]).T)
            variance = inverse(subjects * spread + 0.1 * np.eye(len(own)))
            step = self._pseudo_step(PseudoLikelihood(indicators, round(subjects)), own, couplings)
            constant = (step - variance @ sums[reads]) / subjects
        blocks.add(places, np.r_[reads, counted], np.column_stack([variance, constant]), variance)

    def _pseudo_step(
        self, pseudo: PseudoLikelihood, own: np.ndarray, edges: np.ndarray
    ) -> np.ndarray:
        now = self.engine.chain.state.ising_parameters[:-1]
        score, bounds = pseudo.value_and_score(now)[1][own], np.full(len(own), COUPLING_BOUND)
        bounds[: pseudo.size] = FIELD_BOUND
        free, step = now[own] * np.sign(score) < bounds, np.zeros(len(own))
        curvature = pseudo.curvature(now, edges) + 0.2 * np.eye(len(own))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], score[free])
        return step
