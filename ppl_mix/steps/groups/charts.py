"""Make the sampler's charts: each group's normals, and how they move with the parameters."""

import numpy as np

from ppl_mix.steps.groups.labels import probable_patterns
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.patterns import by_probability, select
from ppl_mix.steps.kernels.chain import Charts, GroupChain, Groups, Lanes, Parameters
from ppl_mix.steps.kernels.normals import Normals

_ALWAYS_SUMMED = 16  # patterns of a group
_MOST_LANES, _LEAST_SHARE = 256, 1e-4
_MOST_NORMALS = 48  # of a group with too many patterns to sum
_NUDGE = 0.05  # in standard errors
_FAINT = 2e-3  # the squared standard deviations by which a slope must move all groups together
_FAR, _MISFIT, _MOST_CHARTS = 2.5, 4.0, 3


def _terms(likelihood: Likelihood, at: Evaluation) -> tuple[Normals, np.ndarray, np.ndarray, bool]:
    """Sort the terms. Returns them with their shares, which are lanes, and whether that is all."""
    structure, normals = likelihood.structure, at.table.normals
    if not structure.summable:
        if likelihood.sizes:
            normals = probable_patterns(likelihood, at.x, normals, _MOST_NORMALS, 4)
        lanes = np.arange(normals.group.size) == normals.first[normals.group]
        return normals, 1.0 * lanes, lanes, False
    numbers = np.arange(normals.group.size)
    twin = np.where(normals.twin >= 0, normals.twin, numbers)
    second = (at.shares[twin] > at.shares) | ((at.shares[twin] == at.shares) & (twin < numbers))
    shares = np.where(second, -1.0, at.shares + at.shares[twin] * (twin != numbers))
    order = by_probability(normals, shares)
    normals, shares = select(normals, order), shares[order]
    few = (structure.patterns <= _ALWAYS_SUMMED) & ~structure.is_count.any(axis=1)
    likely = (shares > _LEAST_SHARE) & (numbers - normals.first[normals.group] < _MOST_LANES)
    lanes = (shares >= 0.0) & (few[normals.group] | likely)
    return normals, shares.clip(0.0), lanes, bool(few.all() and lanes.all())


def _position(normals: Normals) -> np.ndarray:
    """The modes and the log standard deviations, as [row, term]."""
    widths = np.linalg.norm(normals.root, axis=2)
    return np.hstack([normals.mode, np.log(np.where(widths > 0.0, widths, 1.0))]).T


