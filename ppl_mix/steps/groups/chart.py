"""Make the sampler's chart: each group's normals, and how they move with the parameters."""

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import softmax

from ppl_mix.steps.groups.labels import distinct, far_patterns, probable_patterns
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.modes import with_second_modes
from ppl_mix.steps.groups.patterns import Table, by_probability, label_ranges, select
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.chain import Chart, GroupChain, Groups, Lanes, Parameters
from ppl_mix.steps.kernels.normals import Normals

_ALWAYS_SUMMED = 16  # patterns of a group
_MOST_LANES, _LEAST_SHARES = 2000, (1e-4, 5e-3)  # without effects, and with them
_MOST_NORMALS = 48  # of a group with too many patterns to sum
# Of a trajectory, in standard units. It is over a quarter turn, so that errors tend to cancel.
DURATION = 2.2
_NUDGE = 0.01  # in standard errors
_RIDGE = 30.0  # a standard error, over that given the other parameters
_ROUGH = 1.0  # an error of a slope, in a lane's standard deviations for each standard error
_FAINT = 2e-3  # the squared standard deviations by which a slope must move all groups together
# Further anchors are tried along so many directions, at these distances in standard deviations.
_DIRECTIONS, _DISTANCES = 4, (1.0, 2.0, 3.0, 4.5, 6.5, 9.0)
_MISFIT, _MOST_ANCHORS, _DEEPEST = 0.1, 8, 10.0  # the last is a fall in the log density
_FEW_GROUPS = 10.0
_BLENDING = 0.5  # the squared standard deviations over which one anchor gives way to the next


def _terms(likelihood: Likelihood, at: Evaluation) -> tuple[Normals, np.ndarray, np.ndarray, bool]:
    """Sort the terms. Returns them with their shares, which are lanes, and whether that is all."""
    structure, normals = likelihood.structure, at.table.normals
    if not structure.summable:
        if likelihood.sizes:
            far = far_patterns(likelihood, at.x, normals, np.random.default_rng(0))
            normals = probable_patterns(
                likelihood, at.x, distinct([normals, *far]), _MOST_NORMALS, 4
            )
            listed = likelihood(at.x, Table.of(normals), likelihood.rules(0))
            normals = (with_second_modes(likelihood, listed, 0.1)[0] or listed.table).normals
        lanes = np.arange(normals.group.size) == normals.first[normals.group]
        return normals, 1.0 * lanes, lanes, False
    numbers = np.arange(normals.group.size)
    twin = np.where(normals.twin >= 0, normals.twin, numbers)
    second = (at.shares[twin] > at.shares) | ((at.shares[twin] == at.shares) & (twin < numbers))
    shares = np.where(second, -1.0, at.shares + at.shares[twin] * (twin != numbers))
    order = by_probability(normals, shares)
    normals, shares = select(normals, order), shares[order]
    few = (structure.patterns <= _ALWAYS_SUMMED) & ~structure.is_count.any(axis=1)
    if likelihood.sizes:
        # Where some patterns are impossible, jumps might not connect the others.
        constrained = np.minimum.reduceat(normals.height, normals.first[:-1]) == -np.inf
        few &= constrained | (structure.patterns <= 2)
    least = _LEAST_SHARES[bool(likelihood.sizes)]
    likely = (shares > least) & (numbers - normals.first[normals.group] < _MOST_LANES)
    lanes = (shares >= 0.0) & (few[normals.group] | likely)
    lanes[normals.first[:-1]] = True
    return normals, shares.clip(0.0), lanes, bool(few.all() and lanes.all())


def _position(normals: Normals) -> np.ndarray:
    """The modes and the log standard deviations, as [row, term]."""
    widths = np.linalg.norm(normals.root, axis=2)
    return np.hstack([normals.mode, np.log(np.where(widths > 0.0, widths, 1.0))]).T


