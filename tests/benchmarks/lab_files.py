"""The time and memory that reading a table of a million rows takes.

python -m tests.benchmarks.lab_files
"""

import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

READ = """
import re, sys, ppl_mix
rows = len(ppl_mix.read_counts(sys.argv[1]))
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(rows, "rows, peak", int(peak) // 1000, "MB")
"""


def timed(label, *arguments):
    begun = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    print(f"{label}: {time.perf_counter() - begun:.1f} s. {done.stdout.splitlines()[-1]}")


def million_rows():
    levels = [[f"s{k}" for k in range(5000)], [f"c{k}" for k in range(20)], list("ABCDE"), [0, 1]]
    names, rng = ["subject", "subset", "antigen", "stimulated"], np.random.default_rng(1)
    table = pd.MultiIndex.from_product(levels, names=names).to_frame(index=False)
    total = rng.integers(20_000, 200_000, len(table))
    return table.assign(count=rng.binomial(total, 0.001), total=total, age=rng.normal(40, 9, 10**6))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        million_rows().to_csv(f"{folder}/million.csv", index=False)
        timed("a million rows", "-c", READ, f"{folder}/million.csv")
