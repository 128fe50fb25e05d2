"""The engine of the trial model."""

import numpy as np

from ppl_mix.data.packing import Packing
from ppl_mix.steps.engine import Engine, Labelled, Values, refuse_entangled
from ppl_mix.trial import arrays, equations
from ppl_mix.trial.classes import size_blur
from ppl_mix.trial.drawing import draw_discrete
from ppl_mix.trial.graph import BLOCK, ITEM, latent_dims
from ppl_mix.trial.kernels import sweep
from ppl_mix.trial.parameters import PARAMETERS
from ppl_mix.trial.spec import TrialSpec

_CALLED = "prob", "prob_block", "prob_union", "prob_antigen", "prob_parent", "prob_any"
# The parameters need about so many sweeps in all chains together, and no sample should need more.
_USUAL_SWEEPS, _SAFETY, _MOST_REPEATS = 3000, 3.0, 400


class TrialEngine(Engine):
    """One chain of a trial model. `released` names variables to leave to another step.

    The known negatives are in the chain twice: as declared, and as undeclared samples that only
    follow the parameters. With `later`, the chain has only those samples, and all of them follow.
    """

    move, statistics = "hamiltonian", sweep.STATISTICS[:-1]
    tune, least_draws, latent_draws, has_probabilities = 150, 250, 50, True

    def __init__(
        self, spec: TrialSpec, released: set[str], later: np.ndarray | None = None
    ) -> None:
        self.spec, structure, self._latent = spec, spec.structure, latent_dims(spec)
        refuse_entangled(released, [*self._latent, "count"])
        self._samples = np.arange(structure.coded.shape[2]) if later is None else later
        self._negatives = np.flatnonzero(structure.coded.declared.any(axis=(0, 1))[self._samples])
        owned = arrays.owned_parameters(spec, released)
        data = arrays.trial_data(spec, self._samples, self._samples[self._negatives])
        self.chain = arrays.new_chain(
            spec, data if later is None else data._replace(teaching=0), owned
        )
        self.owned, self.stream = [*owned, *self._latent], self.chain.stream
        self.adapted, self._own, self._sweeps = self.chain.tuning, slice(len(self._samples)), 0
        self.cost = 5e4 + 700.0 * data.measured.size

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
            values[name] = PARAMETERS[name].start * np.exp(noise)
            if normal := prior.as_normal():
                mean, sd, lower = normal
                values[name] = np.maximum(mean, lower + sd) + noise * np.minimum(sd, 1.0)
        for name, dims in self._latent.items():
            values[name] = rng.normal(size=[len(structure.coords[dim]) for dim in dims])
        guess, doubt = self.spec.backgrounds
        values["u"] = guess + 0.5 * np.sqrt(doubt) * values["u"]
        values["w"] *= 0.5 * held.well_scale
        values |= draw_discrete(rng, structure, held, values)
        return {name: values[name] for name in (*self.spec.sampled, *self._latent)}

    def load_parameters(self, values: Values) -> None:
        """Set the parameters alone."""
        for name in self.spec.sampled:
            getattr(self.chain.parameters, name)[...] = values[name]

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables. Discrete ones play no part."""
        samples, structure, own = self.chain.samples, self.spec.structure, self._own
        self.load_parameters(values)
        samples.u[own] = values["u"]
        samples.w[own].T[structure.wells] = values["w"]
        if "factors" in self._latent:
            samples.factors[own] = values["factors"]
        if "h" in self._latent:
            samples.h[own, :-1][:, structure.shifted_blocks] = values["h"]

    def _graph_values(self) -> Values:
        """Return the state as values of the graph's variables, with the drawn classes."""
        chain, structure, own = self.chain, self.spec.structure, self._own
        known = {name: getattr(chain.parameters, name).copy() for name in self.spec.sampled}
        able, strength, size = (x[own] for x in chain.classes)
        # What has no effect on a count comes from its prior.
        prior = draw_discrete(self.generator(), structure, chain.held, known, strength)
        return known | {
            "u": chain.samples.u[own].copy(),
            "factors": chain.samples.factors[own].copy(),
            "w": chain.samples.w[own].T[structure.wells],
            "h": chain.samples.h[own, :-1][:, structure.shifted_blocks],
            "z_sample": able.astype(np.int64),
            "z_block": np.where(able[:, None, None], strength > 0, prior["z_block"]),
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

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        size = self.chain.population.values.size
        out = np.empty((draws, size + len(sweep.STATISTICS)))
        sweep.run(self.chain, tuning, thin, out)
        if not tuning:
            self._sweeps += draws * max(thin, 1)
        elif self._sweeps:
            self._sweeps = 0
            for sums in self.chain.sums:
                sums[...] = 0.0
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

    def _nets(self) -> np.ndarray:
        """Draw the share of cells that each response adds, within the size class that was drawn."""
        chain, structure = self.chain, self.spec.structure
        held, data, size, slots = chain.held, chain.data, chain.classes.size, chain.layout.slots
        rates = equations.null_rates(
            np, structure, held, *(getattr(chain.samples, x) for x in "uwh")
        )
        counts, totals = (x[..., : len(held.least)] for x in (data.counts, data.totals))
        count, cells, null = (
            np.add.reduceat(x, slots[:-1], axis=1)[:, :-1] for x in (counts, totals, totals * rates)
        )
        at = np.arange(len(held.least)), size
        growth = equations.log_growth(chain.parameters._asdict(), data.guess, held)
        excess = np.exp(held.log_sizes[at] + growth)
        mean = null + cells * (held.least + excess)
        # Normal theory shares the count's residual between its noise and the blur of its class.
        blur, noise = size_blur(held.log_sizes)[at] * excess, mean + mean**2 / held.shape[:-1, :, 0]
        variance = noise + (cells * blur) ** 2 + 1e-12
        excess += cells * blur**2 * (count - mean) / variance
        excess += blur * np.sqrt(noise / variance) * self.generator().normal(size=size.shape)
        nets = (size > 0) * (held.least + np.maximum(excess, 0.0))
        return self._as_undeclared(nets, self._declared[..., structure.coded.parent])

    def latent(self) -> Labelled:
        """Return the graph's per-sample variables, and the ``net`` responses that they imply."""
        found, held = self.values(), self.chain.held
        found["z"] = equations.responses(self.spec.structure, found)
        found["size"] = equations.log_sizes(np, held, found, self.spec.backgrounds[0])
        found["net"] = self._nets()
        dims = self._latent | dict.fromkeys(["z", "size", "net"], ITEM)
        if "strength_class" in found:
            found["g"], dims["g"] = held.strengths[found["strength_class"] + 1], BLOCK
        kinds = {"i": np.int8, "f": np.float32}
        return {x: (dims[x], found[x].astype(kinds[found[x].dtype.kind])) for x in dims}

    def kept(self, everything: bool) -> Labelled:
        """Return the same, or only the net responses unless `everything` is to be kept."""
        if everything:
            return self.latent()
        sweep.draw_summed(self.chain)
        return {"net": (ITEM, self._nets().astype(np.float32))}

    def averages(self) -> Labelled:
        """Return the probabilities of response, averaged over all sweeps since tuning ended."""
        sums, layout, declared = self.chain.sums, self.chain.layout, self._declared
        blocks, parents = (
            np.moveaxis(self.spec.structure.blocks, -1, 0)[self._samples],
            declared.shape[2],
        )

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
            labelled[name] = names, x.transpose(order) / max(self._sweeps, 1)
        return {name: each for name, each in labelled.items() if each[1].size}

    def probabilities(self) -> np.ndarray:
        """Return the probabilities on which calls are made, with a column for each sample."""
        called = (x for name, (_, x) in self.averages().items() if name in _CALLED)
        return np.vstack([x.reshape(-1, x.shape[-1]) for x in called])

    def focus_probabilities(self, needed: np.ndarray, sweeps: int) -> float:
        """Update a sample more often in each sweep if its probabilities would hold up the run."""
        needed = needed.reshape(-1, len(self._samples)).max(axis=0)
        factor = np.maximum(_SAFETY * needed / max(_USUAL_SWEEPS, 1.5 * sweeps), 1.0)
        repeats = self.chain.tuning.repeats
        extra = np.minimum(repeats * np.r_[factor, factor[self._negatives]], _MOST_REPEATS) - 1.0
        # Where many samples lag, the cause is the parameters, which only more sweeps can help.
        slowest, before = needed.argmax(), repeats.copy()
        repeats[:] = 1.0 + np.rint(extra / max(extra.mean(), 1.0))
        return float(repeats[slowest] / before[slowest])
