"""Small whole trials, and draws from their priors."""

import functools
import warnings

import numpy as np
import pandas as pd

import ppl_mix
from ppl_mix.trial.graph import derived, latent_dims
from ppl_mix.trial.simulation import draw_counts, draw_latent
from tests.geweke import draw_prior

DAY0 = {"visit": "day0"}


def small_trial(subjects=6, antigens=2, parents=2, subsets=2, visits=2, ragged=False, seed=0):
    """One control a sample. If `ragged`, also replicates and missing wells and subsets."""
    rng = np.random.default_rng(seed)
    levels = {
        "subject": [f"s{i}" for i in range(subjects)],
        "visit": ["day0", "day28", "day56"][:visits],
        "antigen": [*"ABC"[:antigens], "negctrl"],
        "parent": ["CD4", "CD8"][:parents],
        "subset": [f"c{k}" for k in range(subsets)],
    }
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    if ragged:
        again = table[(table["subject"] < "s2") & (table["antigen"] != "B")]
        lost = (table["subject"] == "s3") & (table["antigen"] == "A") & (table["visit"] != "day0")
        table = pd.concat([table[~lost][:-1].assign(well=1), again.assign(well=2)])
    table["stimulated"] = (table["antigen"] != "negctrl").astype(int)
    table["total"] = np.exp(rng.uniform(6.5, 9.0, len(table))).astype(int)
    share = 0.004 * rng.gamma(6.0, 1 / 6, len(table))
    share *= 1 + 2 * table["stimulated"] * (rng.random(len(table)) < 0.4)
    return table.assign(count=rng.binomial(table["total"], share)).reset_index(drop=True)


def draw_unknowns(rng, spec):
    """Values of all the graph's free variables from the prior, and counts given them."""
    values = {prior.name: draw_prior(rng, prior) for prior in spec.priors.values()}
    latent = draw_latent(rng, spec.structure, values)
    values |= {name: latent[name] for name in latent_dims(spec)}
    return values, draw_counts(rng, spec.structure, values | derived(values))


def quiet_fit(model, method="gibbs", **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl_mix.FitWarning)
        return ppl_mix.fit(model, method, **{"seed": 1, "progress": False} | settings)


@functools.cache
def simulated_fit():
    """A short fit of the simulated trial, with day 0 declared."""
    model = ppl_mix.TrialModel(ppl_mix.simulate_whole_trial(seed=1), known_negative=DAY0)
    return quiet_fit(model, draws=200, tune=200, chains=2)
