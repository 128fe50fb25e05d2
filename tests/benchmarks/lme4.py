"""Mixed models beside lme4, statsmodels and Bambi, against NUTS, and at scale.

python -m tests.benchmarks.lme4 [peers] [nuts] [scale]

The peers need R with lme4, and the extra ``benchmarks``. Everything runs on one core.
"""

import functools
import json
import logging
import os
import re
import resource
import subprocess
import sys
import time
import warnings
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

import ppl_mix
from ppl_mix.inference.methods import choose
from ppl_mix.inference.nuts import sample_nuts
from ppl_mix.inference.sampling import Settings
from tests.support import DATA, gaps_in_errors

PATIENCE = 60  # seconds for a Python peer, with its start-up
R_PROGRAM = """
suppressMessages(library(lme4))
a <- commandArgs(TRUE); d <- read.csv(a[1], stringsAsFactors = TRUE); f <- as.formula(a[2])
for (g in unlist(lapply(findbars(f), function(bar) all.vars(bar[[3]])))) d[[g]] <- factor(d[[g]])
d$w <- if (a[5] == "none") 1 else d[[a[5]]]
run <- function() summary(switch(a[3],
  gaussian = lmer(f, d, weights = w, REML = a[4] == "reml"),
  negative_binomial = glmer.nb(f, d), glmer(f, d, family = a[3])))
time <- function() {
  begun <- Sys.time(); suppressWarnings(run()); as.numeric(Sys.time() - begun, units = "secs")
}
first <- time()
cat(if (first > 5) first else median(replicate(if (first > 1) 2 else 15, time())))
"""


def warm_seconds(run, times=15):
    """The median time of some runs after a first one, and fewer of them if they are slow."""
    run()
    found = []
    while len(found) < times and sum(found) < 2:
        begun = time.perf_counter()
        run()
        found.append(time.perf_counter() - begun)
    return np.median(found)


def ours(case, data):
    model = ppl_mix.MixedModel(case["formula"], data, case["family"], weights=case.get("weights"))
    return ppl_mix.fit(model, case["method"], cores=1).summary()


def lme4(case):
    words = [DATA / "lme4" / case["file"], case["formula"], case["family"], case["method"]]
    command = ["Rscript", "-e", R_PROGRAM, *words, case.get("weights", "none")]
    one = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return float(subprocess.run(command, env=one, capture_output=True, check=True).stdout)


def plain_terms(case, data):
    """The model with its fixed terms and groups as columns, in which every peer can state it."""
    arrays = ppl_mix.MixedModel(case["formula"], data, case["family"]).spec.data
    table = pd.DataFrame(arrays.x[:, 1:]).add_prefix("x")
    fixed, table["y"], slopes = " + ".join(["1", *table]), arrays.observed.y, {}
    for k, block in enumerate(arrays.blocks):
        table[f"g{k}"], table[f"z{k}"] = block.group.astype(str), block.z[:, -1]
        slopes[f"g{k}"] = "1" + f" + z{k}" * (len(block.effects) > 1)
    return table, f"y ~ {fixed}", slopes


def statsmodels(case, data):
    from statsmodels.formula.api import mixedlm

    table, fixed, slopes = plain_terms(case, data)
    if len(slopes) == 1:
        random = {"groups": "g0", "re_formula": slopes["g0"]}
    else:
        components = {name: f"0 + C({name})" for name in slopes}
        random = {"groups": np.zeros(len(table)), "vc_formula": components}
    reml = case["method"] == "reml"
    return warm_seconds(lambda: mixedlm(fixed, table, **random).fit(reml=reml).summary())


def bambi(case, data):
    """The time of sampling alone, as nutpie measures it, which leaves out Bambi's compiling."""
    import bambi as bmb

    logging.disable()
    table, fixed, slopes = plain_terms(case, data)
    formula = " + ".join([fixed, *(f"({z} | {g})" for g, z in slopes.items())])
    family = {"binomial": "bernoulli"}.get(case["family"], case["family"].replace("_", ""))
    table["y"] = table["y"].astype(float if family == "gaussian" else int)
    settings = {"chains": 4, "cores": 1, "progressbar": False, "random_seed": 1}
    trace = bmb.Model(formula, table, family=family).fit(inference_method="nutpie", **settings)
    return trace.posterior.attrs["sampling_time"]


def _quietly(peer, case, data):
    resource.setrlimit(resource.RLIMIT_AS, (12 * 2**30,) * 2)
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        return peer(case, data)


