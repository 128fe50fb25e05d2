"""The checks of fit: false flags, planted faults, DHARMa's residuals, refitting, and the cost.

python -m tests.benchmarks.diagnosis [right] [faults] [dharma] [refits] [cost]

The third part needs Rscript with the packages lme4 and DHARMa.
"""

import subprocess
import sys
import time
import tracemalloc
import warnings
from collections import Counter

import arviz as az
import numpy as np
import pandas as pd
from scipy.special import logsumexp

import ppl_mix
from ppl_mix.mixed.pointwise import _log_likelihood
from ppl_mix.mixed.stored import data_of
from tests import misfits
from tests.support import data_file

CBPP = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
SLEEP = "Reaction ~ Days + (Days | Subject)"
IN_R = """
suppressMessages({{library(lme4); library(DHARMa)}}); d <- read.csv("{}"); fit <- {}
for (seed in 1:20) cat(residuals(simulateResiduals(fit, n = 500, seed = seed)), "\\n")
"""


def flags(model, seed):
    return misfits.diagnosed(model, seed).table.query("flagged")["check"].tolist()


def right(each=13):
    found = {x: [flags(misfits.right(x, k), k) for k in range(each)] for x in misfits.RIGHT}
    flagged = [(kind, own) for kind, runs in found.items() for own in runs if own]
    print(f"{len(flagged)} of {each * len(found)} right models have a flag: {flagged}", flush=True)


def faults(each=40):
    for fault in misfits.FAULTS:
        found = [flags(misfits.faulty(fault, seed), seed) for seed in range(each)]
        first = Counter(own[0] if own else "nothing" for own in found)
        print(f"{fault}: flagged in {sum(fault in x for x in found)} of {each}; first {first}")


def dharma():
    cases = [("sleepstudy", SLEEP, "gaussian", f"lmer({SLEEP}, d)")]
    cases.append(("cbpp", CBPP, "binomial", f"glmer({CBPP}, d, binomial)"))
    for name, formula, family, call in cases:
        path = data_file(f"{name}.csv")
        model = ppl_mix.MixedModel(formula, pd.read_csv(path), family)
        fit = ppl_mix.fit(model, "reml" if family == "gaussian" else "ml")
        ours = np.array([fit.diagnose(seed=seed).residuals for seed in range(20)])
        said = subprocess.check_output(["Rscript", "-e", IN_R.format(path, call)])
        theirs = np.array(said.split(), float).reshape(ours.shape)
        gaps = np.sqrt(np.mean((ours.mean(axis=0) - theirs.mean(axis=0)) ** 2))
        error = np.sqrt(np.mean(ours.var(axis=0, ddof=1) + theirs.var(axis=0, ddof=1)) / 20)
        print(f"{name}: the means of 20 runs differ by {gaps:.4f}, with an error of {error:.4f}")


def by_refitting(formula, data, family, by):
    """Each group's log predictive density under the fit to the other groups."""
    whole, found = ppl_mix.fit(ppl_mix.MixedModel(formula, data, family), seed=1), []
    for k, group in enumerate(np.unique(data[by])):
        model = ppl_mix.MixedModel(formula, data[data[by] != group], family)
        draws = ppl_mix.fit(model, seed=k, draws=1000).datasets["posterior"]
        logs = _log_likelihood(whole, data_of(whole), draws, by)[0][:, k]
        found.append(logsumexp(logs) - np.log(len(logs)))
    return whole, np.array(found)


def refits():
    for name, formula, family, by in [
        ("sleepstudy", SLEEP, "gaussian", "Subject"),
        ("cbpp", CBPP, "binomial", "herd"),
    ]:
        whole, exact = by_refitting(formula, pd.read_csv(data_file(f"{name}.csv")), family, by)
        loo = az.loo(whole.to_arviz(by), pointwise=True)
        ours, shapes = np.asarray(loo.elpd_i), np.asarray(loo.pareto_k)
        print(
            f"{name}: elpd {ours.sum():.2f} against {exact.sum():.2f} by refitting; the largest "
            f"gap is {abs(ours - exact)[shapes < 0.7].max():.3f} where k < 0.7, in "
            f"{sum(shapes < 0.7)} of {len(shapes)} groups"
        )


def cost():
    formula = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
    teaching = ppl_mix.MixedModel(formula, pd.read_csv(data_file("lme4/insteval.csv.gz")))
    trial = ppl_mix.TrialModel(ppl_mix.read_counts(data_file("h56.csv.gz")))
    for name, model, method in [("InstEval", teaching, "reml"), ("H56", trial, "gibbs")]:
        fit, begun = ppl_mix.fit(model, method, seed=1), time.process_time()
        found = fit.diagnose(seed=1)
        seconds = time.process_time() - begun
        tracemalloc.start()
        fit.diagnose(seed=1)
        print(
            f"{name}: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB\n{found}"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {each.__name__: each for each in (right, faults, dharma, refits, cost)}
    for part in sys.argv[1:] or parts:
        parts[part]()