class _Tangent:
    """The lanes' positions at an anchor, and their slopes [parameter, row, lane].

    At a kink in the density a normal jumps about. Such a lane is `rough`, and gets no slopes.
    """

    def __init__(
        self, likelihood: Likelihood, anchor: np.ndarray, lanes: Normals, steps: np.ndarray
    ) -> None:
        # Each refit starts from the same normals, so that they differ smoothly.
        self.anchor, lanes = anchor, likelihood.refitted(anchor, lanes)
        self.position, effects = _position(likelihood.refitted(anchor, lanes)), lanes.mode.shape[1]
        widths = np.exp(self.position[effects:])
        self.units = np.vstack([widths, np.ones_like(widths)])
        changes = np.zeros((anchor.size, self.position.size))
        for k, step in enumerate(steps if effects else ()):
            moved = _position(likelihood.refitted(anchor + step, lanes))
            changes[k] = (moved - self.position).ravel()
        self.slopes = np.linalg.solve(steps, changes).reshape(anchor.size, *self.position.shape)
        back = anchor - steps.sum(axis=0)
        gaps = np.abs(_position(likelihood.refitted(back, lanes)) - self.at(back))
        allowed = _ROUGH * _NUDGE * self.units + 0.1 * np.abs(changes).sum(axis=0).reshape(
            gaps.shape
        )
        self.rough = (gaps > allowed).any(axis=0)
        self.slopes[..., self.rough] = 0.0

    def at(self, theta: np.ndarray) -> np.ndarray:
        """The positions that the tangent gives at theta."""
        return self.position + np.tensordot(theta - self.anchor, self.slopes, 1)


def _gates(tangents: list[_Tangent], root: np.ndarray) -> np.ndarray:
    """Weigh the anchors by a normal kernel. Only the part that is linear in theta differs."""
    anchors = np.array([each.anchor for each in tangents])
    pulls = cho_solve((root, True), (anchors - anchors[0]).T).T / _BLENDING
    return np.column_stack([pulls, -0.5 * (pulls * (anchors + anchors[0])).sum(axis=1)])


