"""The engine of the block sampler."""

import numpy as np

from ppl_mix.responder.arrays import kernel_data
from ppl_mix.responder.blocks import arrays
from ppl_mix.responder.blocks.tuning import (
    renew_centres,
    renew_doubtful,
    renew_drags,
    renew_masses,
    sweeps_to_renewal,
)
from ppl_mix.responder.kernels.blocks import sweep
from ppl_mix.responder.kernels.blocks.layout import Blocks
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.responder.spec import ResponderSpec

_MOST_REPEATS = 128
_LAG_AT_FIRST = 6.0  # of a probability that a longer run would soon settle
_LEAST_GAIN = 1.5  # a smaller one is within the noise of the autocorrelation times
_OTHER_MOVES = 0.3  # their cost in a sweep, as a share of that of all blocks


class BlockEngine(ResponderEngine):
    """One chain of the block sampler, which has the same state as the general one."""

    move, tune, least_draws = "hamiltonian", 150, 250
    statistics = "diverging", "energy"

    def __init__(self, spec: ResponderSpec, released: set[str]) -> None:
        super().__init__(spec, released)
        for name in self.statistics:
            self.extras.add(name, ())
        data, priors, ising, state, population = self.chain[:5]
        wells, block = arrays.new_wells(data), arrays.new_block(data, priors, ising.pairwise)
        adapted = arrays.new_adapted(data, block, priors)
        latent, room = arrays.new_latent(wells), arrays.new_room(wells, block)
        few = arrays.new_few(self.chain, adapted.doubtful.size)
        own = latent, block, adapted, room, self.chain, few
        self.blocks = Blocks(wells, priors, ising, state, population, *own, self.stream)
        self.adapted = (population.tuner, population.metric, population.gradient_squares, *adapted)
        per_well = (
            40 + 35 * data.overdispersed + 25 * data.additive + 130 * spec.options.well_effect
        )
        self.cost = 8000 * len(state.z) + per_well * latent.z.size * data.counts.shape[1]

    def _fill(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        blocks = self.blocks
        while len(out):
            due = sweeps_to_renewal(int(blocks.adapted.sweeps[0]))
            rows, out = np.split(out, [-(-due // max(thin, 1)) if tuning else len(out)])
            sweep.run(blocks, self.kept_places, self._sums, rows, tuning, thin)
            if tuning and len(rows) * thin >= due:
                renew_masses(blocks.adapted)
                renew_doubtful(blocks.adapted)
                if blocks.priors.covariance.correlated:
                    renew_drags(blocks)
                if blocks.ising.pairwise and blocks.priors.ising_free[0]:
                    renew_centres(blocks)

    def focus(self, times: np.ndarray) -> float:
        """Update the slowest subsets several times in a sweep, so that they keep up."""
        places, repeats = self.packing.places, self.blocks.adapted.repeats
        own = [places[x] for x in ("beta", "tau", "spread", "sigma", "eta") if x in places]
        slowest = times[np.column_stack([*own, np.diag(places["Sigma"])])].max(axis=1)
        common = [times[places[x]] for x in ("gamma", "pi") if x in places and not places[x].ndim]
        aim = max(1.3 * np.median(slowest), 2.0, *common)
        new = np.clip((repeats * slowest / aim + 0.3).astype(np.int64), repeats, _MOST_REPEATS)
        dearer = (new.mean() + _OTHER_MOVES) / (repeats.mean() + _OTHER_MOVES)
        gain = max(slowest.max(), aim) / max((slowest * repeats / new).max(), aim) / dearer
        if gain < _LEAST_GAIN:
            return 1.0
        repeats[:], self.cost = new, self.cost * dearer
        return float(gain)

    def focus_probabilities(self, shortfall: np.ndarray, sweeps: int) -> float:
        """Read the wells of the subjects who lag again more often."""
        if not self.spec.options.well_effect:
            return 1.0
        adapted = self.blocks.adapted
        lag = shortfall.reshape(adapted.doubt.size, -1).max(axis=1)
        missed = np.delete(lag, adapted.doubtful).max(initial=0.0)
        adapted.doubt[:] += (lag > 1.0) * lag * adapted.doubt.max()
        adapted.doubt[:] /= adapted.doubt.max() + 1e-300
        renew_doubtful(adapted)
        return max(missed / _LAG_AT_FIRST, 1.0)


def tuned_engine(spec: ResponderSpec, released: set[str]) -> ResponderEngine:
    """Make the block sampler where it applies, and the general one elsewhere."""
    suited = arrays.suits_blocks(kernel_data(spec))
    return BlockEngine(spec, released) if suited else ResponderEngine(spec, released)
