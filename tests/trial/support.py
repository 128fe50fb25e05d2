"""Small whole trials, and draws from their priors."""

import functools
import warnings

import numpy as np
import pandas as pd

import ppl_mix
from ppl_mix.trial import drawing, equations
from ppl_mix.trial.graph import latent_dims
from ppl_mix.trial.parameters import PARAMETERS
from tests.geweke import draw_prior

DAY0 = {"visit": "day0"}
THREE = "IFNg", "IL2", "TNFa"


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
    structure, held = spec.structure, spec.held
    values = {name: draw_prior(rng, prior) for name, prior in spec.sampled.items()}
    for name, own in list(values.items()):
        if member := PARAMETERS[name].pooled_in:
            values[member] = values[member] + structure.by_item(own, PARAMETERS[name].dims)
    latent = drawing.draw_continuous(rng, structure, held)
    latent |= drawing.draw_discrete(rng, structure, held, values)
    values |= {name: latent[name] for name in latent_dims(spec)}
    law = equations.count_law(np, structure, held, values, spec.backgrounds[0])
    return values, drawing.negative_binomial(rng, *law)


def held_at(model, **values):
    """Give a model other constants than its first stage found, and keep its backgrounds' guess."""
    held = model.spec.held
    assert model.spec.backgrounds
    new = {name: x + 0.0 * getattr(held, name) for name, x in values.items()}
    vars(model.spec)["held"] = held._replace(**new)
    return model


def poisson_trial(rng, means, subsets=("IFNg", "IL2", "TNF"), total=60_000):
    """A table from expected counts [subject, visit, the control and then Env, subset]."""
    subject, visit, well, subset = np.indices(means.shape).reshape(4, -1)
    columns = {
        "subject": [f"s{k}" for k in subject],
        "visit": np.array(["day0", "day28"])[visit - means.shape[1]],
        "antigen": np.array(["DMSO", "Env"])[well],
        "subset": np.array(subsets)[subset],
        "stimulated": well,
    }
    return pd.DataFrame(columns).assign(count=rng.poisson(means).ravel(), total=total)


def quiet_fit(model, method="gibbs", **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl_mix.FitWarning)
        return ppl_mix.fit(model, method, **{"seed": 1, "progress": False} | settings)


@functools.cache
def simulated_fit():
    """A short fit of the simulated trial, with day 0 declared."""
    model = ppl_mix.TrialModel(ppl_mix.simulate_whole_trial(seed=1), known_negative=DAY0)
    return quiet_fit(model, draws=200, tune=200, chains=2)


def tidy(rows, names="subject antigen subset count total"):
    return ppl_mix.read_counts(pd.DataFrame(rows, columns=names.split()))


def wells(seed, subjects, antigens, added=lambda i: 0, fold=lambda i, antigen: 1, noise=0.1):
    """Rows with about 18 cells of background, which share a well's `noise`."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(subjects):
        background = 18 * rng.lognormal(0, 0.5) * rng.lognormal(0, 0.3, 3)
        for antigen in ("negctrl", *antigens):
            mean = background * rng.lognormal(0, noise) * fold(i, antigen)
            mean += (antigen != "negctrl") * added(i) * rng.lognormal(0, 0.7)
            counts = zip(THREE, rng.poisson(mean), strict=True)
            rows += [(i, antigen, subset, count, 60_000 + i) for subset, count in counts]
    return rows
