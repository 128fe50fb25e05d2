"""The sampler by groups, as an engine."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ppl_mix.numerics.adaptation import UPDATES
from ppl_mix.steps.engine import Engine, Labelled, Values
from ppl_mix.steps.groups.chart import DURATION, new_chain
from ppl_mix.steps.groups.latent import SummedTally, Tally
from ppl_mix.steps.groups.modes import missed_modes
from ppl_mix.steps.groups.patterns import Table, select
from ppl_mix.steps.groups.posterior import Posterior
from ppl_mix.steps.groups.stuck import KeptPatterns, blocked_tails, stuck_groups
from ppl_mix.steps.kernels.chain import GroupChain
from ppl_mix.steps.kernels.sweep import run_sweeps
from ppl_mix.steps.variables import dimensions, packing_of

_ALL_DRAWS = 2000  # so many latent elements are kept at every draw, unasked
_MASS_UPDATES = 100 * 2 ** np.arange(10)  # the sweeps of warm-up after which the mass is renewed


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
        # Labels that are all summed out, and too many to keep, need not be drawn at each sweep.
        undrawn = self.latent_draws and not structure.marginal.groups
        self._new_tally = partial(SummedTally if undrawn else Tally, structure)
        self._tally, size = self._new_tally(), structure.theta_inputs.size
        self._focused, self.patterns = False, KeptPatterns()
        self._inputs = recorded.start.copy()  # the current state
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
        chain = self.chain
        return chain.step_size, chain.innovations, chain.parameters.root, self._moments

    @property
    def cost(self) -> float:  # type: ignore[override]
        """The rough nanoseconds of a sweep."""
        chart, layout = self.posterior.chart, self.structure.marginal.layout
        lanes = chart.first_lane[-1] * (self.posterior.likelihood.point_cost + len(chart.links))
        return 5.0 * (lanes + 3.0 * layout.stage.cost) + 1e4

    def prepare(self) -> None:
        """Find the mode, and make the chart."""
        _ = self.posterior.chart

    def place(self, rng: np.random.Generator) -> None:
        """Start from a draw of the normal approximation, with every group at its mode there."""
        posterior, chain = self.posterior, self.chain
        chart, point = posterior.chart, posterior.peak.point
        likeliest, normals = chart.first[:-1], point.table.normals
        typical = select(normals, normals.first[:-1], chart.labels[likeliest])
        typical = typical._replace(mode=chart.mode[likeliest], root=chart.root[likeliest])
        step = np.linalg.cholesky(posterior.covariance) @ rng.standard_normal(point.x.size)
        step /= max(np.max(np.abs(step) / posterior.search.reach(point.x), initial=0.0), 1.0)
        for shortening in (1.0, 0.3, 0.1, 0.0):
            theta = point.x + shortening * step
            found = posterior.search.objective(Table.of(typical), 0)(theta)
            if found.finite:
                break
        chain.parameters.theta[:] = theta
        chain.groups.effects[:] = found.table.normals.mode.T
        chain.groups.labels[:] = typical.labels.T
        latent = np.vstack([chain.groups.effects, chain.groups.labels])
        self._inputs = self._completed(theta[None], latent[None], False)[0]

    def _completed(self, thetas: np.ndarray, latent: np.ndarray, only_last: bool) -> np.ndarray:
        """Make rows of the graph's inputs. Labels that the chain does without are drawn now."""
        marginal = self.structure.marginal
        inputs = marginal.inputs(thetas, latent)
        if marginal.elimination:
            marginal.elimination.draw(inputs[-1:] if only_last else inputs, self.stream)
        return inputs

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        marginal, groups = self.structure.marginal, self.chain.groups
        inputs = marginal.recorded.unconstrained(values)
        angles = marginal.recorded.angles(self.owned)
        # The values do not say in which turn the chain has an angle.
        inputs[angles] = np.unwrap([self._inputs[angles], inputs[angles]], axis=0)[1]
        self._inputs = inputs
        self.chain.parameters.theta[:] = inputs[marginal.theta_inputs]
        latent = np.where(marginal.places >= 0, inputs[marginal.places], 0.0)
        groups.effects[:], groups.labels[:] = np.split(latent, [len(groups.effects)])

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        return self.structure.named(self.owned, self.posterior.outputs(self._inputs))

    def _learn_mass(self, thetas: np.ndarray) -> None:
        """Move the mass matrix from the normal approximation toward the draws of the warm-up."""
        before, posterior = self._moments[0, 0], self.posterior
        rows = np.column_stack([np.ones(len(thetas)), thetas - posterior.peak.point.x])
        self._moments += rows.T @ rows
        count, sums = self._moments[0, 0], self._moments[0, 1:]
        if ((before < _MASS_UPDATES) & (count >= _MASS_UPDATES)).any():
            trust = 20.0 + 5.0 * sums.size
            squares = self._moments[1:, 1:] - np.outer(sums, sums) / count
            covariance = (squares + trust * posterior.covariance) / (count + trust)
            self.chain.parameters.root[:] = np.linalg.cholesky(covariance)
            self.chain.step_size[UPDATES] = 10.0

    def shown(self, rows: np.ndarray) -> np.ndarray:
        """Take rows with all the graph's variables to the parameters and the extras."""
        return rows[:, : self.width - 1]

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        structure, chain, out = self.structure, self.chain, np.zeros((draws, self.width))
        thetas, rates = np.zeros((draws, chain.parameters.theta.size)), np.zeros(draws)
        latent = np.zeros((draws, *structure.marginal.places.shape))
        run_sweeps(chain, thin, tuning, thetas, latent, rates)
        if thin:
            only_last = tuning or isinstance(self._tally, SummedTally)
            inputs = self._completed(thetas, latent, only_last)
        else:
            inputs = np.tile(self._inputs, (draws, 1))
        self._inputs = inputs[-1].copy() if draws else self._inputs
        rows = self.posterior.outputs(inputs)
        out[:, :-1], out[:, -1] = self.shown(rows), rates
        if tuning:
            self._learn_mass(thetas)
            self._tally, chain.groups.renewed[:] = self._new_tally(), 0.0
        elif isinstance(self._tally, SummedTally):
            self._tally.add_parameters(thetas)
        elif draws:
            self._tally.add(structure.named(self.owned, rows))
            if not structure.marginal.summable:
                self.patterns.add(latent[:, len(chain.groups.effects) :])
        self.posterior.tallies[id(self)] = self._tally
        return out

    def focus(self, times: np.ndarray) -> float:
        """After warm-up, lengthen the trajectories if they alone can be why a parameter is slow."""
        if self._moments[0, 0] and not self._focused and not self.posterior.likelihood.sizes:
            slowest = np.nanmax(times, initial=0.0)
            self.chain.duration[0] = DURATION * np.clip(np.sqrt(slowest / 2.0), 1.0, 4.0)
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
        return self.doubts_of(self.packing.labels, engines, draws)

    def doubts_of(self, labels: list[str], engines: Sequence[Any], draws: np.ndarray) -> list[str]:
        """Do so for draws that begin with the graph's parameters, which have these labels."""
        advice = "Try a firmer prior for it, or the model's non-centred form."
        found = blocked_tails(labels, draws, advice)
        if missed := missed_modes(self.posterior.crowded):
            found.append(missed)
        if draws.shape[1] >= 100:
            chains, averages = [x.chain for x in engines], [x.averages() for x in engines]
            patterns = [draw for x in engines for draw in x.patterns.draws]
            found += stuck_groups(self.posterior.likelihood, chains, averages, patterns)
            if (fall := self.posterior.unvisited_rival(draws[..., : len(labels)])) is not None:
                found.append(
                    "The posterior has another mode, which the chains never visited. Its log "
                    f"density is only {fall:.1f} lower. "
                    "If it merely exchanges classes, put them in order by a constraint. "
                    "Otherwise use firmer priors or a simpler model."
                )
        return found

    def about(self) -> dict[str, Any]:
        """Say what structure was found, and how it is sampled."""
        structure, words = self.structure, [str(self.structure)]
        if not structure.marginal.summable:
            words.append("The discrete ones are drawn one at a time, with the effects.")
        elif structure.layout.labels.size:
            words.append("The discrete ones are summed out.")
        if self.posterior.likelihood.sizes:
            words.append("The parameters move with the effects held in standard units.")
        return {
            "structure": " ".join(words),
            "latent": structure.latent,
            "groups": structure.groups,
        }