class _Chart:
    """The normals at an anchor, and the slopes [parameter, row, lane] of the lanes' positions."""

    def __init__(
        self,
        likelihood: Likelihood,
        anchor: np.ndarray,
        normals: Normals,
        lanes: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        self.anchor, self.normals = anchor, likelihood.refitted(anchor, normals)
        self.lanes = select(self.normals, lanes)
        # Each refit starts from the same normals, so that they differ smoothly.
        self.position = _position(likelihood.refitted(anchor, self.lanes))
        effects = likelihood.most_effects
        self.units = np.vstack([np.exp(self.position[effects:]), np.ones((effects, lanes.size))])
        self.slopes = np.zeros((anchor.size, *self.position.shape))
        for k, step in enumerate(np.diag(_NUDGE * errors) if effects else ()):
            moved = _position(likelihood.refitted(anchor + step, self.lanes))
            self.slopes[k] = (moved - self.position) / step[k]

    def misfit(self, theta: np.ndarray, true: np.ndarray, shares: np.ndarray) -> float:
        """How far the chart's normals at theta are from the `true` ones, in squared units."""
        gaps = self.position + np.tensordot(theta - self.anchor, self.slopes, 1) - true
        effects = len(true) // 2
        gaps[:effects] /= np.exp(true[effects:])
        return float((gaps**2).sum(axis=0) @ shares)


def _far_points(chart: _Chart, covariance: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Go far along the directions that most widen or narrow the groups, where a funnel would be."""
    root = np.linalg.cholesky(covariance)
    stretches = chart.slopes[:, chart.slopes.shape[1] // 2 :] * np.sqrt(shares)
    whitened = root.T @ stretches.reshape(len(root), -1)
    directions = np.linalg.eigh(whitened @ whitened.T)[1][:, ::-1][:, :2].T
    return [chart.anchor + sign * _FAR * root @ x for x in directions for sign in (1.0, -1.0)]


def make_charts(
    likelihood: Likelihood, at: Evaluation, covariance: np.ndarray, most: int = _MOST_CHARTS
) -> Charts:
    """Anchor a chart at a point, and others where it fails within the parameters' `covariance`."""
    structure = likelihood.structure
    normals, shares, is_lane, complete = _terms(likelihood, at)
    lanes, shares = np.flatnonzero(is_lane), shares[is_lane]
    errors = np.diag(np.linalg.inv(covariance)) ** -0.5
    charts = [_Chart(likelihood, at.x, normals, lanes, errors)]
    far = _far_points(charts[0], covariance, shares) if likelihood.sizes and most > 1 else []
    fitted = [likelihood.refitted(theta, charts[0].lanes) for theta in far]
    truths = [
        (x, _position(y))
        for x, y in zip(far, fitted, strict=True)
        if np.isfinite(y.height[shares > 0]).all()
    ]
    while truths and len(charts) < most:
        misfits = [min(chart.misfit(*truth, shares) for chart in charts) for truth in truths]
        if max(misfits) < _MISFIT:
            break
        anchor = truths.pop(int(np.argmax(misfits)))[0]
        charts.append(_Chart(likelihood, anchor, normals, lanes, errors))
    variances = np.diag(covariance)[:, None]
    effects = [((chart.slopes / chart.units) ** 2 @ shares) * variances for chart in charts]
    links = np.argwhere(np.max(effects, axis=0) > _FAINT)
    starts = normals.first[:-1]
    spans = (
        np.maximum.reduceat(normals.labels, starts) - np.minimum.reduceat(normals.labels, starts)
        if starts.size
        else structure.low
    )
    reach = structure.is_count * (2.0 + spans / 8.0)
    diagonals = np.array([np.diagonal(chart.normals.root, axis1=1, axis2=2) for chart in charts])
    return Charts(
        first=normals.first,
        labels=normals.labels,
        twin=normals.twin,
        first_lane=np.searchsorted(lanes, normals.first),
        ranges=np.stack([structure.low, structure.high, reach], axis=2),
        jumping=not complete,
        anchor=np.array([chart.anchor for chart in charts]),
        mode=np.array([chart.normals.mode for chart in charts]),
        root=np.array([chart.normals.root for chart in charts]),
        volume=np.log(np.where(diagonals > 0.0, diagonals, 1.0)).sum(axis=2),
        links=np.ascontiguousarray(links),
        slopes=np.array([chart.slopes[links[:, 0], links[:, 1]] for chart in charts]),
    )


def new_chain(
    likelihood: Likelihood, charts: Charts, covariance: np.ndarray, stream: np.ndarray
) -> GroupChain:
    """Make a chain that stands at the first chart's anchor, with every group at its mode."""
    layout, count = likelihood.structure.layout, likelihood.structure.groups
    (kinds, _, effects), size, starts = charts.mode.shape, charts.first_lane[-1], charts.first[:-1]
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
        effects=charts.mode[0, starts].T.copy(),
        labels=charts.labels[starts].T.copy(),
        standard=np.zeros((effects, count)),
        proposal=np.zeros((effects, count)),
        totals=np.zeros(count),
        proposed_totals=np.zeros(count),
        ratio=np.zeros(count),
        points=layout.points(count),
        scratch=np.zeros(effects),
        renewed=np.zeros(count),
    )
    lanes.points.group[:] = np.repeat(np.arange(count), np.diff(charts.first_lane))
    groups.points.group[:] = np.arange(count)
    theta, root = charts.anchor[0].copy(), np.linalg.cholesky(covariance)
    return GroupChain(
        machine=layout.machine(),
        charts=charts,
        lanes=lanes,
        groups=groups,
        parameters=Parameters(theta, *np.zeros((4, theta.size)), root),
        chart=np.zeros(1, np.int64),
        step_sizes=np.tile([np.log(0.6), 0.0], (kinds, 1)),
        innovations=np.full((kinds, count), 1.5),
        stream=stream,
    )
