"""The samplers of a linear model with one block of effects and no weights."""

from abc import abstractmethod

import numpy as np

from ppl_mix.data.packing import Packing
from ppl_mix.mixed.kernels import gaussian, marginal
from ppl_mix.mixed.kernels.chain import Priors, Products, new_chain
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.numerics.metropolis import new_walk
from ppl_mix.steps.covariance import covariance_prior, covariance_variables
from ppl_mix.steps.engine import Engine, Labelled, Values, refuse_entangled

FEW_EFFECTS = 500  # up to so many, the posterior has every draw of the effects


def free_variables(spec: MixedSpec) -> list[str]:
    """Name the free variables of the model's graph."""
    noise = [spec.noise.prior.name] if spec.noise else []
    return [spec.beta.name, *covariance_variables(spec.first.covariance), *noise, spec.first.name]


def cross_products(spec: MixedSpec) -> Products:
    """Each group's cross-products, in the model's own units."""
    w = np.column_stack([spec.x, spec.data.observed.y - spec.offset])
    z = spec.first.z
    within = (spec.first.block.cross_products(z, x).transpose(1, 2, 0) for x in (z, w))
    zz, zw = map(np.ascontiguousarray, within)
    return Products(zz, zw, w.T @ w, len(w))


def _natural_map(spec: MixedSpec) -> np.ndarray:
    """The matrix that takes a kernel's parameters to the user's units, less beta's origin."""
    terms, effects = len(spec.origin), len(spec.first.z_map)
    unit = np.eye(terms + effects**2 + 1)
    natural = spec.natural(unit[:, :terms], [unit[:, terms:-1].reshape(-1, effects, effects)])
    natural |= {"beta": unit[:, :terms] @ spec.x_map.T, "sigma": unit[:, -1]}
    return spec.packing.flatten(natural)


class MixedEngine(Engine):
    """What the samplers share: the state, and its translation."""

    def __init__(self, spec: MixedSpec, released: set[str]) -> None:
        products = cross_products(spec)
        refuse_entangled(released, [spec.first.name, "y"])
        self.spec, self.packing = spec, spec.packing
        beta, noise, terms = spec.beta, spec.noise, spec.x.shape[1]
        beta_free = beta.family == "Normal" and beta.name not in released
        shapes = noise.as_gamma() if noise and noise.prior.name not in released else None
        priors = Priors(
            beta_free,
            beta.full("mu") if beta_free else np.zeros(terms),
            beta.full("sigma") ** -2.0 if beta_free else np.zeros(terms),
            covariance_prior(spec.first.covariance, released),
            shapes is not None,
            np.array(shapes or (1.0, 0.0)),
        )
        self.chain = new_chain(products, priors, spec.first.z_map)
        self.stream, self._draws = self.chain.stream, 0
        self.owned = (
            [spec.first.name]
            + ([beta.name] if beta_free else [])
            + (["precision"] if priors.noise_free else [])
        )
        self.owned += covariance_variables(spec.first.covariance) * priors.covariance.free
        self.cost = 1500.0 + 4.0 * products.zw.size * (terms + 2)
        self._to_natural = _natural_map(spec)
        self._few = self.chain.u.size <= FEW_EFFECTS
        self.latent_draws = 0 if self._few else 25
        # Where each of the graph's other variables stands in a row that the kernel writes.
        effects, first = len(spec.first.z_map), len(self._to_natural)
        matrix, block = terms + np.arange(effects**2).reshape(effects, -1), spec.first.covariance
        places = {beta.name: np.arange(terms), block.name: matrix}
        places |= block.values(matrix, first + np.arange(effects))
        if self._few:
            places[spec.first.name] = (
                (first + effects + np.arange(self.chain.u.size)).reshape(effects, -1).T
            )
        if noise:
            places[noise.prior.name] = np.array(first - 1)
        dims = {beta.name: ("term",), spec.first.name: ("group", "effect"), "precision": ()}
        self.extras = Packing(spec.data.coords)
        for name in (x for x in places if x not in self.packing.dims):
            self.extras.add(name, dims.get(name, ("effect", "effect2")[: places[name].ndim]))
        self._extra_places = self.extras.flatten(places).astype(np.intp)

    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values for the graph's free variables."""
        return self.spec.starting_values(rng)

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        spec, chain = self.spec, self.chain
        chain.beta[:], chain.u[:] = values[spec.beta.name], values[spec.first.name].T
        chain.covariance.matrix[:] = spec.first.covariance.matrix(values)
        chain.covariance.mixing[:] = values.get("Sigma_mixing", 1.0)
        if spec.noise:
            chain.precision[:] = spec.noise.value(values) ** -2.0

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        spec, chain = self.spec, self.chain
        values = {spec.beta.name: chain.beta.copy(), spec.first.name: chain.u.T.copy()}
        values |= spec.first.covariance.values(chain.covariance.matrix, chain.covariance.mixing)
        return values | (spec.noise.values(chain.precision[0] ** -0.5) if spec.noise else {})

    def informed(self) -> list[float]:
        """Find how many times the prior's precision the data give a typical group.

        Of several effects, the combination that is the least informed counts.
        """
        typical = np.median(self.chain.products.zz, axis=2) * self.chain.precision[0]
        return [float(np.linalg.eigvals(typical @ self.chain.covariance.matrix).real.min())]

    @abstractmethod
    def _fill(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        """Run the kernel."""

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        first, chain = len(self._to_natural), self.chain
        out = np.empty((draws, first + len(chain.u) + self._few * chain.u.size + 1))
        self._fill(out, thin, tuning)
        self._draws += draws
        if tuning:
            chain.sums[:], self._draws = 0.0, 0
        rows = out[:, :first] @ self._to_natural
        rows[:, : chain.beta.size] += self.spec.origin
        out[:, first - 1] **= -2.0  # from sigma to the precision
        return np.hstack([rows, out[:, self._extra_places], out[:, -1:]])

    def latent(self) -> Labelled:
        """Return the current effects, in the user's units and in the graph's."""
        dims, u = ("group", "effect"), self.chain.u.T
        return {"u": (dims, u @ self.spec.first.z_map.T), self.spec.first.name: (dims, u.copy())}

    def averages(self) -> Labelled:
        """Means over all draws since tuning ended."""
        means = self.chain.sums.mT / max(self._draws, 1)
        dims = ("group", "effect")
        return {"random_effect": (dims, means[0]), "random_effect_square": (dims, means[1])}


class GibbsEngine(MixedEngine):
    """Gibbs sampling of a Gaussian model. If `blocked`, beta is drawn with u integrated out."""

    move = "gibbs"

    def __init__(self, spec: MixedSpec, released: set[str], *, blocked: bool = True) -> None:
        super().__init__(spec, released)
        self.blocked = blocked

    def _fill(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        gaussian.run(self.chain, self.blocked, thin, out)


class MarginalEngine(MixedEngine):
    """Adaptive Metropolis on a Gaussian model with u integrated out."""

    move, tune = "random_walk", 1000

    def __init__(self, spec: MixedSpec, released: set[str]) -> None:
        super().__init__(spec, released)
        priors, span = self.chain.priors, self.packing.span
        size = priors.beta_free * len(span("beta")) + priors.covariance.free * len(span("Sigma"))
        size += priors.noise_free
        self.walk, self._points = new_walk(size, 0.1), np.zeros((2, size))
        self.thin, self.adapted = max(2 * size, 1), tuple(self.walk)

    def _fill(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        marginal.run(self.chain, self.walk, self._points, tuning, thin, out)
