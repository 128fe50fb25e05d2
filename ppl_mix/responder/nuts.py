"""A responder model in the form that suits NUTS, with the indicators z summed out."""

from functools import partial

import numpy as np
from scipy.special import expit, softmax

from ppl_mix.distributions import ising
from ppl_mix.distributions.covariance import whitened
from ppl_mix.responder.em.draws import pair_likelihoods
from ppl_mix.responder.graph import build_summed_graph
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.responder.spec import ResponderSpec
from ppl_mix.responder.start import starting_values
from ppl_mix.steps.engine import Values
from ppl_mix.steps.summed import INFORMED, Summed


class _ResponderReplay(ResponderEngine):
    """Recovers z from a draw of all else."""

    def load(self, values: Values) -> None:
        super().load({"z": np.zeros(())} | values)

    def observe(self, rng: np.random.Generator) -> np.ndarray:
        state, views, work = self.chain.state, self.views(), self.chain.work
        gain = np.subtract(*(pair_likelihoods(self, state.nu[None], z)[0, 0] for z in (1, 0)))
        subsets, uniform = len(gain), rng.random(gain.shape)
        if "eta" in views and subsets > ising.ENUMERATION_LIMIT:
            work.probability[:] = expit(gain + views["eta"][:, None])
            state.z[:], none = uniform < work.probability, (1.0 - work.probability).prod(axis=0)
        else:
            states = (
                ising.all_states(subsets)
                if "eta" in views
                else np.outer([0.0, 1.0], np.ones(subsets))
            )
            prior = ising.energy(states, views.get("eta", 0.0), views.get("gamma"), subsets)
            if "pi" in views:
                prior[1:] += views["pi"] - np.logaddexp.reduce(prior[1:])
            posterior = softmax(prior[:, None] + states @ gain, axis=0)
            work.probability[:], none = states.T @ posterior, posterior[0]
            state.z[:] = states[(posterior[:-1].cumsum(axis=0) < uniform[0]).sum(axis=0)].T
        self.add_to_averages(1.0 - none)
        return self.publish(np.r_[state.theta[self.kept_places], np.nan][None])[0]


def summed_responder(spec: ResponderSpec, *, centred: bool | None = None) -> Summed:
    """A responder model with z summed out."""
    start, sizes = starting_values(spec), centred
    if centred is None:
        information = spec.coded.sum_by_pair(spec.coded.count)
        if spec.options.overdispersion:
            information = information / (1.0 + information / 32.0)
        information = information.sum(axis=1, keepdims=True) if spec.shared else information
        variances = np.diag(spec.covariance.matrix(start))
        centred = bool(np.median(information * variances) > INFORMED)
        sizes = bool(start["z"].mean() > 0.3)

    def enter(values: Values) -> Values:
        nu = values["u"] - spec.mean_baseline(values["beta"])
        values = values | whitened("u", nu, spec.covariance.matrix(values))
        if spec.options.additive:
            size = values["size"] - spec.mean_size(values["tau"])
            values |= whitened("size", size, np.diag(values["spread"] ** 2))
        return values

    graph = build_summed_graph(spec, centred, bool(sizes))
    # The many effects make their U-turn long before the parameters have moved, so go on past it.
    accept = 0.8 if spec.options.additive or spec.options.overdispersion else 0.65
    return Summed(
        graph, partial(_ResponderReplay, spec, set()), enter, target_accept=accept, least_depth=5
    )
