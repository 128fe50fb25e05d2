"""Tables and measures that several tests share."""

import functools
import os
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix.cli.main import main
from ppl_mix.inference.diagnostics import diagnose
from ppl_mix.steps.points import Points

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("PPL_MIX_DATA", ROOT.parent / "shared" / "data")).resolve()
LOGIT = {"effect": "logit", "overdispersion": False}
# Patterns for the mark `warns`.
ALL_ABOVE = "Nearly every sample is above its control"
MISFIT = "more dispersed than the model allows|high or low in many subsets"
AT_AN_EDGE = "ended on a boundary|ended singular|ended at zero|put no limit on|nearly flat along"
SHORT_RUN = (
    "chains disagree|effective sample size|chain is stuck|too few draws|NUTS diverged"
    "|has a Monte Carlo error of"
)


def data_file(name):
    if not (DATA / name).exists():
        reason = f"{name} is not in {DATA}; set PPL_MIX_DATA to the folder of reference data"
        (pytest.fail if os.environ.get("PPL_MIX_REQUIRE_DATA") == "1" else pytest.skip)(reason)
    return DATA / name


def require_program(name, switch):
    if not shutil.which(name):
        (pytest.fail if os.environ.get(switch) == "1" else pytest.skip)(f"{name} is not installed")


def run(*arguments):
    """The command's exit status."""
    return main([str(each) for each in arguments])


def logit_model(counts, **options):
    return ppl_mix.ResponderModel(counts, **LOGIT, **options)


def logit_trial(subjects, subsets, seed, **options):
    return ppl_mix.simulate_trial(subjects, subsets=subsets, seed=seed, **LOGIT, **options)


def ragged_table(subjects, subsets, seed=0):
    """A small table with replicate wells, a missing subset and two covariates."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [[f"s{i}" for i in range(subjects)], [f"c{k}" for k in range(subsets)], [0, 1]],
        names=["subject", "subset", "stimulated"],
    )
    table = index.to_frame(index=False)
    table = pd.concat([table.iloc[: -2 if subsets > 1 else None], table.iloc[[0, 1, 3]]])
    table["total"] = np.exp(rng.uniform(4, 9, len(table))).astype(int)
    table["count"] = rng.binomial(table["total"], 0.05 + 0.05 * table["stimulated"])
    table["age"] = rng.normal(size=subjects)[pd.factorize(table["subject"])[0]]
    table["dose"] = rng.normal(size=len(table))
    return table.reset_index(drop=True)


def auc(score, label):
    label = np.asarray(label).astype(bool)
    score = np.asarray(score)
    return stats.mannwhitneyu(score[label], score[~label]).statistic / label.sum() / (~label).sum()


def graph_density(graph):
    """The graph's log density as a function of values on their own scales."""
    points, logp = Points(graph), graph.compile_logp(jacobian=False)
    shapes = {name: value.shape for name, value in points.to_values(points.initial).items()}
    return lambda values: float(
        logp(points.to_point({k: np.reshape(values[k], s) for k, s in shapes.items()}))
    )


def gaps_in_errors(first, second):
    """How far two summaries' estimates lie apart, in their joint Monte Carlo errors."""
    return (first["estimate"] - second["estimate"]).abs() / np.hypot(first["mcse"], second["mcse"])


def assert_near(draws, exact):
    error = diagnose(draws, "mcse")["mcse"]
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - exact), 5 * error + 1e-3)


def pm_sample(model, step, **options):
    settings = {"draws": 400, "tune": 100, "chains": 2, "random_seed": 1, "progressbar": False}
    settings |= {"compute_convergence_checks": False} | options
    return pm.sample(model=getattr(model, "graph", model), step=step, **settings).posterior


def grouped_table(seed=1):
    """A small table for mixed models."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(12), 8)
    table = pd.DataFrame({"g": group, "x": rng.normal(size=96), "kind": ["a", "b"] * 48})
    level = rng.normal(size=12)[group] + rng.normal(1, 0.5, 12)[group] * table["x"]
    return table.assign(y=rng.normal(level), hit=rng.binomial(6, special.expit(level)))


@functools.cache
def example_fit(kind, method="gibbs"):
    """A quick fit of each kind of model, for the tests of what is made from fits."""
    table = grouped_table()
    model = {
        "trial": lambda: ppl_mix.ResponderModel(
            ppl_mix.simulate_trial(30, subsets=3, vaccinees=0.7, seed=1)
        ),
        "linear": lambda: ppl_mix.MixedModel("y ~ x + kind + (x | g)", table),
        "binomial": lambda: ppl_mix.MixedModel(
            "cbind(hit, 6 - hit) ~ x + (1 | g)", table, "binomial"
        ),
        "mixture": lambda: ppl_mix.FiniteMixture(table["y"] + 6 * (table["kind"] == "a")),
    }[kind]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl_mix.FitWarning)
        return ppl_mix.fit(model, method, seed=1)


@contextmanager
def started(*command):
    """Run a Python module in the background, and kill it with its children at the end."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, command)], start_new_session=True, **quiet
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
