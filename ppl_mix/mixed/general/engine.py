"""The engine of the general sampler: its state, and the translation to the model's variables."""

from itertools import pairwise

import numpy as np

from ppl_mix.data.packing import Packing
from ppl_mix.distributions.covariance import HALF_T_DF
from ppl_mix.mixed.general.directions import find_shifts, follow_beta
from ppl_mix.mixed.kernels import general
from ppl_mix.mixed.kernels.general_chain import Blocks, Chain, Fixed, Rows, Shape
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, evaluate
from ppl_mix.mixed.sampler import FEW_EFFECTS
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.steps.covariance import covariance_prior, covariance_variables
from ppl_mix.steps.engine import Engine, Labelled, Values, refuse_entangled

_FIRST_ADAPTATION = 20  # sweeps of tuning, and again at four times as many, and so on
_WELL_MEASURED = 2.0  # the data's precision for a group over the prior's


def _rows(spec: MixedSpec) -> Rows:
    data, (y, _, weights) = spec.data, spec.data.observed
    values, codes = np.unique(y[: 0 if spec.outcome.normal else None], return_inverse=True)
    is_long = data.blocks and data.rows > 5 * len(data.blocks[0].groups)
    return Rows(
        *data.observed,
        spec.offset,
        np.ascontiguousarray(spec.x.T),
        np.ascontiguousarray(np.hstack([spec.x[:, :0], *(each.z for each in spec.effects)]).T),
        np.array([block.group for block in data.blocks], np.uint32).reshape(-1, data.rows),
        np.array(data.starts if is_long else [], np.uint32),
        np.array([values, np.bincount(codes, weights[: len(codes)])], float),
        *(np.zeros(shape) for shape in [data.rows, (4, data.rows)] * 2 + [data.rows]),
    )


def _blocks(spec: MixedSpec, released: set[str]) -> Blocks:
    priors = [covariance_prior(each.covariance, released) for each in spec.effects]
    groups, sizes = np.array([block.shape for block in spec.data.blocks], int).reshape(-1, 2).T
    starts = np.pad(np.cumsum([sizes, sizes**2, sizes * groups], axis=1), ((0, 0), (1, 0)))
    by_pair = [
        np.reshape([prior.scale, np.eye(size), np.eye(size), each.z_map], (4, -1))
        for prior, size, each in zip(priors, sizes, spec.effects, strict=True)
    ]
    return Blocks(
        starts,
        np.array([prior[:3] for prior in priors], bool).reshape(-1, 3),
        HALF_T_DF,
        np.hstack([np.zeros((3, 0)), *([x.df, x.rate, np.ones_like(x.df)] for x in priors)]),
        np.hstack([np.zeros((4, 0)), *by_pair]),
        np.zeros(starts[2, -1]),
        np.zeros((2, starts[2, -1])),
        np.ones(len(priors)),
    )


