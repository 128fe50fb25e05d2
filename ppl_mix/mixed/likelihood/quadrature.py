"""Adaptive Gauss-Hermite quadrature, for effects that all belong to one grouping factor."""

import itertools
from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm

from ppl_mix.data.grouped import Grouped
from ppl_mix.errors import InputError
from ppl_mix.mixed.kernels.quadrature import Integrals, Integrand, integrate
from ppl_mix.mixed.kernels.rows import INFORMATION
from ppl_mix.mixed.likelihood.laplace import Integral, LaplaceCriterion, Mode

# The points for each effect that are tried in turn, by the number of effects.
_LADDERS = {1: (9, 15, 25, 45, 99), 2: (5, 9, 15, 25), 3: (5, 7, 11), 4: (3, 5)}
_MOST_WORK, _MOST_NODES, _MOST_POINTS = 3e7, 20_000, 150


def ladder(data: Grouped, points: int | None) -> list[int]:
    """List the numbers of points to try. It is empty where Laplace's method is to be used."""
    if not data.blocks:
        return []
    first, effects = data.blocks[0], sum(len(block.effects) for block in data.blocks)
    alone = all(np.array_equal(block.group, first.group) for block in data.blocks)
    if points is None:
        every = _LADDERS.get(effects, ()) if alone else ()
        return [*every[:1], *(x for x in every[1:] if x**effects * data.rows <= _MOST_WORK)]
    if points > 1 and not alone:
        raise InputError(
            "Quadrature needs all random effects to share one grouping factor. Leave out points, "
            "or give points=1 for Laplace's approximation."
        )
    if points > _MOST_POINTS or points**effects > _MOST_NODES:
        raise InputError(f"{points} points for each of {effects} effects are too many. Use fewer.")
    return [points] if points > 1 else []


@cache
def rule(points: int, effects: int) -> tuple[np.ndarray, np.ndarray]:
    """The log weights for an integrand with its normal factor, and 1, x and x x' at each node."""
    nodes, weights = roots_hermitenorm(points)
    logs = np.log(weights / weights.sum()) + 0.5 * nodes**2
    grid = np.array(list(itertools.product(range(points), repeat=effects)))
    x = nodes[grid]
    squares = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    return logs[grid].sum(axis=1), np.column_stack([np.ones(len(x)), x, squares])


class QuadratureCriterion(LaplaceCriterion):
    """The likelihood by a product rule with `points` for each effect. One point is Laplace's."""

    points: int = 1

    def _apply(self, shape: float, points: int) -> Integrals:
        logs, basis = rule(points, effects := len(self._integrand.slopes))
        groups, rows = len(self._integrand.mode), self.data.rows
        out = Integrals(
            np.zeros(groups), np.zeros((1 + effects, rows)), np.zeros((groups, basis.shape[1]))
        )
        integrate(self.outcome.terms, shape, self._integrand, logs, basis, out)
        return out

    def _centre(self, mode: Mode, size: int) -> Integrand:
        """Centre the rule for the first `size` effects on each group's mode and curvature."""
        block, g, starts = self.data.blocks[0], mode.g[:, :size], self.data.starts
        precision = block.cross_products(g * mode.terms[INFORMATION, :, None], g) + np.eye(size)
        spread = precision**-0.5 if size == 1 else np.linalg.inv(np.linalg.cholesky(precision)).mT
        slopes = np.einsum("ia,iab->bi", g, spread[block.group])
        v = mode.v[self.pattern.columns[starts[:-1], :size]]
        arrays = map(np.ascontiguousarray, (slopes, v, spread))
        self._integrand = Integrand(*self.data.observed, starts, mode.predictor, *arrays)
        return self._integrand

    def excess(self, mode: Mode) -> float:
        """Find how far the log-likelihood lies above that of a finer rule for the first block.

        Any other grouping factors are held at their modes.
        """
        size = mode.g.shape[1] if self.points > 1 else len(self.data.blocks[0].effects)
        finer = max(2 * self.points + 1, 41 if size == 1 else 7)
        if finer**size > _MOST_NODES or finer**size * self.data.rows > 10 * _MOST_WORK:
            return 0.0
        self._centre(mode, size)
        ours, theirs = (self._apply(mode.shape, x).logs.sum() for x in (self.points, finer))
        return float(ours - theirs)

    def _integral(self, mode: Mode) -> Integral:
        if self.points == 1 or not np.isfinite(mode.factor.log_determinant):
            return super()._integral(mode)
        block, g, unit = self.data.blocks[0], mode.g, np.eye(size := mode.g.shape[1])
        of = self._centre(mode, size)
        unknowns, slopes, v, spread = (
            self.pattern.columns[of.starts[:-1]],
            of.slopes.T,
            of.mode,
            of.spread,
        )
        spreads = spread[block.group]
        logs, scores, moments = self._apply(mode.shape, self.points)
        mean, second = moments[:, 1 : 1 + size], moments[:, 1 + size :].reshape(-1, size, size)
        by_mode = np.zeros(self.pattern.size)
        by_mode[unknowns] = block.sum_by_group(g * scores[0, :, None]) - v
        by_mode[unknowns] -= np.einsum("gab,gb->ga", spread, mean)
        # The mean of the standardised gradient times x', which is -I if the integrand is normal.
        prior = v[:, :, None] * mean[:, None] + np.einsum("gab,gbc->gac", spread, second)
        stretch = block.cross_products(slopes, scores[1:].T)
        stretch -= np.einsum("gab,gac->gbc", spread, prior)
        middle = np.einsum("gab,gbc->gac", spread, unit + np.triu(stretch) + np.triu(stretch, 1).mT)
        return Integral(
            logs.sum() - 0.5 * mode.factor.log_determinant,
            scores[0],
            scores[0, :, None] * v[block.group] + np.einsum("iab,bi->ia", spreads, scores[1:]),
            by_mode,
            np.einsum("iab,ib->ia", middle[block.group], slopes),
        )

    def _with_shape(self, mode: Mode, shape: float, terms: np.ndarray) -> float:
        if self.points == 1 or not np.isfinite(mode.factor.log_determinant):
            return super()._with_shape(mode, shape, terms)
        return self._apply(shape, self.points).logs.sum()
