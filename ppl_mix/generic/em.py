"""Monte Carlo EM for a graph whose latent variables form one large group, such as a time series."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import minimize

from ppl_mix.errors import InputError
from ppl_mix.generic.discrete import DiscreteSampler, category_count, limits
from ppl_mix.generic.hamiltonian import Hamiltonian
from ppl_mix.generic.marginal import marginal_likelihood
from ppl_mix.generic.transport import Transport, affordable, by_laplace
from ppl_mix.steps.em import BURN_IN, GUARD_SD, Expectation, Problem
from ppl_mix.steps.engine import Labelled, Values
from ppl_mix.steps.louis import PooledInformation
from ppl_mix.steps.named_dims import plain
from ppl_mix.steps.points import Points, compile_function, uncompiled
from ppl_mix.steps.variables import (
    LOGARITHMIC,
    Block,
    dimensions,
    mark_supports,
    on_vectors,
    packing_of,
)

_HESSIAN_DRAWS, _KEPT_DRAWS = 8, 400
_CHECK_SWEEPS = 300
_RENEWAL = 3  # iterations that one normal approximation lasts, once the iterates are close


class CompiledGraph:
    """The functions that EM needs of a graph, of theta and the continuous and discrete latents."""

    def __init__(self, graph: pm.Model, latent: list[str], reason: str) -> None:
        self.graph, self.points, self.reason = graph, Points(graph), reason
        self.estimated = [each for each in graph.free_RVs if each.name not in latent]
        self.latent = [graph[name] for name in latent]
        with uncompiled():
            self.point = self.points.initial
        self.discrete = [each for each in self.latent if not each.dtype.startswith("float")]
        groups = self.estimated, [v for v in self.latent if v not in self.discrete], self.discrete
        self.blocks = [Block([graph.rvs_to_values[v] for v in each], self.point) for each in groups]
        inputs = theta, continuous, _ = [block.tensor for block in self.blocks]
        observed = graph.observed_RVs + graph.potentials
        densities = graph.logp(self.latent + observed, sum=False)
        parts = on_vectors([plain(each) for each in densities], *self.blocks)
        prior_term = sum(part.sum() for part in parts[: len(self.latent)])
        data_term = sum(part.sum() for part in parts[len(self.latent) :])

        def with_gradient(value: Any, *by: Any) -> list[Any]:
            return [value, *pt.grad(value, by, disconnected_inputs="ignore")]

        whole = prior_term + data_term
        self.density = compile_function(inputs, with_gradient(whole, continuous, theta))
        self.data_density = compile_function(inputs, with_gradient(data_term, theta))
        terms = pt.concatenate([part.ravel() for part in parts])
        self.terms = compile_function(inputs, terms)

    def values(self, *vectors: np.ndarray) -> Values:
        """The free variables on their own scales."""
        parts = (block.unpack(x) for block, x in zip(self.blocks, vectors, strict=True))
        return self.points.to_values({name: x for part in parts for name, x in part.items()})


class GraphProblem(Problem):
    """theta is the estimated variables as PyMC transforms them. Priors give only the support."""

    # The missing information comes from the whole score, not from independent groups' scores.
    share_noise, final_draws = 3.0, 6000
    unlimited_if_flat = True

    def __init__(self, compiled: CompiledGraph) -> None:
        self.compiled, graph = compiled, compiled.graph
        self.theta, self.continuous, self.discrete = (
            b.pack(compiled.point) for b in compiled.blocks
        )
        values = compiled.points.to_values(compiled.point)
        self.packing = packing_of(graph, values, [each.name for each in compiled.estimated])
        self._dims = dimensions(graph, values)[0]
        self.owned, self.stream = list(values), np.zeros(1, np.uint64)
        sizes = (graph.rvs_to_values[v].size.eval(mode="FAST_COMPILE") for v in graph.observed_RVs)
        self.observations = max(int(sum(sizes)), 1)
        self.cost = 1e5 + 300.0 * (self.observations + self.continuous.size + self.discrete.size)
        self.hamiltonian = Hamiltonian(self.continuous.size)
        counts = [np.full(values[v.name].size, category_count(v)) for v in compiled.discrete]
        ends = [limits(v, values[v.name].shape) for v in compiled.discrete]
        self.sampler = DiscreteSampler(
            np.concatenate([np.zeros(0, int), *counts]), np.hstack([np.zeros((2, 0)), *ends])
        )
        self.adapted = (self.hamiltonian.mass, self.hamiltonian.log_step, self.sampler.reach)
        self._set_supports()
        self._kept: list[tuple[np.ndarray, np.ndarray]] = []
        self._information = PooledInformation()
        self._slopes = np.zeros((self.theta.size, self.continuous.size))
        self._transport, self._mean = Transport(self._slopes), self.continuous
        self._laplace = not compiled.discrete and affordable(*self._slopes.shape)
        # The share of each field that is used, and the sums from which it is learned.
        self._shares, self._agreement = np.zeros(self.theta.size), np.zeros((2, self.theta.size))

    def _set_supports(self) -> None:
        compiled, block = self.compiled, self.compiled.blocks[0]
        self.set_limits(self.theta.size)
        mark_supports(self, compiled.graph)
        self._given = np.zeros(self.theta.size, bool)
        for variable, span in zip(compiled.estimated, pairwise(block.ends), strict=True):
            places = np.arange(*span)
            if getattr(compiled.graph.rvs_to_transforms[variable], "name", None) in LOGARITHMIC:
                self.guard.append((places, np.eye(places.size) / GUARD_SD**2))
            self._given[places] = compiled.graph.rvs_to_initial_values[variable] is not None

    def start(self, rng: np.random.Generator) -> Values:
        """Fit the observations with the latent variables held still, ignoring the priors.

        A variable that has an initval starts there.
        """
        compiled, state = self.compiled, (self.continuous, self.discrete)
        graph = compiled.graph
        placed = any(graph.rvs_to_initial_values[each] is not None for each in compiled.latent)
        candidates = [(self._given * self.theta, placed * state[0], state[1]), (self.theta, *state)]
        usable = [each for each in candidates if np.isfinite(compiled.density(*each)[0])]
        if not usable:
            raise InputError("The model's log density is not finite at its starting point.")
        theta, state = usable[0][0], usable[0][1:]

        def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = compiled.data_density(at, *state)
            return (-value, -gradient * ~self._given) if np.isfinite(value) else (1e300, 0.0 * at)

        # Discrete latents all start in one class, which says nothing of the parameters.
        found = self.theta if compiled.discrete else minimize(loss, theta, jac=True).x
        if compiled.discrete:
            found = found + rng.normal(0.0, 0.1, found.size) * ~self._given
        return compiled.values(
            found if np.isfinite(compiled.density(found, *state)[0]) else theta, *state
        )

    def load(self, values: Values) -> None:
        """Take the graph's free variables as the iterate and the latent state."""
        point = self.compiled.points.to_point(values)
        self.theta, self.continuous, self.discrete = (b.pack(point) for b in self.compiled.blocks)

    def values(self) -> Values:
        """The iterate and a draw of the latent variables, as the graph's free variables."""
        return self.compiled.values(self.theta, self.continuous, self.discrete)

    def publish(self, theta: np.ndarray) -> np.ndarray:
        """The parameters on their own scales."""
        return self.packing.flatten(self.compiled.values(theta, self.continuous, self.discrete))

    def _along(self, step: np.ndarray, fields: np.ndarray) -> list[np.ndarray]:
        moved = self.continuous + step @ fields
        return list(self.compiled.density(self.theta + step, moved, self.discrete))

    def _hessian(self, state: list[np.ndarray], fields: np.ndarray) -> np.ndarray:
        """The negative Hessian of the complete data, by differences of the score."""
        nudges = 1e-6 * np.maximum(np.abs(self.theta), 1e-2)
        near = [self._along(row, fields) for row in np.diag(nudges)]
        slopes = np.array([state[2] - x[2] + fields @ (state[1] - x[1]) for x in near])
        slopes /= nudges[:, None]
        return 0.5 * (slopes + slopes.T)

    def _renew_transport(self, iteration: int) -> None:
        """Take the fields from the density's curvature, or else from the draws so far."""
        found, lasting = None, self._transport.root is not None and iteration > BURN_IN // 2
        if self._laplace and lasting and iteration % _RENEWAL and not self.thorough:
            return
        if self._laplace and iteration:
            density, scales = self.compiled.density, self.hamiltonian.mass**-0.5
            found = by_laplace(
                lambda theta, x: density(theta, x, self.discrete)[1], self.theta, self._mean, scales
            )
        self._transport = found or Transport(self._slopes.copy())
        self.hamiltonian.root = self._transport.root

    def _learn_shares(self, plain: np.ndarray, added: np.ndarray) -> None:
        """Shrink each field by how well it did on draws that it had not seen."""
        centred = added - added.mean(axis=0)
        self._agreement *= 0.5
        self._agreement += -(plain * centred).sum(axis=0), (centred**2).sum(axis=0)
        useful = np.clip(self._agreement[0] / (self._agreement[1] + 1e-300), 0.0, 1.0)
        # Learned from a few draws, the slopes are mostly noise.
        self._shares = useful * (self._transport.root is not None or len(plain) >= 30)

    def expect(self, size: int, iteration: int) -> Expectation:
        """The E-step at the current iterate, from `size` draws."""
        rng, compiled = self.generator(), self.compiled
        self.hamiltonian.renew_mass()
        self._renew_transport(iteration)
        self.sampler.accepted, self._kept = [], []
        rate, lead = 0.5 if iteration < BURN_IN else 0.02, 4 + size // 50
        every = max(size // (_KEPT_DRAWS if self.thorough else _HESSIAN_DRAWS), 1)
        # With stretches the scores have little noise left, but the Hessians have more.
        often = max(every // 4, 1) if self._transport.root is not None else every
        (growth, bend), shares = self._transport.volume(), self._shares
        hessians, plain, added = [], [], []
        origin, shift, products = self.continuous, 0.0 * self.continuous, 0.0 * self._slopes

        def density(continuous: np.ndarray) -> list[np.ndarray]:
            return list(compiled.density(self.theta, continuous, self.discrete))

        state = density(self.continuous)
        for draw in range(-lead, size):
            if compiled.discrete:
                terms = partial(compiled.terms, self.theta, self.continuous)
                with np.errstate(invalid="ignore"):
                    self.discrete = self.sampler.sweep(rng, terms, self.discrete, rate)
                state = density(self.continuous)
            if self.continuous.size:
                self.continuous, state = self.hamiltonian.move(
                    rng, density, self.continuous, state, rate
                )
            if draw < 0:
                continue
            fields = self._transport.fields(self.continuous)
            plain.append(state[2])
            added.append(fields @ state[1] + growth)
            shift += (self.continuous - origin) / size
            products += np.outer(state[2], self.continuous - origin) / size
            if draw % often == 0 or draw == size - 1:
                hessians.append(self._hessian(state, shares[:, None] * fields))
            if draw % every == 0:
                self._kept.append((self.continuous, self.discrete))
        scores, used = np.array(plain) + shares * np.array(added), shares[:, None] * fields
        self._latest = float(state[0]), state[2] + used @ state[1], hessians[-1], used
        complete = np.array(hessians) + bend * np.outer(shares, shares)
        self._learn_shares(np.array(plain), np.array(added))
        # The slope of the latent variables' posterior mean in theta is their covariance with the
        # score.
        self._slopes += 0.3 * (products - np.outer(np.mean(plain, axis=0), shift) - self._slopes)
        self._mean = origin + shift
        score, by_group = scores.mean(axis=0), scores[:, None]
        if self.thorough:
            return self._information.at_the_estimate(scores, complete, by_group)
        return self._information.expectation(score, complete.mean(axis=0), by_group, iteration)

    def stride(self, step: np.ndarray) -> float:
        """How far the complete-data density strays from its quadratic along a step."""
        value, score, hessian, fields = self._latest
        bend = 0.5 * step @ hessian @ step
        with np.errstate(all="ignore"):
            error = abs(self._along(step, fields)[0] - value - score @ step + bend) / (
                0.5 + 0.3 * abs(bend)
            )
        logs = max((np.abs(step[places]).max() for places, _ in self.guard), default=0.0)
        return float(max(error, logs)) if np.isfinite(error) else np.inf

    def log_likelihood(self) -> tuple[float, float]:
        """The marginal log-likelihood at the iterate, and its Monte Carlo error."""
        split, rng = self.continuous.size, self.generator()

        def terms(latent: np.ndarray) -> np.ndarray:
            return np.asarray(self.compiled.terms(self.theta, latent[:split], latent[split:]))

        draws = np.array([np.concatenate(each) for each in self._kept])
        guess = None if (root := self._transport.root) is None else root @ root.T
        return marginal_likelihood(
            rng, terms, draws, self.sampler.categories, self.sampler.ends, guess
        )

    def log_prior(self, theta: Any) -> Any:
        """The log prior density of theta, a tensor."""
        compiled = self.compiled
        density = compiled.graph.logp(compiled.estimated, jacobian=False)
        vectors = [theta, pt.as_tensor(self.continuous), pt.as_tensor(self.discrete)]
        return on_vectors([density], *compiled.blocks, vectors=vectors)[0]

    def failure(self) -> str | None:
        """Say so if the discrete variables end elsewhere when they are started elsewhere."""
        if not self.discrete.size:
            return None
        kept, rng, state = self._kept, self.generator(), (self.continuous, self.discrete)
        terms = partial(self.compiled.terms, self.theta, self.continuous)

        def possible(discrete: np.ndarray) -> np.ndarray:
            return np.where(np.isfinite(terms(discrete)), 0.0, -np.inf)

        shaker = DiscreteSampler(self.sampler.categories, self.sampler.ends)
        with np.errstate(invalid="ignore"):
            for _ in range(5):
                self.discrete = shaker.sweep(rng, possible, self.discrete, 0.0)
        for _ in range(2):
            self.expect(_CHECK_SWEEPS, 10**6)
        first, second = (np.array([x[1] for x in draws]) for draws in (kept, self._kept))
        self._kept, (self.continuous, self.discrete) = kept, state
        gaps = np.abs(first.mean(axis=0) - second.mean(axis=0))
        apart = gaps > 0.5 + 2.0 * np.maximum(first.std(axis=0), second.std(axis=0))
        if apart.mean() < 0.01 and np.ptp(first, axis=0).any():
            return None
        return (
            "The discrete latent variables do not move freely, so the estimates depend on where "
            "they began. Sum them out in the graph, for example by pm.Mixture."
        )

    def about(self) -> dict[str, Any]:
        """Say why the graph has this E-step."""
        words = (
            f"The E-step is a Markov chain on all latent variables, because {self.compiled.reason}."
        )
        return {"structure": words, "latent": [each.name for each in self.compiled.latent]}

    def acceptance_rates(self) -> dict[str, float]:
        """Return the share of proposals that the latest E-step accepted, by kind of move."""
        moves = {"hamiltonian": self.hamiltonian.accepted, "discrete": self.sampler.accepted}
        return {name: float(np.mean(seen)) for name, seen in moves.items() if seen}

    def latent(self) -> Labelled:
        """Some draws of the latent variables from the latest E-step."""
        draws = [self.compiled.values(self.theta, *each) for each in self._kept]
        names = [each.name for each in self.compiled.latent]
        return {n: (("draw", *self._dims[n]), np.array([each[n] for each in draws])) for n in names}
