"""The coverage of EM's intervals, and its time and memory, for the logit-shift model.

python -m tests.benchmarks.em
"""

import resource
import time
import warnings

import numpy as np

import ppl_mix
from tests.responder.support import simulate
from tests.support import DATA, logit_model

TRUTH = {"beta": [-8.2, -8.8], "tau": [1.0, 0.9], "pi": 0.7}
SIGMA = [[0.63, 0.53], [0.53, 0.69]]


def coverage(method, trials=200):
    truth, covered = np.hstack(list(TRUTH.values())), []
    for seed in range(trials):
        model = logit_model(simulate(120, seed, Sigma=SIGMA, **TRUTH), level="subject")
        rows = (
            ppl_mix.fit(model, method, seed=seed).summary().filter(regex="^(beta|tau|pi)", axis=0)
        )
        covered.append((rows["lower"] <= truth) & (truth <= rows["upper"]))
    return np.mean(covered)


def timed(label, counts, method, **options):
    model = logit_model(counts, **options)
    ppl_mix.fit(model, method, seed=0, max_iterations=1)
    begun = time.process_time()
    result = ppl_mix.fit(model, method, seed=1)
    print(f"{label}, {method}: {time.process_time() - begun:.1f} s, converged {result.converged}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    real = ppl_mix.read_counts(DATA / "g001.csv").query("not subset.str.contains('_or_')")
    for group, rows in real[real["antigen"].isin(["eOD-GT8", "LumSyn"])].groupby(
        ["parent", "antigen"]
    ):
        timed(f"g001 {group}", rows, "mcem")
    for method in ("sem", "mcem"):
        timed("sim_subject", ppl_mix.read_counts(DATA / "sim_subject.csv"), method, level="subject")
    timed("sim_subset", ppl_mix.read_counts(DATA / "sim_subset.csv"), "mcem", coupling="full")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    for method in ("sem", "mcem"):
        print(f"coverage of 95% intervals, {method}: {coverage(method):.1%}")
