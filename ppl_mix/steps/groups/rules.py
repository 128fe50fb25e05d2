"""Rules for an integral whose integrand is roughly the standard normal density.

In few dimensions they are products of Gauss-Hermite rules. The finest in up to three dimensions
are trapezoid rules on a stretched axis, which also cope with long tails and kinks. In more
dimensions they are antithetic quasi-random points with logistic tails. Those and the Gauss-Hermite
rules are exact for a normal integrand and its first three moments.
"""

from functools import cache

import numpy as np
from scipy.linalg import hadamard

from ppl_mix.steps.kernels.integral import Rules
from ppl_mix.steps.proposal import LOG_ROOT_2PI, logistic_points

Rule = tuple[np.ndarray, np.ndarray]  # nodes [version, node, effect], and their log weights

# The points along each axis, by the number of effects and the level.
_POINTS = {
    1: (3, 7, 15, 61, 121, 241, 481, 961),
    2: (3, 5, 9, 15, 41, 81, 161),
    3: (2, 4, 7, 11, 17, 27, 41, 61),
    4: (2, 3, 5, 7, 11, 15),
}
_QUASI_RANDOM_LEVELS = 7
_STRETCH = 3.0  # the standard deviations beyond which a trapezoid rule's gaps grow
_CAP = 30.0  # of a random rule, which no finer rule checks
_VERSIONS, _POOL = 32, 2**16  # the most versions of a rule, and their nodes together


def finest_level(effects: int) -> int:
    """The last level of the rules for so many effects."""
    return (len(_POINTS[effects]) if effects in _POINTS else _QUASI_RANDOM_LEVELS) - 1


def _is_trapezoid(effects: int, points: int) -> bool:
    return effects <= 3 and points > 17


def _fewest_points(effects: int) -> int:
    return 1 << (4 * effects - 1).bit_length()


def rule_size(effects: int, level: int) -> int:
    """The number of a rule's nodes."""
    level = min(level, finest_level(effects))
    if effects in _POINTS:
        return _POINTS[effects][level] ** effects
    return _fewest_points(effects) * 4**level // (1 if level else 2) if effects else 1


def describe(effects: int, level: int) -> str:
    """Name a rule."""
    size = f"{rule_size(effects, level):,} points"
    if effects not in _POINTS:
        return f"quasi-random importance sampling at {size}"
    if _is_trapezoid(effects, _POINTS[effects][min(level, finest_level(effects))]):
        return f"an adaptive trapezoid rule at {size}"
    return f"adaptive Gauss-Hermite quadrature at {size}"


def _product(nodes: np.ndarray, weights: np.ndarray) -> Rule:
    """Combine rules [version, effect, point] for single effects."""
    effects, points = nodes.shape[1:]
    grid, axes = np.indices((points,) * effects).reshape(effects, -1).T, np.arange(effects)
    return nodes[:, axes, grid], weights[:, axes, grid].sum(axis=2)


def _gauss_hermite(effects: int, points: int) -> Rule:
    nodes, masses = np.polynomial.hermite_e.hermegauss(points)
    return _product(
        *(np.tile(x, (1, effects, 1)) for x in (nodes, np.log(masses) + 0.5 * nodes**2))
    )


def _trapezoid(shifts: np.ndarray, points: int) -> Rule:
    """Shift the grid by so much [version, effect] of a gap. It reaches further as it gets finer."""
    end = _STRETCH * np.arcsinh(40.0 * (points / 41) ** 3 / _STRETCH)
    axis, gap = np.linspace(-end, end, points, retstep=True)
    axis = (axis + gap * shifts[..., None]) / _STRETCH
    return _product(_STRETCH * np.sinh(axis), np.log(gap * np.cosh(axis)))


