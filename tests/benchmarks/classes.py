"""Latent classes: the speed beside flexmix, the growth of time, and the coverage of intervals.

python -m tests.benchmarks.classes [speed] [growth] [coverage] [maxima]

The first part needs Rscript with the package flexmix.
"""

import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import ppl_mix
from tests.classes.support import AGE_EFFECT, SLOPES, growth, study
from tests.classes.test_maximum import REFERENCES
from tests.support import data_file

STARTS = {"npreg": 20, "betablocker": 20, "data_hlme": 2, "1,000 subjects": 2}
IN_FLEXMIX = {
    "npreg": "yn ~ x + I(x^2), k = 2",
    "betablocker": """cbind(Deaths, Total - Deaths) ~ 1 | Center, k = 3,
        model = FLXMRglmfix(family = "binomial", fixed = ~ Treatment)""",
    # flexmix's mixed models have no shared coefficients, so here both programs do without.
    "data_hlme": """Y ~ Time * X1 | ID, k = 2, concomitant = FLXPmultinom(~ X2 + X3),
        model = FLXMRlmm(random = ~ Time, varFix = c(Random = TRUE, Residual = TRUE))""",
    "1,000 subjects": """y ~ time | subject, k = 2,
        model = FLXMRlmm(random = ~ time, varFix = c(Random = TRUE, Residual = TRUE))""",
}
IN_R = """
suppressMessages(library(flexmix)); d <- read.csv(commandArgs(TRUE)[1]); set.seed(1)
took <- system.time(fit <- stepFlexmix({}, data = d, nrep = {}, verbose = FALSE))
cat(sum(took[1:2]), logLik(fit))
"""


def timed(formula, data, options, **settings):
    begun = time.process_time()
    fit = ppl_mix.fit(ppl_mix.MixedModel(formula, data, **options), "ml", **settings)
    return time.process_time() - begun, fit


def speed():
    cases = {x: (*REFERENCES[x], pd.read_csv(data_file(f"latent/{x}.csv"))) for x in REFERENCES}
    cases["data_hlme"][1].pop("by_class")
    simulated = study(1000, slope_sd=0.2)
    cases["1,000 subjects"] = "y ~ time + (time | subject)", {"classes": 2}, simulated
    for name, (formula, options, data) in cases.items():
        runs = [timed(formula, data, options, starts=STARTS[name], seed=seed) for seed in range(6)]
        ours, fit = np.median([seconds for seconds, _ in runs[1:]]), runs[-1][1]
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(f"{folder}/data.csv")
            code = IN_R.format(IN_FLEXMIX[name], STARTS[name])
            said = subprocess.check_output(["Rscript", "-e", code, f"{folder}/data.csv"])
        theirs, height = map(float, said.split())
        print(
            f"{name}: {ours:.3f} s against {theirs:.2f}, ratio {theirs / ours:.1f}; "
            f"log-likelihood {fit.log_likelihood:.2f} against {height:.2f}",
            flush=True,
        )


def growth_of_time():
    options = {"classes": 2, "membership": "~ age"}
    for subjects in (100, 1000, 10_000, 100_000):
        data = study(subjects, slope_sd=0.2)
        seconds, fit = timed("y ~ time + (time | subject)", data, options, starts=8, seed=1)
        print(f"{subjects} subjects: {seconds:.2f} s, converged {fit.converged}", flush=True)


def coverage(studies=500):
    truth = pd.Series([*SLOPES, AGE_EFFECT], ["tau[0, time]", "tau[1, time]", "alpha[1, age]"])
    for family in ("gaussian", "binomial"):
        covered = []
        for seed in range(studies):
            fit = ppl_mix.fit(growth(study(150, seed), family), "ml", seed=seed, starts=4)
            table = fit.summary().loc[truth.index]
            covered.append((table["lower"] < truth) & (truth < table["upper"]))
        print(family, (100 * pd.DataFrame(covered).mean()).round(1).to_dict(), flush=True)


def maxima(studies=40):
    """How often the default search reaches the best of a far longer one, where classes overlap."""
    reached = []
    for seed in range(studies):
        rng, count = np.random.default_rng(seed), 3 + seed % 2
        data = study(120, seed)
        lines = rng.normal(0, [1.0, 0.4], (count, 2))[rng.integers(count, size=120)]
        lines = (lines + rng.normal(0, [0.4, 0.1], lines.shape))[data["subject"]]
        data["y"] = rng.normal(lines[:, 0] + lines[:, 1] * data["time"], 0.6)
        model = growth(data, classes=count, membership=None, variance_by_class=seed % 4 > 1)
        usual, long = (ppl_mix.fit(model, "ml", seed=seed, starts=x) for x in (None, 300))
        reached.append(long.log_likelihood - usual.log_likelihood)
    print(f"{np.sum(np.array(reached) < 0.01)} of {studies}; the worst gap is {max(reached):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    parts = {"speed": speed, "growth": growth_of_time, "coverage": coverage, "maxima": maxima}
    for part in sys.argv[1:] or parts:
        parts[part]()
