"""Correlates of risk and power, against simulated studies that are fitted one by one.

python -m tests.benchmarks.after_the_calls [correlates] [power] [time]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import ppl_mix
from tests.study.planned import case_control, two_arms
from tests.support import data_file

DESIGN = {"outcome": "infected", "adjust": "sex", "weights": "weight", "sampling_strata": "stratum"}
RATES = 0.3, 0.7
DESIGNS = [
    (20, 5000, 1),
    (20, 50_000, 1),
    (40, 5000, 1),
    (40, 5000, 2),
    (30, 15_000, 2),
    (70, 2000, 1),
]


def short_fit(counts, seed):
    options = {"draws": 60, "tune": 80, "chains": 1, "progress": False}
    return ppl_mix.fit(ppl_mix.TrialModel(counts), seed=seed, **options)


def correlates(studies=200):
    for of, effect in [("magnitude", -0.7), ("response", -1.2), ("magnitude", 0.0)]:
        rows = []
        for seed in range(studies):
            counts, outcomes = case_control(seed, of, effect)
            for rule, source in {"model": short_fit(counts, seed), "fold": counts}.items():
                table = ppl_mix.analyse(source, rule=rule).correlates(outcomes, **DESIGN)
                rows.append({"rule": rule, **table[table["marker"] == of].iloc[0]})
        found = pd.DataFrame(rows)
        found["bias"] = found["estimate"] - effect
        found["covers"] = (found["lower"] < np.exp(effect)) & (np.exp(effect) < found["upper"])
        found["rejects"], found["given"] = found["p_value"] < 0.05, found["estimate"].notna()
        means = found.groupby("rule")[["bias", "covers", "rejects", "given"]].mean().round(3)
        print(f"{of}, with a log ratio of {effect}\n{means}", flush=True)


def power(trials=500):
    pilot = ppl_mix.fit(ppl_mix.TrialModel(two_arms(0, 100, (0.6, 0.6), 50_000, 2)), seed=1)
    for subjects, cells, replicates in DESIGNS:
        said = ppl_mix.power(pilot, subjects, RATES, cells=cells, replicates=replicates, seed=1)
        fits = (
            short_fit(two_arms(k + 1, subjects, RATES, cells, replicates), k) for k in range(trials)
        )
        p_values = [ppl_mix.analyse(fit, arm="arm").between_arms["p_value"][0] for fit in fits]
        figures = said.loc[0, ["power", "lower", "upper"]].round(3).tolist()
        print(subjects, cells, replicates, figures, np.mean(np.less(p_values, 0.05)), flush=True)


def times():
    short_fit(two_arms(0, 20, RATES, 5000, 1), 1)  # so that nothing is left to compile
    model = ppl_mix.TrialModel(ppl_mix.read_counts(data_file("rv144.csv")))
    begun = time.process_time()
    fit = ppl_mix.fit(model, seed=1)
    fitted = time.process_time()
    designs = {"cells": [10_000, 50_000], "replicates": [1, 2], "parent": "CD4"}
    ppl_mix.power(fit, [20, 40, 60, 80, 100], RATES, **designs, seed=1)
    print(f"the fit {fitted - begun:.1f} s, twenty designs {time.process_time() - fitted:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    parts = {"correlates": correlates, "power": power, "time": times}
    for part in sys.argv[1:] or parts:
        parts[part]()
