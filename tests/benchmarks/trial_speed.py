"""The largest trial from its file to its report, and how time and memory grow with the counts.

python -m tests.benchmarks.trial_speed [h56] [growth] [--seeds N]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time

import pandas as pd

import ppl_mix
from tests.support import DATA
from tests.trial.support import quiet_fit

COMMAND = """
import sys
from ppl_mix.cli.main import main
assert main(sys.argv[1:]) == 0
print(open("/proc/self/status").read())
"""


def whole_file(label, table, seed, *more):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/counts.csv", index=False)
        flags = ["fit", path, "--out", f"{folder}/out", *more, "--seed", str(seed), "--cores", "2"]
        begun = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", COMMAND, *flags], capture_output=True, text=True, check=True
        )
        seconds, peak = time.perf_counter() - begun, re.search(r"VmHWM:\s*(\d+)", done.stdout)[1]
        result = ppl_mix.load(f"{folder}/out/fits/fit.nc")
    sweeps = result.datasets["posterior"].sizes["draw"] * result.info["thin"]
    print(
        f"{label}: {seconds:.0f} s, of which {result.info['run_seconds']:.0f} for {sweeps} sweeps "
        f"a chain, {int(peak) // 1000} MB, converged {result.converged}",
        flush=True,
    )


def growth():
    """G001 beside a trial of ten times as many subjects, who are simulated from its fit."""
    g001 = pd.read_csv(DATA / "g001.csv")
    result = quiet_fit(ppl_mix.TrialModel(g001))
    new = result.posterior_predictive(seed=1).posterior_predictive["count"]
    rows = result.counts.iloc[new["row"]]
    larger = pd.concat(
        rows.assign(subject=rows["subject"].astype(str) + f"-{k}", count=counts)
        for k, counts in enumerate(new.to_numpy()[0, :10])
    )
    for label, table in {"G001": g001, "ten times G001": larger}.items():
        whole_file(label, table, 1)
        whole_file(f"{label}, at a fixed length", table, 1, "--draws", "350")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["h56", "growth"])
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    quiet_fit(ppl_mix.TrialModel(ppl_mix.simulate_whole_trial(5, seed=1)), draws=4, tune=0)
    for seed in range(1, given.seeds + 1) if "h56" in given.parts else []:
        whole_file("H56", pd.read_csv(DATA / "h56.csv.gz"), seed)
    if "growth" in given.parts:
        growth()
