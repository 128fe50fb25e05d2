"""How long a user waits for whole jobs, beside an earlier commit in the same run.

python -m tests.benchmarks.waiting [--before COMMIT] [--seeds N] [--only-now] [JOB...]

Each job runs in a new process. The time of a command is that of the whole process, from start to
exit. For a call in Python, the CPU time of the call alone is given too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.support import DATA, ROOT

CALL = """
import sys, time, warnings, ppl_mix
from ppl_mix import ResponderModel, TrialModel, fit, pairwise_covariance
warnings.simplefilter("ignore")
seed, counts = int(sys.argv[1]), {table}
begun = time.process_time()
result = {call}
print("CALL", time.process_time() - begun)
print("NOT CONVERGED" * (not getattr(result, "converged", True)))
"""
RV144 = f"ppl_mix.read_counts({str(DATA / 'rv144.csv')!r})"
RV144 += """.query("parent == 'CD4' and antigen == 'Env'")"""
TRIAL = "fit(TrialModel(counts), seed=seed, cores=1)"
DEFAULT = "fit(ResponderModel(counts), seed=seed, cores=1)"
G001 = ["--by", "antigen,parent", "--arm", "vaccine", "--truth", "vaccine"]


def table_in(name):
    return f"ppl_mix.read_counts({str(DATA / name)!r})"


def call(table, text):
    return lambda seed, out: ["-c", CALL.format(table=table, call=text), str(seed)]


def command(name, *flags):
    words = ["-m", "ppl_mix", "fit", DATA / name, *flags]
    return lambda seed, out: [*words, "--out", out, "--seed", str(seed)]


def demo(seed, out):
    return ["-m", "ppl_mix", "demo"]


JOBS = {
    "first-demo": demo,
    "demo": demo,
    "rv144": call(RV144, DEFAULT),
    "pairwise": call(RV144, "pairwise_covariance(counts)"),
    "g001": command("g001.csv", *G001),
    "flowjo": command("tb_flowjo_wide.csv"),
    "rv144-cd8": call(RV144.replace("CD4", "CD8"), DEFAULT),
    "trial-g001": call(table_in("g001.csv"), TRIAL),
    "trial-simulated": call(table_in("sim_whole_trial.csv.gz"), TRIAL),
    "trial-g001-report": command("g001.csv", "--arm", "vaccine"),
    "2620": call("ppl_mix.simulate_trial(2620, seed=1)", DEFAULT),
}
WARM_UP = call(
    "ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)",
    f"pairwise_covariance(counts), {DEFAULT}, fit(TrialModel(counts), draws=10, tune=10)",
)


def timed(checkout, job, seed, cold=False):
    """Return the seconds of the call and of the process, and whether all fits converged."""
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONPATH": str(checkout)}
        settings |= {"NUMBA_CACHE_DIR": folder} if cold else {}
        begun, words = time.perf_counter(), [sys.executable, *job(seed, f"{folder}/out")]
        done = subprocess.run(words, cwd=folder, env=settings, capture_output=True, text=True)
        whole = time.perf_counter() - begun
    assert done.returncode == 0, done.stderr
    inner = [float(x.split()[1]) for x in done.stdout.splitlines() if x.startswith("CALL")]
    return (inner or [whole])[0], whole, "NOT CONVERGED" not in done.stdout.upper()


def spread(values):
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return f"{middle:.1f} ({low:.1f} to {high:.1f})"


def report(name, found):
    now, before = np.array(found[-1]), np.array(found[0])
    for k, part in enumerate(["", ", whole process"][: 1 + (now[0, 0] != now[0, 1])]):
        line = f"{name}{part}: {spread(now[:, k])} s"
        if len(found) > 1:
            line += f", before {spread(before[:, k])} s, ratio {spread(before[:, k] / now[:, k])}"
        print(line)
    print(f"  converged: {[int(each[2]) for each in now]} now", end="")
    print(f", {[int(each[2]) for each in before]} before" * (len(found) > 1), flush=True)


def earlier(commit):
    """Unpack a commit where its compiled kernels will last from one run to the next."""
    folder = Path(tempfile.gettempdir()) / f"ppl_mix-{commit}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "ppl_mix"], cwd=ROOT)
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--before", default="2ddc10f")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only-now", action="store_true")
    given = parser.parse_args()
    checkouts = [ROOT] if given.only_now else [earlier(given.before), ROOT]
    for checkout in checkouts:
        timed(checkout, WARM_UP, 1)
    for name in given.jobs:
        found = [[] for _ in checkouts]
        for seed in range(1, given.seeds + 1):
            for checkout, own in zip(checkouts, found, strict=True):
                own.append(timed(checkout, JOBS[name], seed, cold=name == "first-demo"))
            print(name, seed, *(np.round(own[-1], 1) for own in found), file=sys.stderr)
        report(name, found)
