"""Plain PyMC graphs: their maxima, the time beside a commit's, the samplers, and growth.

python -m tests.benchmarks.graphs [maxima] [time] [samplers] [others] [growth] [--only NAME ...]
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import ppl_mix
from ppl_mix.inference.diagnostics import diagnose
from tests import graphs
from tests.benchmarks import other_graphs
from tests.benchmarks.graph_cases import (
    OURS,
    QUIET,
    SERIES,
    TABLES,
    USUAL,
    as_in_the_graph,
    declared_case,
    multivariate_summed,
)
from tests.support import ROOT

PATIENCE = 120  # seconds, after which a call is given up and left out of the medians


def maximum(graph, latent, seed):
    try:
        return ppl_mix.fit(graph, "ml", latent=latent, seed=seed, **QUIET)
    except ppl_mix.InputError:
        return ppl_mix.fit(graph, "mcem", latent=latent, seed=seed, **QUIET)


def maxima(names):
    print("The worst of three seeds. Gaps and Monte Carlo errors are in standard errors.")
    for name in names:
        case = declared_case(name) if name in OURS else (TABLES | SERIES)[name]()
        runs = [partial(maximum, case.graph, case.latent)]
        if name in TABLES or name in ("binomial_mixture", "ising_subsets_7"):
            runs.append(
                lambda x, c=case: ppl_mix.fit(c.graph, "mcem", latent=c.latent, seed=x, **QUIET)
            )
        for run in runs:
            rows, fits = [], [run(seed) for seed in (1, 2, 3)]
            for each in fits:
                found = case.quantities({k: x.to_numpy() for k, x in each.estimates.items()})
                table = each.summary()
                rows.append(
                    {
                        "gap": np.max(np.abs(found - case.estimate) / case.se),
                        "our error": (table["mcse"] / table["se"]).max(),
                        "their error": np.max(case.noise / case.se),
                        "se gap %": 100
                        * np.nanmax(np.abs(graphs.errors_of(case, each) / case.se - 1)),
                        "log-likelihood gap": abs(each.log_likelihood - case.log_likelihood),
                        "its error": np.hypot(
                            each.info["log_likelihood_mcse"], case.likelihood_noise
                        ),
                        "CPU s": each.info["cpu_seconds"],
                    }
                )
            worst = ", ".join(f"{k} {x:.3f}" for k, x in pd.DataFrame(rows).max().items())
            converged = sum(each.converged for each in fits)
            print(f"{name}, {fits[0].method}: {worst}, {converged} converged", flush=True)


# The whole call is timed in a new process, and then once more with all that it has compiled.
CALL = """
import json, sys, time, warnings
warnings.simplefilter("ignore")
import ppl_mix
from tests.benchmarks.graph_cases import graph_and_latent
from tests.benchmarks.graphs import maximum
graph, latent = graph_and_latent(sys.argv[1])
begun = time.process_time()
result = maximum(graph, latent, 1)
whole = time.process_time() - begun
print(json.dumps([whole, result.info["cpu_seconds"], result.info.get("starts", 1)]))
"""


def timed_call(checkout, name):
    settings = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), str(ROOT)])}
    words = [sys.executable, "-P", "-c", CALL, name]
    try:
        done = subprocess.run(words, env=settings, capture_output=True, text=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return [np.nan] * 3
    return json.loads(done.stdout.splitlines()[-1]) if done.returncode == 0 else [np.nan] * 3


def warm_call(checkout, name):
    """The first call fills the caches on disk."""
    first = timed_call(checkout, name)
    return first if np.isnan(first[0]) else timed_call(checkout, name)


def times(names, before):
    from tests.benchmarks.waiting import earlier

    ratios = []
    for name in names:
        old, new = (warm_call(checkout, name) for checkout in (earlier(before), ROOT))
        ratios.append([old[1] / (new[1] / new[2]), old[0] / new[0]])
        print(
            f"{name}: compiled {new[1]:.2f} s for {new[2]} starts against {old[1]:.1f}, "
            f"{ratios[-1][0]:.0f} times a start; the call {new[0]:.1f} s against {old[0]:.1f}",
            flush=True,
        )
    print("Median ratios: {:.0f} a start, {:.1f} the call".format(*np.nanmedian(ratios, axis=0)))


def rate(result, names):
    """The smallest ESS a CPU second. Chains that have exchanged classes are not held against it."""
    draws = as_in_the_graph(result.datasets["posterior"], names, 2)
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 1e-9]
    pooled = diagnose(draws, "ess_bulk")["ess_bulk"].min()
    if result.method == "nuts" and not result.converged:
        pooled = max(pooled, sum(diagnose(x[None], "ess_bulk")["ess_bulk"] for x in draws).min())
    return pooled / result.info["cpu_seconds"]


def moments(result, quantities):
    posterior = {k: x.to_numpy() for k, x in result.datasets["posterior"].items()}
    shape = next(iter(posterior.values())).shape[:2]
    rows = [quantities({k: x[at] for k, x in posterior.items()}) for at in np.ndindex(shape)]
    draws = np.reshape(rows, (*shape, -1))
    return draws.mean(axis=(0, 1)), diagnose(draws, "mcse")["mcse"]


def samplers(names):
    ratios = []
    for name in names:
        if name in OURS:
            graph, latent, model = OURS[name]()
            summed = model if "z" in latent else graph
            summed = multivariate_summed() if name == "multivariate_mixture" else summed
        else:
            case = TABLES[name]()
            graph, latent, summed = case.graph, case.latent, TABLES[name](summed=True).graph
        own = [x.name for x in graph.free_RVs if x.name not in (*latent, "Sigma_mixing")]
        ours = [ppl_mix.fit(graph, "gibbs", seed=seed, **QUIET) for seed in (1, 2, 3)]
        nuts = ppl_mix.fit(summed, "nuts", seed=1, **QUIET)
        other = nuts if summed is graph or name in TABLES else ppl_mix.fit(model, seed=1, **QUIET)
        quantities = case.quantities if name in TABLES else partial(as_in_the_graph, names=own)
        (a, error), (b, other_error) = (moments(x, quantities) for x in (ours[0], other))
        speed, yardstick = np.median([rate(x, own) for x in ours]), rate(nuts, own)
        ratios.append(speed / yardstick)
        print(
            f"{name}: {speed:.0f} ESS/s against nutpie's {yardstick:.1f}, ratio {ratios[-1]:.1f}; "
            f"{ours[0].info['cpu_seconds']:.1f} s, {sum(x.converged for x in ours)} converged; "
            f"the means differ from {other.method}'s by up to "
            f"{np.max(np.abs(a - b) / np.hypot(error, other_error)):.1f} Monte Carlo errors",
            flush=True,
        )
    print(f"Median ratio {np.median(ratios):.1f}, least {min(ratios):.1f}")
    graph, own = graphs.schools(centred=False), ["mu", "tau", "school"]
    walk, nuts = (rate(ppl_mix.fit(graph, x, seed=1, **QUIET), own) for x in ("mh", "nuts"))
    print(f"The non-centred schools: 'mh' {walk:.0f} ESS/s, nutpie {nuts:.0f}")


def others():
    ratios = []
    for model in other_graphs.MODELS:
        graph, summed = (other_graphs.written(model, x) for x in (False, True))
        own = [x.name for x in graph.free_RVs if x.name[0] not in "uz"]
        ours, nuts = (
            [ppl_mix.fit(each, method, seed=seed, **QUIET) for seed in (1, 2, 3)]
            for each, method in ((graph, "gibbs"), (summed, "nuts"))
        )
        speed, yardstick = (np.median([rate(x, own) for x in fits]) for fits in (ours, nuts))
        ratios.append(speed / yardstick)
        print(
            f"{model.__name__}: {speed:.0f} ESS/s against nutpie's {yardstick:.1f}, ratio "
            f"{ratios[-1]:.1f}; {ours[0].info['cpu_seconds']:.1f} s, "
            f"{sum(x.converged for x in ours)} converged",
            flush=True,
        )
    print(f"Median ratio {np.median(ratios):.1f}, least {min(ratios):.1f}")


GROWTH = """
import resource, sys, time, ppl_mix
from tests.benchmarks.graph_cases import QUIET, binomial_mixed, mixed_table
def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
ppl_mix.fit(binomial_mixed.build(mixed_table(20)[1]), "ml", latent=["u"], **QUIET)
graph = binomial_mixed.build(mixed_table(int(sys.argv[1]))[1])
begun, memory = time.process_time(), peak()
result = ppl_mix.fit(graph, "ml", latent=["u"], seed=1, **QUIET)
print(
    f"{sys.argv[1]} groups: {time.process_time() - begun:.1f} s, of which "
    f"{result.info['compile_seconds']:.1f} to find them, {peak() - memory:.0f} MB more, "
    f"{result.info['starts']} starts, converged {result.converged}"
)
"""


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "parts", nargs="*", default=["maxima", "time", "samplers", "others", "growth"]
    )
    parser.add_argument("--only", nargs="+", default=[*TABLES, *USUAL, *SERIES])
    parser.add_argument("--before", default="6beff5c")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    grouped = [name for name in given.only if name not in SERIES]
    # This comes first, since a child process begins with its parent's peak of memory.
    for groups in (1000, 10_000, 100_000) if "growth" in given.parts else ():
        subprocess.run([sys.executable, "-c", GROWTH, str(groups)], cwd=ROOT, check=True)
    if "maxima" in given.parts:
        maxima(given.only)
    if "time" in given.parts:
        times(grouped, given.before)
    if "samplers" in given.parts:
        samplers(grouped)
    if "others" in given.parts:
        others()
