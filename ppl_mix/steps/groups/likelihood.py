"""The marginal likelihood of a graph by groups, as a function that can be minimised."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ppl_mix.numerics.minimise import Point
from ppl_mix.steps.groups import patterns
from ppl_mix.steps.groups.patterns import Table
from ppl_mix.steps.groups.rules import fixed_rules
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.integral import Integration, Rules, integrate
from ppl_mix.steps.kernels.normals import Normals, new_newton

_CHUNK = 4096  # points, which stay in the processor's cache
_MOST_RESIZES, _FINE_LEVEL = 20, 2
_NUDGE, _BLIND_NUDGE = 1e-3, 1e-6  # in standard errors, and where those are not known yet
_FAINT, _MANY_PATTERNS = 1e-5, 8  # a probability, and a number for each group


@dataclass
class Evaluation(Point):
    """The negative log-likelihood, with what the integration found."""

    table: Table = field(kw_only=True)
    shares: np.ndarray = field(kw_only=True)  # of the table's terms
    totals: np.ndarray = field(kw_only=True)  # the groups' log-likelihoods, but for shared terms

    @property
    def finite(self) -> bool:
        """Whether the likelihood and its gradient could be computed."""
        return bool(np.isfinite(self.value))


class Likelihood:
    """Integrates over the latent variables. `work` counts the operations that this has taken.

    Unless it is `sloped`, the gradient is left at zero, which saves most of the time.
    """

    def __init__(
        self, structure: Structure, sloped: bool = True, axes: np.ndarray | None = None
    ) -> None:
        self.structure, self._sloped, layout = structure, sloped, structure.layout
        self.sizes = tuple(int(size) for size in np.unique(structure.effects) if size)
        self.most_effects = layout.effects.shape[1]
        self._points = layout.points(_CHUNK)
        self.set_axes(axes)
        self._newton = new_newton(_CHUNK // (2 * self.most_effects + 1), self.most_effects)
        self.most_terms = np.inf  # beyond which the windows do not grow, and an evaluation fails
        self.point_cost, self.work = layout.group_cost / max(layout.groups, 1), 0.0

    def set_axes(self, axes: np.ndarray | None) -> None:
        """From now on, let the argument measure the parameters along these columns."""
        self.axes, self._machine = axes, self.structure.layout.machine(axes)

    @cached_property
    def with_labels(self) -> "Likelihood":
        """That of the whole structure, in which no labels are summed out in turn."""
        return Likelihood(self.structure.whole)

    def parameters(self, x: np.ndarray) -> np.ndarray:
        """The graph's parameters, on PyMC's unconstrained scale, at an argument."""
        return x if self.axes is None else self.axes @ x

    def coordinates(self, parameters: np.ndarray) -> np.ndarray:
        """The argument that stands for these parameters."""
        return parameters if self.axes is None else np.linalg.solve(self.axes, parameters)

    def rules(self, level: int) -> Rules:
        """The deterministic rules of a level."""
        return fixed_rules(self.sizes, level if self.sizes else 0)

    def _run(
        self,
        theta: np.ndarray,
        normals: Normals,
        rules: Rules,
        refit: bool,
        groups: range,
        room: int,
    ) -> tuple[float, Integration]:
        if self._points.logs.size < room:
            self._points = self.structure.layout.points(room)
        terms, sloped = normals.group.size, self._sloped and len(groups) == self.structure.groups
        found = np.zeros(terms, np.int64), np.zeros(terms), np.zeros(self.structure.groups)
        job = Integration(
            self._machine, normals, rules, self._points, self._newton, *found, np.zeros(theta.size)
        )
        value, evaluated = integrate(job, theta, refit, groups.start, groups.stop, sloped)
        self.work += (
            evaluated * (self.point_cost + self.most_effects**2)
            + 4.0 * self.structure.layout.stage.cost
            + 2e5
        )
        return value, job

    def refitted(self, theta: np.ndarray, normals: Normals) -> Normals:
        """Fit the normals anew at theta, without integrating."""
        normals = patterns.copied(normals)
        normals.height[:] = -np.inf
        self._run(theta, normals, self.rules(0), True, range(0), 0)
        return normals

    def nodes(
        self, theta: np.ndarray, normals: Normals, rules: Rules
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return all nodes: their terms, their values [variable, node] and their groups' shares."""
        terms, groups = np.arange(normals.group.size), range(self.structure.groups)
        room = terms.size * int(rules.spans[..., 1].max())
        job, points = self._run(theta, normals, rules, False, groups, room)[1], self._points
        self._points, used = self.structure.layout.points(_CHUNK), slice(job.counts.sum())
        return np.repeat(terms, job.counts), points.x[:, used], points.logs[used]

    def _integrate(
        self, theta: np.ndarray, table: Table, rules: Rules, refit: bool = True
    ) -> Evaluation:
        refit &= bool(self.sizes)
        normals = patterns.copied(table.normals) if refit else table.normals
        room = int(np.diff(normals.first).max(initial=0) * rules.spans[:, -1, 0, 1].max())
        groups = range(self.structure.groups)
        value, job = self._run(theta, normals, rules, refit, groups, room)
        loss = -value if np.isfinite(value) and (np.abs(job.gradient) < 1e100).all() else np.inf
        table = table.with_normals(normals)
        return Evaluation(
            theta, loss, -job.gradient, 0.0, table=table, shares=job.shares, totals=job.totals
        )

    def __call__(
        self, theta: np.ndarray, table: Table, rules: Rules, searching: bool = False
    ) -> Evaluation:
        """Evaluate at theta, from a table that was fitted nearby.

        While `searching` for a start, windows also grow where they hold no possible pattern.
        """
        for _ in range(_MOST_RESIZES):
            found = self._integrate(theta, table, rules)
            lost = searching and table.edges.size and np.isneginf(found.totals).any()
            if not lost and not (found.finite and patterns.is_too_narrow(table, found.shares)):
                return found
            if (wider := patterns.resized(self.structure, found.table, found.shares)) is None:
                break
            if wider.normals.group.size > self.most_terms:
                break
            table = wider
        found.value = np.inf
        return found

    def probable(self, at: Evaluation) -> Table:
        """Leave out the faint terms, where fitting their normals would be most of the work."""
        normals, kept = at.table.normals, np.flatnonzero(at.shares > _FAINT)
        many = at.shares.size > max(_MANY_PATTERNS * self.structure.groups, 1.5 * kept.size)
        if not (self.sizes and many and at.finite) or at.table.edges.size:
            return at.table
        return Table.of(patterns.select(normals, kept))

    def hessian(self, at: Evaluation, rules: Rules, scales: np.ndarray | None = None) -> np.ndarray:
        """The observed information, by differences of the score. `scales` are rough errors."""
        sizes = np.maximum(np.abs(at.x), 1.0)
        nudges = _BLIND_NUDGE * sizes if scales is None else _NUDGE * np.minimum(scales, sizes)
        # All evaluations start from one table, so that they differ smoothly.
        table = self.probable(at)
        # A fine rule in few dimensions can stay in place. Its normals might jump between modes.
        refit = self.most_effects > 2 or rules.spans.shape[1] <= _FINE_LEVEL
        points = [at.x, *(at.x + np.diag(nudges))]
        here, *near = (self._integrate(x, table, rules, refit).gradient for x in points)
        slopes = (np.reshape(near, (at.x.size,) * 2) - here) / nudges[:, None]
        slopes = np.where(np.abs(slopes) < 1e120, slopes, 0.0)
        return 0.5 * (slopes + slopes.T)


