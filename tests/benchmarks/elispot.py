"""TrialModel's calls in simulated ELISpot trials, beside the fold rule and a t-test.

python -m tests.benchmarks.elispot [--trials N]

Each peer gets the threshold, chosen with the truth in hand, that gives it the most true calls at no
more than the model's realised FDR.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import ppl_mix
from tests.benchmarks.generators import elispot

KEYS = ["subject", "antigen"]


def scores(seed, **settings):
    counts = ppl_mix.read_counts(elispot(seed), upper_limit=500)
    result = ppl_mix.fit(ppl_mix.TrialModel(counts), seed=1, progress=False, **settings)
    wells = counts.pivot(index=KEYS, columns=["stimulated", "well"], values="count")
    stimulated, control = wells[1].to_numpy(float), wells[0].to_numpy(float)
    fold = (stimulated.mean(axis=1) + 0.5) / (control.mean(axis=1) + 0.5)
    net = stimulated.mean(axis=1) - control.mean(axis=1)
    test = stats.ttest_ind(stimulated, control, axis=1, alternative="greater")
    table = pd.DataFrame({"t-test": -np.nan_to_num(test.pvalue, nan=1.0)}, wells.index)
    table["fold"], table["fold, with a net of 10"] = fold, fold * (net >= 10)
    table["truth"] = counts.query("stimulated == 1").groupby(KEYS)["truth"].max()
    table["model"] = result.responders().set_index(KEYS)["responder"]
    return table.assign(trial=seed, converged=result.converged)


def most_true_calls(score, truth, fdr):
    tally = truth.groupby(-score).agg(["sum", "size"]).cumsum()
    return tally["sum"][1 - tally["sum"] / tally["size"] <= fdr].max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--trials", type=int, default=40)
    warnings.simplefilter("ignore")
    table = pd.concat(map(scores, range(70_000, 70_000 + parser.parse_args().trials)))
    called = table[table["model"]]
    rates = 100 * (1 - called.groupby("trial")["truth"].mean())
    print(f"realised FDR {rates.mean():.1f}% (standard error {rates.sem():.1f})")
    print(f"converged: {table.groupby('trial')['converged'].all().mean():.0%}")
    print(f"true calls of {table['truth'].sum()}: the model {called['truth'].sum()}")
    for name in ("fold", "fold, with a net of 10", "t-test"):
        print(f"  {name}: {most_true_calls(table[name], table['truth'], rates.mean() / 100)}")
