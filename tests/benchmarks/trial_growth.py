"""The CPU time of plain simulated trials of 400 subjects, over that of 40.

python -m tests.benchmarks.trial_growth [SEEDS]
"""

import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd

import ppl_mix

# The SDs of a response's log size: the part that its subsets share, and the rest.
SIZES = {"little": (0.0, 0.3), "much": (0.0, 1.0), "much, together": (1.0, 0.1)}


def plain_trial(seed, subjects, antigens, sizes, subsets=2):
    """Half respond to each antigen, with about ten times the background, in every subset."""
    rng, shape = np.random.default_rng(seed), (subjects, antigens + 1, subsets)
    subject, well, subset = np.indices(shape)
    truth = (well > 0) & ((subject + well) % 2 == 0)
    size = rng.lognormal(0, sizes[0], (*shape[:2], 1)) * rng.lognormal(0, sizes[1], shape)
    columns = {"subject": subject, "antigen": well, "subset": subset, "stimulated": 1 * (well > 0)}
    columns |= {"count": rng.poisson(20 + 200 * truth * size), "total": 60_000 + subject}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()})


def timed(counts, seed, **options):
    begun = time.process_time()
    result = ppl_mix.fit(ppl_mix.TrialModel(counts, **options), seed=seed, cores=1, progress=False)
    return time.process_time() - begun, result


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    timed(plain_trial(0, 10, 1, SIZES["much"]), 0)
    seeds = range(1, 1 + (int(sys.argv[1]) if sys.argv[1:] else 5))
    for antigens, name in itertools.product((1, 3), SIZES):
        runs = [
            [timed(plain_trial(seed, n, antigens, SIZES[name]), seed) for n in (40, 400)]
            for seed in seeds
        ]
        seconds = np.array([[each[0] for each in pair] for pair in runs])
        converged = sum(each[1].converged for pair in runs for each in pair)
        print(
            f"{antigens} antigens, sizes differ {name}: {seconds.mean(axis=0).round(1)} s, ratios "
            f"{(seconds[:, 1] / seconds[:, 0]).round(1)}, {converged} of {seconds.size} converged",
            flush=True,
        )
