"""The E-steps of the responder models. Each yields batches of weighted draws."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logsumexp

from ppl_mix.responder.kernels import e_step
from ppl_mix.responder.kernels.e_step import Draws
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.steps.em import BURN_IN

_BATCH_BYTES, _LARGEST_BATCH = 10**6, 128
_TAIL_DF = 10.0
_NEWTON_STEPS = 30


def pair_likelihoods(
    engine: ResponderEngine, nu: np.ndarray, z: int, terms: int = 1, size: np.ndarray | None = None
) -> np.ndarray:
    """Log-likelihoods [term, draw, subset, subject] in one class, with up to two derivatives."""
    out = np.empty((terms, len(nu), *engine.chain.state.z.shape))
    size = np.empty((0, 0, 0)) if size is None else np.ascontiguousarray(size)
    e_step.pair_likelihoods(engine.chain, np.ascontiguousarray(nu), size, float(z), out)
    return out


class EStep(ABC):
    """Draws of the latent variables at the parameters that `engine` holds."""

    by_class = False  # whether a batch has each subject's draws in the order of their class

    def __init__(self, engine: ResponderEngine) -> None:
        self.engine = engine
        self.rates: dict[str, float] = {}
        self.adapted: tuple[np.ndarray, ...] = ()
        self.cost = 0.3 * engine.cost

    @abstractmethod
    def batches(self, size: int, iteration: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Equal batches that hold about `size` draws."""

    def remarks(self) -> list[str]:
        """What the user should know about the latest draws."""
        return []

    def _split(self, size: int, least: int = 4) -> tuple[int, int]:
        most = np.clip(_BATCH_BYTES // self.engine.chain.state.z.nbytes, least, _LARGEST_BATCH)
        batches = -(-size // int(most))
        return batches, -(-size // batches)

    def _empty(self, size: int) -> Draws:
        state = self.engine.chain.state
        nu, z, w = (np.empty((size, *each.shape)) for each in (state.nu, state.z, state.w))
        sizes = np.empty_like(z) if self.engine.spec.options.additive else np.empty((0, 0, 0))
        return Draws(nu, z, sizes, w, np.full((size, z.shape[-1]), 1.0 / size))


class SiteSampler(EStep):
    """A Markov chain that visits each subset's z and nu in turn."""

    def __init__(self, engine: ResponderEngine, conditional: bool) -> None:
        super().__init__(engine)
        data = engine.chain.data
        one_at_a_time = not (data.shared or data.additive or data.by_subject)
        collapsed = e_step.COLLAPSED if one_at_a_time else e_step.PAIRED
        self.scheme = e_step.CONDITIONAL if conditional else collapsed
        self.modes = np.zeros((2, *engine.chain.state.z.shape))
        self.adapted = (self.modes, engine.chain.tuning.effects)

    def _quadratics(self) -> np.ndarray:
        """Expand each class's log-likelihood about its mode under the marginal law of nu."""
        precision = 1.0 / np.diag(self.engine.chain.state.covariance.matrix)[:, None]
        found = []
        for z, mode in enumerate(self.modes):
            for _ in range(_NEWTON_STEPS):
                at = mode.copy()
                value, slope, bend = pair_likelihoods(self.engine, at[None], z, 3)[:, 0]
                bend = np.abs(bend)
                mode += np.clip((slope - precision * at) / (bend + precision), -1.0, 1.0)
                if np.abs(mode - at).max() < 0.02:
                    break
            found.append([value - at * (slope + 0.5 * bend * at), slope + bend * at, bend])
        return np.ascontiguousarray(np.transpose(found, (2, 0, 1, 3)))

    def batches(self, size: int, iteration: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Equal batches that hold about `size` draws."""
        collapsed = self.scheme == e_step.COLLAPSED
        quadratics = self._quadratics() if collapsed else np.empty((0, 0, 0, 0))
        count, each = self._split(size)
        # The chain first catches up with the parameters' last move.
        e_step.draw_latent(self.engine.chain, self.scheme, quadratics, self._empty(2 + size // 50))
        accepted = []
        for _ in range(count):
            draws = self._empty(each)
            accepted.append(e_step.draw_latent(self.engine.chain, self.scheme, quadratics, draws))
            yield draws
        name = "conditional_prior" if self.scheme == e_step.CONDITIONAL else "random_walk"
        self.rates = {name: float(np.mean(accepted))}


class _ClassEStep(EStep):
    """For ``level="subject"``: each class's likelihood by importance sampling.

    What is stored and updated gradually is the gap between the sampled log odds and their Laplace
    approximation. Storing the probability itself would make it lag behind the parameters, and an
    accelerated step would then overshoot.
    """

    by_class = True

    def __init__(self, engine: ResponderEngine) -> None:
        super().__init__(engine)
        state = engine.chain.state
        self.modes, self.gap = np.zeros((2, *state.nu.shape)), np.zeros(state.nu.shape[1])
        self.adapted = (self.modes, self.gap)
        self.least_share = 1.0

    def _log_joint(self, nu: np.ndarray, z: int) -> np.ndarray:
        likelihood = pair_likelihoods(self.engine, nu, z)[0].sum(axis=1)
        return likelihood - 0.5 * (nu * (self._precision @ nu)).sum(axis=1)

    def _find_modes(self) -> None:
        """Each class's mode, the root of its inverse curvature, and its Laplace approximation."""
        self._precision = np.linalg.inv(self.engine.chain.state.covariance.matrix)
        self._roots, self._laplace = [], []
        for z, mode in enumerate(self.modes):
            for _ in range(_NEWTON_STEPS):
                terms = pair_likelihoods(self.engine, mode[None], z, 3)[1:, 0]
                slope, bend = terms.reshape(2, len(mode), -1, mode.shape[1]).sum(axis=2)
                curvature = self._precision + np.abs(bend.T[:, None]) * np.eye(len(mode))
                gradient = (slope - self._precision @ mode).T[..., None]
                step = np.linalg.solve(curvature, gradient)[..., 0].T
                mode += step / np.maximum(np.abs(step).max(axis=0), 1.0)
                if np.abs(step).max() < 1e-3:
                    break
            self._roots.append(root := np.linalg.cholesky(np.linalg.inv(curvature)))
            volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
            self._laplace.append((self._log_joint(mode[None], z)[0], volume))

    def _sample(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws [class, draw, effect, subject] from a t law at each mode, with log weights."""
        effects, subjects = self.modes.shape[1:]
        shape = subjects, effects, (size + 1) // 2
        half = rng.standard_normal(shape)
        half *= np.sqrt(_TAIL_DF / rng.chisquare(_TAIL_DF, (subjects, 1, shape[2])))
        # Mirrored pairs, and the same noise in both classes, cancel most of the error.
        noise = np.concatenate([half, -half], axis=2)
        log_proposal = -0.5 * (_TAIL_DF + effects) * np.log1p((noise**2).sum(axis=1).T / _TAIL_DF)
        nu = np.stack([m + (r @ noise).T for m, r in zip(self.modes, self._roots, strict=True)])
        weights = [self._log_joint(nu[z], z) - self._laplace[z][0] - log_proposal for z in (0, 1)]
        return nu, np.array(weights)

    def _update(self, log_weights: np.ndarray, rate: float) -> np.ndarray:
        """Move the stored gap toward the one just sampled; return the probability of class 1."""
        sums = logsumexp(log_weights, axis=1)
        self.gap += rate * (sums[1] - sums[0] - self.gap)
        effective = np.exp(2.0 * sums - logsumexp(2.0 * log_weights, axis=1))
        self.least_share = float(effective.min() / log_weights.shape[1])
        laplace = sum(self._laplace[1]) - sum(self._laplace[0])
        return expit(self.engine.chain.state.ising_parameters[-1] + laplace + self.gap)

    def remarks(self) -> list[str]:
        """What the user should know about the latest draws."""
        if self.least_share > 0.03:
            return []
        return [
            f"The importance weights of a subject have only {self.least_share:.0%} of their "
            "nominal sample size, so its probability is rough. Try the method 'gibbs'."
        ]


class ImportanceSampler(_ClassEStep):
    """Stochastic EM: both classes' importance draws, weighted by the classes' probabilities."""

    def batches(self, size: int, iteration: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Equal batches that hold about `size` draws."""
        self._find_modes()
        count, each = self._split(max(size // 2, 16), least=64)
        for _ in range(count):
            nu, log_weights = self._sample(each, rng)
            prob = self._update(log_weights, 1.0 / (count * np.sqrt(iteration + 1.0)))
            weight = np.exp(log_weights - logsumexp(log_weights, axis=1, keepdims=True))
            weight *= np.array([1.0 - prob, prob])[:, None]
            draws = self._empty(2 * nu.shape[1])
            draws.nu[:], draws.weight[:] = np.concatenate(nu), np.concatenate(weight)
            draws.z[: nu.shape[1]], draws.z[nu.shape[1] :] = 0.0, 1.0
            yield draws


class NestedSampler(_ClassEStep):
    """Nested Monte Carlo EM: draw each subject's class, and its nu from that class's own chain."""

    def __init__(self, engine: ResponderEngine) -> None:
        super().__init__(engine)
        self.scales = np.full((2, self.gap.size), 0.1)
        self.states = np.zeros_like(self.modes)
        self.adapted += (self.scales, self.states)
        self.cost *= 2.0

    def _walk(self, z: int, size: int, iteration: int) -> tuple[np.ndarray, float]:
        state, out = self.engine.chain.state, np.empty((size, *self.states.shape[1:]))
        state.z[:], state.nu[:] = z, self.states[z]
        root = np.linalg.cholesky(state.covariance.matrix)
        rate = 0.3 if iteration < BURN_IN else 0.01
        accepted = e_step.draw_in_class(self.engine.chain, root, self.scales[z], rate, out)
        self.states[z] = state.nu
        return out, accepted

    def batches(self, size: int, iteration: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Equal batches that hold about `size` draws."""
        before = self.modes.copy()
        self._find_modes()
        self.states += self.modes - before
        log_weights = self._sample(int(np.clip(size // 8, 16, 128)), rng)[1]
        prob = self._update(log_weights, 1.0 / max(iteration - BURN_IN, 1))
        count, each = self._split(size)
        for z in (0, 1):
            self._walk(z, 2, iteration)
        accepted = []
        for _ in range(count):
            (nu0, rate0), (nu1, rate1) = (self._walk(z, each, iteration) for z in (0, 1))
            accepted += [rate0, rate1]
            # Evenly spaced uniforms draw each class in nearly its exact share.
            chosen = (np.arange(each)[:, None] + rng.random(prob.size)) / each < prob
            draws = self._empty(each)
            draws.z[:], draws.nu[:] = chosen[:, None], np.where(chosen[:, None], nu1, nu0)
            yield draws
        self.rates = {"random_walk": float(np.mean(accepted))}
