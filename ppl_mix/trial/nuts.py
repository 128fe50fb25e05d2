"""A trial model in the form that suits NUTS, with its indicators and classes summed out."""

from functools import partial

import numpy as np

from ppl_mix.steps.engine import Values
from ppl_mix.steps.summed import INFORMED, Summed
from ppl_mix.trial.graph import build_summed_graph
from ppl_mix.trial.sampler import TrialEngine
from ppl_mix.trial.spec import TrialSpec

# Sweeps of the known negatives' copies: before the first draw, and to follow each later one.
_SETTLING, _FOLLOWING = 100, 3


class _TrialReplay(TrialEngine):
    """Recovers the probabilities of response from a draw of all else."""

    settled = False

    def observe(self, rng: np.random.Generator) -> np.ndarray:
        if not self.settled:
            self.run(_SETTLING, 0, True)
            self.settled = True
        self.run(_FOLLOWING, 0, False)
        return self.run(1, 0, False)[0]


def summed_trial(spec: TrialSpec, *, centred: bool | None = None) -> Summed:
    """Make the graph for NUTS. `centred` says whether the backgrounds are its own variables."""
    if centred is None:
        cells = spec.structure.coded.pooled("count")[:, -1] * (1 + spec.structure.coded.shape[1])
        centred = bool(0.25 * np.median(cells) > INFORMED)
    held = spec.held

    def enter(values: Values) -> Values:
        shared = values["factors"] @ held.loadings if "factors" in values else 0.0
        return values | {"u_whitened": (values["u"] - held.beta - shared) / held.psi}

    graph = build_summed_graph(spec, centred)
    return Summed(graph, partial(_TrialReplay, spec, set()), enter, target_accept=0.9)
