"""Repeated measures: the speed beside R and NUTS, and the coverage of intervals.

python -m tests.benchmarks.repeated [speed] [nuts] [coverage]

The first part needs Rscript with the packages mmrm and nlme.
"""

import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import ppl_mix
from tests.support import gaps_in_errors

FORMULA = "y ~ base + arm * visit + us(visit | subject)"
GLS_SECONDS = 60
IN_R = f"""
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
d$subject <- factor(d$subject)
suppressMessages(library(mmrm))
cpu <- function(code) sum(system.time(code)[1:2])
cat("mmrm", median(replicate(3, cpu(fit <<- mmrm({FORMULA}, d)))), logLik(fit), "\\n")
setTimeLimit({GLS_SECONDS})
took <- cpu(done <- try(nlme::gls(y ~ base + arm * visit, d,
  nlme::corSymm(form = ~ as.integer(visit) | subject), nlme::varIdent(form = ~ 1 | visit))))
cat("gls", took, if (inherits(done, "try-error")) "was stopped" else logLik(done), "\\n")
"""


def trial(rng, subjects, visits):
    """Three arms, and dropout that depends on the last outcome. Also returns the complete table."""
    subject, visit = np.divmod(np.arange(subjects * visits), visits)
    spreads, lags = np.linspace(2, 6, visits), np.abs(np.subtract.outer(*[range(visits)] * 2))
    matrix = np.outer(spreads, spreads) * (0.3 + 0.7 * 0.7**lags)
    noise = rng.multivariate_normal(np.zeros(visits), matrix, subjects)
    table = pd.DataFrame({"subject": subject, "visit": [f"V{k}" for k in visit]})
    table["arm"], table["base"] = (
        np.array(["a", "b", "c"])[subject % 3],
        rng.normal(size=subjects)[subject],
    )
    table["y"] = table["base"] + (subject % 3) * visit + noise.ravel()
    leaves = rng.random(noise.shape) < (0.25 + 0.5 * (noise > 0)) / visits
    return table[(np.cumsum(leaves, axis=1) - leaves == 0).ravel()], table


def speed():
    data, times = trial(np.random.default_rng(1), 1000, 10)[0], []
    for _ in range(6):
        begun = time.process_time()
        fit = ppl_mix.fit(ppl_mix.MixedModel(FORMULA, data), "reml")
        times.append(time.process_time() - begun)
    print("ppl_mix", round(np.median(times[1:]), 3), round(fit.log_likelihood, 3), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/trial.csv")
        subprocess.run(["Rscript", "-e", IN_R, f"{folder}/trial.csv"], check=True)


def nuts():
    model, fits = ppl_mix.MixedModel(FORMULA, trial(np.random.default_rng(1), 1000, 10)[0]), []
    for method in ("gibbs", "nuts"):
        fits.append(fit := ppl_mix.fit(model, method, seed=1, chains=1, draws=1000, tune=400))
        print(
            method,
            "smallest ESS a second",
            round(fit.info["ess_bulk"] / fit.info["cpu_seconds"], 1),
        )
    gaps = gaps_in_errors(*(each.summary() for each in fits))
    print(f"the largest of {len(gaps)} gaps is {gaps.max():.1f} Monte Carlo errors")


def coverage(trials=2000):
    """Judge the last visit's contrast, and predictions for a subject who is not in the fit."""
    rng, found = np.random.default_rng(2), []
    for _ in range(trials):
        data, whole = trial(rng, 61, 4)
        fit = ppl_mix.fit(ppl_mix.MixedModel(FORMULA, data.query("subject < 60")), "reml")
        contrast = fit.contrasts("arm", reference="a", at={"visit": "V3"}).iloc[0]
        predicted = fit.predict(whole[-1:], interval="prediction").iloc[0]
        truths = (contrast, 3.0), (predicted, whole["y"].iloc[-1])
        found.append([each["lower"] <= truth <= each["upper"] for each, truth in truths])
    print("coverage of a contrast and of a prediction, %:", 100 * np.mean(found, axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    for part in sys.argv[1:] or ["speed", "nuts", "coverage"]:
        {"speed": speed, "nuts": nuts, "coverage": coverage}[part]()