def in_a_process(peer, case, data):
    if "weights" in case or (peer is statsmodels and case["family"] != "gaussian"):
        return "not offered"
    with get_context("spawn").Pool(1) as pool:
        job = pool.apply_async(_quietly, (peer, case, data))
        job.wait(PATIENCE)
        try:
            return f"{job.get(0):.3g}" if job.ready() else f"over {PATIENCE}"
        except MemoryError:
            return "over 12 GB"


def peers(with_python=True):
    print("| data | random terms | ours | lme4 | ratio | statsmodels | Bambi with nutpie |")
    for case in json.loads((DATA / "lme4" / "reference.json").read_text()):
        data = pd.read_csv(DATA / "lme4" / case["file"])
        own, theirs = warm_seconds(lambda case=case, data=data: ours(case, data)), lme4(case)
        others = [in_a_process(x, case, data) for x in (statsmodels, bambi) if with_python]
        random = " + ".join(re.findall(r"\([^()]*\|[^()]*\)", case["formula"]))
        cells = [case["file"].split(".")[0], random, f"{own:.3g}", f"{theirs:.3g}"]
        print("|", " | ".join([*cells, f"{theirs / own:.1f}", *others]), "|", flush=True)


def crossed(rows, levels, rng):
    table = pd.DataFrame({k: rng.integers(n, size=rows) for k, n in zip("ab", levels, strict=True)})
    table["x"] = rng.normal(size=rows)
    level = 0.5 + 0.3 * table["x"] + rng.normal(0, 0.6, levels[0])[table["a"]]
    level += rng.normal(0, 0.4, levels[1])[table["b"]]
    return table.assign(y=rng.normal(level), count=rng.poisson(np.exp(level)))


def nuts():
    import nutpie

    nutpie.compile_pymc_model = functools.cache(nutpie.compile_pymc_model)
    table = crossed(4000, (200, 50), np.random.default_rng(1))
    penicillin = pd.read_csv(DATA / "lme4" / "penicillin.csv.gz")
    for formula, data, family in [
        ("y ~ x + (1 | a) + (1 | b)", table, "gaussian"),
        ("count ~ x + (1 | a) + (1 | b)", table, "poisson"),
        ("diameter ~ (1 | plate) + (1 | sample)", penicillin, "gaussian"),
    ]:
        model, rates, gaps = ppl_mix.MixedModel(formula, data, family), {}, []
        for centred in (True, False):
            summed = choose(model, "nuts", {"centred": centred})()
            for seed in range(3):
                with threadpool_limits(1):
                    settings = Settings(seed, 1000, 500, 4, 1, False)
                    theirs = sample_nuts(summed, settings, keep_latent=False, target_accept=None)
                own = ppl_mix.fit(model, seed=seed, cores=1, draws=1000)
                for name, fit in [("gibbs", own), (centred, theirs)]:
                    rate = fit.summary()["ess_bulk"].min() / fit.info["cpu_seconds"]
                    rates.setdefault(name, []).append(rate)
                gaps.append(gaps_in_errors(own.summary(), theirs.summary()).max())
        own, best = np.median(rates.pop("gibbs")), max(map(np.median, rates.values()))
        print(f"{formula}: {own:.0f} and {best:.0f} a second, {own / best:.0f} times", end="; ")
        print(f"the estimates differ by up to {max(gaps):.1f} Monte Carlo errors", flush=True)


def scale():
    rng = np.random.default_rng(1)
    binary = pd.DataFrame({"g": np.repeat(np.arange(50_000), 5), "x": rng.normal(size=250_000)})
    binary["y"] = rng.binomial(1, expit(binary["x"] + rng.normal(size=50_000)[binary["g"]]))
    for formula, data, family, method in [
        ("y ~ x + (1 | g)", binary, "binomial", "ml"),
        ("y ~ x + (1 | a) + (1 | b)", crossed(10**6, (10**5, 1000), rng), "gaussian", "reml"),
    ]:
        case = {"formula": formula, "family": family, "method": method}
        seconds = warm_seconds(lambda case=case, data=data: ours(case, data), 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{formula}, {len(data)} rows, {method}: {seconds:.1f} s, peak {peak:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    parts = {"scale": scale, "peers": peers, "lme4-only": lambda: peers(False), "nuts": nuts}
    for part in sys.argv[1:] or ["scale", "peers", "nuts"]:
        parts[part]()