def _corners(effects: int) -> Rule:
    """A fraction of the product of two-point rules, whose columns are orthogonal."""
    half = hadamard(rule_size(effects, 0) // 2)[:, :effects]
    weight = effects * (0.5 + LOG_ROOT_2PI) - np.log(2 * len(half))
    return np.vstack([half, -half])[None] * 1.0, np.full((1, 2 * len(half)), weight)


def scattered(rng: np.random.Generator, effects: int, size: int, cap: float = np.inf) -> Rule:
    """Draw a rule of `size` points, which is a power of 2.

    The points are stretched until they have the normal's covariance. That can multiply a far
    point's weight enormously, unless the factor has a `cap`.
    """
    versions = int(np.clip(_POOL // size, 4, _VERSIONS))
    half, density = (
        x.transpose(2, 0, 1) for x in logistic_points(rng, size // 2, effects, versions)
    )
    masses = np.exp(-(0.5 * half**2 + density).sum(axis=2))
    masses /= masses.sum(axis=1, keepdims=True)
    before = (half**2).sum(axis=2)
    half = half @ np.linalg.inv(np.linalg.cholesky((half.mT * masses[:, None]) @ half)).mT
    masses *= np.exp(np.minimum(np.log(cap) - 0.5 * ((half**2).sum(axis=2) - before), 0.0))
    masses /= masses.sum(axis=1, keepdims=True)
    weights = np.log(0.5 * masses + 1e-300) + (0.5 * half**2 + LOG_ROOT_2PI).sum(axis=2)
    return np.hstack([half, -half]), np.hstack([weights, weights])


def _pack(rules: dict[int, list[Rule]]) -> Rules:
    most, levels = max(rules, default=0), max(map(len, rules.values()), default=1)
    spans = np.ones((most + 1, levels, _VERSIONS, 2), np.int64)
    nodes, weights = [np.zeros((0, most))], [np.zeros(0)]
    for effects, own in rules.items():
        for level, (x, logs) in enumerate(own):
            versions, size = logs.shape
            first = sum(map(len, weights)) + size * (np.arange(_VERSIONS) % versions)
            spans[effects, level, :, 0], spans[effects, level, :, 1] = first, size
            nodes.append(np.pad(x.reshape(-1, effects), [(0, 0), (0, most - effects)]))
            weights.append(logs.ravel())
    return Rules(np.ascontiguousarray(np.vstack(nodes).T), np.concatenate(weights), spans)


def _fixed(effects: int, level: int) -> Rule:
    level = min(level, finest_level(effects))
    if effects in _POINTS:
        points = _POINTS[effects][level]
        if _is_trapezoid(effects, points):
            return _trapezoid(np.zeros((1, effects)), points)
        return _gauss_hermite(effects, points)
    if level == 0:
        return _corners(effects)
    return scattered(np.random.default_rng([effects, level]), effects, rule_size(effects, level))


@cache
def fixed_rules(sizes: tuple[int, ...], level: int) -> Rules:
    """The rules up to a level, for groups with these numbers of effects."""
    return _pack({size: [_fixed(size, k) for k in range(level + 1)] for size in sizes})


def _random(rng: np.random.Generator, effects: int, size: int, steady: bool) -> Rule:
    # A trapezoid rule with a random shift is unbiased, and far less noisy than scattered points.
    if effects <= 2 and size >= 16**effects:
        points = max(round(size ** (1 / effects)), 27)
        return _trapezoid(rng.uniform(-0.5, 0.5, (_VERSIONS, effects)), points)
    return scattered(rng, effects, max(size, _fewest_points(effects) * (4 if steady else 1)), _CAP)


def random_rules(
    rng: np.random.Generator, sizes: tuple[int, ...], draws: int, steady: bool = False
) -> Rules:
    """Rules of about so many random points, with coarser ones for improbable labels.

    A `steady` rule has enough points that the cap on their weights hardly biases a score.
    """
    counts = [(1 << int(np.log2(1.5 * draws))) // share for share in (16, 4, 1)]
    return _pack({size: [_random(rng, size, count, steady) for count in counts] for size in sizes})
