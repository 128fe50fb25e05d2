"""Plain PyMC graphs: their maxima, the time beside a commit's, the samplers, and growth.

python -m tests.benchmarks.graphs [maxima] [time] [samplers] [growth] [--only NAME ...]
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
import pymc as pm

import ppl_mix
from models import (
    additive_response,
    binomial_mixed,
    binomial_mixture,
    ising_subsets,
    linear_mixed,
    multivariate_mixture,
    shared_effect,
)
from ppl_mix.inference.diagnostics import diagnose
from tests import graphs
from tests.support import DATA, LOGIT, ROOT

PATIENCE = 120  # seconds, after which a call is given up and left out of the medians
QUIET = {"progress": False, "cores": 1}


def mixed_table(groups):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(groups), 6)
    x, effects = rng.normal(size=group.size), rng.normal(size=(2, groups))[:, group]
    level = 0.5 * x - 1.0 + effects[0]
    counts = {"y": rng.binomial(3, 1 / (1 + np.exp(-level))), "n": 3}
    table = pd.DataFrame({"group": group, "x": x})
    return table.assign(y=rng.normal(level + 0.5 * effects[1] * x)), table.assign(**counts)


def responder(statement, latent, table, **options):
    counts = table()
    return statement.build(counts), latent, ppl_mix.ResponderModel(counts, **options)


def subjects(*subsets):
    table = pd.read_csv(DATA / "sim_subject.csv")
    return table[table["subset"].isin(subsets)] if subsets else table


def linear():
    table = mixed_table(200)[0]
    priors = {"beta": pm.Normal.dist(0, 2), "Sigma": ppl_mix.InverseWishart.dist(4, np.eye(2))}
    model = ppl_mix.MixedModel("y ~ x + (x | group)", table, priors=priors)
    return linear_mixed.build(table), ["u"], model


def binomial():
    table = mixed_table(300)[1]
    model = ppl_mix.MixedModel("cbind(y, n - y) ~ x + (1 | group)", table, "binomial")
    return binomial_mixed.build(table), ["u"], model


def simulated(subsets, **options):
    return partial(ppl_mix.simulate_trial, 262, subsets=subsets, seed=2, **options)


SUBJECT, CORRELATED = {"level": "subject", **LOGIT}, {"random": "correlated"}
ISING = partial(responder, ising_subsets, ["z", "u"], coupling="full", **CORRELATED, **LOGIT)
ADDITIVE = partial(
    responder, additive_response, ["z", "u", "size"], coupling="shared", **CORRELATED
)
# Each gives the plain graph, its latent variables, and the same model as we declare it.
OURS = {
    "linear_mixed": linear,
    "binomial_mixed": binomial,
    "binomial_mixture": partial(
        responder, binomial_mixture, ["z", "u"], partial(subjects, "CD154"), **SUBJECT
    ),
    "shared_effect": partial(
        responder,
        shared_effect,
        ["z", "u"],
        partial(subjects, "CD154", "IFNg", "IL2"),
        random="shared",
        **SUBJECT,
    ),
    "multivariate_mixture": partial(
        responder, multivariate_mixture, ["z", "u"], subjects, **CORRELATED, **SUBJECT
    ),
    "ising_subsets": partial(ISING, simulated(4, **LOGIT)),
    "additive_response": partial(ADDITIVE, simulated(3)),
}
# These have too many labels to sum, and take minutes. They run only if they are named.
LARGE = {
    "ising_subsets_7": partial(ISING, simulated(7, **LOGIT)),
    "additive_response_7": partial(ADDITIVE, simulated(7)),
}
USUAL, OURS = list(OURS), OURS | LARGE
TABLES = {each.__name__: each for each in graphs.GROUPED}
SERIES = {"nile": graphs.nile, "sp500": graphs.sp500}


def graph_and_latent(name):
    if name in OURS:
        return OURS[name]()[:2]
    case = (TABLES | SERIES)[name]()
    return case.graph, case.latent


def as_in_the_graph(values, names, leading=0):
    """Put a fit's variables in one row, in the form that the plain graph gives them."""
    parts = []
    for name in names:
        x = np.asarray(values[name if name in values else {"variances": "Sigma"}[name]])
        if name == "gamma" and x.ndim == leading + 2:
            x = x[..., *np.triu_indices(x.shape[-1], 1)]
        parts.append(x.reshape(*x.shape[:leading], -1))
    return np.concatenate(parts, axis=-1)


