"""The likelihood of a graph by groups, for maximising directly and for the EM loop."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.errors import InputError, counted, listing
from ppl_mix.steps.em import GUARD_SD, Expectation, Problem
from ppl_mix.steps.engine import Labelled, Values
from ppl_mix.steps.exact import as_expectation
from ppl_mix.steps.groups import latent
from ppl_mix.steps.groups.checks import find_unseen, probe, score_is_the_slope
from ppl_mix.steps.groups.climbing import Peak, curvature_of
from ppl_mix.steps.groups.collinear import made_accurate, on_a_ridge, on_better_axes
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.modes import missed_modes
from ppl_mix.steps.groups.refinement import (
    Refined,
    polish,
    refine,
    rule_in_words,
    with_all_modes,
    with_hessian,
)
from ppl_mix.steps.groups.rules import random_rules
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.tape.dependence import depending_on
from ppl_mix.steps.variables import Block, dimensions, mark_supports, on_vectors, packing_of

LATENT_DRAWS = 200
_AT_REST = 2e-3  # the squared distance to the maximum, in standard errors
_EDGE_ERROR = 4.0  # of a log or of log odds, beyond which it has as good as no limit
_EDGE_STEP = 4.0  # by which such a one is taken on toward its boundary


class GroupProblem(Problem):
    """theta is the parameters on PyMC's unconstrained scale. Their priors give only the support.

    The E-step is the rule of integration with its nodes drawn at random.
    """

    unlimited_if_flat = True

    def __init__(self, structure: Structure, starts: int | None) -> None:
        self.structure, self.starts, recorded = structure, starts, structure.recorded
        self.likelihood = Likelihood(structure.marginal)
        self.search = Search(self.likelihood, structure.bounded / GUARD_SD**2)
        self.theta = recorded.start[structure.theta_inputs]
        self.owned, self.stream = list(recorded.variables), np.zeros(1, np.uint64)
        self.observations = max(sum(each.size for each in recorded.observed), 1)
        patterns = min(structure.marginal.patterns.max(initial=1), 8)  # that are typically probable
        self.cost = 100.0 + 0.5 * structure.marginal.layout.group_cost * patterns
        self._dims = dimensions(recorded.graph, recorded.shapes)[0]
        self._estimate(np.ones(self.theta.size, bool))
        self._refined: Refined | None = None
        self._flat = np.zeros(self.theta.size, bool)
        self._failure: str | None = None
        self._crowded = 0

    def _estimate(self, seen: np.ndarray) -> None:
        """Estimate these entries of theta, and report the variables that have any."""
        structure, recorded = self.structure, self.structure.recorded
        informed = depending_on(recorded.tape, structure.theta_inputs[seen])
        variables = [recorded.variables[name] for name in structure.parameters]
        names = [each.name for each in variables if informed[each.inputs].any()]
        self.packing = packing_of(recorded.graph, recorded.shapes, names)
        self._outputs = structure.outputs(names, structure.theta_inputs)
        cells = np.concatenate([recorded.variables[name].values.ravel() for name in names])
        self._unknown = ~informed[cells] & ~recorded.tape.is_constant(cells)
        self.set_limits(self.theta.size)
        mark_supports(self, recorded.graph)
        self.estimated, guarded = seen, np.flatnonzero(structure.bounded & seen)
        self.guard = [(guarded, np.eye(guarded.size) / GUARD_SD**2)] if guarded.size else []

    def place(self, rng: np.random.Generator) -> None:
        """Go to the best of the maxima under a coarse rule."""
        if not self.search.peaks:
            self.peak = self.search.run(rng, self.starts)
            if not self.penalised and (unseen := find_unseen(self.search, self.peak, rng)).any():
                if unseen.all():
                    raise InputError("The likelihood depends on none of the model's parameters.")
                self._estimate(~unseen)
            self._settle(rng)
        self.theta = self.peak.point.x.copy()

    def _settle(self, rng: np.random.Generator) -> None:
        """Add the modes that the peak has missed, and give collinear parameters new axes."""
        peak, self._crowded = with_all_modes(self.search, self.peak)
        self.peak = made_accurate(self.search, peak)
        if better := on_better_axes(self.search, self.peak, self.estimated):
            self.peak, self._crowded = with_all_modes(self.search, self.search.resume(better, rng))

    def load(self, values: Values) -> None:
        """Take the graph's parameters as the iterate."""
        inputs = self.structure.recorded.unconstrained(values)
        self.theta = self.likelihood.coordinates(inputs[self.structure.theta_inputs])

    def _draw_inputs(self, most: int) -> np.ndarray:
        """Draw rows of the graph's inputs, which have the iterate and the latent variables."""
        rows = latent.draws_at_the_maximum(self.likelihood, self.peak.point, self.generator(), most)
        rows[:, self.structure.theta_inputs] = self.likelihood.parameters(self.theta)
        return rows

    @cached_property
    def _all_outputs(self) -> Any:
        return self.structure.outputs(self.owned)

    def values(self) -> Values:
        """The iterate and a draw of the latent variables, as the graph's free variables."""
        return self.structure.named(self.owned, self._all_outputs(self._draw_inputs(1)[0]))

    def publish(self, theta: np.ndarray) -> np.ndarray:
        """The parameters on their own scales. One that the likelihood never sees is NaN."""
        return np.where(self._unknown, np.nan, self._outputs(self.likelihood.parameters(theta)))

    def _expectation(self, gradient: np.ndarray, peak: Peak) -> Expectation:
        """The score and the information without the guard, which the EM loop adds itself."""
        assert peak.hessian is not None
        information = (peak.hessian - np.diag(self.search.guard))[np.ix_(*[self.estimated] * 2)]
        return as_expectation(-gradient[self.estimated], information)

    def _check_slope(self, peak: Peak) -> None:
        if not score_is_the_slope(self.search, peak):
            self._failure = (
                "The density has a jump whose place depends on the parameters, so its score is not "
                "the slope of the likelihood. Make the quantity that crosses the threshold a "
                "latent variable itself, or use 'gibbs'."
            )

    def _finish(self, maximise: bool) -> Expectation:
        """Compute the likelihood and the information accurately, and check the maximum."""
        search = self.search
        self._refined = refine(search, self.peak, maximise)
        self.peak = peak = with_hessian(search, self._refined.peak)
        if maximise and peak.distance > 0.1 * _AT_REST:
            self.peak = peak = with_hessian(search, polish(search, peak))
        self.theta = peak.point.x
        self._flat, higher = probe(search, peak, self.estimated)
        if not self.penalised:
            self._flat |= on_a_ridge(search, peak, self.estimated)
        saddle = curvature_of(peak.hessian).values[0] < -1e-3  # type: ignore[arg-type]
        if not self.penalised and (saddle or higher or (maximise and peak.distance > _AT_REST)):
            self._failure = (
                "The search ended short of a maximum. Centre the covariates, raise starts, or give "
                "the parameters an initval near their likely values."
            )
        if self.structure.has_moving_thresholds:
            self._check_slope(peak)
        return self._expectation(peak.point.gradient - search.guard * self.theta, peak)

    def maximise(self) -> Expectation:
        """Go from the best start to the maximum, by deterministic rules."""
        found, peak = self._finish(True), self.peak
        # The guard holds an estimate a little short of a boundary, so it is taken further.
        for k in np.flatnonzero(self.on_edge(np.sqrt(np.diag(peak.inverse)))[0]):
            theta = self.theta.copy()
            slope = self.search.guard[k] * self.theta[k] - self.peak.point.gradient[k]
            theta[k] += _EDGE_STEP * np.sign(slope)
            point = self.search.objective(peak.point.table, peak.level)(theta)
            if self._unguarded(point) > self._unguarded(self.peak.point):
                self.peak, self.theta = replace(peak, point=point), theta
        return found

    def _unguarded(self, point: Evaluation) -> float:
        return float(0.5 * self.search.guard @ point.x**2 - point.value)

    def _length(self, step: np.ndarray) -> float:
        """The root mean square of a step, in the peak's standard errors."""
        return float(np.sqrt(step @ np.linalg.solve(self.peak.inverse, step) / step.size))

    def expect(self, size: int, iteration: int) -> Expectation:
        """The E-step at the current iterate, from about `size` draws for each group."""
        peak, step = self.peak, self.theta - self.peak.point.x
        # The information is renewed only when the iterate has moved far enough to change it.
        moved = self._length(step) > 1.0
        if moved or self.thorough or peak.hessian is None:
            point = self.search.objective(peak.point.table, peak.level)(self.theta.copy())
            if point.finite:
                self.peak = peak = Peak(point, peak.level, peak.inverse, peak.hessian)
                if self.thorough:
                    return self._finish(False)
                self.peak = peak = with_hessian(self.search, peak, accurately=False)
        rules = random_rules(self.generator(), self.likelihood.sizes, size, steady=True)
        found = self.likelihood(self.theta, self.likelihood.probable(peak.point), rules)
        # From where the likelihood vanishes, Newton's step leads back.
        back = np.linalg.solve(peak.inverse, step)
        return self._expectation(found.gradient if found.finite else back, peak)

    def stride(self, step: np.ndarray) -> float:
        """Measure a step against the parameters' reach."""
        return float(np.max(2.0 * np.abs(step) / self.search.reach(self.theta)))

    def log_likelihood(self) -> tuple[float, float]:
        """The log-likelihood at the iterate, and its difference from the next coarser rule."""
        return self._unguarded(self.peak.point), self._refined.error if self._refined else np.inf

    def log_prior(self, theta: Any) -> Any:
        """The log prior density of theta, a tensor."""
        recorded, graph = self.structure.recorded, self.structure.recorded.graph
        variables = [graph[name] for name in self.structure.parameters]
        point = {each.key: each.start for each in recorded.variables.values()}
        block = Block([graph.rvs_to_values[each] for each in variables], point)
        if self.likelihood.axes is not None:
            theta = theta @ self.likelihood.axes.T
        return on_vectors([graph.logp(variables, jacobian=False)], block, vectors=[theta])[0]

    def undetermined(self, errors: np.ndarray) -> np.ndarray:
        """Mark the parameters along which the likelihood levels off."""
        return self._flat

    def on_edge(self, errors: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Mark the logs and log odds that have run off toward a boundary."""
        vague = (errors > _EDGE_ERROR) & (errors < 0.9 * GUARD_SD)
        edge = vague & self.structure.bounded & self.estimated
        if not edge.any():
            return edge, []
        names = listing(self.structure.owners(self.structure.theta_inputs[edge]))
        return edge, [
            f"The estimate of {names} ended on a boundary, such as a variance of zero, or cannot "
            "be told from it. Its standard error means little. Use fit.profile for an interval."
        ]

    def failure(self) -> str | None:
        """Return the reason why the iterate is not a proper maximum, or None if it is one."""
        refined = self._refined.failure() if self._refined else None
        unbounded = self.search.failure(self.peak)
        return missed_modes(self._crowded) or refined or self._failure or unbounded

    def remarks(self) -> list[str]:
        """Warn if the best maximum was found only once."""
        if len(self.search.peaks) < 3 or self.search.agreeing(self.peak) > 1:
            return []
        return [
            f"Only one of {self.search.starts} starts reached this maximum, so there may be a "
            "higher one. Raise starts."
        ]

    def averages(self) -> Labelled:
        """The moments and the probabilities of the latent variables, given the estimates."""
        if not self.structure.groups:
            return {}
        tally = latent.at_the_maximum(self.likelihood, self.peak.point, self.peak.level)
        return tally.summary(self._dims, self.packing.coords)

    def latent(self) -> Labelled:
        """Some draws of the latent variables, given the estimates."""
        structure, names = self.structure, self.structure.latent
        if not structure.groups:
            return {}
        inputs = self._draw_inputs(LATENT_DRAWS)
        draws = structure.named(names, structure.outputs(names)(inputs))
        return {name: (("draw", *self._dims[name]), x) for name, x in draws.items()}

    def _starts_in_words(self) -> str:
        starts = counted(self.search.starts, "start")
        return f"{self.search.agreeing(self.peak)} of {starts} reached this maximum."

    def _method_in_words(self) -> str:
        rule = rule_in_words(self.likelihood, self.peak.level)
        return f"{rule} {self._starts_in_words()}".strip()

    def about(self) -> dict[str, Any]:
        """Say what was found and done, and keep what a profile of the likelihood needs."""
        structure, search = self.structure, self.search
        labels = structure.recorded.is_label[structure.layout.labels]
        classes = np.where(labels, structure.high - structure.low + 1.0, 1.0).prod(axis=1)
        about = {
            "structure": f"{structure} {self._method_in_words()}",
            "latent": structure.latent,
            "groups": structure.groups,
            "classes": float(classes.max(initial=1.0)),
            "starts": search.starts,
        }
        if not structure.marginal.summable:
            return about
        found: dict[str, Any] = {
            "starts_at_maximum": search.agreeing(self.peak),
            "level": self.peak.level,
        }
        found["graph_digest"] = structure.digest
        return about | found | {"optimum": self.likelihood.parameters(self.theta).tolist()}
