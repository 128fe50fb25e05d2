"""The engine of the trial model."""

from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.data.packing import Packing
from ppl_mix.numerics.team import TeamKernel
from ppl_mix.steps.engine import Engine, Labelled, Values, refuse_entangled
from ppl_mix.trial import arrays, start
from ppl_mix.trial.directions import Directions
from ppl_mix.trial.flow import new_flow
from ppl_mix.trial.graph import derived, latent_dims
from ppl_mix.trial.indicators import draw_indicators, set_offsets
from ppl_mix.trial.kernels import sweep
from ppl_mix.trial.kernels.chain import Chains
from ppl_mix.trial.kernels.leaps import leap
from ppl_mix.trial.spec import DIMS, TrialSpec

# These are identified only through the quantities that `graph.derived` makes of them.
_NOT_REPORTED = ("psi", "loadings", "sigma_scale", "sigma_ratio", "well_scale", "well_ratio")
_BY_FEATURE = ("z_subset", "z", "size")


def _turned(name: str, values: np.ndarray) -> np.ndarray:
    """Turn an array from the kernels' order of axes to the graph's, with the samples first."""
    return values.T if name in _BY_FEATURE else np.moveaxis(values, -1, 0)


class TrialEngine(Engine):
    """One chain of a trial model. `released` names variables to leave to another step."""

    move, latent_draws, has_probabilities = "hamiltonian", 50, True
    # The calls settle long before the slowest of several hundred parameters does.
    usual_work, most_work = 2.5e10, 6e11

    def __init__(self, spec: TrialSpec, released: set[str]) -> None:
        self.spec, structure, self._latent = spec, spec.structure, latent_dims(spec)
        refuse_entangled(released, [*self._latent, "count"])
        places, self.stream = arrays.parameter_places(structure), np.zeros(1, np.uint64)
        priors, owned = arrays.kernel_priors(spec, places, released)
        (data, _), (again, self._negatives) = (
            arrays.kernel_data(structure, x) for x in (False, True)
        )
        self.directions = Directions(data, places, priors)
        shared = *arrays.new_theta(places), places, priors, self.directions.walks, self.stream
        own = arrays.new_chain(data, *shared)
        flow = new_flow(own[0])
        self.chains = Chains(*own, *arrays.new_chain(again, *shared), flow)
        self.chain, self.owned, self._sweeps = self.chains.chain, [*owned, *self._latent], 0
        self.adapted = (*self.directions.adapted, flow.squares, flow.masses, flow.tuner)
        for chain in (self.chain, self.chains.shadow):
            start.prepare(chain)
            tuning = chain.tuning
            self.adapted += (tuning.sweeps, *tuning.scales, *tuning[2:], *chain.lattice[:2])
        self.cost = 2e5 + 800.0 * (data.counts.size + 0.4 * again.counts.size)

        self.packing, self.extras = Packing(structure.coords), Packing(structure.coords)
        self.packing.add("beta", DIMS["beta"])
        for name in ("background_sd", "sigma", "well_sd"):
            self.packing.add(name, ("feature",))
        for name, prior in spec.priors.items():
            if prior.name not in self.packing.dims:
                (self.extras if name in _NOT_REPORTED else self.packing).add(name, DIMS[name])
        self._places = {
            name: getattr(places, name)[structure.mask(name)].reshape(prior.shape)
            for name, prior in spec.priors.items()
        }

    @cached_property
    def kernel(self) -> TeamKernel:
        """The compiled sweeps."""
        example = False, 0, np.empty((0, 0))
        return TeamKernel(sweep.run, leap, self.chains, self.chains.flow.team, *example)

    def _parameters(self, theta: np.ndarray) -> Values:
        """Name the parameters as the graph does. `theta` may have further axes in front."""
        return {self.spec.priors[name].name: theta[..., at] for name, at in self._places.items()}

    def start(self, rng: np.random.Generator) -> Values:
        """Choose scattered starting values for the graph's free variables."""
        data, priors, coords = self.chain.data, self.spec.priors, self.spec.structure.coords
        values = {
            priors[k].name: x for k, x in start.starting_parameters(self.spec, data, rng).items()
        }
        for name, dims in self._latent.items():
            shape = [len(coords[dim]) for dim in dims]
            values[name] = (
                np.ones(shape, np.int64) if name.startswith("z") else rng.normal(0.0, 0.05, shape)
            )
        size, score = start.rough_sizes(data)
        indicators = {"z_subset": (score > 2.0).T.astype(np.int64)} if "z_subset" in values else {}
        return values | {"u": start.backgrounds(data).T, "size": size.T} | indicators

    def load_continuous(self, values: Values) -> None:
        """Set all of the state but the lattice."""
        samples, structure = self.chain.samples, self.spec.structure
        for name, at in self._places.items():
            self.chain.theta[at] = values[self.spec.priors[name].name]
        samples.u[:], samples.w[structure.wells] = values["u"].T, values["w"]
        if "factors" in self._latent:
            samples.factors[:] = values["factors"].T
        if "g" in self._latent:
            samples.g[:] = np.moveaxis(values["g"], 0, -1)
        if "h" in self._latent:
            samples.h[structure.shifted_blocks] = values["h"].T

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        self.load_continuous(values)
        z = np.broadcast_to(values["z_sample"][:, None, None], values["size"].shape) * values.get(
            "z_subset", 1
        )
        z = z * values["z_block"][..., self.chain.data.parent] if "z_block" in self._latent else z
        set_offsets(
            self.chain, values["size"].T, z.T * self.spec.structure.measured, self.generator()
        )

    def _draw_latent(self) -> Values:
        samples, structure = self.chain.samples, self.spec.structure
        own = {
            "u": samples.u,
            "factors": samples.factors,
            "g": samples.g,
            "h": samples.h[structure.shifted_blocks],
        }
        own |= draw_indicators(self.chain, self.generator())
        found = {
            name: _turned(name, x).astype(np.int64 if x.dtype == bool else float)
            for name, x in own.items()
        }
        return found | {"w": samples.w[structure.wells]}

    def values(self) -> Values:
        """Return the state as values of the graph's free variables, with the indicators drawn."""
        drawn = self._draw_latent()
        return self._parameters(self.chain.theta) | {name: drawn[name] for name in self._latent}

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""
        out = np.empty((draws, self.chain.theta.size + 1))
        self.kernel(self.threads, tuning, thin, out)
        if tuning:
            self.directions.learn(out[:, :-1])
        else:
            self._sweeps += draws * max(thin, 1)
        values = self._parameters(out)
        values |= derived(values)
        return np.hstack([self.packing.flatten(values), self.extras.flatten(values), out[:, -1:]])

    def _as_undeclared(
        self, own: np.ndarray, shadow: np.ndarray, declared: np.ndarray
    ) -> np.ndarray:
        """Take the shadow's values [..., sample] for the known negatives."""
        merged, own_samples = own.copy(), self._negatives
        merged[..., own_samples] = np.where(
            declared[..., own_samples], shadow, own[..., own_samples]
        )
        return merged

    def _declared_features(self) -> np.ndarray:
        return self.spec.structure.coded.declared.swapaxes(0, 1)[self.chain.data.parent]

    def latent(self) -> Labelled:
        """Return the graph's per-sample variables, and the ``net`` responses that they imply."""
        drawn, shadow = self._draw_latent(), draw_indicators(self.chains.shadow, self.generator())
        least = self.spec.structure.least[:, None, None]
        own = drawn["z"].T * (least + np.exp(drawn["size"].T))
        again = shadow["z"] * (least + np.exp(shadow["size"]))
        drawn["net"] = self._as_undeclared(own, again, self._declared_features()).T
        dims = self._latent | dict.fromkeys(["z", "net"], self._latent["size"])
        return {
            name: (dims[name], drawn[name].astype(np.int8 if name.startswith("z") else np.float32))
            for name in dims
        }

    def kept(self, everything: bool) -> Labelled:
        """Return the same, or only the net responses unless `everything` is to be kept."""
        found = self.latent()
        return found if everything else {"net": found["net"]}

    def averages(self) -> Labelled:
        """Return the probabilities of response, averaged over all sweeps since tuning ended."""
        own, shadow = self.chains.sums, self.chains.shadow_sums
        declared, blocks = self.spec.structure.coded.declared, self.spec.structure.blocks

        def wholly(*axes: int) -> np.ndarray:
            return declared.any(axis=axes) & (declared | ~blocks).all(axis=axes)

        found: dict[str, Any] = {
            "prob": (
                ("feature", "antigen"),
                self._as_undeclared(own.subset, shadow.subset, self._declared_features()),
            ),
            "prob_block": (
                ("antigen", "parent"),
                self._as_undeclared(own.block, shadow.block, declared),
            ),
            "prob_antigen": (
                ("antigen",),
                self._as_undeclared(own.antigen, shadow.antigen, wholly(1)),
            ),
            "prob_parent": (("parent",), self._as_undeclared(own.parent, shadow.parent, wholly(0))),
            "prob_any": ((), self._as_undeclared(own.sample, shadow.sample, wholly(0, 1))),
            "prob_as_declared": (("antigen", "parent"), own.block),
            "prob_aberrant": (("slot",), own.aberrant),
            "well_effect": (("slot",), own.w),
        }
        return {
            name: ((*dims, "specimen"), x / max(self._sweeps, 1))
            for name, (dims, x) in found.items()
        }