def declared_case(name):
    graph, latent, model = OURS[name]()
    mixed = isinstance(model, ppl_mix.MixedModel)
    theirs = ppl_mix.fit(model, "ml" if mixed else "mcem", seed=1, **QUIET)
    names = [x.name for x in graph.free_RVs if x.name not in (*latent, "Sigma_mixing", "precision")]
    estimate, se = (as_in_the_graph(x, names) for x in (theirs.estimates, theirs.standard_errors))
    noise = (theirs.summary().get("mcse", 0.0) / theirs.summary()["se"]).max() * se
    reference = (
        estimate,
        se,
        theirs.log_likelihood,
        noise,
        theirs.info.get("log_likelihood_mcse", 0),
    )
    return graphs.Case(graph, latent, partial(as_in_the_graph, names=names), *reference)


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
        if name in TABLES or name == "binomial_mixture":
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
from tests.benchmarks.graphs import QUIET, graph_and_latent, maximum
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


def multivariate_summed():
    """For nutpie, which takes many minutes to compile the declared model's summed graph."""
    counts = subjects()
    y, n = (
        counts.set_index(["stimulated", "subject", "subset"])[name].sort_index(
            level=0, sort_remaining=False
        )
        for name in ("count", "total")
    )
    y, n = (x.to_numpy().reshape(2, -1, 7) for x in (y, n))
    with pm.Model() as graph:
        beta = pm.Normal("beta", -6, 5, shape=7, initval=np.log(y[0].sum(0) / n[0].sum(0)))
        tau, pi = pm.TruncatedNormal("tau", 1, 1, lower=0, shape=7), pm.Beta("pi", 1, 1)
        mixing = pm.Gamma("Sigma_mixing", 0.5, 1, shape=7)
        covariance = ppl_mix.InverseWishart("Sigma", 8, 4 * mixing * np.eye(7))
        u = pm.MvNormal(
            "u", beta, covariance, initval=np.log((y[0] + 0.5) / n[0]), shape=y[0].shape
        )
        pm.Binomial("control", n[0], logit_p=u, observed=y[0])
        logs = [pm.logp(pm.Binomial.dist(n[1], logit_p=x), y[1]).sum(1) for x in (u, u + tau)]
        pm.Potential("z", pm.math.logaddexp(logs[0] + np.log1p(-pi), logs[1] + np.log(pi)))
    return graph


def latent_classes():
    """Four classes of 600 people who answer eight items, with labels and with them summed out."""
    rng = np.random.default_rng(0)
    chances = 0.1 + 0.8 * rng.beta(0.8, 0.8, (4, 8))
    y = rng.binomial(1, chances[rng.choice(4, 600, p=[0.4, 0.3, 0.2, 0.1])])
    for summed in (False, True):
        with pm.Model() as graph:
            w, p = pm.Dirichlet("w", np.ones(4)), pm.Beta("p", 1, 1, shape=(4, 8))
            if summed:
                logs = np.log(w) + y @ np.log(p).T + (1 - y) @ np.log1p(-p).T
                pm.Potential("y", pm.math.logsumexp(logs, axis=1))
            else:
                pm.Bernoulli("y", p[pm.Categorical("z", w, shape=600)], observed=y)
        yield graph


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
    pairs = zip(latent_classes(), ("gibbs", "nuts"), strict=True)
    rates = [rate(ppl_mix.fit(graph, x, seed=1, **QUIET), ["w", "p"]) for graph, x in pairs]
    print("Latent classes: {:.0f} ESS/s, nutpie {:.0f}".format(*rates), flush=True)
    graph, own = graphs.schools(centred=False), ["mu", "tau", "school"]
    walk, nuts = (rate(ppl_mix.fit(graph, x, seed=1, **QUIET), own) for x in ("mh", "nuts"))
    print(f"The non-centred schools: 'mh' {walk:.0f} ESS/s, nutpie {nuts:.0f}")


GROWTH = """
import resource, sys, time, ppl_mix
from tests.benchmarks.graphs import QUIET, binomial_mixed, mixed_table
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
    parser.add_argument("parts", nargs="*", default=["maxima", "time", "samplers", "growth"])
    parser.add_argument("--only", nargs="+", default=[*TABLES, *USUAL, *SERIES])
    parser.add_argument("--before", default="6beff5c")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    grouped = [name for name in given.only if name not in SERIES]
    if "maxima" in given.parts:
        maxima(given.only)
    if "time" in given.parts:
        times(grouped, given.before)
    if "samplers" in given.parts:
        samplers(grouped)
    for groups in (1000, 10_000, 100_000) if "growth" in given.parts else ():
        subprocess.run([sys.executable, "-c", GROWTH, str(groups)], cwd=ROOT, check=True)
