"""The sampler by groups, as an engine."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.errors import InputError, listing
from ppl_mix.numerics.adaptation import UPDATES
from ppl_mix.numerics.random import new_stream
from ppl_mix.steps.engine import Engine, Labelled, Values
from ppl_mix.steps.groups.chart import DURATION, make_chart, new_chain
from ppl_mix.steps.groups.climbing import Peak, curvature_of
from ppl_mix.steps.groups.latent import Tally
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import select
from ppl_mix.steps.groups.refinement import with_all_modes
from ppl_mix.steps.groups.ridges import over_the_ridges
from ppl_mix.steps.groups.search import VANISHED, Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.groups.stuck import blocked_tails, stuck_groups
from ppl_mix.steps.kernels.chain import Chart, GroupChain
from ppl_mix.steps.kernels.sweep import run_sweeps
from ppl_mix.steps.variables import dimensions, packing_of

_ALL_DRAWS = 2000  # so many latent elements are kept at every draw, unasked
_MASS_UPDATES = 100 * 2 ** np.arange(10)  # the sweeps of warm-up after which the mass is renewed
_SEARCH_WORK = 1.5e8, 2e9  # in operations
_RIVAL = 3.0  # a mode that is lower by less than this holds a fair part of the posterior


class Posterior:
    """What the chains share: the graph, the mode of its parameters, and the chart around it."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.likelihood = structure, Likelihood(structure)
        self.search = Search(self.likelihood, np.zeros(structure.theta_inputs.size), _SEARCH_WORK)
        self.names = structure.parameters + structure.latent
        self.outputs = structure.outputs(self.names)
        self.tallies: dict[
            int, Tally
        ] = {}  # of the chains, whose counts must cover the same values

    @cached_property
    def peak(self) -> Peak:
        """The highest mode. All chains start there, so that classes keep their places."""
        search = self.search
        peak = search.run(np.random.default_rng(0), None if search.guard.size else 1)
        shrunk = self.structure.bounded & (peak.point.x < VANISHED)
        if shrunk.any():
            names = listing(self.structure.owners(self.structure.theta_inputs[shrunk]))
            raise InputError(
                f"The method 'gibbs' cannot start, because the density grows without bound as "
                f"{names} goes to zero. If it is the scale of effects that do not fall into "
                "independent groups, write those in the non-centred form."
            )
        peak = with_all_modes(search, peak)[0] if self.structure.summable else peak
        return peak if peak.hessian is not None else search.measured(peak.point, peak.level)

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

    def unvisited_rival(self, draws: np.ndarray) -> Peak | None:
        """Find a mode of nearly the same height that the parameters' draws never came near."""
        best, size = self.peak.point.value, len(self.structure.parameters)
        publish = self.structure.outputs(self.names[:size], self.structure.theta_inputs)
        low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
        for peak in self.search.peaks if self.structure.summable else ():
            # One of the very same height is the same mode, with its classes or signs exchanged.
            if peak.settled and 0.1 < peak.point.value - best < _RIVAL:
                values = publish(peak.point.x)
                if ((values < low - 1e-9) | (values > high + 1e-9)).any():
                    return peak
        return None


