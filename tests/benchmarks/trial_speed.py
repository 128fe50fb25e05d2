"""A whole trial from its file to its report, and how the time of a sweep grows with the wells.

python -m tests.benchmarks.trial_speed [g001] [h56] [wells]
"""

import re
import subprocess
import sys
import tempfile
import time

import pandas as pd

import ppl_mix
from tests.support import DATA
from tests.trial.support import DAY0, quiet_fit

COMMAND = """
import sys
from ppl_mix.cli.main import main
assert main(sys.argv[1:]) == 0
print(open("/proc/self/status").read())
"""


def whole_file(label, table, *more):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/counts.csv", index=False)
        flags = ["fit", path, "--out", f"{folder}/out", *more, "--seed", "1", "--cores", "2"]
        begun = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", COMMAND, *flags], capture_output=True, text=True, check=True
        )
        seconds, peak = time.perf_counter() - begun, re.search(r"VmHWM:\s*(\d+)", done.stdout)[1]
        result = ppl_mix.load(f"{folder}/out/fits/fit.nc")
    table = result.summary()
    print(
        f"{label}: {seconds:.0f} s, {int(peak) // 1000} MB, converged {result.converged}, "
        f"{1000 * result.info['thin']} sweeps a chain; R-hat is over 1.05 for "
        f"{(table['r_hat'] > 1.05).sum()} of {len(table)} parameters",
        *result.warnings[:2],
        sep="\n  ",
        flush=True,
    )


def wells():
    for subjects in (50, 200, 800):
        counts = ppl_mix.simulate_whole_trial(subjects, seed=1)
        model = ppl_mix.TrialModel(counts, known_negative=DAY0)
        seconds = quiet_fit(model, draws=50, tune=50, chains=1).info["cpu_seconds"] / 100
        print(
            f"{8 * subjects} wells: {1e6 * seconds / (8 * subjects):.1f} microseconds a well and "
            "sweep"
        )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["g001", "h56", "wells"]
    quiet_fit(ppl_mix.TrialModel(ppl_mix.simulate_whole_trial(5, seed=1)), draws=4, tune=0)
    if "g001" in parts:
        g001 = pd.read_csv(DATA / "g001.csv")
        whole_file(
            "G001, without overlapping subsets",
            g001[~g001["subset"].str.contains("_or_")],
            "--arm",
            "vaccine",
        )
    if "h56" in parts:
        whole_file("H56", pd.read_csv(DATA / "h56.csv.gz"))
    if "wells" in parts:
        wells()
