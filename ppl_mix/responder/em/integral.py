"""Each subject's marginal likelihood, by importance sampling with z summed out.

Independent effects are integrated one subset at a time, which keeps the error small with hundreds
of subsets. The wells' effects tie the subsets together, so they are an outer integral.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import expit, gammaln, logsumexp

from ppl_mix.distributions.ising import ENUMERATION_LIMIT, all_states, energy, symmetric_polynomials
from ppl_mix.responder.em.draws import pair_likelihoods
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.steps.proposal import LOG_ROOT_2PI, Proposal, log_mean, logistic_points

_WELL_POINTS, _LEAST_POINTS = 32, 16  # of the outer integral, and of each inner one


def _by_halves(gain: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Sum over states as a quadratic form in the states of the two halves of the subsets."""
    half, sides, offset = len(gain) // 2, [], energies.max()
    for part in (gain[:half], gain[half:]):
        sides.append(
            np.exp(all_states(len(part)) @ part - (top := np.maximum(part, 0).sum(axis=0)))
        )
        offset = offset + top
    weights = np.exp(energies - energies.max()).reshape(-1, 2**half)
    return np.log((sides[1] * (weights @ sides[0])).sum(axis=0) + 1e-300) + offset


def _sequentially(fields: np.ndarray, gamma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The log of an unbiased estimate: draw each z given those before and the others' means."""
    couplings = squareform(gamma)
    z, log_weight = expit(fields), np.zeros(fields.shape[1])
    for _ in range(5):
        z = 0.5 * (z + expit(fields + couplings @ z))
    for k, field in enumerate(fields):
        log_odds = field + couplings[k] @ z
        z[k] = rng.random(len(field)) < expit(log_odds)
        log_weight += z[k] * (field + couplings[k, :k] @ z[:k] - log_odds)
        log_weight += np.logaddexp(0.0, log_odds)
    return log_weight


def _state_sum(
    gain: np.ndarray, eta: np.ndarray, gamma: np.ndarray | None, skip: int, rng: np.random.Generator
) -> np.ndarray:
    """log sum_z exp(energy(z) + gain z) for each column of `gain`, without z = 0 if `skip`."""
    subsets = len(eta)
    if subsets <= ENUMERATION_LIMIT:
        energies = energy(all_states(subsets), eta, gamma, subsets)
        energies[:skip] = -np.inf
        return _by_halves(gain, energies)
    if gamma is not None and gamma.ndim:
        times = max(50_000 // gain.shape[1], 1)
        fields = np.tile(gain + eta[:, None], times)
        return log_mean(_sequentially(fields, gamma, rng).reshape(times, -1))
    sums = deque(symmetric_polynomials(gain + eta[:, None]), maxlen=1).pop()
    active = np.arange(subsets + 1.0)[:, None]
    return logsumexp((sums + (gamma or 0.0) * active * (active - 1) / 2)[skip:], axis=0)


class Integral:
    """The marginal likelihood under the parameters that `engine` holds when it is asked."""

    def __init__(self, engine: ResponderEngine, latent: Mapping[str, np.ndarray]) -> None:
        """`latent` has draws [draw, subject, subset] of z, nu and size near those parameters."""
        self.engine = engine
        spec, coded = engine.spec, engine.spec.coded
        self.jointly = spec.shared or engine.chain.priors.covariance.correlated
        # Subsets can share their points only where each is averaged before they are multiplied.
        self.sizes = spec.options.additive * (len(coded.subsets) if self.jointly else 1)
        nu = latent["nu"].astype(float)
        self.mean, centred = nu.mean(axis=0).T, nu - nu.mean(axis=0)
        if spec.well_law:
            w = latent["w"].astype(float)
            moved = w - w.mean(axis=0)
            squares = np.einsum("mia,mib->iab", moved, moved) / len(w)
            self.wells = Proposal(w.mean(axis=0), squares)
            # The counts fix the sum of nu and w, so the proposal of nu follows w.
            across = np.einsum("mia,mib->iab", moved, centred) / len(w)
            self.slopes = np.linalg.solve(self.wells.root @ self.wells.root.mT, across)
            centred = centred - np.einsum("mia,iab->mib", moved, self.slopes)
        if self.jointly:
            self.proposal = Proposal(
                self.mean.T, np.einsum("mia,mib->iab", centred, centred) / len(nu)
            )
        self.sd = centred.std(axis=0).T + 1e-5
        if spec.options.additive:
            # Where responses were seldom drawn, the moments lean on those of the prior.
            z, size, spread = latent["z"], latent["deviation"], engine.views()["spread"]
            times = z.sum(axis=0) + 0.5
            mean = (z * size).sum(axis=0) / times
            squares = (z * (size - mean) ** 2).sum(axis=0) + 0.5 * spread**2
            self.size_mean, self.size_sd = mean.T, np.sqrt(squares / times).T
        rest = coded.total - coded.count
        ways = gammaln(coded.total + 1) - gammaln(coded.count + 1) - gammaln(rest + 1)
        self.constant = coded.sum_by_pair(ways).sum(axis=1)

    def _effects(
        self, centre: np.ndarray, noise: np.ndarray, density: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of nu, and the log of their prior density over their proposal's."""
        matrix = self.engine.chain.state.covariance.matrix
        if self.jointly:
            self.proposal.mean = centre
            return self.proposal.place(noise[:, : len(matrix)], density[:, : len(matrix)], matrix)
        nu, sd = centre + self.sd * noise[:, :1], np.sqrt(np.diag(matrix))[:, None]
        return nu, np.log(self.sd / sd) - LOG_ROOT_2PI - 0.5 * (nu / sd) ** 2 - density[:, :1]

    def _responding(self, nu: np.ndarray, noise: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Each pair's log-likelihood with a response, times the weight of the size drawn for it."""
        if not self.engine.spec.options.additive:
            return pair_likelihoods(self.engine, nu, 1)[0]
        noise, density = noise[:, -self.sizes :], density[:, -self.sizes :]
        size = self.size_mean + self.size_sd * noise
        spread = self.engine.views()["spread"][:, None]
        weight = np.log(self.size_sd / spread) - LOG_ROOT_2PI - 0.5 * (size / spread) ** 2
        return pair_likelihoods(self.engine, nu, 1, size=size)[0] + weight - density

    def _over_states(self, gain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """log E exp(gain z) under the prior of z, for `gain` [subset, column]."""
        views = self.engine.views()
        if "eta" not in views:
            inside = gain.sum(axis=0)
        else:
            prior = views["eta"], views.get("gamma"), int("pi" in views), rng
            inside = _state_sum(gain, *prior) - _state_sum(np.zeros((len(gain), 1)), *prior)
        if "pi" not in views:
            return inside
        return np.logaddexp(0.0, views["pi"] + inside) - np.logaddexp(0.0, views["pi"])

    def __call__(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Each subject's log-likelihood, with all constants, from `draws` points (a power of 2)."""
        if not (law := self.engine.spec.well_law):
            return self._given_wells(self.mean, draws, rng)
        w = self.engine.chain.state.w
        before, found = w.copy(), []
        noise, density = logistic_points(rng, _WELL_POINTS, *w.shape)
        volume = np.log(np.einsum("iaa->ia", self.wells.root)).sum(axis=1)
        for step, own in zip((self.wells.root @ noise.T).T, density, strict=True):
            w[:] = self.wells.mean + step
            centre = self.mean + np.einsum("ai,iab->bi", step, self.slopes)
            inner = self._given_wells(centre, max(draws // _WELL_POINTS, _LEAST_POINTS), rng)
            found.append(inner + volume + (law.log_density(w) - own).sum(axis=0))
        w[:] = before
        return log_mean(np.array(found))

    def _given_wells(self, centre: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """The same at the engine's w, with the proposal of nu at `centre`."""
        coordinates = (len(self.mean) if self.jointly else 1) + self.sizes
        noise, density = logistic_points(rng, draws, coordinates, self.mean.shape[1])
        nu, weight = self._effects(centre, noise, density)
        idle, responding = (
            pair_likelihoods(self.engine, nu, 0)[0],
            self._responding(nu, noise, density),
        )
        if not self.jointly:
            idle, responding = log_mean(idle + weight), log_mean(responding + weight)
            return self.constant + idle.sum(axis=0) + self._over_states(responding - idle, rng)
        gain = (responding - idle).transpose(1, 0, 2).reshape(idle.shape[1], -1)
        given_nu = idle.sum(axis=1) + self._over_states(gain, rng).reshape(draws, -1)
        return self.constant + log_mean(given_nu + weight)
