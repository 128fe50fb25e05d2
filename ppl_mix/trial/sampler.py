"""The engine of the trial model."""

import numpy as np

from ppl_mix.data.packing import Packing
from ppl_mix.numerics.adaptation import UPDATES
from ppl_mix.steps.engine import Engine, Labelled, Values, refuse_entangled
from ppl_mix.trial import arrays, equations
from ppl_mix.trial.drawing import draw_discrete
from ppl_mix.trial.graph import BLOCK, ITEM, latent_dims
from ppl_mix.trial.kernels import sweep
from ppl_mix.trial.kernels.chain import Sums
from ppl_mix.trial.kernels.hamiltonian import gradient_changes
from ppl_mix.trial.parameters import PARAMETERS
from ppl_mix.trial.spec import TrialSpec

_CALLED = "prob", "prob_block", "prob_union", "prob_antigen", "prob_parent", "prob_any"
_SAFETY = 2.0  # times the updates that a sample seems to need, since its error is only an estimate
# The most further updates in a sweep, on average. Beyond that, what is left of an error comes from
# the parameters, which only more sweeps can help.
_MOST_EXTRA = 1.5
_SMALL = 750  # a trial's samples times its antigens and subsets
_MASS_SWEEPS = 8  # of warm-up, from one measurement of the curvature to the next


