"""Find the highest maximum of a likelihood by groups, from several starts, under a coarse rule."""

from functools import cached_property

import numpy as np

from ppl_mix.errors import InputError, listing
from ppl_mix.steps.groups import patterns
from ppl_mix.steps.groups.climbing import SAME_HEIGHT, Climber, Peak
from ppl_mix.steps.groups.labels import redraw_labels
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.modes import with_far_counts, with_lost_terms
from ppl_mix.steps.groups.patterns import Table
from ppl_mix.steps.groups.refinement import under_a_fine_rule, with_all_modes
from ppl_mix.steps.groups.starts import COLLAPSE, Starts
from ppl_mix.steps.groups.stochastic import draw_and_climb, scatter_of_climbs

VANISHED = -30.0  # the log of a scale
_COARSE, _FINEST_LEVEL = 0.1, 2  # the first is a squared distance for each parameter
_SAME_PLACE = 1.0  # a squared distance, in standard errors
_WIDER = 5
_AS_NEAR = 1.1  # a ratio of distances, within which the earlier of two maxima is kept
_STARTS, _STARTS_WITH_CLASSES, _MOST_STARTS, _AGREEING = 4, 10, 30, 3
# In operations. Up to the first, every start is made. Past the second, only a few are.
_BUDGET = 6e8, 8e9