class GroupEngine(Engine):
    """One chain. It owns all the graph's free variables."""

    move, tune = "hamiltonian", 300

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.structure = posterior, posterior.structure
        structure, recorded = self.structure, self.structure.recorded
        self.packing = packing_of(recorded.graph, recorded.shapes, structure.parameters)
        self._dims = dimensions(recorded.graph, recorded.shapes)[0]
        if sum(recorded.shapes[name].size for name in structure.latent) <= _ALL_DRAWS:
            self.extras = packing_of(recorded.graph, recorded.shapes, structure.latent)
            self.latent_draws = 0
        self.owned, self.stream = posterior.names, np.zeros(1, np.uint64)
        self._tally, size = Tally(structure), structure.theta_inputs.size
        self._focused = False
        # The count, the sum and the products of the parameters in warm-up, about the mode.
        self._moments = np.zeros((size + 1, size + 1))

    @cached_property
    def chain(self) -> GroupChain:
        """The state as arrays."""
        posterior = self.posterior
        return new_chain(posterior.likelihood, posterior.chart, posterior.covariance, self.stream)

    @property
    def adapted(self) -> tuple[np.ndarray, ...]:  # type: ignore[override]
        """All that tuning changes."""
        return (
            self.chain.step_size,
            self.chain.innovations,
            self.chain.parameters.root,
            self._moments,
        )

    @property
    def cost(self) -> float:  # type: ignore[override]
        """The rough nanoseconds of a sweep."""
        chart, layout = self.posterior.chart, self.structure.layout
        lanes = chart.first_lane[-1] * (self.posterior.likelihood.point_cost + len(chart.links))
        return 5.0 * (lanes + 3.0 * layout.shared_cost) + 1e4

    def prepare(self) -> None:
        """Find the mode, and make the chart."""
        _ = self.posterior.chart

    def _scatter(self, rng: np.random.Generator) -> None:
        """Start from a draw of the normal approximation, with every group at its mode there."""
        posterior, chain = self.posterior, self.chain
        chart, point = posterior.chart, posterior.peak.point
        typical = select(
            point.table.normals, point.table.normals.first[:-1], chart.labels[chart.first[:-1]]
        )
        typical.mode[:], typical.root[:] = (
            chart.mode[chart.first[:-1]],
            chart.root[chart.first[:-1]],
        )
        step = np.linalg.cholesky(posterior.covariance) @ rng.standard_normal(point.x.size)
        step /= max(np.max(np.abs(step) / posterior.search.reach(point.x), initial=0.0), 1.0)
        for shortening in (1.0, 0.3, 0.1, 0.0):
            theta = point.x + shortening * step
            found = posterior.search.objective(point.table.of(typical), 0)(theta)
            if found.finite:
                break
        chain.parameters.theta[:] = theta
        chain.groups.effects[:], chain.groups.labels[:] = (
            found.table.normals.mode.T,
            typical.labels.T,
        )

    def begin(self, rng: np.random.Generator) -> None:
        """Seed the kernels' random numbers, and scatter the start."""
        self.stream[:] = new_stream(rng)
        self._scatter(rng)

    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values."""
        self._scatter(rng)
        return self.values()

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        inputs, layout = self.structure.recorded.unconstrained(values), self.structure.layout
        self.chain.parameters.theta[:] = inputs[self.structure.theta_inputs]
        for own, places in (
            (self.chain.groups.effects, layout.effects),
            (self.chain.groups.labels, layout.labels),
        ):
            own[:] = np.where(places >= 0, inputs[places], 0.0).T

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        groups, structure = self.chain.groups, self.structure
        inputs = structure.inputs(
            self.chain.parameters.theta, np.vstack([groups.effects, groups.labels])
        )
        return structure.named(self.owned, self.posterior.outputs(inputs))

    def _learn_mass(self, thetas: np.ndarray) -> None:
        """Move the mass matrix from the normal approximation toward the draws of the warm-up."""
        before, posterior = self._moments[0, 0], self.posterior
        rows = np.column_stack([np.ones(len(thetas)), thetas - posterior.peak.point.x])
        self._moments += rows.T @ rows
        count, sums = self._moments[0, 0], self._moments[0, 1:]
        if ((before < _MASS_UPDATES) & (count >= _MASS_UPDATES)).any():
            trust, squares = (
                20.0 + 5.0 * sums.size,
                self._moments[1:, 1:] - np.outer(sums, sums) / count,
            )
            covariance = (squares + trust * posterior.covariance) / (count + trust)
            self.chain.parameters.root[:] = np.linalg.cholesky(covariance)
            self.chain.step_size[UPDATES] = 10.0

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        structure, chain, out = self.structure, self.chain, np.zeros((draws, self.width))
        thetas, rates = np.zeros((draws, chain.parameters.theta.size)), np.zeros(draws)
        latent = np.zeros((draws, *structure.places.shape))
        run_sweeps(chain, thin, tuning, thetas, latent, rates, np.zeros(0), np.zeros((0, 0)))
        rows = self.posterior.outputs(structure.inputs(thetas, latent))
        out[:, :-1], out[:, -1] = rows[:, : self.width - 1], rates
        if tuning:
            self._learn_mass(thetas)
            self._tally, chain.groups.renewed[:] = Tally(structure), 0.0
        elif draws:
            self._tally.add(structure.named(self.owned, rows))
        self.posterior.tallies[id(self)] = self._tally
        return out

    def focus(self, times: np.ndarray) -> float:
        """After warm-up, lengthen the trajectories if they alone can be why a parameter is slow."""
        if self._moments[0, 0] and not self._focused and not self.posterior.likelihood.sizes:
            self.chain.duration[0] = DURATION * np.clip(
                np.sqrt(np.nanmax(times, initial=0) / 2.0), 1.0, 4.0
            )
        self._focused = True
        return 1.0

    def latent(self) -> Labelled:
        """The current values of the latent variables."""
        values = self.values()
        return {name: (self._dims[name], values[name]) for name in self.structure.latent}

    def averages(self) -> Labelled:
        """The moments and the probabilities of the latent variables since tuning."""
        return self._tally.summary(
            self._dims, self.packing.coords, list(self.posterior.tallies.values())
        )

    def doubts(self, engines: Sequence[Any], draws: np.ndarray) -> list[str]:
        """Check the tails, the groups, and the other modes that the search met."""
        advice = "Try a firmer prior for it, or the model's non-centred form."
        found = blocked_tails(self.packing.labels, draws, advice)
        if draws.shape[1] >= 100:
            chains, averages = [x.chain for x in engines], [x.averages() for x in engines]
            found += stuck_groups(self.structure, chains, averages)
            if rival := self.posterior.unvisited_rival(draws[..., : len(self.packing.labels)]):
                found.append(
                    "The posterior has another mode, which the chains never visited. Its log "
                    f"density is only {rival.point.value - self.posterior.peak.point.value:.1f} "
                    "lower. If it merely exchanges classes, put them in order by a constraint. "
                    "Otherwise use firmer priors or a simpler model."
                )
        return found

    def about(self) -> dict[str, Any]:
        """Say what structure was found, and how it is sampled."""
        structure, words = self.structure, [str(self.structure)]
        if structure.layout.labels.size:
            how = "summed out" if structure.summable else "drawn one at a time, with the effects"
            words.append(f"The discrete ones are {how}.")
        if self.posterior.likelihood.sizes:
            words.append("The parameters move with the effects held in standard units.")
        return {
            "structure": " ".join(words),
            "latent": structure.latent,
            "groups": structure.groups,
        }