def _new_chain(spec: MixedSpec, released: set[str]) -> Chain:
    blocks, beta, noise, terms = _blocks(spec, released), spec.beta, spec.noise, len(spec.origin)
    free = beta.family == "Normal" and beta.name not in released
    moments = (beta.full("mu"), beta.full("sigma") ** -2.0) if free else np.zeros((2, terms))
    shapes = [(terms, blocks.u.size), (terms, spec.data.rows), (terms, terms)]
    adapted = [np.zeros(x) for x in [*shapes, (blocks.by_pair.shape[1], terms, terms), (1,)]]
    gamma = noise.as_gamma() if noise and noise.prior.name not in released else None
    groups, size = np.max([(1, 1), *(block.shape for block in spec.data.blocks)], axis=0)
    return Chain(
        _rows(spec),
        blocks,
        Fixed(np.zeros(terms), free, *moments, *adapted),
        *find_shifts(spec, free),
        Shape(
            np.ones(1), bool(gamma), spec.outcome.normal, np.array(gamma or (1.0, 0.0)), -np.ones(1)
        ),
        np.zeros((4 + 2 * size + size * (size + 1) // 2, groups)),
        np.zeros((2 * terms + 3, terms)),
        np.zeros(blocks.u.size),
        np.zeros(2 * size * size),
        np.zeros(1, np.uint64),
    )


class GeneralEngine(Engine):
    """One chain of the blocked sampler."""

    def __init__(self, spec: MixedSpec, released: set[str]) -> None:
        refuse_entangled(released, [*(each.name for each in spec.effects), "y"])
        self.spec, self.packing, self.chain = spec, spec.packing, _new_chain(spec, released)
        blocks, fixed, shape = self.chain.blocks, self.chain.fixed, self.chain.shape
        self.stream, self._draws, self._tuned = self.chain.stream, 0, np.zeros(2, np.int64)
        self.adapted = (*fixed[4:], blocks.stretch_share, shape.width, self._tuned)
        self.owned = [each.name for each in spec.effects] + ([spec.beta.name] if fixed.free else [])
        if spec.noise and shape.free:
            self.owned.append(spec.noise.prior.name)
        for each, flags in zip(spec.effects, blocks.flags, strict=True):
            if flags[0]:
                self.owned += covariance_variables(each.covariance)
        each_row = len(self.chain.rows.z) * (5.0 if shape.exact else 20.0) + fixed.beta.size
        self.cost = 1500.0 + spec.data.rows * each_row + 20.0 * blocks.u.size
        self.tune = 200 if shape.exact else 500  # exact draws forget their start at once
        self._few = blocks.u.size <= FEW_EFFECTS
        self.latent_draws = 0 if self._few else 25
        self._ends = np.cumsum(
            [fixed.beta.size, blocks.by_pair.shape[1], 1, len(self.chain.rows.z)]
        )
        self.extras = Packing(spec.data.coords)
        dims = {spec.beta.name: ("term",), "precision": ()}
        for each in spec.effects:
            prior, square = each.covariance, each.block.square
            dims |= dict.fromkeys([prior.variable, prior.mixing], square[:1])
            dims |= {prior.name: square, each.name: each.block.dims}
        for name in self._graph_values(np.ones(self._width))[0]:
            if name not in self.packing.dims:
                self.extras.add(name, dims[name])

    @property
    def _width(self) -> int:
        """The length of a row that the kernel writes."""
        return int(self._ends[-1] + self._few * self.chain.blocks.u.size + 1)

    def _split(self, flat: np.ndarray, kind: int) -> list[np.ndarray]:
        """View each block's part of the last axis: by effect (0), as a matrix (1), or as u (2)."""
        bounds, found = pairwise(self.chain.blocks.starts[kind]), []
        for (low, high), block in zip(bounds, self.spec.data.blocks, strict=True):
            part, size = flat[..., low:high], len(block.effects)
            shaped = part.reshape(*flat.shape[:-1], size, (high - low) // size) if kind else part
            found.append(shaped.mT if kind == 2 else shaped)
        return found

    def _graph_values(self, out: np.ndarray) -> tuple[Values, Values]:
        """Take rows that the kernel wrote to the graph's variables and to the user's parameters."""
        spec = self.spec
        b, pairs, shape, mixing, u = np.split(out[..., :-1], self._ends, axis=-1)
        value, matrices = shape[..., 0] ** (1.0 / spec.outcome.power), self._split(pairs, 1)
        values = {spec.beta.name: b}
        for each, matrix, own in zip(spec.effects, matrices, self._split(mixing, 0), strict=True):
            prior = each.covariance
            values |= {prior.variable: np.diagonal(matrix, 0, -1, -2), prior.name: matrix}
            values |= {prior.mixing: own} if prior.prior is None else {}
        if self._few:
            values |= {x.name: own for x, own in zip(spec.effects, self._split(u, 2), strict=True)}
        values |= spec.noise.values(value) if spec.noise else {}
        return values, spec.natural(b, matrices, value)

    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values, moved toward the mode by a few short Newton steps."""
        spec, values = self.spec, self.spec.starting_values(rng)
        b, shape = values[spec.beta.name], spec.typical_value**spec.outcome.power
        predictor = spec.offset + spec.x @ b
        predictor += sum(each.contribution(values[each.name]) for each in spec.effects)
        for _ in range(0 if spec.outcome.normal else 8):
            terms = evaluate(spec.outcome.concave_terms, *spec.data.observed, shape, predictor)
            hessian = (spec.x.T * (terms[INFORMATION] + 1.0 / spec.data.rows)) @ spec.x
            step = np.linalg.solve(hessian, terms[SCORE] @ spec.x)
            step /= max(1.0, 0.5 * np.abs(spec.x @ step).max())
            b += step
            predictor += spec.x @ step
            for each in spec.effects:
                terms = evaluate(spec.outcome.concave_terms, *spec.data.observed, shape, predictor)
                precision, u = np.diag(each.covariance.typical**-2.0), values[each.name]
                pull = each.block.sum_by_group(each.z * terms[SCORE, :, None]) - u @ precision
                step = np.linalg.solve(
                    each.curvatures(terms[INFORMATION], precision), pull[..., None]
                )
                step = np.clip(step[..., 0], -each.covariance.typical, each.covariance.typical)
                u += step
                predictor += each.contribution(step)
        return values

    def _state(self) -> zip:
        blocks = self.chain.blocks
        parts = blocks.by_effect[2], blocks.by_pair[1], blocks.u
        return zip(self.spec.effects, *map(self._split, parts, range(3)), strict=True)

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        spec = self.spec
        self.chain.fixed.beta[:] = values[spec.beta.name]
        for each, mixing, matrix, u in self._state():
            mixing[:] = values.get(each.covariance.mixing, 1.0)
            matrix[:], u[:] = each.covariance.matrix(values), values[each.name]
        if spec.noise:
            self.chain.shape.value[:] = spec.noise.value(values) ** spec.outcome.power

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        spec, values = self.spec, {self.spec.beta.name: self.chain.fixed.beta.copy()}
        for each, mixing, matrix, u in self._state():
            values |= each.covariance.values(matrix, mixing) | {each.name: u.copy()}
        value = self.chain.shape.value[0] ** (1.0 / spec.outcome.power)
        return values | (spec.noise.values(value) if spec.noise else {})

    def _call(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        out, outcome = np.empty((draws, self._width)), self.spec.outcome
        general.run(self.chain, outcome.concave_terms, outcome.normaliser, tuning, thin, out)
        return out

    def informed(self) -> list[float]:
        """For each block, how many times the prior's precision the data give a typical group."""
        self._call(0, 0, False)
        weights = self.chain.rows.terms[INFORMATION]
        return [
            float(
                np.median(each.block.sum_by_group(each.z**2 * weights[:, None]) * np.diag(matrix))
            )
            for each, _, matrix, _ in self._state()
        ]

    def adapt(self) -> None:
        """Fit the drags and the share of stretches to the current state."""
        chain, fixed = self.chain, self.chain.fixed
        chain.blocks.stretch_share[:] = np.clip(
            _WELL_MEASURED / np.add(self.informed(), 1e-9), 0.1, 1
        )
        weights, drags = chain.rows.terms[INFORMATION], self._split(fixed.drags, 2)
        precisions = self._split(chain.blocks.by_pair[2], 1)
        slopes = follow_beta(self.spec, weights, precisions, [x.transpose(1, 2, 0) for x in drags])
        fixed.slopes[:], fixed.information[:] = slopes.T, (slopes.T * weights) @ slopes
        fixed.information[:] /= chain.shape.value[0] if chain.shape.exact else 1.0
        grams = (np.tensordot(x, x, (1, 1)).transpose(1, 3, 0, 2) for x in drags)
        fixed.grams[:] = np.concatenate(
            [fixed.grams[:0], *(x.reshape(-1, *x.shape[2:]) for x in grams)]
        )

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        parts: list[np.ndarray] = []
        left, tuned = draws, self._tuned  # the sweeps so far, and when to adapt next
        while not parts or left:
            if thin and tuned[0] >= tuned[1]:
                self.adapt()
                tuned[1] = max(4 * tuned[0], _FIRST_ADAPTATION)
            count = min(left, -((tuned[0] - tuned[1]) // thin)) if tuning and thin else left
            parts.append(self._call(count, thin, tuning))
            tuned[0] += tuning * count * thin
            left -= count
        self._draws += draws
        if tuning:
            self.chain.blocks.sums[:], self._draws = 0.0, 0
        own, natural = self._graph_values(out := np.concatenate(parts))
        extras = self.extras.flatten(own).reshape(draws, len(self.extras.labels))
        return np.hstack([self.packing.flatten(natural), extras, out[:, -1:]])

    def latent(self) -> Labelled:
        """Return the current effects, in the user's units and in the graph's."""
        found: Labelled = {}
        for each, _, _, u in self._state():
            dims = each.block.dims
            found |= {
                f"u{each.block.suffix}": (dims, u @ each.z_map.T),
                each.name: (dims, u.copy()),
            }
        return found

    def averages(self) -> Labelled:
        """Means over all draws since tuning ended, of all blocks' effects end to end."""
        if not self.spec.effects:
            return {}
        means = self.chain.blocks.sums / max(self._draws, 1)
        dims = ("unknown",)
        return {"random_effect": (dims, means[0]), "random_effect_square": (dims, means[1])}