def _misfit(
    tangents: list[_Tangent], gates: np.ndarray, point: Evaluation, shares: np.ndarray
) -> float:
    """How far the blended normals at a point are from the true ones, in squared units."""
    true, weights = _position(point.table.normals), softmax(gates @ np.r_[point.x, 1.0])
    gaps = sum(w * x.at(point.x) for w, x in zip(weights, tangents, strict=True) if w > 1e-9) - true
    gaps[: len(true) // 2] /= np.exp(true[len(true) // 2 :])
    return float((gaps**2).sum(axis=0) @ shares)


def _far_points(
    likelihood: Likelihood, tangent: _Tangent, lanes: Normals, root: np.ndarray, shares: np.ndarray
) -> list[tuple[Evaluation, float]]:
    """Go where the groups widen or narrow most. Each point has the fall of the log density."""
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
            found.append((point, point.value - centre.value))
    return found


def _tangents(
    likelihood: Likelihood,
    theta: np.ndarray,
    lanes: Normals,
    shares: np.ndarray,
    root: np.ndarray,
    most: int,
) -> list[_Tangent]:
    """Begin with the tangent at theta, and add one wherever those so far fit worst."""
    errors = 1.0 / np.linalg.norm(np.linalg.inv(root), axis=0)
    # Steps along the axes show which slopes are zero, but a long ridge would magnify their errors.
    ridged = (np.linalg.norm(root, axis=1) > _RIDGE * errors).any()
    steps = _NUDGE * (root.T if ridged else np.diag(errors))
    tangents = [_Tangent(likelihood, theta, lanes, steps)]
    bending = likelihood.sizes and most > 1
    far = _far_points(likelihood, tangents[0], lanes, root, shares) if bending else []
    while far and len(tangents) < most and not tangents[-1].rough.any():
        gates = _gates(tangents, root)
        misfits = np.array([_misfit(tangents, gates, point, shares) for point, _ in far])
        # A small misfit in each of many groups slows a chain less than more anchors do.
        misfits /= max(shares.sum() / _FEW_GROUPS, 1.0)
        needs = np.log1p(misfits) * np.exp(-0.25 * np.maximum([fall for _, fall in far], 0.0))
        if not needs.max() > _MISFIT:
            break
        tangents.append(_Tangent(likelihood, far.pop(needs.argmax())[0].x, lanes, steps))
    # Further anchors would turn the jumps of the normals into steep places in the chart.
    return tangents[:1] if tangents[-1].rough.any() else tangents


def _links(
    tangents: list[_Tangent], origin: np.ndarray, shares: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """List the slopes that matter, with each anchor's offset from the `origin` as one more."""
    links, slopes = [], []
    for anchor, tangent in enumerate(tangents):
        own = np.concatenate([[tangent.position - origin], tangent.slopes])
        effects = ((own / tangent.units) ** 2 @ shares) * np.r_[1.0, variances][:, None]
        k, row = np.nonzero(effects > _FAINT)
        links.append(np.column_stack([np.full(k.size, anchor), k - 1, row]))
        slopes.append(own[k, row])
    return np.vstack(links), np.vstack(slopes)


def _ranges(structure: Structure, normals: Normals) -> np.ndarray:
    """Give each discrete variable its limits, and a count a reach that suits its window."""
    low, high = label_ranges(normals)
    reach = structure.is_count * (2.0 + (high - low) / 8.0)
    return np.stack([structure.low, structure.high, reach], axis=2)


def make_chart(
    likelihood: Likelihood, at: Evaluation, covariance: np.ndarray, most: int = _MOST_ANCHORS
) -> Chart:
    """Anchor a chart at a point, and wherever else the parameters' `covariance` calls for it."""
    normals, shares, is_lane, complete = _terms(likelihood, at)
    normals, shares = likelihood.refitted(at.x, normals), shares[is_lane]
    lanes, root = select(normals, np.flatnonzero(is_lane)), np.linalg.cholesky(covariance)
    tangents = _tangents(likelihood, at.x, lanes, shares, root, most)
    links, slopes = _links(tangents, _position(lanes), shares, np.diag(covariance))
    diagonals = np.diagonal(normals.root, axis1=1, axis2=2)
    return Chart(
        first=normals.first,
        labels=normals.labels,
        twin=normals.twin,
        mode=normals.mode,
        root=normals.root,
        volume=np.log(np.where(diagonals > 0.0, diagonals, 1.0)).sum(axis=1),
        first_lane=lanes.first,
        ranges=_ranges(likelihood.structure, normals),
        jumping=not complete,
        anchors=np.array([each.anchor for each in tangents]),
        gates=_gates(tangents, root),
        links=links,
        slopes=slopes,
    )


def new_chain(
    likelihood: Likelihood, chart: Chart, covariance: np.ndarray, stream: np.ndarray
) -> GroupChain:
    """Make a chain that stands at the first anchor, with every group at its mode."""
    layout, count = likelihood.structure.layout, likelihood.structure.groups
    effects, size, starts = chart.mode.shape[1], chart.first_lane[-1], chart.first[:-1]
    lanes = Lanes(
        term=np.zeros(size, np.int64),
        offset=np.zeros(size),
        mode=np.zeros((effects, size)),
        noise=np.zeros((effects, size)),
        moved=np.zeros((2 * effects + 1, size)),
        pulls=np.zeros((2 * effects, size)),
        shares=np.zeros(size),
        points=layout.points(size),
    )
    groups = Groups(
        effects=chart.mode[starts].T.copy(),
        labels=chart.labels[starts].T.copy(),
        standard=np.zeros((effects, count)),
        proposal=np.zeros((effects, count)),
        totals=np.zeros(count),
        proposed_totals=np.zeros(count),
        ratio=np.zeros(count),
        points=layout.points(count),
        scratch=np.zeros(effects),
        renewed=np.zeros(count),
    )
    lanes.points.group[:] = np.repeat(np.arange(count), np.diff(chart.first_lane))
    groups.points.group[:] = np.arange(count)
    theta, anchors = chart.anchors[0].copy(), len(chart.anchors)
    parameters = Parameters(
        theta=theta,
        start=np.zeros(theta.size),
        start_gradient=np.zeros(theta.size),
        gradient=np.zeros(theta.size),
        momentum=np.zeros(theta.size),
        force=np.zeros(theta.size),
        root=np.linalg.cholesky(covariance),
        weights=np.zeros(anchors),
        weight_slopes=np.zeros(anchors),
    )
    return GroupChain(
        machine=layout.machine(likelihood.axes),
        chart=chart,
        lanes=lanes,
        groups=groups,
        parameters=parameters,
        step_size=np.array([np.log(0.6), 0.0]),
        duration=np.array([DURATION]),
        innovations=np.full(count, 1.5),
        stream=stream,
    )