class TrialEngine(Engine):
    """One chain of a trial model. `released` names variables to leave to another step.

    The known negatives are in the chain twice: as declared, and as undeclared samples that only
    follow the parameters. With `later`, the chain has only those samples, and all of them follow.
    """

    move, statistics = "hamiltonian", sweep.STATISTICS[:-1]
    tune, pilot_draws, least_draws = 100, 50, 250
    latent_draws, has_probabilities = 0, True
    usual_work, most_work = 2e9, 6e11  # `cost` leaves out the further updates

    def __init__(
        self, spec: TrialSpec, released: set[str], later: np.ndarray | None = None
    ) -> None:
        self.spec, structure, self._latent = spec, spec.structure, latent_dims(spec)
        refuse_entangled(released, [*self._latent, "count"])
        self._samples = np.arange(structure.coded.shape[2]) if later is None else later
        self._negatives = np.flatnonzero(structure.coded.declared.any(axis=(0, 1))[self._samples])
        owned = arrays.owned_parameters(spec, released)
        data = arrays.trial_data(spec, self._samples, self._samples[self._negatives])
        self.chain, self._mass = arrays.new_chain(
            spec, data if later is None else data._replace(teaching=0), owned
        )
        self.owned, self.stream = [*owned, *self._latent], self.chain.stream
        self.adapted, self._own = self.chain.tuning, slice(len(self._samples))
        self.cost = 5e4 + 700.0 * data.measured.size
        # With few calls, each that changes with the seed is felt, and a longer run costs little.
        if later is None and data.measured.size < _SMALL:
            self.tune, self.least_draws = 300, Engine.least_draws

        self.packing, self.extras = Packing(structure.coords), Packing(structure.coords)
        for name in spec.sampled:
            self.packing.add(name, PARAMETERS[name].dims)
        for name in self.statistics:
            self.extras.add(name, ())
        places = arrays.places(structure)
        self._columns = [k for name in spec.sampled for k in places[name].ravel()]

    def start(self, rng: np.random.Generator) -> Values:
        """Choose scattered starting values for the graph's free variables."""
        structure, held, values = self.spec.structure, self.spec.held, {}
        for name, prior in self.spec.sampled.items():
            noise = rng.uniform(-0.5, 0.5, prior.shape)
            if normal := prior.as_normal():
                mean, sd, lower = normal
                values[name] = np.maximum(mean, lower + sd) + noise * np.minimum(sd, 1.0)
            else:
                values[name] = prior.supported(PARAMETERS[name].start * np.exp(noise), rng)
        for name, dims in self._latent.items():
            values[name] = rng.normal(size=[len(structure.coords[dim]) for dim in dims])
        guess, doubt = self.spec.backgrounds
        values["u"] = guess + 0.5 * np.sqrt(doubt) * values["u"]
        values["w"] *= 0.5 * held.well_scale
        values |= draw_discrete(rng, structure, held, values)
        return {name: values[name] for name in (*self.spec.sampled, *self._latent)}

    def load_parameters(self, values: Values) -> None:
        """Set the parameters that are among these values."""
        for name in values.keys() & self.chain.parameters._fields:
            getattr(self.chain.parameters, name)[...] = values[name]

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables. Discrete ones play no part."""
        samples, structure, own = self.chain.samples, self.spec.structure, self._own
        self.load_parameters(values)
        samples.u[own, : structure.coded.shape[0]] = values["u"]
        samples.w[own].T[structure.wells] = values["w"]
        if "factors" in self._latent:
            samples.factors[own] = values["factors"]
        if "h" in self._latent:
            samples.h[own, :-1][:, structure.shifted_blocks] = values["h"]

    def _graph_values(self) -> Values:
        """Return the state as values of the graph's variables, with the drawn classes."""
        chain, structure, own = self.chain, self.spec.structure, self._own
        known = {name: getattr(chain.parameters, name).copy() for name in self.spec.sampled}
        strength, size = chain.classes.strength[own], chain.classes.size[own]
        # What has no effect on a count comes from its prior.
        prior = draw_discrete(self.generator(), structure, self.spec.held, known, strength)
        return known | {
            "u": chain.samples.u[own, : structure.coded.shape[0]].astype(float),
            "factors": chain.samples.factors[own].copy(),
            "w": chain.samples.w[own].T[structure.wells],
            "h": chain.samples.h[own, :-1][:, structure.shifted_blocks],
            "z_block": (strength > 0).astype(np.int64),
            "strength_class": prior["strength_class"],
            "z_subset": np.where(
                strength[..., structure.coded.parent], size > 0, prior["z_subset"]
            ),
            "size_class": np.where(size, size - 1, prior["size_class"]),
        }

    def values(self) -> Values:
        """Return the state as values of the graph's free variables, with the classes drawn."""
        sweep.draw_summed(self.chain)
        found = self._graph_values()
        return {name: found[name] for name in (*self.spec.sampled, *self._latent)}

    def _gradient_changes(self, steps: np.ndarray) -> np.ndarray:
        gradient_changes(self.chain, changes := steps.copy())
        return changes

    def _adapt_mass(self) -> None:
        """Update the running mean of the curvature, which forgets the first part of warm-up."""
        tuning = self.chain.tuning
        pace = 3.0 / (tuning.step_size[UPDATES] / _MASS_SWEEPS + 4.0)
        found = self._mass.curvature(self._gradient_changes, self.generator())
        tuning.curvature[:] += pace * (found - tuning.curvature)
        tuning.mass_factor[:] = self._mass.factor(tuning.curvature)

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        size = self.chain.population.values.size
        out = np.empty((draws, size + len(sweep.STATISTICS)))
        adapting = tuning and thin and draws and self.chain.data.teaching
        for rows in np.split(out, draws if adapting else 1):
            if adapting and self.chain.tuning.step_size[UPDATES] % _MASS_SWEEPS < thin:
                self._adapt_mass()
            sweep.run(self.chain, tuning, thin, rows)
        if tuning and self.chain.sums.updates.any():
            self.chain.record.spacing[:] = 1
            for sums in self.chain.sums:
                sums[...] = 0
        return np.hstack([out[:, self._columns], out[:, size:]])

    def _as_undeclared(self, values: np.ndarray, declared: np.ndarray) -> np.ndarray:
        """Give the known negatives the values of their undeclared copies. Samples come first."""
        merged, negatives = values[self._own].copy(), self._negatives
        copies = values[self._own.stop :]
        merged[negatives] = np.where(declared[negatives], copies, merged[negatives])
        return merged

    @property
    def _declared(self) -> np.ndarray:
        return self.chain.data.declared[self._own]

    def latent(self) -> Labelled:
        """Return the graph's per-sample variables, and the ``net`` responses that they imply."""
        found, held = self.values(), self.spec.held
        found["z"] = equations.responses(self.spec.structure, found)
        found["size"] = equations.log_sizes(np, held, found, self.spec.backgrounds[0])
        declared = self._declared[..., self.chain.layout.parent]
        found["net"] = self._as_undeclared(self.chain.classes.net, declared)
        dims = self._latent | dict.fromkeys(["z", "size", "net"], ITEM)
        if "strength_class" in found:
            found["g"], dims["g"] = held.strengths[found["strength_class"] + 1], BLOCK
        kinds = {"i": np.int8, "f": np.float32}
        return {x: (dims[x], found[x].astype(kinds[found[x].dtype.kind])) for x in dims}

    def joint_draws(self) -> Labelled:
        """Return draws of the net responses, evenly spaced over each sample's updates."""
        record, declared = self.chain.record, self._declared[:, None, :, self.chain.layout.parent]
        kept = self.chain.sums.updates // record.spacing
        chosen = kept[:, None] * np.arange(arrays.JOINT_DRAWS) // arrays.JOINT_DRAWS
        levels = self._as_undeclared(record.levels[np.arange(len(kept))[:, None], chosen], declared)
        return {"level": (("draw", *ITEM), levels.swapaxes(0, 1))}

    def averages(self) -> Labelled:
        """Return the probabilities of response, averaged over all updates since tuning ended."""
        layout, declared = self.chain.layout, self._declared
        updates = np.maximum(self.chain.sums.updates, 1)
        sums = Sums._make((x.T / updates).T for x in self.chain.sums)
        blocks = np.moveaxis(self.spec.structure.blocks, -1, 0)[self._samples]
        parents = declared.shape[2]

        def wholly(*axes: int) -> np.ndarray:
            return declared.any(axis=axes) & (declared | ~blocks).all(axis=axes)

        subsets = self._as_undeclared(sums.subset, declared[..., layout.parent])
        groups = self._as_undeclared(sums.group, declared[..., layout.group_parent])
        found = {
            "prob": (("antigen", "feature"), subsets),
            "prob_block": (("antigen", "parent"), groups[..., :parents]),
            "prob_union": (("antigen", "union"), groups[..., parents:]),
            "prob_antigen": (("antigen",), self._as_undeclared(sums.antigen, wholly(2))),
            "prob_parent": (("parent",), self._as_undeclared(sums.parent, wholly(1))),
            "prob_any": ((), self._as_undeclared(sums.sample, wholly(1, 2))),
            "prob_as_declared": (("antigen", "parent"), sums.group[self._own, :, :parents]),
            "prob_aberrant": (("slot",), sums.aberrant[self._own]),
            "well_effect": (("slot",), sums.w[self._own]),
        }
        # A fit has the samples last, and a subset's feature before its antigen.
        axes = {"prob": (2, 1, 0)}
        labelled = {}
        for name, (dims, x) in found.items():
            order = axes.get(name, (*range(1, x.ndim), 0))
            names = tuple(("specimen", *dims)[k] for k in order)
            labelled[name] = names, x.transpose(order)
        return {name: each for name, each in labelled.items() if each[1].size}

    def probabilities(self) -> np.ndarray:
        """Return the probabilities on which calls are made, with a column for each sample."""
        called = (x for name, (_, x) in self.averages().items() if name in _CALLED)
        return np.vstack([x.reshape(-1, x.shape[-1]) for x in called])

    def weights(self, sweeps: int) -> np.ndarray:
        """Return the number of each sample's updates."""
        return self.chain.sums.updates[self._own].copy()

    def focus_probabilities(self, shortfall: np.ndarray, sweeps: int) -> float:
        """Update each sample so often that its probabilities should be precise after `sweeps`."""
        shortfall = shortfall.reshape(-1, len(self._samples)).max(axis=0)
        wanted = self.weights(0) * (_SAFETY * shortfall - 1.0) / sweeps
        extra = np.maximum(np.r_[wanted, wanted[self._negatives]] - 1.0, 0.0)
        extra /= max(extra.mean() / _MOST_EXTRA, 1.0)
        self.chain.tuning.repeats[:] = 1.0 + np.ceil(extra - 0.25)
        return 1.0
