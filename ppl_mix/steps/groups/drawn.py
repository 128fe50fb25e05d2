"""Monte Carlo EM for groups with too many patterns of labels to sum over.

The E-step is the sampler by groups with the parameters held. Its scores are taken at fixed
standardised effects, so nearly all of their noise, and of the missing information, is the labels'.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ppl_mix.steps.em import BURN_IN, Expectation
from ppl_mix.steps.engine import Labelled
from ppl_mix.steps.groups.chart import make_chart, new_chain
from ppl_mix.steps.groups.chib import unlisted
from ppl_mix.steps.groups.climbing import Climber, Peak
from ppl_mix.steps.groups.collinear import on_better_axes
from ppl_mix.steps.groups.labels import distinct, far_patterns, probable_patterns
from ppl_mix.steps.groups.latent import Tally
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.modes import missed_modes, with_second_modes
from ppl_mix.steps.groups.patterns import Table, at_a_draw, select
from ppl_mix.steps.groups.problem import LATENT_DRAWS, GroupProblem
from ppl_mix.steps.groups.refinement import refine
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.groups.stuck import KeptPatterns, stuck_groups
from ppl_mix.steps.kernels.chain import GroupChain
from ppl_mix.steps.kernels.scores import draw_scores
from ppl_mix.steps.louis import PooledInformation

_NEW_CHARTS = (BURN_IN // 2, BURN_IN)  # the iterations at which the chart is anchored anew
_FAR = 3.0  # the standard errors in each direction, beyond which it is anchored anew too
_LEAST_HESSIANS, _LEAST_CURVATURE = 3, 0.8
_HESSIAN_COST = 1 / 6  # in sweeps, for each parameter
_LISTED_PATTERNS, _BATCHES, _CHECK_DRAWS = 256, 20, 100
_KEPT_NUMBERS = 10**7
_NUDGE = 1e-4  # in standard errors


class _Sweeps(NamedTuple):
    scores: np.ndarray
    latent: np.ndarray
    hessian: np.ndarray
    by_group: np.ndarray


class DrawnProblem(GroupProblem):
    """The same problem, with the labels drawn one at a time together with the effects."""

    final_draws = 3000

    def __init__(self, structure: Structure, starts: int | None) -> None:
        super().__init__(structure, starts)
        self.cost = 0.05 * structure.layout.group_cost * (structure.layout.labels.shape[1] + 8)
        # The sweeps between two Hessians take about as long as one of those.
        self._spacing = int(np.clip(_HESSIAN_COST * self.theta.size, 3, 15))
        # The noise of the extreme eigenvalues. About half of the groups inform a parameter.
        rows = 0.5 * structure.groups / self._spacing
        self.share_noise = (2.0 + np.sqrt(self.theta.size)) / np.sqrt(rows)
        self._information, self._tally = PooledInformation(), Tally(structure)
        self._outputs_of_latent = structure.outputs(structure.latent)
        self._kept: list[np.ndarray] = []
        self._patterns = KeptPatterns()
        self._hessian: np.ndarray | None = None
        self._chain: GroupChain | None = None

    def _evaluated(self, table: Table) -> Peak:
        point = self.search.objective(table, 0)(self.theta.copy())
        return Peak(point, 0, self.peak.inverse)

    def _settle(self, rng: np.random.Generator) -> None:
        """Give collinear parameters new axes, as judged under one draw of the labels."""
        search, table = self.search, self.peak.point.table
        given = replace(self.peak, point=search.objective(table, 0)(self.peak.point.x))
        if better := on_better_axes(search, given, self.estimated):
            self.peak = search.resume(better, rng)

    def _anchor(self) -> GroupChain:
        """Make a chart at the iterate, and carry the chain's state over to it."""
        table, old = self.peak.point.table, self._chain
        if old is not None:
            table = Table.of(select(table.normals, table.normals.first[:-1], old.groups.labels.T))
            if (point := self._evaluated(table).point).finite:
                self.peak = self.search.measured(point, 0, self.peak.scales)
        chart = make_chart(self.likelihood, self.peak.point, self.peak.inverse, most=1)
        self._chain = chain = new_chain(self.likelihood, chart, self.peak.inverse, self.stream)
        if old is not None:
            chain.groups.effects[:], chain.groups.labels[:] = old.groups.effects, old.groups.labels
        self._sweeps(chain, 30, tuning=True)
        return chain

    def _sweeps(
        self, chain: GroupChain, count: int, tuning: bool = False, detailed: bool = False
    ) -> _Sweeps:
        """Make sweeps at the iterate. Only if they are `detailed` is there a Hessian."""
        nudges = _NUDGE * self.peak.scales.clip(None, 1.0) if detailed else np.zeros(0)
        found = _Sweeps(
            scores=np.zeros((count, self.theta.size)),
            latent=np.zeros((count, *self.structure.places.shape)),
            hessian=np.zeros((nudges.size, nudges.size)),
            by_group=np.zeros((self.structure.groups, nudges.size)),
        )
        draw_scores(chain, self.theta, tuning, nudges, *found)
        return found

    def expect(self, size: int, iteration: int) -> Expectation:
        """The E-step at the current iterate, from `size` sweeps."""
        far = self._length(self.theta - self.peak.point.x) > _FAR
        due = iteration in _NEW_CHARTS or (far and not self.thorough)
        chain = self._chain if self._chain and not due else self._anchor()
        structure, used = self.structure, self.estimated
        parts = min(size // self._spacing, 3 * _KEPT_NUMBERS // (structure.groups * used.sum()))
        parts = max(parts, _LEAST_HESSIANS, size * structure.places.size // _KEPT_NUMBERS)
        scores, hessians, by_group = [], [], []
        self._tally, self._kept = Tally(structure), []
        for part in range(parts):
            found = self._sweeps(chain, -(-size // parts), iteration < BURN_IN, detailed=True)
            scores.append(found.scores.mean(axis=0)[used])
            hessians.append(0.5 * (found.hessian + found.hessian.T)[np.ix_(used, used)])
            by_group.append(np.nan_to_num(found.by_group[:, used], posinf=0.0, neginf=0.0))
            if part * structure.places.size < _KEPT_NUMBERS:
                self._kept.append(found.latent[-1].copy())
            if self.thorough:
                rows = self._outputs_of_latent(self._inputs(found.latent))
                self._tally.add(structure.named(structure.latent, rows))
                self._patterns.add(found.latent[:, self.likelihood.most_effects :])
        if self.thorough:
            return self._information.at_the_estimate(*map(np.array, (scores, hessians, by_group)))
        score, complete = np.mean(scores, axis=0), self._steadied(np.mean(hessians, axis=0))
        return self._information.expectation(score, complete, np.array(by_group), iteration)

    def _steadied(self, hessian: np.ndarray) -> np.ndarray:
        """Pool the iterations' noisy Hessians, and keep them from falling far below Laplace's."""
        self._hessian = hessian if self._hessian is None else 0.8 * self._hessian + 0.2 * hessian
        metric = np.linalg.inv(self.peak.inverse)[np.ix_(self.estimated, self.estimated)]
        values, vectors = scipy.linalg.eigh(np.nan_to_num(self._hessian), metric)
        return (metric @ vectors * np.maximum(values, _LEAST_CURVATURE)) @ vectors.T @ metric

    def stride(self, step: np.ndarray) -> float:
        """Allow no step of more than about a standard error in each direction."""
        return max(super().stride(step), self._length(step))

    def _inputs(self, latent: np.ndarray) -> np.ndarray:
        return self.structure.inputs(self.likelihood.parameters(self.theta), latent)

    def _draw_inputs(self, most: int) -> np.ndarray:
        if not self._kept:
            self._kept = list(self._sweeps(self._chain or self._anchor(), 1).latent)
        return self._inputs(np.array(self._kept[-min(most, LATENT_DRAWS) :]))

    def log_likelihood(self) -> tuple[float, float]:
        """Sum over the likeliest patterns, and add what the draws say that the others hold."""
        chain, likelihood = self._chain or self._anchor(), self.likelihood
        drawn = at_a_draw(self.structure, self._sweeps(chain, 1).latent[0])
        seeds = distinct([drawn, *far_patterns(likelihood, self.theta, drawn, self.generator())])
        normals = probable_patterns(likelihood, self.theta, seeds, _LISTED_PATTERNS, 12)
        peak = self._evaluated(Table.of(normals))
        twinned, self._crowded = with_second_modes(likelihood, peak.point, 0.01)
        unsloped = Likelihood(self.structure, sloped=False, axes=likelihood.axes)
        climber = Climber(unsloped, self.search.guard)
        refined = refine(climber, self._evaluated(twinned) if twinned else peak, False)
        batches = (self._sweeps(chain, _CHECK_DRAWS).latent for _ in range(_BATCHES))
        rest, error = unlisted(likelihood, refined.peak.point, batches)
        return self._unguarded(refined.peak.point) + rest, float(np.hypot(refined.error, error))

    def averages(self) -> Labelled:
        """The moments and the probabilities of the latent variables, from the last E-step."""
        return self._tally.summary(self._dims, self.packing.coords)

    def failure(self) -> str | None:
        """Say so if the latent variables did not move freely, or the score is not the slope."""
        assert self._chain is not None
        averages, patterns = [self.averages()], self._patterns.draws
        if stuck := stuck_groups(self.likelihood, [self._chain], averages, patterns):
            return stuck[0]
        if self.structure.has_moving_thresholds:
            drawn = at_a_draw(self.structure, self._sweeps(self._chain, 1).latent[0])
            self._check_slope(refine(self.search, self._evaluated(Table.of(drawn)), False).peak)
        return missed_modes(self._crowded) or self._failure

    def _method_in_words(self) -> str:
        return (
            "A group has too many patterns to sum over, so the E-step draws its discrete variables "
            f"one at a time, together with its effects. {self._starts_in_words()}"
        )
