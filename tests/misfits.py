"""Simulated data for the checks of fit: right models, and models with one planted fault."""

import numpy as np
import pandas as pd
from scipy.special import expit

import ppl_mix
from ppl_mix import MixedModel
from tests.classes.support import OUTCOMES, growth, study


def grouped(rng, groups=40, size=6):
    """A table with a covariate and a factor, and its linear predictor."""
    g = np.repeat(np.arange(groups), size)
    table = pd.DataFrame(
        {"g": g, "x": rng.normal(size=g.size), "kind": rng.choice(["a", "b"], g.size)}
    )
    return table, 0.4 * table["x"] + 0.3 * (table["kind"] == "b") + rng.normal(0, 0.5, groups)[g]


def _model(table, y, family="gaussian", effects="(1 | g)"):
    return MixedModel(f"y ~ x + kind + {effects}", table.assign(y=y), family)


def plates(seed, high=1.0):
    """A trial on six plates, of which the third has stimulated wells that are too high."""
    rng, counts = (
        np.random.default_rng(seed),
        ppl_mix.simulate_whole_trial(48, subsets=2, seed=seed),
    )
    counts["plate"] = (rng.permutation(48) % 6 + 1)[pd.factorize(counts["subject"])[0]]
    controls = counts[counts["antigen"].str.startswith("negctrl")]
    sums = controls.groupby(keys := ["subject", "visit", "parent", "subset"])[
        ["count", "total"]
    ].sum()
    background = counts.join((sums["count"] / sums["total"]).rename("share"), on=keys)["share"]
    raised = (counts["plate"] == 3) & ~counts.index.isin(controls.index)
    counts["count"] += rng.poisson((high - 1.0) * raised * background * counts["total"])
    return ppl_mix.TrialModel(counts, known_negative={"visit": "day0"} if seed % 2 else None)


def faulty(fault, seed):
    """Return a model with this fault. Its name is that of the check which should come first."""
    rng = np.random.default_rng(seed)
    table, level = grouped(rng)
    if fault == "dispersion":
        return _model(table, rng.poisson(rng.gamma(3.0, np.exp(1.3 + level) / 3.0)), "poisson")
    if fault == "zeros":
        return _model(table, rng.poisson(np.exp(1.3 + level)) * (rng.random(240) > 0.2), "poisson")
    if fault == "curve":
        return _model(table, rng.normal(level + 0.3 * table["x"] ** 2))
    if fault == "spread":
        return _model(table, rng.normal(level, np.where(table["kind"] == "b", 2.0, 1.0)))
    if fault == "slope":
        return _model(table, rng.normal(level + rng.normal(0, 0.7, 40)[table["g"]] * table["x"]))
    if fault == "group":
        return _model(table, rng.normal(level + 4.0 * (table["g"] == 7)))
    if fault == "classes":
        data = study(120, seed)
        return growth(
            data.assign(y=data["y"] + 0.7 * (data["subject"] < 30) * data["time"] * data["truth"])
        )
    return plates(seed, 2.0)


FAULTS = ["dispersion", "zeros", "curve", "spread", "slope", "group", "classes", "plate"]
RIGHT = [*OUTCOMES, "binary", "crossed", "slopes", "no groups", "repeated", "classes", "mixture"]
RIGHT += ["sparse counts", "trial", "one antigen"]


def right(kind, seed):
    """Return a model of the data's own law, in sizes that vary with the seed."""
    rng = np.random.default_rng(seed)
    table, level = grouped(rng, rng.choice([10, 40, 150]), rng.choice([3, 6, 15]))
    if kind in OUTCOMES:
        return growth(study(80, seed).query("truth == 1"), kind, classes=None, membership=None)
    if kind == "binary":
        return _model(table, rng.binomial(1, expit(level)), "binomial")
    if kind == "sparse counts":
        return _model(table, rng.poisson(np.exp(2.0 * level - 1.5)), "poisson")
    if kind == "crossed":
        table["h"] = rng.integers(8, size=len(table))
        mean = np.exp(1.0 + level + rng.normal(0, 0.4, 8)[table["h"]])
        return _model(table, rng.poisson(mean), "poisson", "(1 | g) + (1 | h)")
    if kind == "slopes":
        level += rng.normal(0, 0.5, 150)[table["g"]] * table["x"]
        return _model(table, rng.normal(level), effects="(x | g)")
    if kind == "no groups":
        return MixedModel("y ~ x + kind", table.assign(y=rng.normal(table["x"])))
    if kind == "repeated":
        table, level = grouped(rng, 60, 4)
        table["visit"] = [f"V{k}" for k in range(4)] * 60
        return _model(table, rng.normal(level, [1.0, 1.5, 2.0, 2.5] * 60), effects="us(visit | g)")
    if kind == "classes":
        return growth(study(100, seed), ["gaussian", "binomial"][seed % 2])
    if kind == "mixture":
        return ppl_mix.FiniteMixture(rng.normal(4.0 * (rng.random(200) < 0.4)), components=2)
    if kind == "trial":
        return plates(seed)
    return ppl_mix.ResponderModel(ppl_mix.simulate_trial(60, subsets=3, seed=seed))


def diagnosed(model, seed):
    if isinstance(model, ppl_mix.TrialModel | ppl_mix.ResponderModel):
        fit = ppl_mix.fit(model, seed=seed, draws=200, tune=150, chains=1, progress=False)
    else:
        fit = ppl_mix.fit(model, "ml" if isinstance(model, MixedModel) else "em", seed=seed)
    return fit.diagnose(seed=seed)
