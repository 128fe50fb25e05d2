"""Monte Carlo EM for the binomial mixed model (McCulloch 1997)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_mix.mixed.em.problem import MixedProblem
from ppl_mix.mixed.general.engine import GeneralEngine
from ppl_mix.mixed.kernels import e_step
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.steps.em import BURN_IN, GUARD_SD, Expectation, combine_replicates, inverse
from ppl_mix.steps.engine import Values
from ppl_mix.steps.expansion import (
    Blocks,
    Statistics,
    covariance_stride,
    moved_covariance,
    scaling_jacobian,
)
from ppl_mix.steps.proposal import Proposal, log_mean, logistic_points

_BATCH_VALUES, _LARGEST_BATCH, _LEAST_BATCH = 200_000, 256, 4
_LEAST_KEPT = 64  # draws a batch
_LEAST_EFFECTIVE_SHARE, _MOST_STORED_VALUES = 0.8, 3 * 10**7


@dataclass
class _Batch:
    """Draws of the effects, with their log density at the iterate that they were drawn under."""

    u: np.ndarray  # [draw, effect, group]
    log_density: np.ndarray | None = None


class LogisticProblem(MixedProblem):
    """The likelihood of a binomial mixed model.

    With `reweight`, draws are kept from earlier iterates and weighted by the ratio of complete-data
    likelihoods, group by group, until the weights' effective sample size falls.
    """

    def __init__(self, spec: MixedSpec, *, reweight: bool = False) -> None:
        super().__init__(spec)
        self.engine, self.reweight = GeneralEngine(spec, set()), reweight
        self._shape = self.effects, len(spec.first.block.groups)
        self._starts = spec.data.starts.astype(np.uint32)
        self.stream, self.cost = self.engine.stream, 0.6 * self.engine.cost
        self._squares = spec.x.T @ spec.x / len(spec.x)
        self.guard = [(np.arange(self.terms), self._squares / GUARD_SD**2)]
        self._absorbed, self._shifts = spec.first.absorbed_shifts
        full = np.indices((self.effects, self.effects)).reshape(2, -1)
        self._scalings = full if spec.first.block.correlated else np.array(self.entries)
        sizes = [
            self.terms + len(self._scalings.T),
            self.effects,
            len(self.entries[0]),
            len(self._shifts),
            1,
        ]
        self._rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._stored: list[_Batch] = []
        self._rates: dict[str, float] = {}

    def parts(self, theta: Any) -> tuple[Any, Any, Any]:
        """b, Sigma and no sigma, from an array or a tensor."""
        places = self.packing.places["Sigma"]
        return theta[: self.terms], theta[np.maximum(places, 0)] * (places >= 0), None

    def variance_errors(self, errors: np.ndarray) -> np.ndarray:
        """The errors that tell a variance from zero."""
        return np.asarray(self.parts(errors)[1])

    def load(self, values: Values) -> None:
        """Take the graph's free variables as the iterate and the latent state."""
        self.engine.load(values)
        self.theta = np.r_[
            values[self.spec.beta.name], self.spec.first.covariance.matrix(values)[self.entries]
        ]

    @property
    def _matrix(self) -> np.ndarray:
        """Sigma at the iterate."""
        return np.asarray(self.parts(self.theta)[1])

    def _set_parameters(self) -> None:
        self.engine.chain.fixed.beta[:] = self.theta[: self.terms]
        self.engine.chain.blocks.by_pair[1] = self._matrix.ravel()

    def _draw(self, size: int) -> _Batch:
        u = np.empty((size, *self._shape))
        self._rates = {"newton": e_step.draw_effects(self.engine.chain, self.spec.outcome.terms, u)}
        return _Batch(u)

    def _sums(self, u: np.ndarray, scores: bool, detailed: bool) -> tuple[np.ndarray, np.ndarray]:
        out = np.empty((1 + scores * (self.terms + self.effects), len(u), u.shape[2]))
        information = np.empty((len(u) * detailed, self.observations))
        terms = self.spec.outcome.terms
        e_step.group_sums(self.engine.chain, terms, self._starts, u, out, information)
        return out, information

    def _weights(self, batch: _Batch, likelihood: np.ndarray) -> np.ndarray:
        precision = np.linalg.inv(self._matrix)
        density = likelihood - 0.5 * (batch.u * (precision @ batch.u)).sum(axis=1)
        if batch.log_density is None:
            batch.log_density = density
        weights = np.exp((ratio := density - batch.log_density) - ratio.max(axis=0))
        return weights / weights.sum(axis=0)

    def _still_good(self) -> bool:
        """Whether the oldest stored draws are still worth most of their number, in every group."""
        batch = self._stored[0]
        weights = self._weights(batch, self._sums(batch.u, False, False)[0][0])
        return bool(1.0 / (weights**2).sum(axis=0).max() > _LEAST_EFFECTIVE_SHARE * len(weights))

    def _statistics(self, u: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """[statistic, draw, group]: the regression's scores, u, its products, shifts, and 1."""
        u, by_effect, (a, b) = u.transpose(1, 0, 2), sums[1 + self.terms :], self.entries
        precision = np.linalg.inv(self._matrix)
        shifts = np.einsum("rkg,kmg->rmg", precision @ self._shifts, u)
        scaled = by_effect[self._scalings[0]] * u[self._scalings[1]]
        return np.concatenate(
            [sums[1 : 1 + self.terms], scaled, u, u[a] * u[b], shifts, np.ones_like(u[:1])]
        )

    def _curvature(self, u: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Of the regression on X and on the effects, with weights N p (1 - p)."""
        rows, (effect, other) = self.engine.chain.rows, self._scalings
        total = np.zeros((len(self._rows[0]),) * 2)
        # In pieces that stay in the cache.
        for start in range(0, self.observations, step := max(20_000 // len(u), 1)):
            part = slice(start, start + step)
            effects = (
                rows.z[effect, None, part] * u[..., rows.group[0, part]].transpose(1, 0, 2)[other]
            )
            fixed = np.broadcast_to(rows.x[:, None, part], (self.terms, *effects.shape[1:]))
            flat = (np.concatenate([fixed, effects]) * np.sqrt(information[:, part])).reshape(
                len(total), -1
            )
            total += flat @ flat.T
        return total

    def remarks(self) -> list[str]:
        """Return any further warnings about the fit."""
        if self.reweight and self.observations * _LEAST_KEPT > _BATCH_VALUES:
            most = _BATCH_VALUES // _LEAST_KEPT
            return [f"reweight keeps draws for up to {most} rows, so all were drawn afresh."]
        return []

    def expect(self, size: int, iteration: int) -> Expectation:
        """The E-step at the current iterate, from about `size` draws."""
        self._set_parameters()
        shape = len(self._rows[-1]) + self._rows[-1][0], self._shape[1]
        each = int(
            np.clip(_BATCH_VALUES // self.observations, _LEAST_BATCH, min(_LARGEST_BATCH, size))
        )
        count = -(-size // each)
        # Only full batches are worth keeping: the weights of a small one are biased.
        keeping = (
            self.reweight and iteration >= BURN_IN and each >= _LEAST_KEPT and not self.thorough
        )
        keeping = keeping and size * self.engine.chain.blocks.u.size < _MOST_STORED_VALUES
        if not (keeping and self._stored and len(self._stored[0].u) == each and self._still_good()):
            self._stored = []
        reused = len(self._stored)
        self._draw(2 + size // 50 + 20 * (iteration == 0))
        mean, spread, curvature, totals = np.zeros(shape), Statistics(*shape), np.zeros(()), []
        for number in range(count):
            batch = self._stored[number] if number < reused else self._draw(each)
            if keeping and number >= reused:
                self._stored.append(batch)
            detailed = spread.batches < self.detail(size, shape[1]) * (number + 1)
            sums, information = self._sums(batch.u, True, detailed)
            weights = (
                self._weights(batch, sums[0]) if keeping else np.full(sums.shape[1:], 1 / each)
            )
            statistics = self._statistics(batch.u, sums)
            own = np.einsum("smg,mg->sg", statistics, weights)
            mean += own / count
            totals.append(own.sum(axis=1))
            if detailed:
                weighted = information * weights[:, self.engine.chain.rows.group[0]]
                curvature = curvature + self._curvature(batch.u, weighted)
                spread.add(statistics, weights, own)
        self._mean, covariance = mean, spread.covariance(mean)
        blocks = self._blocks(curvature / spread.batches, covariance)
        lasting = None
        if reused:
            # Kept draws make the same error again and again, which the iterates cannot show.
            lasting = np.cov(totals, rowvar=False) / count if count >= 8 else covariance * 3 / size
        return blocks.expectation(mean.sum(axis=1), covariance, lasting)

    def _blocks(self, curvature: np.ndarray, covariance: np.ndarray) -> Blocks:
        """The blocks of the expanded model. What they leave out is added to `covariance`."""
        regression, effects, products, shifts, one = self._rows
        matrix, everything = self._matrix, np.arange(self.theta.size)
        blocks, (a, b) = Blocks(self.theta.size, len(covariance)), self.entries
        ridge = np.diag(np.where(regression < self.terms, 1e-9, 0.05))
        covariance[np.ix_(regression, regression)] += ridge
        jacobian = np.zeros((self.theta.size, len(regression)))
        jacobian[: self.terms, : self.terms] = np.eye(self.terms)
        jacobian[self.terms :, self.terms :] = scaling_jacobian(matrix, len(a), *self._scalings)
        variance = inverse(curvature + ridge)
        blocks.add(everything, regression, variance, variance, jacobian)
        blocks.add_covariance(
            everything[self.terms :], products, one[0], matrix, self._mean.shape[1]
        )
        if len(shifts):
            pulled = np.linalg.inv(matrix) @ self._shifts
            variance = inverse(np.tensordot(pulled, self._shifts, ((1, 2), (1, 2))))
            blocks.add(everything[: self.terms], shifts, variance, variance, self._absorbed)
            moments = self._shifts @ self._mean[effects].T
            covariance[np.ix_(shifts, products)] -= moments[:, a, b] + moments[:, b, a]
            covariance[np.ix_(products, shifts)] = covariance[np.ix_(shifts, products)].T
        return blocks

    def stride(self, step: np.ndarray) -> float:
        """Measure a step's length. A length above 1 is too long to trust."""
        (b, change, _), matrix = self.parts(step), self.parts(self.theta)[1]
        reach = 0.5 * np.sqrt(1.0 + np.trace(matrix / self.spec.first.covariance.typical**2))
        length = covariance_stride(matrix, change, self.spec.first.covariance.typical)
        return max(float(np.sqrt(b @ self._squares @ b) / reach), length)

    def moved(self, step: np.ndarray) -> np.ndarray:
        """The iterate after a step, kept among the possible values."""
        matrix, change = self.parts(self.theta)[1], self.parts(step)[1]
        matrix = moved_covariance(matrix, change, self.spec.first.covariance.typical)
        return np.r_[(self.theta + step)[: self.terms], matrix[self.entries]]

    def effect_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each group's posterior mean [group, effect] and second moments, in standard units."""
        mean, products = (self._mean[rows].T for rows in self._rows[1:3])
        second, (a, b) = mean[:, :, None] * mean[:, None], self.entries
        second[:, a, b] = second[:, b, a] = products
        return mean, second

    def draw_effects(self, draws: int) -> np.ndarray:
        """Draw the effects at the iterate, as [draw, group, effect] in standard units."""
        self._set_parameters()
        return self._draw(draws).u.mT

    def values(self) -> Values:
        """The iterate and a draw of the effects, as the graph's free variables."""
        self._set_parameters()
        return self.engine.values()

    def log_likelihood(self) -> tuple[float, float]:
        """The marginal log-likelihood at the iterate, and its Monte Carlo error."""
        self._set_parameters()
        matrix, rng = self._matrix, self.generator()
        mean, second = self.effect_moments()
        proposal = Proposal(mean, second - mean[:, :, None] * mean[:, None] + 1e-4 * matrix)
        draws = 2 ** int(np.clip(np.log2(4e6 / self.observations), 6, 9))

        def replicate() -> np.ndarray:
            u, weight = proposal.place(*logistic_points(rng, draws, *proposal.mean.shape), matrix)
            return log_mean(weight + self._sums(u, False, False)[0][0])

        value, error = combine_replicates(replicate, 30.0 * draws * self.observations)
        return value + self.spec.outcome.constant(self.spec.data.observed), error

    def acceptance_rates(self) -> dict[str, float]:
        """Return the share of proposals that the latest E-step accepted, by kind of move."""
        return self._rates
