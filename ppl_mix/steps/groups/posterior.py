"""What the chains of the sampler by groups share: the mode, and the chart around it."""

from functools import cached_property

import numpy as np

from ppl_mix.errors import InputError, listing
from ppl_mix.steps.groups.chart import make_chart
from ppl_mix.steps.groups.climbing import Peak, curvature_of
from ppl_mix.steps.groups.collinear import made_accurate
from ppl_mix.steps.groups.latent import Tally
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.refinement import with_all_modes
from ppl_mix.steps.groups.ridges import over_the_ridges
from ppl_mix.steps.groups.search import VANISHED, Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.chain import Chart

# In operations. Without classes to split, it takes more starts to come upon another mode.
_SEARCH_WORK, _BLIND_SEARCH_WORK = (1.5e8, 2e9), (4e8, 2e9)
_SAME_HEIGHT, _SAME_GROUPS = 0.1, 1.0
_RIVAL = 3.0  # a mode that is lower by less than this holds a fair part of the posterior


class Posterior:
    """The posterior of a graph by groups. Its mode and its chart are found when first needed."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.likelihood = structure, Likelihood(structure.marginal)
        work = _SEARCH_WORK if structure.layout.labels.size else _BLIND_SEARCH_WORK
        self.search = Search(self.likelihood, np.zeros(structure.theta_inputs.size), work)
        self.crowded = 0  # the groups whose effects have more than two modes
        self.names = structure.parameters + structure.latent
        self.outputs = structure.outputs(self.names)
        # Those of the chains, whose counts must cover the same values.
        self.tallies: dict[int, Tally] = {}

    @cached_property
    def _highest(self) -> Peak:
        """The highest mode, under the same coarse rule as the others that the search met."""
        search = self.search
        peak = search.run(np.random.default_rng(0), None)
        shrunk = self.structure.bounded & (peak.point.x < VANISHED)
        if shrunk.any():
            names = listing(self.structure.owners(self.structure.theta_inputs[shrunk]))
            raise InputError(
                f"The method 'gibbs' cannot start, because the density grows without bound as "
                f"{names} goes to zero. If it is the scale of effects that do not fall into "
                "independent groups, write those in the non-centred form."
            )
        if self.structure.marginal.summable:
            peak, self.crowded = with_all_modes(search, peak)
        return peak if peak.hessian is not None else search.measured(peak.point, peak.level)

    @cached_property
    def peak(self) -> Peak:
        """The highest mode. All chains start there, so that classes keep their places."""
        summable = self.structure.marginal.summable
        return made_accurate(self.search, self._highest) if summable else self._highest

    @cached_property
    def covariance(self) -> np.ndarray:
        """A guess at the parameters' covariance."""
        assert self.peak.hessian is not None
        curvature = curvature_of(self.peak.hessian)
        return (curvature.directions / np.abs(curvature.values).clip(1e-8)) @ curvature.directions.T

    @cached_property
    def chart(self) -> Chart:
        """The chart."""
        point = over_the_ridges(self.search, self.peak)
        return make_chart(self.likelihood, point, self.covariance)

    def unvisited_rival(self, draws: np.ndarray) -> float | None:
        """Find a high mode that the parameters' draws never came near, and say how much lower."""
        best, size = self._highest.point, len(self.structure.parameters)
        publish = self.structure.outputs(self.names[:size], self.structure.theta_inputs)
        low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
        marginal, peaks = self.structure.marginal, [self._highest, *self.search.peaks]
        if not marginal.summable:
            return None
        if marginal.elimination and not marginal.groups:
            totals = marginal.elimination.totals(np.array([peak.point.x for peak in peaks]))
        else:
            totals = np.array([peak.point.totals for peak in peaks])
        for peak, own in zip(peaks[1:], totals[1:], strict=True):
            # With its classes or signs exchanged, a mode gives every group the same likelihood.
            fall, changes = peak.point.value - best.value, own - totals[0]
            differs = fall > _SAME_HEIGHT or np.linalg.norm(changes) > _SAME_GROUPS
            if peak.settled and differs and fall < _RIVAL:
                values = publish(peak.point.x)
                if ((values < low - 1e-9) | (values > high + 1e-9)).any():
                    return fall
        return None
