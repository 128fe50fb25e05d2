"""Make the sampler's chart: each group's normals, and how they move with the parameters."""

import numpy as np

from ppl_mix.steps.groups.labels import distinct, far_patterns, probable_patterns
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.modes import with_second_modes
from ppl_mix.steps.groups.moments import by_moments
from ppl_mix.steps.groups.patterns import Table, by_probability, label_ranges, select
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.groups.tangents import Refit, Tangent, find_tangents, gates_of, misfit, position
from ppl_mix.steps.kernels.chain import Chart, GroupChain, Groups, Lanes, Parameters
from ppl_mix.steps.kernels.normals import Normals

_ALWAYS_SUMMED = 16  # patterns of a group
_MOST_LANES, _LEAST_SHARES = 2000, (1e-4, 5e-3)  # without effects, and with them
_MOST_NORMALS = 48  # of a group with too many patterns to sum
# Of a trajectory, in standard units. It is over a quarter turn, so that errors tend to cancel.
DURATION = 2.2
_MOST_ANCHORS = 8
_SKEWED = 0.03  # the misfit of all the lanes' modes, from which their moments are used
_FAINT = 2e-3  # the squared standard deviations by which a slope must move all groups together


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


def _fitted(
    likelihood: Likelihood, theta: np.ndarray, lanes: Normals, shares: np.ndarray
) -> tuple[Normals, Refit]:
    """Fit the lanes by their moments if that matters. Also returns the way of fitting."""
    # Drawn labels jump between many terms, whose normals must be of one kind.
    if likelihood.structure.summable and (match := by_moments(likelihood, shares.size)):
        matched = match(theta, lanes)
        if misfit(position(matched), lanes, shares) > _SKEWED:
            return match(theta, matched), match
    return lanes, likelihood.refitted


def _links(
    tangents: list[Tangent], origin: np.ndarray, shares: np.ndarray, variances: np.ndarray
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
    lanes, refit = _fitted(likelihood, at.x, select(normals, np.flatnonzero(is_lane)), shares)
    normals.mode[is_lane], normals.root[is_lane] = lanes.mode, lanes.root
    root = np.linalg.cholesky(covariance)
    tangents = find_tangents(likelihood, refit, at.x, lanes, shares, root, most)
    links, slopes = _links(tangents, position(lanes), shares, np.diag(covariance))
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
        gates=gates_of(tangents, root),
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