class Search(Climber):
    """Climbs from several starts. The first is the graph's own, and so honours every initval."""

    def __init__(
        self, likelihood: Likelihood, guard: np.ndarray, budget: tuple[float, float] = _BUDGET
    ) -> None:
        super().__init__(likelihood, guard)
        self.budget, self._starts = budget, Starts(self)
        self.peaks: list[Peak] = []
        self.starts = self.level = 0
        self._first_value = np.inf
        # Whether the coarsest rule has been checked, and whether it was found to mislead.
        self._checked = self._misled = False
        self._same = SAME_HEIGHT if self.structure.summable else scatter_of_climbs(guard.size)

    def evaluate_start(self, theta: np.ndarray, rng: np.random.Generator) -> Evaluation:
        """Evaluate the coarsest rule, with the latent variables found anew from their own start."""
        typical = patterns.at_the_start(self.structure)
        if self.structure.summable and (table := patterns.first_table(self.structure, typical)):
            point = self.objective(table, 0)(theta, searching=True)
            regained = with_lost_terms(self.likelihood, point) if self.starts < 2 else None
            if point.finite and self._starts.classes:
                regained = regained or with_far_counts(self.likelihood, point)
            return self.objective(regained, 0)(theta, searching=True) if regained else point
        for _ in range(5):
            typical = redraw_labels(self.likelihood, theta, typical, rng)[0]
            if np.isfinite(typical.height).all():
                break
        return self.objective(Table.of(typical), 0)(theta)

    def _proposal(self, rng: np.random.Generator) -> np.ndarray:
        starts = self._starts
        if not self.starts:
            return starts.own
        # The graph's own start comes from the priors, which may be far from the data.
        neutral = (
            self.starts == 1 and self.evaluate_start(starts.neutral, rng).value < self._first_value
        )
        if neutral or not self.peaks:
            return starts.blind(self.starts, rng)
        if (best := self.best).hessian is None:
            best.hessian = self.measured(best.point, best.level).hessian
        return starts.around(best, self.starts, rng)

    def _keep(self, peaks: list[Peak]) -> None:
        self.peaks = peaks
        vars(self).pop("best", None)

    def _is_spike(self, point: Evaluation) -> bool:
        return self._starts.is_spike(self.likelihood.parameters(point.x))

    @cached_property
    def best(self) -> Peak:
        """The highest proper maximum. Of equal ones it is the nearest to the initvals."""
        settled = [x for x in self.peaks if self._is_proper(x)] or self.peaks
        proper = [x for x in settled if not self._is_spike(x.point)] or settled
        least = min(peak.point.value for peak in proper)
        equal = [peak for peak in proper if peak.point.value <= least + self._same]
        places = (self.likelihood.parameters(peak.point.x) for peak in equal)
        distances = np.array([self._starts.from_initvals(theta) for theta in places])
        return equal[np.argmax(distances <= _AS_NEAR * distances.min())]

    def _as_high(self) -> np.ndarray:
        best = self.best.point
        falls = np.array([peak.point.value - best.value for peak in self.peaks])
        return np.abs(falls) < 2.0 * (self._same + best.noise)

    def agreeing(self, refined: Peak) -> int:
        """Count the starts that reached the best height or, as that can be noisy, its place."""
        gaps = np.array([peak.point.x - self.best.point.x for peak in self.peaks])
        distances = (gaps * np.linalg.solve(refined.inverse, gaps.T).T).sum(axis=1)
        return int((self._as_high() | (distances < _SAME_PLACE)).sum())

    def failure(self, refined: Peak) -> str | None:
        """Say so if a climb that never came to rest got higher than the best maximum."""
        best, bounded = self.best.point, self.structure.bounded
        limit = min(best.value, refined.point.value) - 1.0
        for point in (peak.point for peak in self.peaks):
            # A class whose spread shrinks onto a few points has a likelihood without a bound.
            collapsed = (point.x - best.x)[bounded].min(initial=0.0) < -COLLAPSE
            if point.value < limit and not collapsed and not self._is_spike(point):
                return (
                    "One of the starts climbed higher than this maximum without coming to rest, so "
                    "the likelihood may have no bound. Simplify the model, or use a sampler."
                )
        return None

    def _climb_from(self, point: Evaluation, rng: np.random.Generator) -> Peak:
        if not self.structure.summable:
            return draw_and_climb(self, self.measured(point, 0), self._starts.own, rng)
        level = self.level if self._misled else 0
        point = self.objective(point.table, level)(point.x) if level else point
        best = self.best if self.peaks and self.best.settled else None
        if best and self.starts > 2 and not self._starts.has_idle_class(best):
            peak = Peak(point, level, best.inverse)
        else:
            peak = self.measured(point, level)
        # The classes' sizes are held at first, so that none is emptied on the way.
        if self._starts.mixing.any() and self.starts > 1:
            peak = self.descend(peak, 25, 0.05, self._starts.mixing)
        rival = best.point.value if best else np.inf
        if self.level > level:
            peak = self.at_level(self.descend(peak, 30 + 3 * point.x.size, 1.0), self.level)
            if not peak.point.value - rival < 10.0 + 5.0 * peak.distance:
                return peak
        if self.structure.elimination and self.likelihood.sizes:
            # With the labels summed out, the effects often have several modes.
            return with_all_modes(self, self.climb(with_all_modes(self, peak)[0]))[0]
        return self.climb(peak, rival)

    def _try(self, rng: np.random.Generator) -> None:
        point = self.evaluate_start(self._proposal(rng), rng)
        self._first_value = self._first_value if self.starts else point.value
        self.starts += 1
        try:
            if point.finite and (peak := self._climb_from(point, rng)).point.finite:
                self._keep([*self.peaks, peak])
                if self.structure.summable:
                    self._check_level()
                    self._check_coarse_rule(rng)
        except np.linalg.LinAlgError:
            return  # a wild start, whose curvature no number can hold

    def _is_proper(self, peak: Peak) -> bool:
        return peak.settled and peak.point.x[self.structure.bounded].min(initial=0) > VANISHED

    def _check_coarse_rule(self, rng: np.random.Generator) -> None:
        """Climb once under a fine rule if the best peak is suspect, and keep that rule if it gains.

        A coarse rule is too low where the effects are skewed, and exact where their noise vanishes.
        So it can lead away from the maximum, to a boundary where all the rules agree.
        """
        best = self.best
        suspect = not self._is_proper(best) or self._starts.has_dwindled(best)
        if self._checked or not (suspect and self.likelihood.sizes):
            return
        self._checked, coarse = True, self.evaluate_start(self._starts.own, rng)
        if not coarse.finite or (start := under_a_fine_rule(self, coarse, self.level)) is None:
            return
        fine = self.climb(self.measured(start.point, start.level))
        raised = self.at_level(best, fine.level)
        gain = raised.point.value - fine.point.value - raised.distance  # beyond a step from there
        if gain > SAME_HEIGHT or (self._is_proper(fine) and not self._is_proper(best)):
            self._misled, self.level = True, fine.level
            self._keep([fine] if self._is_proper(fine) else [raised, fine])

    def _check_level(self) -> None:
        """Go to a finer rule if the latest maximum would move far under it."""
        while self.likelihood.sizes and self.level < _FINEST_LEVEL and self.peaks[-1] is self.best:
            if not self.best.settled:
                return
            peak, finer = self.best, self.at_level(self.best, self.level + 1)
            change = finer.point.gradient - peak.point.gradient
            if not (finer.point.finite and change @ peak.inverse @ change > _COARSE * change.size):
                return
            self.level += 1
            raised = (self.at_level(each, self.level) for each in self.peaks)
            self._keep([self.climb(each) for each in raised if each.point.finite])

    def resume(self, better: Peak, rng: np.random.Generator) -> Peak:
        """Finish the climbs, which may have stalled on a ridge, now that there are new axes.

        `better` is the best peak on those axes.
        """
        peaks = []
        for peak in self.peaks:
            x = self.likelihood.coordinates(peak.point.x)
            point = self.objective(peak.point.table, better.level)(x)
            if point.finite and self.structure.summable:
                peaks.append(self.climb(Peak(point, better.level, better.inverse)))
            elif point.finite:
                peaks.append(draw_and_climb(self, Peak(point, 0, better.inverse), x, rng))
        self._keep([peak for peak in peaks if peak.point.finite] or [better])
        return self.best

    def _is_done(self, starts: int | None) -> bool:
        if not self.peaks:
            return self.starts >= _MOST_STARTS
        if starts:
            return self.starts >= starts
        least = _STARTS_WITH_CLASSES if self._starts.classes else _STARTS
        work, agreeing = self.likelihood.work, self._as_high().sum()
        idle = self._starts.has_idle_class(self.best)
        if work > self.budget[1] and not idle:
            return self.starts >= (least // 2 if agreeing < self.starts else 2)
        enough = self.starts >= least and agreeing >= _AGREEING and work > self.budget[0]
        # Starts that draw their labels are cheap beside the fit that follows.
        return self.starts >= _MOST_STARTS or (enough and not idle and self.structure.summable)

    def run(self, rng: np.random.Generator, starts: int | None) -> Peak:
        """Make so many starts. By default, go on until several have reached the best maximum."""
        with np.errstate(all="ignore"):
            while not self._is_done(starts):
                self._try(rng)
                if self.peaks and self.best.settled:
                    # A wild start can make the counts huge, and their sums very slow.
                    self.likelihood.most_terms = _WIDER * self.best.point.shares.size + 10_000
        self.likelihood.most_terms = np.inf
        if not self.peaks:
            recorded = self.structure.recorded
            names = listing(recorded.impossible(recorded.start))
            raise InputError(
                "The model's log density is not finite at its starting point, nor near it. "
                + (f"The data or the start are impossible for {names}. " if names else "")
                + "Check the data, and give the variables an initval at which they are possible."
            )
        return self.best