class Objective:
    """The likelihood under one rule. Each evaluation starts from the best table so far.

    The `guard` is the precision of a normal penalty around zero. The `held` parameters are given no
    slope, so that they stay where they are. Once the work is past a `deadline`, no step succeeds.
    """

    def __init__(self, likelihood: Likelihood, table: Table, level: int, guard: np.ndarray) -> None:
        self.likelihood, self.table, self.level, self.guard = likelihood, table, level, guard
        self.held, self.deadline = np.zeros(guard.size, bool), np.inf
        self._rules, self._least = likelihood.rules(level), np.inf

    def __call__(self, theta: np.ndarray, searching: bool = False) -> Evaluation:
        """Evaluate the penalised negative log-likelihood."""
        if self.likelihood.work > self.deadline:
            nothing = np.zeros(0)
            return Evaluation(
                theta, np.inf, 0.0 * theta, 0.0, table=self.table, shares=nothing, totals=nothing
            )
        found = self.likelihood(theta, self.table, self._rules, searching)
        found.value += 0.5 * self.guard @ theta**2
        found.gradient = np.where(self.held, 0.0, found.gradient + self.guard * theta)
        if found.value < self._least:
            self._least, self.table = found.value, found.table
            if patterns.is_too_wide(found.table, found.shares):
                narrower = patterns.resized(self.likelihood.structure, found.table, found.shares)
                self.table = narrower or found.table
        return found

    def hessian(self, at: Evaluation, scales: np.ndarray | None = None) -> np.ndarray:
        """Its Hessian."""
        return self.likelihood.hessian(at, self._rules, scales) + np.diag(self.guard)
