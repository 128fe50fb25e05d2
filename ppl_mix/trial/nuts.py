"""A trial model in the form that suits NUTS, with its indicators summed out."""

from functools import partial

import numpy as np
from scipy.special import expit, logit

from ppl_mix.steps.engine import Values
from ppl_mix.steps.summed import INFORMED, Summed
from ppl_mix.trial.graph import build_summed_graph, derived
from ppl_mix.trial.indicators import set_offsets
from ppl_mix.trial.sampler import TrialEngine
from ppl_mix.trial.simulation import indicator_chances, row_means
from ppl_mix.trial.spec import Structure, TrialSpec

# Sweeps of the known negatives' shadow: before the first draw, and to follow each later one.
_SETTLING, _FOLLOWING = 200, 5


def _gains(structure: Structure, values: Values) -> np.ndarray:
    """Return each response's log-likelihood ratio given its size, as [sample, antigen, feature]."""
    rows, samples = structure.coded.fitted, structure.coded.shape[2]
    own = ((rows["antigen"] >= 0) & (rows["total"] > 0)).to_numpy()
    count, shape = rows["count"].to_numpy()[own], values["sigma"][rows["feature"][own]] ** -2.0
    without, within = (
        row_means(structure, values | {"z_sample": np.full(samples, z)})[own] for z in (0, 1)
    )
    change = count * np.log(within / without)
    change -= (count + shape) * np.log((shape + within) / (shape + without))
    gains = np.zeros(structure.measured.T.shape)
    np.add.at(gains, tuple(rows[x][own] for x in ("sample", "antigen", "feature")), change)
    return gains


def _draw_responses(rng: np.random.Generator, structure: Structure, values: Values) -> np.ndarray:
    """Draw z given all continuous variables, by summing up the three levels and drawing down."""
    chances, parent = indicator_chances(structure, values), structure.coded.parent

    def level(name: str, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = rng.random(gain.shape) < expit(logit(chances[name]) + gain)
        with np.errstate(divide="ignore"):
            return drawn, np.logaddexp(np.log1p(-chances[name]), np.log(chances[name]) + gain)

    subset, gain = level("z_subset", _gains(structure, values))
    block, gain = level("z_block", np.add.reduceat(gain, structure.first_features[:-1], axis=2))
    sample, _ = level("z_sample", gain.sum(axis=(1, 2)))
    return sample[:, None, None] & block[..., parent] & subset & structure.measured.T


class _TrialReplay(TrialEngine):
    """Recovers the probabilities of response from a draw of all else."""

    settled = False

    def load(self, values: Values) -> None:
        if "z_sample" in values:  # a starting point, and no draw of NUTS
            super().load(values)
            return
        values = values | derived(values)
        self.load_continuous(values)
        if not self.settled:
            self.kernel(1, True, 0, np.empty((_SETTLING, self.chain.theta.size + 1)))
            self.settled = True
        z = _draw_responses(self.generator(), self.spec.structure, values)
        set_offsets(self.chain, values["size"].T, z.T, self.generator())

    def observe(self, rng: np.random.Generator) -> np.ndarray:
        return self.run(_FOLLOWING, 0, False)[-1]


def summed_trial(spec: TrialSpec, *, centred: bool | None = None) -> Summed:
    """Make the graph for NUTS. `centred` says whether the backgrounds are its own variables."""
    if centred is None:
        cells = spec.structure.coded.pooled("count")[:, -1] * (1 + spec.structure.coded.shape[1])
        centred = bool(0.25 * np.median(cells) > INFORMED)

    def enter(values: Values) -> Values:
        standard = (values["u"] - values["beta"]) / values["psi"]
        return values | {"u_whitened": standard, "size_whitened": np.zeros_like(values["size"])}

    graph = build_summed_graph(spec, centred, False)
    return Summed(
        graph, partial(_TrialReplay, spec, set()), enter, target_accept=0.9, least_depth=5
    )
