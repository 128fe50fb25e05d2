"""The graphs on which `graphs` measures, with their references."""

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
from tests import graphs
from tests.support import DATA, LOGIT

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


def clear_responses():
    """Seven subsets that all respond often and clearly, so that every coupling has a maximum."""
    rng, shape = np.random.default_rng(2), (262, 7)
    z = rng.normal(size=shape) + 0.7 * rng.normal(size=(262, 1)) > 0.3
    u = -7.5 + 0.5 * rng.normal(size=shape) + 0.3 * rng.normal(size=(262, 1))
    rows = pd.MultiIndex.from_product(
        [range(x) for x in (*shape, 2)], names=["subject", "subset", "stimulated"]
    )
    log_odds = np.stack([u, u + 0.9 * z], axis=2).ravel()
    counts = rng.binomial(60_000, 1 / (1 + np.exp(-log_odds)))
    return rows.to_frame(index=False).assign(count=counts, total=60_000)


SUBJECT, CORRELATED = {"level": "subject", **LOGIT}, {"random": "correlated"}
ISING = partial(responder, ising_subsets, ["z", "u"], coupling="full", **CORRELATED, **LOGIT)
ADDITIVE = partial(
    responder,
    additive_response,
    ["z", "u", "size"],
    coupling="shared",
    well_effect=False,
    **CORRELATED,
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
# These take minutes. They run only if they are named.
LARGE = {
    "ising_subsets_7": partial(ISING, clear_responses),
    "additive_response_7": partial(ADDITIVE, simulated(7)),
}
USUAL, OURS = list(OURS), OURS | LARGE
TABLES = {each.__name__: each for each in (*graphs.GROUPED, graphs.hidden_markov)}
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
