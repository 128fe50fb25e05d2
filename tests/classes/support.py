"""Simulated studies with latent classes, and their likelihood by brute force."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, log_softmax, logsumexp

import ppl_mix

SLOPES, AGE_EFFECT = np.array([-0.3, 0.7]), 0.8
OUTCOMES = {
    "gaussian": "y",
    "binomial": "cbind(hits, 10 - hits)",
    "poisson": "count",
    "negative_binomial": "spread",
    "beta_binomial": "cbind(mixed, 10 - mixed)",
    "gamma": "size",
}


def study(subjects=60, seed=1, visits=5, slope_sd=0.0):
    """Two classes whose lines part over time. Older subjects are more often in the rising one."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(subjects), visits)
    age, time = rng.normal(size=subjects), np.tile(np.arange(visits), subjects)
    truth = rng.binomial(1, expit(AGE_EFFECT * age))
    u, v = rng.normal(0, [0.5, slope_sd], (subjects, 2)).T
    level = (0.5 * truth - 0.5 + u)[subject] + (SLOPES[truth] + v)[subject] * time
    mean, share = np.exp(level), expit(level)
    columns = {"subject": subject, "time": time, "age": age[subject], "truth": truth[subject]}
    return pd.DataFrame(columns).assign(
        y=rng.normal(level, 0.6),
        hits=rng.binomial(10, share),
        count=rng.poisson(mean),
        spread=rng.poisson(rng.gamma(4.0, mean / 4.0)),
        mixed=rng.binomial(10, rng.beta(8.0 * share, 8.0 * (1.0 - share))),
        size=rng.gamma(4.0, mean / 4.0),
        site=subject // 2,
    )


def growth(data, family="gaussian", effects=" + (1 | subject)", **options):
    options = {"classes": 2, "membership": "~ age"} | options
    return ppl_mix.MixedModel(f"{OUTCOMES[family]} ~ time{effects}", data, family, **options)


def _log_density(family, data, level, own):
    mean, share = np.exp(level), expit(level)
    if family == "gaussian":
        return stats.norm.logpdf(data["y"], level, own)
    if family == "binomial":
        return stats.binom.logpmf(data["hits"], 10, share)
    if family == "poisson":
        return stats.poisson.logpmf(data["count"], mean)
    if family == "negative_binomial":
        return stats.nbinom.logpmf(data["spread"], own, own / (own + mean))
    if family == "beta_binomial":
        return stats.betabinom.logpmf(data["mixed"], 10, own * share, own * (1.0 - share))
    return stats.gamma.logpdf(data["size"], own, scale=mean / own)


def on_a_grid(family, data, at):
    """Return the log-likelihood of `growth` and the memberships, by the trapezoidal rule."""
    grid, logs = np.linspace(-7, 7, 281)[:, None], []
    subjects = data["subject"].nunique()
    variances = np.broadcast_to(np.ravel(at["Sigma"]), 2)
    own = np.broadcast_to(at.get("sigma", at.get("theta", np.nan)), 2)
    for k, (intercept, slope) in enumerate(np.asarray(at["tau"])):
        level = intercept + slope * data["time"].to_numpy() + variances[k] ** 0.5 * grid
        rows = _log_density(family, data, level, own[k]).reshape(len(grid), subjects, -1)
        logs.append(logsumexp(rows.sum(axis=2) + stats.norm.logpdf(grid), axis=0, b=0.05))
    age, alpha = data.groupby("subject")["age"].first().to_numpy(), np.asarray(at["alpha"])
    joint = logs + log_softmax(alpha[:, :1] + alpha[:, 1:] * age, axis=0)
    return logsumexp(joint, axis=0).sum(), np.exp(log_softmax(joint, axis=0)).T
