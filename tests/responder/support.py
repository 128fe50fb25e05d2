"""Simulated trials and fits that several files of tests share."""

import functools

import numpy as np
import pandas as pd

import ppl_mix
from ppl_mix.responder.coding import code_counts
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.responder.simulation import draw_counts, draw_latent
from tests.quadrature import maximum, responder_likelihood
from tests.support import (
    logit_model,
)


def simulate(subjects, seed, total=30_000, **parameters):
    """A trial from the logit-shift model with the parameters given."""
    rng, subsets = np.random.default_rng(seed), len(parameters["beta"])
    subject, subset, stimulated = np.indices((subjects, subsets, 2)).reshape(3, -1)
    table = pd.DataFrame({"subject": subject, "subset": subset, "stimulated": stimulated})
    table = table.assign(count=0, total=total)
    values = {name: np.asarray(value, float) for name, value in parameters.items()}
    values |= {name: values[name][:, None] for name in ("beta", "tau")}
    values |= draw_latent(rng, (subjects, subsets), values)
    count = draw_counts(rng, code_counts(table, "1", "stimulated", True), values)
    return table.assign(count=count, truth=values["z"][subject, subset])


@functools.cache
def small_case(subsets, level):
    mixing = {"pi": 0.6} if level == "subject" else {"eta": [-0.3, -0.6], "gamma": [1.0]}
    sigma = np.array([[0.6, 0.3], [0.3, 0.7]])[:subsets, :subsets]
    counts = simulate(
        150, 1, beta=[-8, -8.6][:subsets], tau=[1, 1.1][:subsets], Sigma=sigma, **mixing
    )
    model = logit_model(counts, level=level)
    rough = ppl_mix.fit(model, seed=1, draws=300).summary()
    likelihood = responder_likelihood(counts, ResponderEngine(model.spec, set()).packing.unflatten)
    return model, maximum(likelihood, rough["estimate"].to_numpy(), rough["se"].to_numpy())


@functools.cache
def fitted():
    counts = ppl_mix.simulate_trial(80, subsets=3, vaccinees=0.7, seed=1)
    counts["subset"] = counts["subset"].map({"CD154": "A+B+", "IFNg": "A+B-", "IL2": "A-B+"})
    return counts, ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
