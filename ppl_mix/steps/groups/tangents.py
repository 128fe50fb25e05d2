"""Find how the normals of the sampler's lanes move with the parameters, near a few anchors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import softmax

from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import Table
from ppl_mix.steps.kernels.normals import Normals

_NUDGE = 0.01  # in standard errors
_RIDGE = 30.0  # a standard error, over that given the other parameters
_ROUGH = 1.0  # an error of a slope, in a lane's standard deviations for each standard error
# Further anchors are tried along so many directions, at these distances in standard deviations.
_DIRECTIONS, _DISTANCES = 4, (1.0, 2.0, 3.0, 4.5, 6.5, 9.0)
_MISFIT, _DEEPEST = 0.1, 10.0  # the second is a fall in the log density
_FEW_GROUPS = 10.0
_BLENDING = 0.5  # the squared standard deviations over which one anchor gives way to the next

Refit = Callable[[np.ndarray, Normals], Normals]  # at theta, from normals that nearly fit there


class _Far(NamedTuple):
    theta: np.ndarray
    lanes: Normals
    fall: float  # of the log density


def position(normals: Normals) -> np.ndarray:
    """The modes and the log standard deviations, as [row, term]."""
    widths = np.linalg.norm(normals.root, axis=2)
    return np.hstack([normals.mode, np.log(np.where(widths > 0.0, widths, 1.0))]).T


class Tangent:
    """The lanes' positions at an anchor, and their slopes [parameter, row, lane].

    At a kink in the density a normal jumps about. Such a lane is `rough`, and gets no slopes.
    """

    def __init__(self, refit: Refit, anchor: np.ndarray, lanes: Normals, steps: np.ndarray) -> None:
        # Each refit starts from the same normals, so that they differ smoothly.
        self.anchor, lanes = anchor, refit(anchor, lanes)
        self.position, effects = position(refit(anchor, lanes)), lanes.mode.shape[1]
        widths = np.exp(self.position[effects:])
        self.units = np.vstack([widths, np.ones_like(widths)])
        changes = np.zeros((anchor.size, self.position.size))
        for k, step in enumerate(steps if effects else ()):
            moved = position(refit(anchor + step, lanes))
            changes[k] = (moved - self.position).ravel()
        self.slopes = np.linalg.solve(steps, changes).reshape(anchor.size, *self.position.shape)
        back = anchor - steps.sum(axis=0)
        gaps = np.abs(position(refit(back, lanes)) - self.at(back))
        sizes = np.abs(changes).sum(axis=0).reshape(gaps.shape)
        self.rough = (gaps > _ROUGH * _NUDGE * self.units + 0.1 * sizes).any(axis=0)
        self.slopes[..., self.rough] = 0.0

    def at(self, theta: np.ndarray) -> np.ndarray:
        """The positions that the tangent gives at theta."""
        return self.position + np.tensordot(theta - self.anchor, self.slopes, 1)


def gates_of(tangents: list[Tangent], root: np.ndarray) -> np.ndarray:
    """Weigh the anchors by a normal kernel. Only the part that is linear in theta differs."""
    anchors = np.array([each.anchor for each in tangents])
    pulls = cho_solve((root, True), (anchors - anchors[0]).T).T / _BLENDING
    return np.column_stack([pulls, -0.5 * (pulls * (anchors + anchors[0])).sum(axis=1)])


def misfit(guess: np.ndarray, true: Normals, shares: np.ndarray) -> float:
    """How far some positions are from those of the true normals, in squared units."""
    own, effects = position(true), true.mode.shape[1]
    gaps = guess - own
    gaps[:effects] /= np.exp(own[effects:])
    return float((gaps**2).sum(axis=0) @ shares)


def _blended(tangents: list[Tangent], gates: np.ndarray, theta: np.ndarray) -> np.ndarray:
    weights = softmax(gates @ np.r_[theta, 1.0])
    return np.sum([w * x.at(theta) for w, x in zip(weights, tangents, strict=True) if w > 1e-9], 0)


def _far_points(
    likelihood: Likelihood,
    refit: Refit,
    tangent: Tangent,
    lanes: Normals,
    root: np.ndarray,
    shares: np.ndarray,
) -> list[_Far]:
    """Go where the groups widen or narrow most."""
    stretches = tangent.slopes[:, likelihood.most_effects :] * np.sqrt(shares)
    whitened, rules = root.T @ stretches.reshape(len(root), -1), likelihood.rules(0)
    directions = np.linalg.eigh(whitened @ whitened.T)[1].T[::-1][:_DIRECTIONS] @ root.T
    centre, found = likelihood(tangent.anchor, Table.of(lanes), rules), []
    for direction in (*directions, *-directions):
        point = centre
        for distance in _DISTANCES:
            point = likelihood(tangent.anchor + distance * direction, point.table, rules)
            if not point.value < centre.value + _DEEPEST:
                break
            normals = refit(point.x, point.table.normals)
            found.append(_Far(point.x, normals, point.value - centre.value))
    return found


def find_tangents(
    likelihood: Likelihood,
    refit: Refit,
    theta: np.ndarray,
    lanes: Normals,
    shares: np.ndarray,
    root: np.ndarray,
    most: int,
) -> list[Tangent]:
    """Begin with the tangent at theta, and add one wherever those so far fit worst."""
    errors = 1.0 / np.linalg.norm(np.linalg.inv(root), axis=0)
    # Steps along the axes show which slopes are zero, but a long ridge would magnify their errors.
    ridged = (np.linalg.norm(root, axis=1) > _RIDGE * errors).any()
    steps = _NUDGE * (root.T if ridged else np.diag(errors))
    tangents = [Tangent(refit, theta, lanes, steps)]
    bending = likelihood.sizes and most > 1
    far = _far_points(likelihood, refit, tangents[0], lanes, root, shares) if bending else []
    while far and len(tangents) < most and not tangents[-1].rough.any():
        gates = gates_of(tangents, root)
        guesses = [(_blended(tangents, gates, x.theta), x.lanes) for x in far]
        misfits = np.array([misfit(*each, shares) for each in guesses])
        # A small misfit in each of many groups slows a chain less than more anchors do.
        misfits /= max(shares.sum() / _FEW_GROUPS, 1.0)
        needs = np.log1p(misfits) * np.exp(-0.25 * np.maximum([x.fall for x in far], 0.0))
        if not needs.max() > _MISFIT:
            break
        worst = far.pop(needs.argmax())
        tangents.append(Tangent(refit, worst.theta, worst.lanes, steps))
    # Further anchors would turn the jumps of the normals into steep places in the chart.
    return tangents[:1] if tangents[-1].rough.any() else tangents
